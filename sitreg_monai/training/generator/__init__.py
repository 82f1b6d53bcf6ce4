"""Generated pairs of scans whose true deformation is known, after SynthMorph (Hoffmann et al., 2022)."""

from .draws import Draws
from .pairs import synthetic_pair

__all__ = ["Draws", "synthetic_pair"]
