"""Registration as a step of a MONAI pipeline."""

from collections.abc import Callable, Hashable, Mapping
from copy import deepcopy
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import InvertibleTransform, MapTransform
from monai.utils import convert_to_numpy, ensure_tuple
from torch.utils.data._utils.collate import default_collate_fn_map

from ..geometry import Deformation, Grid
from ..geometry.fields import DenseMap
from ..geometry.volume import Volume
from ..io.files import PathLike
from ..io.images import ImageSource, open_as_stored, read_image, read_labels
from ..io.images.arrays import on_grid
from ..io.images.meta_tensor import meta_field_of, meta_tensor_of
from ..io.models import Model
from ..io.subjects import Subject
from ..io.transforms import StoredTransform
from ..io.transforms.npz import packed, unpacked
from ..ops import sample
from ..registration.opening import open_settings
from ..registration.register import register_subjects
from ..registration.resampling import resample
from ..registration.result import Registration
from .meta import like, recorded, undoing
from .warp import interpolation_mode


class Registerd(MapTransform, InvertibleTransform):
    """Register the moving image to the fixed one, and put it and its labels on the fixed image's grid.

    The values may be ``MetaTensor``s, paths or plain tensors. The results are channel-first ``MetaTensor``s.
    MONAI's ``Invertd`` takes them, or a prediction that was made from them, back to the moving image's grid.

    An item's ``<key>_exclude`` is left out of the comparison. With the option ``guide``, its ``<key>_label`` or
    ``<key>_points`` steer, for both the moving and the fixed key.

    Args:
        moving_key: the image that moves.
        fixed_key: the image that stays.
        template: the image that stays for every item, in place of ``fixed_key``. A file is read once.
        point_keys: RAS points ``(N, n)`` of the moving image, which move with it.
        field_key: where to put the forward field ``(n, *fixed shape)``, in voxels as ``WarpImaged`` takes it.
        error_key: where to put the error map ``(1, *fixed shape)``, in millimetres.
        verdict_key: where to put ``good`` or ``check``.
        label_keys: label maps that move with it. By default ``<moving_key>_label`` and ``<moving_key>_mask``, where
            an item has them.
        image_keys: further images that move with it.
        moving_mask_key: a mask of where the moving image counts. It moves too.
        fixed_mask_key: a mask of where the fixed image counts.
        registration_key: where to put the :class:`~sitreg_monai.Registration`, if it is wanted. A batch then
            has a list of them, which ``decollate_batch`` does not take.
        model: as for :func:`sitreg_monai.register`. Without one, each pair is optimised.
        allow_missing_keys: pass over label maps and further images that an item lacks.
        **options: those of :func:`sitreg_monai.register`, such as ``preset="fast"``. They are checked at once.

    Example:
        >>> to_scan = Registerd("atlas", "image", label_keys="atlas_label", preset="fast")
    """

    def __init__(
        self,
        moving_key: Hashable = "moving",
        fixed_key: Hashable = "fixed",
        *,
        template: ImageSource | None = None,
        point_keys: KeysCollection = (),
        field_key: Hashable = None,
        error_key: Hashable = None,
        verdict_key: Hashable = None,
        label_keys: KeysCollection | None = None,
        image_keys: KeysCollection = (),
        moving_mask_key: Hashable = None,
        fixed_mask_key: Hashable = None,
        registration_key: Hashable = None,
        model: PathLike | Model | torch.nn.Module | None = None,
        allow_missing_keys: bool = False,
        **options: Any,
    ) -> None:
        self.optional_keys = (f"{moving_key}_label", f"{moving_key}_mask") if label_keys is None else ()
        named = [key for key in (*ensure_tuple(label_keys), moving_mask_key) if key is not None]
        self.label_keys = (*named, *self.optional_keys)
        super().__init__(tuple(dict.fromkeys((moving_key, *ensure_tuple(image_keys), *named))), allow_missing_keys)
        self.template = None if template is None else _loaded(template)
        self.point_keys = ensure_tuple(point_keys)
        self.findings: list[tuple[Hashable, Callable]] = [
            (field_key, _forward_field),
            (error_key, _error_map),
            (verdict_key, attrgetter("verdict")),
        ]
        self.image_pair = (moving_key, fixed_key)
        self.mask_keys = (moving_mask_key, fixed_mask_key)
        self.registration_key = registration_key
        self.settings = open_settings(model=model, **options)

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        scans = data if self.template is None else {**data, self.image_pair[1]: self.template}
        moving_subject, fixed_subject = (
            replace(Subject.from_item(scans, key), mask=None if mask_key is None else data[mask_key])
            for key, mask_key in zip(self.image_pair, self.mask_keys, strict=True)
        )
        fixed = fixed_subject.image
        registration = register_subjects(fixed_subject, moving_subject, self.settings)
        result = dict(data) if self.registration_key is None else {**data, self.registration_key: registration}
        result |= {key: find(registration) for key, find in self.findings if key is not None}
        for key in self._point_keys_in(data):
            result[key] = _moved_points(registration, data[key])
        for key in self._keys_in(data):
            are_labels = key in self.label_keys
            header = open_as_stored(on_grid(data[key], registration.forward.target, str(key)))
            is_one_hot = are_labels and header.channels > 1 and isinstance(data[key], torch.Tensor)
            volume = read_labels(header) if are_labels and not is_one_hot else read_image(header)
            source = data[key] if isinstance(data[key], MetaTensor) else meta_tensor_of(volume)
            how = ("nearest", 0) if are_labels else ("linear", volume.background)
            moved = _in_place_of(fixed, resample(registration.forward, volume, *how), source)
            way = packed(StoredTransform(registration.deformation, registration.forward.source, volume.grid))
            way_back = torch.frombuffer(bytearray(way), dtype=torch.uint8)
            mode = interpolation_mode(are_labels)
            result[key] = recorded(self, moved, source, chain=way_back, mode=mode, meta_before=dict(source.meta))
        return result

    def inverse(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """Take each moved key of ``data`` back to the grid that it came from."""
        result = dict(data)
        for key in self._keys_in(data):
            tensor, record = undoing(self, data[key])
            stored = unpacked(record["chain"].cpu().numpy().tobytes())
            fixed = stored.fixed
            moving = stored.moving
            assert fixed is not None and moving is not None  # noqa: PT018
            back = DenseMap(stored.deformation.inverse(), moving, fixed)
            values = meta_tensor_of(back.resample(_on(fixed, tensor), nearest=record["mode"] == "nearest")).as_tensor()
            result[key] = MetaTensor(
                values.to(tensor.device, tensor.dtype if tensor.is_floating_point() else None),
                meta=record["meta_before"],
                applied_operations=tensor.applied_operations,
            )
        return result

    def _point_keys_in(self, data: Mapping[Hashable, Any]) -> list[Hashable]:
        return [key for key in self.point_keys if key in data or not self.allow_missing_keys]

    def _keys_in(self, data: Mapping[Hashable, Any]) -> list[Hashable]:
        return list(dict.fromkeys([*self.key_iterator(data), *(key for key in self.optional_keys if key in data)]))


def _loaded(template: ImageSource) -> Any:
    return template if isinstance(template, torch.Tensor | np.ndarray) else meta_tensor_of(read_image(template))


def _forward_field(registration: Registration) -> MetaTensor:
    return meta_field_of(registration.forward)


def _error_map(registration: Registration) -> MetaTensor:
    assert registration.quality is not None
    error = registration.quality.error_map
    grid = registration.forward.source
    voxels = Deformation().between(grid, error.grid).map_voxels(grid.shape)
    return meta_tensor_of(Volume(sample(error.tensor(), voxels)[0, 0].numpy(), grid))


def _moved_points(registration: Registration, points: Any) -> Any:
    """In the shape and the kind of array that they came in. MONAI's own transforms give points a leading axis."""
    given = convert_to_numpy(points, wrap_sequence=True)
    moved = registration.apply_to_points(given.reshape(-1, given.shape[-1])).reshape(given.shape)
    if not isinstance(points, torch.Tensor):
        return moved
    return like(torch.from_numpy(moved).to(torch.promote_types(points.dtype, torch.float32)).to(points.device), points)


def _collated(batch: list[Registration], **_: Any) -> list[Registration]:
    return list(batch)


default_collate_fn_map[Registration] = _collated


def _in_place_of(fixed: Any, volume: Volume, source: MetaTensor) -> MetaTensor:
    """With the geometry of ``fixed`` as its reader gave it, and the name and the history of ``source``."""
    moved = meta_tensor_of(volume)
    values = moved.as_tensor().to(source.device, source.dtype if source.is_floating_point() else None)
    meta = fixed.meta if isinstance(fixed, MetaTensor) else moved.meta
    meta = {key: deepcopy(value) for key, value in meta.items() if key != "filename_or_obj"}
    meta |= {key: source.meta[key] for key in ("filename_or_obj", "original_channel_dim") if key in source.meta}
    return MetaTensor(values, meta=meta, applied_operations=deepcopy(source.applied_operations))


def _on(grid: Grid, tensor: MetaTensor) -> Volume:
    plain_values = tensor.as_tensor().detach().cpu()
    values = (plain_values.float() if tensor.dtype == torch.bfloat16 else plain_values).numpy()  # NumPy lacks it
    if values.shape[1:] != grid.stored_shape:
        raise ValueError(f"Expected a channel-first tensor on the grid {grid.stored_shape}, got shape {values.shape}.")
    return Volume(np.moveaxis(values.reshape(-1, *grid.shape), 0, -1), grid)
