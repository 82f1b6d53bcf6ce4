"""MONAI transforms on channel-first data. A field is ``(n, *spatial)`` in voxels, as in :mod:`sitreg_monai.ops`."""

from .fields import InvertField, InvertFieldd, SplineUpsample, SplineUpsampled
from .random import RandFoldFreeDeform, RandFoldFreeDeformd
from .reader import ScanReader
from .register import Registerd
from .warp import WarpImage, WarpImaged

__all__ = [
    "InvertField",
    "InvertFieldd",
    "RandFoldFreeDeform",
    "RandFoldFreeDeformd",
    "Registerd",
    "ScanReader",
    "SplineUpsample",
    "SplineUpsampled",
    "WarpImage",
    "WarpImaged",
]
