"""Point files and meshes through a transform."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import InputError, warn
from ...geometry import Deformation, Grid
from ...geometry.grid import transform_points
from ...io import meshes, points
from ...runs.claims import Record
from ...runs.runner import Runner
from .move import Move


@dataclass
class MovePoints(Move):
    """A reference stands for the moving image, whose grid most tools do not record."""

    source: Path
    space: str | None

    def write(self, folder: Path, runner: Runner) -> Record:
        name = str(self.source)
        start, end = self.start, self.end
        if self.reference and self.inverse:
            end = self.reference.grid
        elif self.reference:
            start = self.reference.grid
        stand_in = start or end or Grid.of_indices([2] * self.chain.ndim)
        read = points.read_points(self.source, stand_in, self.space, placed=start is not None)
        if (start is None or end is None) and read.table.space not in ("ras", "lps"):
            raise InputError(f"{name}: has voxel indices, but the transform lacks an image's grid; give --reference")
        if start is not None:
            points.check_placed(name, read.positions, start, end)
        is_placed = np.isfinite(read.positions).all(axis=1)
        moved = read.positions.copy()
        moved[is_placed] = self.pushed(moved[is_placed], name)
        points.write_points(self.output, replace(read, positions=moved), end or stand_in)
        return {}


@dataclass
class MoveMesh(Move):
    source: Path
    space: str | None

    def prepare(self, runner: Runner) -> None:
        if self.chain.ndim != 3 or (self.reference and not meshes.needs_a_grid(self.output)):
            raise InputError(f"{self.source}: is a mesh, which needs a 3D transform and no --reference")

    def write(self, folder: Path, runner: Runner) -> Record:
        name = str(self.source)
        from_start = self._placement(self.start).inverse()
        to_end = self._placement(self.end)

        def move(vertices: np.ndarray) -> np.ndarray:
            vertices = transform_points(from_start.matrix, vertices)
            if self.start is not None:
                points.check_placed(name, vertices, self.start, self.end)
                if (outside := 1 - self.start.holds(vertices).mean()) > 0.1:
                    warn(name, f"{outside:.0%} of its vertices lie outside the image")
            return transform_points(to_end.matrix, self.pushed(vertices, name))

        probe = from_start.then(self.pushing()).then(to_end).map_points
        grid = self.output_grid() if meshes.needs_a_grid(self.output) else None
        meshes.move_mesh(self.source, self.output, meshes.Motion(move, probe), self.space, grid)
        return {}

    def _placement(self, grid: Grid | None) -> Deformation:
        """All but the surfaces of brain imaging come from programs that place images as ITK does."""
        if grid is None or meshes.is_cortical(self.source):
            return Deformation.from_matrix(np.eye(4))
        return Deformation.from_matrix(grid.to_itk())
