"""Random fold-free deformation, for augmentation."""

from collections.abc import Hashable, Mapping
from typing import Any

from monai.config import KeysCollection
from monai.transforms import MapTransform, RandomizableTransform
from monai.utils import ensure_tuple
from torch import Tensor

from ..networks.updates import random_deformation
from .warp import WarpImage, warp_keys, with_labels


class _RandomField(RandomizableTransform):
    def __init__(self, prob: float, level: int, strength: float) -> None:
        if not 0 <= prob <= 1 or not 0 <= strength <= 1 or level < 0:
            raise ValueError(f"Expected prob and strength in [0, 1] and level ≥ 0, got {prob}, {strength}, {level}.")
        RandomizableTransform.__init__(self, prob)
        self.level, self.strength = level, strength

    def _draw(self, shape: tuple[int, ...]) -> Tensor | None:
        self.randomize(None)
        if not self._do_transform:
            return None
        return random_deformation(shape, self.level, self.strength, self.R).field(shape)[0]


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
        field = self._draw(tuple(data.shape[1:]))
        return data if field is None else WarpImage(labels=self.labels)(data, field)


class RandFoldFreeDeformd(_RandomField, MapTransform):
    """:class:`RandFoldFreeDeform` for dictionaries: one deformation for all keys, with ``label_keys`` as labels."""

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
        return dict(data) if field is None else warp_keys(data, self.key_iterator(data), self.label_keys, field)
