"""The surfaces of brain imaging, through nibabel: GIFTI and FreeSurfer's own."""

import re
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...errors import InputError, warn
from ...geometry import Grid
from ...geometry.grid import nearest_orthonormal, transform_points
from ..files import reading, replacing
from ..freesurfer import format_geometry, parse_geometry, surface_matrix, surface_to_scanner
from .motion import Motion

_SCANNER = 1  # NIfTI's code
_TRIANGLES = b"\xff\xff\xfe"
# FreeSurfer's tags after the faces: whether the vertices are in scanner RAS, and the start of the volume's geometry.
_IN_SURFACE_RAS, _IN_SCANNER_RAS = (np.array([2, flag, 20], ">i4").tobytes() for flag in (0, 1))


def is_freesurfer_surface(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(3) == _TRIANGLES


def is_named_as_a_surface(path: Path) -> bool:
    return bool(re.search(r"(?i)(^|[._-])[lr]h[._-]|\.(pial|white|surf|orig|smoothwm|midthickness)$", path.name))


def move_surface(source: Path, output: Path, motion: Motion, grid: Grid | None, is_placed: bool) -> None:
    """As GIFTI in scanner RAS, or as FreeSurfer's surface of the volume on ``grid``.

    A surface that ``is_placed`` is in scanner RAS, whatever its record of a volume suggests.
    """
    with reading(source, "a mesh"):
        surface, to_scanner = (_read_freesurfer if is_freesurfer_surface(source) else _read_gifti)(source, is_placed)
    from_scanner = np.eye(4) if grid is None else np.linalg.inv(surface_matrix(grid))
    points = transform_points(to_scanner, surface.agg_data("pointset").astype(float))
    moved = transform_points(from_scanner, motion.move(points))
    is_mirrored = motion.mirrors(points) != (np.linalg.det(from_scanner @ to_scanner) < 0)
    triangles = surface.get_arrays_from_intent("triangle")
    for faces in triangles if is_mirrored else ():
        faces.data = faces.data[:, ::-1].copy()
    for vectors in surface.get_arrays_from_intent("vector"):
        if vectors.data.shape == points.shape:
            rotations = motion.rotations(points) @ nearest_orthonormal(to_scanner[:3, :3])
            vectors.data = np.einsum("nij,nj->ni", rotations, vectors.data).astype(vectors.data.dtype)
    with replacing(output) as scratch:
        if grid is None:
            scratch.write_bytes(_in_scanner(surface, moved).to_bytes())
        elif triangles:
            _write_freesurfer(scratch, moved, triangles[0].data, grid)
        else:
            raise InputError(f"{output}: a FreeSurfer surface needs faces, and {source} has none")


def _read_gifti(path: Path, is_placed: bool) -> tuple[Any, np.ndarray]:
    """The surface, and the matrix from its vertices to scanner RAS."""
    surface = nib.GiftiImage.from_bytes(path.read_bytes())
    if len(arrays := surface.get_arrays_from_intent("pointset")) != 1:
        raise ValueError("it holds values without their vertices, or the vertices of several surfaces")
    system = arrays[0].coordsys
    record = arrays[0].meta
    if system.dataspace == _SCANNER:
        return surface, np.eye(4)
    if system.xformspace == _SCANNER and not np.allclose(system.xform, np.eye(4)):
        return surface, system.xform
    usual = {"X": (-1, 0, 0), "Y": (0, 0, -1), "Z": (0, 1, 0), "C": (0, 0, 0)}
    *axes, centre = (
        [float(record.get(f"VolGeom{x}_{y}", z)) for y, z in zip("RAS", usual[x], strict=True)] for x in usual
    )
    matrix = surface_to_scanner(np.transpose(axes), np.array(centre))
    if is_placed or np.allclose(matrix, np.eye(4), atol=1e-5):
        return surface, np.eye(4)
    warn(
        str(path),
        "is taken to be in FreeSurfer's surface space, and is placed by its volume's centre and axes. If it is in "
        "scanner coordinates already, pass --points-space ras",
    )
    return surface, matrix


def _read_freesurfer(path: Path, is_placed: bool) -> tuple[Any, np.ndarray]:
    try:
        points, faces = nib.freesurfer.read_geometry(path)
    except (ValueError, IndexError) as error:
        raise ValueError("it is truncated or damaged") from error
    arrays = nib.gifti.GiftiDataArray(points.astype("f4"), "pointset"), nib.gifti.GiftiDataArray(
        faces.astype("i4"), "triangle"
    )
    surface = nib.GiftiImage(darrays=list(arrays))
    content = path.read_bytes()
    tags = content[content.index(b"\n\n") + 10 + 12 * (len(points) + len(faces)) :]
    if is_placed or tags.startswith(_IN_SCANNER_RAS[:8]):
        return surface, np.eye(4)
    volume = parse_geometry(re.sub(r"(?s)^.*?(?=valid)", "", tags.decode("latin-1"), count=1))
    if volume is None:
        raise ValueError(
            "it lacks the geometry of its volume; if it is in scanner coordinates, pass --points-space ras"
        )
    return surface, surface_matrix(volume)


def _in_scanner(surface: Any, points: np.ndarray) -> Any:
    (vertices,) = surface.get_arrays_from_intent("pointset")
    vertices.data = points.astype(np.float32)
    vertices.datatype = nib.nifti1.data_type_codes["float32"]
    vertices.coordsys = nib.gifti.GiftiCoordSystem(_SCANNER, _SCANNER)
    for key in [key for key in vertices.meta if key.startswith("VolGeom")]:
        del vertices.meta[key]
    return surface


def _write_freesurfer(path: Path, points: np.ndarray, faces: np.ndarray, grid: Grid) -> None:
    nib.freesurfer.write_geometry(path, points, faces, create_stamp="created by sitreg-monai")
    with path.open("ab") as file:
        file.write(_IN_SURFACE_RAS + format_geometry(grid).encode())
