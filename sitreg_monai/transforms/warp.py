"""Warping images and label maps by a field."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import torch
from monai.config import KeysCollection
from monai.transforms import MapTransform, Transform
from monai.utils import ensure_tuple
from torch import Tensor

from ..ops.sampling import identity_grid, sample_nearest, warp
from ..ops.tensors import check_field, full_precision
from .meta import like, plain


class WarpImage(Transform):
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
        image, offsets = plain(data)[None], full_precision(plain(field))[None]
        check_field(offsets)
        if image.dim() != offsets.dim():
            raise ValueError(f"Expected a channel-first image to go with the field, got shape {tuple(data.shape)}.")
        offsets = offsets.to(image.device)
        if self.labels:
            warped = sample_nearest(image, offsets + identity_grid(list(offsets.shape[2:]), offsets))
        else:
            warped = warp(image, offsets)
        # A MetaTensor that was never given an affine has the identity, which says nothing about its grid.
        affine = getattr(field, "affine", None)
        is_placed = affine is not None and not torch.equal(affine, torch.eye(len(affine)).to(affine))
        return like(warped[0], data, affine if is_placed else None)


class WarpImaged(MapTransform):
    """:class:`WarpImage` for dictionaries, by the field under ``field_key``. ``label_keys`` are warped as labels."""

    def __init__(
        self,
        keys: KeysCollection,
        field_key: Hashable,
        *,
        label_keys: KeysCollection = (),
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(with_labels(keys, label_keys), allow_missing_keys)
        self.field_key, self.label_keys = field_key, ensure_tuple(label_keys)

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        return warp_keys(data, self.key_iterator(data), self.label_keys, data[self.field_key])


def with_labels(keys: KeysCollection, label_keys: KeysCollection) -> tuple[Hashable, ...]:
    return tuple(dict.fromkeys(ensure_tuple(keys) + ensure_tuple(label_keys)))


def warp_keys(data: Mapping[Hashable, Any], keys: Iterable[Any], label_keys: tuple, field: Any) -> dict[Hashable, Any]:
    return {**data, **{key: WarpImage(labels=key in label_keys)(data[key], field) for key in keys}}
