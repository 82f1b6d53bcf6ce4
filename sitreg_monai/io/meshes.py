"""Surface meshes. VTK reads and writes its own formats, STL and OBJ; nibabel does GIFTI."""

import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..geometry.grid import flip_lps_ras, transform_points
from .files import reading, replacing

SUFFIXES = (".vtk", ".vtp", ".stl", ".obj", ".gii")
Move = Callable[[np.ndarray], np.ndarray]
_SCANNER = 1  # NIfTI's code
_logger = logging.getLogger(__name__)


def move_mesh(source: Path, output: Path, move: Move, space: str | None) -> None:
    """Write ``source`` with its vertices moved, in RAS, by ``move``. ``space`` serves a file that states none."""
    is_gifti = source.suffix.lower() == ".gii"
    allowed = (".gii",) if is_gifti else SUFFIXES[:-1]
    if output.suffix.lower() not in allowed:
        raise InputError(f"{output}: cannot take the mesh of {source}; use one of {', '.join(allowed)}")
    if space not in (None, "ras") and (is_gifti or space != "lps"):
        raise InputError(
            f"--points-space: {source} can be in {'ras' if is_gifti else 'ras or lps'}, but not in {space}"
        )
    if is_gifti:
        _move_gifti(source, output, move)
    else:
        _move_with_vtk(source, output, move, space)


def _move_gifti(source: Path, output: Path, move: Move) -> None:
    import nibabel as nib

    with reading(source, "a mesh"):
        surface = nib.GiftiImage.from_bytes(source.read_bytes())
        if len(arrays := surface.get_arrays_from_intent("pointset")) != 1:
            raise ValueError("it holds no vertices, or those of several surfaces")
    vertices, system, points = arrays[0], arrays[0].coordsys, arrays[0].data.astype(float)
    centre = [float(vertices.meta.get(f"VolGeomC_{axis}", 0)) for axis in "RAS"]
    if system.dataspace != _SCANNER and system.xformspace == _SCANNER and not np.allclose(system.xform, np.eye(4)):
        points = transform_points(system.xform, points)
    elif system.dataspace != _SCANNER and any(centre):
        warn(str(source), "is taken to be in FreeSurfer's surface space, so its volume's centre is added")
        points = points + centre
    _logger.info(f"{source} is read, and {output} written, in RAS millimetres.")
    vertices.data, vertices.coordsys = move(points).astype(np.float32), nib.gifti.GiftiCoordSystem(_SCANNER, _SCANNER)
    for key in [key for key in vertices.meta if key.startswith("VolGeom")]:
        del vertices.meta[key]
    with replacing(output) as scratch:
        scratch.write_bytes(surface.to_bytes())


def _move_with_vtk(source: Path, output: Path, move: Move, space: str | None) -> None:
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkPolyDataNormals

    with reading(source, "a mesh"):
        mesh = _read(source)
    space = _stated_space(source, mesh) or space or "lps"
    _logger.info(f"{source} is read, and {output} written, in {space.upper()} millimetres.")
    to_ras = flip_lps_ras if space == "lps" else np.asarray
    points = vtk_to_numpy(mesh.GetPoints().GetData())
    mesh.GetPoints().SetData(numpy_to_vtk(to_ras(move(to_ras(points))).astype(points.dtype), deep=True))
    if mesh.IsA("vtkPolyData") and (mesh.GetPointData().GetNormals() or mesh.GetCellData().GetNormals()):
        normals: Any = vtkPolyDataNormals(splitting=False, consistency=False, compute_cell_normals=True)
        mesh.GetPointData().SetNormals(None)
        mesh.GetCellData().SetNormals(None)
        mesh = normals(mesh)
    _write(output, mesh, space)


def _read(path: Path) -> Any:
    from vtkmodules import vtkCommonCore, vtkIOGeometry, vtkIOLegacy, vtkIOXML

    readers = {
        ".stl": vtkIOGeometry.vtkSTLReader,
        ".obj": vtkIOGeometry.vtkOBJReader,
        ".vtp": vtkIOXML.vtkXMLPolyDataReader,
    }
    reader: Any = readers.get(path.suffix.lower(), vtkIOLegacy.vtkDataSetReader)()
    for part in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
        getattr(reader, f"ReadAll{part}On", bool)()
    reader.SetFileName(str(path))
    # VTK only prints that a file is damaged, and goes on.
    complaints, usual = vtkCommonCore.vtkStringOutputWindow(), vtkCommonCore.vtkOutputWindow.GetInstance()
    vtkCommonCore.vtkLogger.SetStderrVerbosity(vtkCommonCore.vtkLogger.VERBOSITY_OFF)
    vtkCommonCore.vtkOutputWindow.SetInstance(complaints)
    try:
        reader.Update()
    finally:
        vtkCommonCore.vtkOutputWindow.SetInstance(usual)
    mesh = reader.GetOutput()
    if complaints.GetOutput() or not (mesh and mesh.IsA("vtkPointSet") and mesh.GetNumberOfCells()):
        raise ValueError("it is truncated, damaged, or has no faces")
    return mesh


def _stated_space(path: Path, mesh: Any) -> str | None:
    """As 3D Slicer writes it: at the top of the file, or as a field."""
    with path.open("rb") as file:
        found = re.search(rb"SPACE=(RAS|LPS)", file.read(512))
    field = mesh.GetFieldData().GetAbstractArray("SPACE")
    return found[1].decode().lower() if found else str(field.GetValue(0)).lower() if field else None


def _write(path: Path, mesh: Any, space: str) -> None:
    from vtkmodules import vtkCommonCore, vtkFiltersCore, vtkIOGeometry, vtkIOLegacy, vtkIOXML

    suffix, note = path.suffix.lower(), f"sitreg-monai output. SPACE={space.upper()}"
    if suffix != ".vtk" and not mesh.IsA("vtkPolyData"):
        raise InputError(f"{path}: holds only surfaces, and this mesh is solid; use .vtk")
    arrays = [
        x.GetArrayName(i) for x in (mesh.GetPointData(), mesh.GetCellData()) for i in range(x.GetNumberOfArrays())
    ]
    if suffix in (".stl", ".obj") and (lost := set(arrays) - {"Normals", "TCoords", "GroupIds", None}):
        warn(str(path), f"cannot hold the mesh's {', '.join(sorted(lost))}; .vtk and .vtp can")
    if suffix == ".stl" and not mesh.GetNumberOfPolys() + mesh.GetNumberOfStrips():
        raise InputError(f"{path}: holds only triangles, and this mesh has none; use .vtk or .vtp")
    writers: dict[str, Any] = {
        ".vtk": lambda: vtkIOLegacy.vtkDataSetWriter(header=note, file_type=2, file_version=42),  # which ITK reads too
        ".stl": lambda: vtkIOGeometry.vtkSTLWriter(header=note, file_type=2),
        ".obj": vtkIOGeometry.vtkOBJWriter,
        ".vtp": vtkIOXML.vtkXMLPolyDataWriter,
    }
    if suffix == ".vtp":
        field = vtkCommonCore.vtkStringArray(name="SPACE")
        field.InsertNextValue(space.upper())
        mesh.GetFieldData().AddArray(field)
    writer = writers[suffix]()
    triangles: Any = vtkFiltersCore.vtkTriangleFilter()
    writer.SetInputData(triangles(mesh) if suffix == ".stl" else mesh)
    with replacing(path) as scratch:
        writer.SetFileName(str(scratch))
        if not writer.Write() or writer.GetErrorCode():
            raise InputError(f"{path}: cannot be written")
        if suffix == ".obj":
            scratch.write_bytes(f"# {note}\n".encode() + scratch.read_bytes())
