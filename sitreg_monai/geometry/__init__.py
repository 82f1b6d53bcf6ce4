"""Grids, deformations, and every conversion between voxels, RAS and LPS."""

from .deformation import Deformation
from .grid import Grid

__all__ = ["Deformation", "Grid"]
