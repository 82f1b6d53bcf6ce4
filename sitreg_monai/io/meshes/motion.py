"""What a transform does to a mesh."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...geometry.grid import flip_lps_ras, nearest_orthonormal

Move = Callable[[np.ndarray], np.ndarray]
_DIFFERENCE = 0.05  # millimetres


@dataclass(frozen=True)
class Motion:
    """``move`` takes all vertices ``(N, 3)``, and may remark on them. ``probe`` does the same for any points."""

    move: Move
    probe: Move

    def in_space(self, space: str) -> "Motion":
        """For ``lps`` or ``ras`` coordinates, where this one takes RAS."""
        if space == "ras":
            return self
        return Motion(
            lambda points: flip_lps_ras(self.move(flip_lps_ras(points))),
            lambda points: flip_lps_ras(self.probe(flip_lps_ras(points))),
        )

    def jacobians(self, points: np.ndarray) -> np.ndarray:
        """``(N, 3, 3)``."""
        steps = _DIFFERENCE * np.eye(3)
        return np.stack([self.probe(points + step) - self.probe(points - step) for step in steps], -1) / (
            2 * _DIFFERENCE
        )

    def rotations(self, points: np.ndarray) -> np.ndarray:
        """``(N, 3, 3)``: how vectors and tensors turn there."""
        return nearest_orthonormal(np.nan_to_num(self.jacobians(points)))

    def mirrors(self, points: np.ndarray) -> bool:
        """Then each face has to list its vertices the other way round, or it would look inwards."""
        return bool(np.median(np.linalg.det(self.jacobians(points[:: 1 + len(points) // 100]))) < 0)


def stated_space(path: Path) -> str | None:
    """As 3D Slicer writes it at the top of a file."""
    with path.open("rb") as file:
        found = re.search(rb"SPACE=(RAS|LPS)", file.read(512))
    return found[1].decode().lower() if found else None


def space_note(space: str) -> str:
    return f"sitreg-monai output. SPACE={space.upper()}"
