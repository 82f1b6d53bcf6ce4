"""The table of diffusion directions that lies beside a series, as FSL and BIDS keep it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..geometry import Deformation, Grid
from ..geometry.deformation import is_linear, linear_part
from ..geometry.directions import Directions, turned
from ..geometry.grid import nearest_orthonormal
from ..geometry.volume import Volume
from ..io.files import reading
from ..io.images import read_image
from ..io.images.header import Header
from ..io.images.series import each_volume
from ..io.text import read_text
from ..io.transforms.matrices import write_matrix
from ..registration.resampling import local_rotations

_IN_FSL = Directions("vectors", 3, "fsl")
_MOST_DEGREES = 5  # by which the rotation may differ from its mean, in nine tenths of the anatomy


@dataclass(frozen=True)
class Gradients:
    """``files`` are the ``.bvec`` and any ``.bval``, and ``outputs`` their new names.

    ``directions`` ``(N, 3)`` count as in FSL, along the axes of the series whose ``first`` volume is given.
    """

    files: list[Path]
    outputs: list[str]
    directions: np.ndarray
    b_values: np.ndarray | None
    first: Volume

    @classmethod
    def beside(cls, series: Header, output: Path) -> "Gradients | None":
        """Those with the name of ``series``, or else with the plain names of FSL's own folders."""
        source = Path(series.name)
        if source.is_dir():
            return None
        names = [(f"{_stem(source)}.bvec{end}", f"{_stem(source)}.bval{end}") for end in ("", "s")]
        names += [("bvecs", "bvals")] if _stem(source) == "data" else []
        table, values = next(
            ([source.with_name(x) for x in pair] for pair in names if source.with_name(pair[0]).is_file()), (None, None)
        )
        if table is None or values is None:
            return None
        rows = np.nan_to_num(_read_numbers(table, "diffusion directions"))
        rows = rows.T if len(rows) == 3 else rows
        if rows.shape != (series.channels, 3):
            raise InputError(f"{table}: expected 3 numbers for each of the {series.channels} volumes of {series.name}")
        b_values = _read_numbers(values, "b-values").ravel() if values.is_file() else None
        if b_values is not None and len(b_values) != series.channels:
            raise InputError(f"{values}: expected a number for each of the {series.channels} volumes of {series.name}")
        files = [table] if b_values is None else [table, values]
        outputs = [_stem(output) + end for end in (".bvec", ".bval")][: len(files)]
        return cls(files, outputs, rows, b_values, read_image(next(each_volume(series))))

    def shells(self) -> list[float]:
        """Each volume's b-value to the nearest 250, or 0 for all if those are not known."""
        b_values = np.zeros(len(self.directions)) if self.b_values is None else self.b_values
        return (250 * np.round(b_values / 250)).tolist()

    def write_turned(self, folder: Path, deformations: Iterable[Deformation], grid: Grid) -> None:
        """Each direction turns by the rotation in the map that resampled its volume onto ``grid``."""
        rotations = [self._rotation(x, grid).T for _, x in zip(self.directions, deformations, strict=False)]
        written = replace(grid, fsl_steps=None)
        rows = turned(self.directions, np.array(rotations), (_IN_FSL, self.first.grid), (_IN_FSL, written))
        write_matrix(folder / self.outputs[0], rows.T.round(8))
        if self.b_values is not None:
            write_matrix(folder / self.outputs[1], self.b_values[None])

    def _rotation(self, deformation: Deformation, grid: Grid) -> np.ndarray:
        if is_linear(deformation):
            return nearest_orthonormal(linear_part(deformation)[:-1, :-1])
        points = grid.to_world(grid.some_voxels(12))
        reached = deformation.map_points(points)
        is_inside = self.first.grid.holds(reached)
        voxels = self.first.grid.to_voxels(reached[is_inside]).round().astype(int)
        voxels = voxels.clip(0, np.array(self.first.grid.shape) - 1)
        is_inside[is_inside] = self.first.values[tuple(voxels.T)] >= np.nanmean(self.first.values)
        local = local_rotations(deformation, points[is_inside] if is_inside.any() else points, grid.spacing.max())
        overall = nearest_orthonormal(local.mean(axis=0))
        chords = np.linalg.norm(local - overall, axis=(1, 2)) / np.sqrt(8)
        degrees = np.degrees(2 * np.arcsin(np.quantile(chords, 0.9).clip(max=1)))
        if degrees > _MOST_DEGREES:
            raise InputError(
                f"{self.files[0]}: holds one direction for each volume, but the transform turns parts of the anatomy "
                f"by {degrees:.0f}° against the rest. Fit the diffusion model first, and then move its tensors or "
                "vectors with `sitreg apply --directions`"
            )
        return overall


def _stem(path: Path) -> str:
    return re.sub(r"(?i)\.\w+(\.gz)?$", "", path.name)


def _read_numbers(path: Path, what: str) -> np.ndarray:
    with reading(path, what):
        return _parse_numbers(read_text(path).content)


def _parse_numbers(text: str) -> np.ndarray:
    """Commas part the numbers of a line, unless something else does. They are then decimal commas."""
    rows = []
    for line in re.sub(r'#.*|"', "", text).splitlines():
        cells = [cell.strip(",") for cell in re.split(r"[\s;]+", line) if cell.strip(",")]
        cells = cells[0].split(",") if len(cells) == 1 else [cell.replace(",", ".") for cell in cells]
        rows += [[float(cell) for cell in cells]] if cells else []
    if len({len(row) for row in rows}) != 1:
        raise ValueError("it is empty, or its rows of numbers differ in length")
    return np.array(rows)
