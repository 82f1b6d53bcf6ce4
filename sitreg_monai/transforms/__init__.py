"""MONAI transforms on channel-first data. A field is ``(n, *spatial)`` in voxels, as in :mod:`sitreg_monai.ops`."""

from .fields import InvertField, InvertFieldd, SplineUpsample, SplineUpsampled
from .random import RandFoldFreeDeform, RandFoldFreeDeformd
from .warp import WarpImage, WarpImaged

__all__ = [
    "InvertField",
    "InvertFieldd",
    "RandFoldFreeDeform",
    "RandFoldFreeDeformd",
    "SplineUpsample",
    "SplineUpsampled",
    "WarpImage",
    "WarpImaged",
]
