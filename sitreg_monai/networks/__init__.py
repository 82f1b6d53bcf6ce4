"""SITReg, its layers, and a baseline with the same interface."""

from ..ops import control_point_bound
from .baselines.voxelmorph import VoxelMorphBaseline
from .layers import CubicSplineUpsample, InvertDeformation
from .prediction import Prediction
from .sitreg import SITReg

__all__ = [
    "CubicSplineUpsample",
    "InvertDeformation",
    "Prediction",
    "SITReg",
    "VoxelMorphBaseline",
    "control_point_bound",
]
