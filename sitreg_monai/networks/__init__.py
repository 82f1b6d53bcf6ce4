"""SITReg, its layers, and the paper's baselines with the same interface."""

from ..ops import control_point_bound
from .baselines.clapirn import CLapIRNBaseline
from .baselines.icon import ICONBaseline
from .baselines.monai import MonaiBaseline
from .baselines.symnet import SYMNetBaseline
from .baselines.voxelmorph import VoxelMorphBaseline
from .extended.network import ExtendedSITReg
from .layers import CubicSplineUpsample, InvertDeformation
from .prediction import Prediction
from .sitreg import SITReg

__all__ = [
    "CLapIRNBaseline",
    "CubicSplineUpsample",
    "ExtendedSITReg",
    "ICONBaseline",
    "InvertDeformation",
    "MonaiBaseline",
    "Prediction",
    "SITReg",
    "SYMNetBaseline",
    "VoxelMorphBaseline",
    "control_point_bound",
]
