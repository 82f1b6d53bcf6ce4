"""Point files and meshes through a transform."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from ..geometry import Deformation, Grid
from ..geometry.grid import transform_points
from ..io import meshes, points
from .job import Job


def move_points(job: Job, source: Path, space: str | None) -> None:
    """A reference stands for the moving image, whose grid most tools do not record."""
    given = job.reference and job.reference.grid
    start, end = (job.start, given or job.end) if job.inverse else (given or job.start, job.end)
    stand_in = start or end or Grid.of_indices([2] * job.chain.ndim)
    with job.claim():
        read = points.read_points(source, start or stand_in, space, placed=start is not None)
        if (start is None or end is None) and read.table.space not in ("ras", "lps"):
            raise InputError(f"{source}: has voxel indices, but the transform lacks an image's grid; give --reference")
        if start is not None:
            points.check_placed(str(source), read.positions, start, end)
        is_placed = np.isfinite(read.positions).all(axis=1)
        moved = read.positions.copy()
        moved[is_placed] = job.pushed(moved[is_placed], str(source))
        points.write_points(job.output, replace(read, positions=moved), end or stand_in)


def move_mesh(job: Job, source: Path, space: str | None) -> None:
    if job.chain.ndim != 3 or (job.reference and not meshes.needs_a_grid(job.output)):
        raise InputError(f"{source}: is a mesh, which needs a 3D transform and no --reference")
    # All but the surfaces of brain imaging come from programs that place images as ITK does.
    start, end = (
        np.eye(4) if grid is None or meshes.is_cortical(source) else grid.to_itk() for grid in (job.start, job.end)
    )
    from_start = np.linalg.inv(start)

    def move(vertices: np.ndarray) -> np.ndarray:
        vertices = transform_points(from_start, vertices)
        if job.start is not None:
            points.check_placed(str(source), vertices, job.start, job.end)
            if (outside := 1 - job.start.holds(vertices).mean()) > 0.1:
                warn(str(source), f"{outside:.0%} of its vertices lie outside the image")
        return transform_points(end, job.pushed(vertices, str(source)))

    probe = Deformation.from_matrix(from_start).then(job.pushing()).then(Deformation.from_matrix(end)).map_points
    with job.claim():
        grid = job.output_grid() if meshes.needs_a_grid(job.output) else None
        meshes.move_mesh(source, job.output, meshes.Motion(move, probe), space, grid)
