"""Warping images and label maps by a field."""

from collections.abc import Hashable, Mapping
from typing import Any

import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import InvertibleTransform, MapTransform
from monai.utils import ensure_tuple
from torch import Tensor

from ..ops.inversion import undisplace
from ..ops.sampling import identity_grid, sample, sample_nearest, warp
from ..ops.tensors import check_field, full_precision
from .meta import like, plain, recorded, undoing


class WarpImage(InvertibleTransform):
    """``image[x + field[x]]``, continued by the edge value. The result lies on the field's grid.

    MONAI's ``Warp`` turns an unknown mode into bilinear, and rounds large labels through float32.

    Args:
        labels: copy the nearest value, keeping the dtype, instead of interpolating.

    Example:
        >>> WarpImage(labels=True)(torch.tensor([[[3, 5, 9]]]), torch.full((2, 1, 3), 0.8))
        tensor([[[5, 9, 9]]])
    """

    def __init__(self, *, labels: bool = False) -> None:
        self.labels = labels

    def __call__(self, data: Any, field: Any) -> Tensor:  # type: ignore[override]
        """Warp ``data`` ``(C, *spatial)`` by ``field`` ``(n, *spatial)``."""
        return warped(self, data, field, self.labels)

    def inverse(self, data: Any) -> Tensor:
        """Take ``data`` back to the image's grid, through the inverse of the field."""
        return unwarped(self, data)


class WarpImaged(MapTransform, InvertibleTransform):
    """:class:`WarpImage` for dictionaries.

    Args:
        keys: the images to warp.
        field_key: where the field is.
        label_keys: label maps to warp as well, by copying the nearest value.
        fixed_key: where the fixed image is. The results lie on its grid, and so get its affine. Without it they get the
            field's, if that has one, and otherwise keep their own.
        allow_missing_keys: pass over keys that an item lacks.
    """

    def __init__(
        self,
        keys: KeysCollection,
        field_key: Hashable,
        *,
        label_keys: KeysCollection = (),
        fixed_key: Hashable | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(with_labels(keys, label_keys), allow_missing_keys)
        self.field_key = field_key
        self.fixed_key = fixed_key
        self.label_keys = ensure_tuple(label_keys)

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        field = data[self.field_key]
        affine = None if self.fixed_key is None else _affine_of(data[self.fixed_key], field)
        keys = self.key_iterator(data)
        return {**data, **{key: warped(self, data[key], field, key in self.label_keys, affine) for key in keys}}

    def inverse(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """Take each key of ``data`` back to its own grid."""
        return {**data, **{key: unwarped(self, data[key]) for key in self.key_iterator(data)}}


def with_labels(keys: KeysCollection, label_keys: KeysCollection) -> tuple[Hashable, ...]:
    return tuple(dict.fromkeys(ensure_tuple(keys) + ensure_tuple(label_keys)))


def interpolation_mode(labels: bool) -> str:
    """In MONAI's words, which ``Invertd`` finds in a record and turns to ``nearest`` when it is asked to."""
    return "nearest" if labels else "bilinear"


def _affine_of(fixed: Any, field: Any) -> Tensor:
    if not isinstance(fixed, MetaTensor) or fixed.shape[1:] != field.shape[1:]:
        raise ValueError(f"Expected a MetaTensor of the field's shape {list(field.shape[1:])} under fixed_key.")
    return fixed.affine


def warped(transform: InvertibleTransform, data: Any, field: Any, labels: bool, affine: Tensor | None = None) -> Tensor:
    image = plain(data)[None]
    offsets = full_precision(plain(field))[None]
    check_field(offsets)
    if image.dim() != offsets.dim():
        raise ValueError(f"Expected a channel-first image to go with the field, got shape {tuple(data.shape)}.")
    offsets = offsets.to(image.device)
    if labels:
        values = sample_nearest(image, offsets + identity_grid(list(offsets.shape[2:]), offsets))
    else:
        values = warp(image, offsets)
    result = like(values[0], data, _own_affine(field) if affine is None else affine)
    return recorded(transform, result, data, field=offsets.detach(), mode=interpolation_mode(labels))


def _own_affine(field: Any) -> Tensor | None:
    """A MetaTensor that was never given an affine has the identity, which says nothing about its grid."""
    affine = getattr(field, "affine", None)
    if affine is None or torch.equal(affine, torch.eye(len(affine)).to(affine)):
        return None
    return affine


def unwarped(transform: InvertibleTransform, data: Any) -> Tensor:
    data, record = undoing(transform, data)
    if "field" not in record:
        return data
    field = record["field"].to(data.device)
    points = undisplace(field, identity_grid(list(record["shape_before"]), field), tolerance=1e-3)
    values = (sample_nearest if record["mode"] == "nearest" else sample)(plain(data)[None], points)
    return like(values[0], data, record.get("affine_before"))
