"""Random fold-free deformation, for augmentation."""

from collections.abc import Hashable, Mapping
from typing import Any

from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import InvertibleTransform, MapTransform, RandomizableTransform
from monai.utils import ensure_tuple
from torch import Tensor

from ..networks.updates import random_deformation
from .meta import like, plain, recorded
from .warp import unwarped, warped, with_labels


class _RandomField(RandomizableTransform, InvertibleTransform):
    def __init__(self, prob: float, level: int, strength: float) -> None:
        if not 0 <= prob <= 1 or not 0 <= strength <= 1 or level < 0:
            raise ValueError(f"Expected prob and strength in [0, 1] and level ≥ 0, got {prob}, {strength}, {level}.")
        RandomizableTransform.__init__(self, prob)
        self.level = level
        self.strength = strength

    def _draw(self, shape: tuple[int, ...]) -> Tensor | None:
        self.randomize(None)
        if not self._do_transform:
            return None
        return random_deformation(shape, self.level, self.strength, self.R).field(shape)[0]

    def _deformed(self, data: Any, field: Tensor | None, labels: bool) -> Any:
        if field is not None:
            return warped(self, data, field, labels)
        return recorded(self, like(plain(data), data), data) if isinstance(data, MetaTensor) else data


class RandFoldFreeDeform(_RandomField):
    """Deform an image ``(C, *spatial)`` by random splines that keep the paper's bound, and so cannot fold.

    Args:
        prob: how often to deform.
        level: control points lie ``2**level`` voxels apart.
        strength: from 0 to 1, the share of the bound that control points may take.
        labels: copy the nearest value instead of interpolating.

    Example:
        >>> import torch
        >>> RandFoldFreeDeform(prob=1.0, level=3)(torch.rand(1, 32, 32)).shape
        torch.Size([1, 32, 32])
    """

    def __init__(self, prob: float = 0.1, *, level: int = 4, strength: float = 0.5, labels: bool = False) -> None:
        super().__init__(prob, level, strength)
        self.labels = labels

    def __call__(self, data: Any) -> Any:
        return self._deformed(data, self._draw(tuple(data.shape[1:])), self.labels)

    def inverse(self, data: Any) -> Tensor:
        """Undo the deformation that ``data`` has had."""
        return unwarped(self, data)


class RandFoldFreeDeformd(_RandomField, MapTransform):
    """:class:`RandFoldFreeDeform` for dictionaries: one deformation for all keys.

    Args:
        keys: the images to deform, all of one shape.
        prob: how often to deform.
        label_keys: label maps to deform as well, by copying the nearest value.
        level: control points lie ``2**level`` voxels apart.
        strength: from 0 to 1, the share of the bound that control points may take.
        allow_missing_keys: pass over keys that an item lacks.
    """

    def __init__(
        self,
        keys: KeysCollection,
        prob: float = 0.1,
        *,
        label_keys: KeysCollection = (),
        level: int = 4,
        strength: float = 0.5,
        allow_missing_keys: bool = False,
    ) -> None:
        MapTransform.__init__(self, with_labels(keys, label_keys), allow_missing_keys)
        _RandomField.__init__(self, prob, level, strength)
        self.label_keys = ensure_tuple(label_keys)

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        shapes = {tuple(data[key].shape[1:]) for key in self.key_iterator(data)}
        if len(shapes) > 1:
            raise ValueError(f"Expected one spatial shape under all keys, got {sorted(shapes)}.")
        field = self._draw(shapes.pop()) if shapes else None
        keys = self.key_iterator(data)
        return {**data, **{key: self._deformed(data[key], field, key in self.label_keys) for key in keys}}

    def inverse(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """Undo the deformation of each key of ``data``."""
        return {**data, **{key: unwarped(self, data[key]) for key in self.key_iterator(data)}}
