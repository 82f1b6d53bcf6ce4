"""The table of diffusion directions that lies beside a series, as FSL and BIDS keep it."""

import re
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from ..geometry import Deformation, Grid
from ..geometry.grid import least_squares_matrix, nearest_orthonormal, transform_points
from ..io.files import reading
from ..io.images import nifti
from ..io.images.header import Header
from ..io.transforms.matrices import write_matrix


@dataclass(frozen=True)
class Gradients:
    """``files`` are the ``.bvec`` and any ``.bval``, ``outputs`` their new names, and ``directions`` ``(N, 3)`` RAS."""

    files: list[Path]
    outputs: list[str]
    directions: np.ndarray

    @classmethod
    def beside(cls, series: Header, output: Path) -> "Gradients | None":
        """Those with the name of ``series``, or else with the plain names of FSL's own folders."""
        source = Path(series.name)
        names = [(f"{_stem(source)}.bvec{end}", f"{_stem(source)}.bval{end}") for end in ("", "s")]
        names += [("bvecs", "bvals")] if _stem(source) == "data" else []
        table, values = next(
            ([source.with_name(x) for x in pair] for pair in names if source.with_name(pair[0]).is_file()), (None, None)
        )
        if table is None or values is None:
            return None
        if series.grid.ndim != 3 or not all(x.name.lower().endswith(nifti.SUFFIXES) for x in (source, output)):
            warn(str(table), "is not rotated, since its directions count along the axes of a 3D NIfTI image")
            return None
        with reading(table, "diffusion directions"):
            rows = np.nan_to_num(np.loadtxt(table, ndmin=2))
        rows = rows.T if len(rows) == 3 else rows
        if rows.shape != (series.channels, 3):
            raise InputError(f"{table}: expected 3 numbers for each of the {series.channels} volumes of {series.name}")
        files = [table, values] if values.is_file() else [table]
        return cls(
            files, [_stem(output) + end for end in (".bvec", ".bval")][: len(files)], rows @ _axes(series.grid).T
        )

    def shells(self) -> list[float]:
        """Each volume's b-value to the nearest 250, or 0 for all if those are not known."""
        if len(self.files) > 1:
            with reading(self.files[1], "b-values"):
                values = np.loadtxt(self.files[1]).ravel()
            if len(values) == len(self.directions):
                return (250 * np.round(values / 250)).tolist()
        return [0.0] * len(self.directions)

    def write_turned(self, folder: Path, deformations: Iterable[Deformation], grid: Grid) -> None:
        """Each direction turns by the rotation in the map that resampled its volume onto ``grid``."""
        turned = [
            np.linalg.solve(_axes(grid), self._rotation(deformation, grid).T @ direction)
            for direction, deformation in zip(self.directions, deformations, strict=False)
        ]
        write_matrix(folder / self.outputs[0], np.transpose(turned).round(8))
        for file, name in zip(self.files[1:], self.outputs[1:], strict=True):
            shutil.copyfile(file, folder / name)

    def _rotation(self, deformation: Deformation, grid: Grid) -> np.ndarray:
        starts = grid.to_world(grid.some_voxels(8))
        ends = deformation.map_points(starts)
        matrix = least_squares_matrix(starts, ends)
        if np.abs(transform_points(matrix, starts) - ends).max() > 0.1:
            warn(
                str(self.files[0]), "is rotated by the transform's overall rotation; no table can follow its local ones"
            )
        return nearest_orthonormal(matrix[:3, :3])


def _stem(path: Path) -> str:
    return re.sub(r"(?i)\.\w+(\.gz)?$", "", path.name)


def _axes(grid: Grid) -> np.ndarray:
    """FSL counts along the voxel axes, with the first reversed if that makes them left-handed."""
    return nearest_orthonormal(grid.direction) * [-np.sign(np.linalg.det(grid.affine)), 1, 1]
