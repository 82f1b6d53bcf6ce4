"""The networks that a model file can describe."""

from types import MappingProxyType
from typing import get_args

from .baselines.clapirn import CLapIRNBaseline
from .baselines.icon import ICONBaseline
from .baselines.monai import MonaiBaseline
from .baselines.symnet import SYMNetBaseline
from .baselines.voxelmorph import VoxelMorphBaseline
from .extended.network import ExtendedSITReg
from .sitreg import SITReg

OwnNetwork = SITReg | VoxelMorphBaseline | SYMNetBaseline | CLapIRNBaseline | ICONBaseline | MonaiBaseline
NETWORKS = MappingProxyType({kind.__name__: kind for kind in get_args(OwnNetwork)})
# By class, the name under which a model file has it. SITReg makes its extension when it is given that one's keywords.
NAMES = MappingProxyType({kind: name for name, kind in NETWORKS.items()} | {ExtendedSITReg: "SITReg"})
