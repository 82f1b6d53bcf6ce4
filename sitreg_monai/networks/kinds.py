"""The networks that a model file can describe."""

from types import MappingProxyType
from typing import get_args

from .baselines.clapirn import CLapIRNBaseline
from .baselines.icon import ICONBaseline
from .baselines.monai import MonaiBaseline
from .baselines.symnet import SYMNetBaseline
from .baselines.voxelmorph import VoxelMorphBaseline
from .sitreg import SITReg

OwnNetwork = SITReg | VoxelMorphBaseline | SYMNetBaseline | CLapIRNBaseline | ICONBaseline | MonaiBaseline
NETWORKS = MappingProxyType({kind.__name__: kind for kind in get_args(OwnNetwork)})
