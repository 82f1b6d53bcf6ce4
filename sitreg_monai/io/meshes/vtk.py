"""The meshes that VTK reads and writes: its own formats, STL and OBJ."""

import errno
import re
import tempfile
from importlib.util import find_spec
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ..files import reading, replacing
from .motion import Motion, space_note, stated_space

SUFFIXES = (".vtk", ".vtp", ".stl", ".obj")
# By an array's components, which of them stands where in a vector or a tensor.
_ENTRIES = MappingProxyType(
    {3: [[0], [1], [2]], 6: [[0, 3, 5], [3, 1, 4], [5, 4, 2]], 9: [[0, 1, 2], [3, 4, 5], [6, 7, 8]]}
)


def move_with_vtk(source: Path, output: Path, motion: Motion, space: str | None) -> str:
    """Returns the space that the mesh was taken to be in."""
    if find_spec("vtkmodules") is None:
        raise InputError(
            f"{source}: needs VTK to become {output.name}; install it with: pip install 'sitreg-monai[meshes]'"
        )
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkPolyDataNormals, vtkReverseSense

    with reading(source, "a mesh"):
        mesh = _read_obj(source) if source.suffix.lower() == ".obj" else _read(source)
    field = mesh.GetFieldData().GetAbstractArray("SPACE")
    space = stated_space(source) or (str(field.GetValue(0)).lower() if field else space or "lps")
    motion = motion.in_space(space)
    stored = vtk_to_numpy(mesh.GetPoints().GetData())
    points = stored.astype(float)
    _turn_arrays(mesh, motion)
    mesh.GetPoints().SetData(
        numpy_to_vtk(motion.move(points).astype("f8" if stored.itemsize == 8 else "f4"), deep=True)
    )
    is_surface = mesh.IsA("vtkPolyData")
    if motion.mirrors(points):
        if is_surface:
            reverse: Any = vtkReverseSense()
            mesh = reverse(mesh)
        else:
            mesh = _with_mirrored_cells(mesh)
    if is_surface and (mesh.GetPointData().GetNormals() or mesh.GetCellData().GetNormals()):
        normals: Any = vtkPolyDataNormals(splitting=False, consistency=False, compute_cell_normals=True)
        mesh.GetPointData().SetNormals(None)
        mesh.GetCellData().SetNormals(None)
        mesh = normals(mesh)
    _write(output, mesh, space)
    return space


def _turn_arrays(mesh: Any, motion: Motion) -> None:
    """The vectors and tensors on its points and cells, in place. As in ParaView, three real numbers are a vector."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkCellCenters

    centres: Any = vtkCellCenters()
    for data, places in ((mesh.GetPointData(), lambda: mesh), (mesh.GetCellData(), lambda: centres(mesh))):
        arrays = [x for x in map(data.GetArray, range(data.GetNumberOfArrays())) if x and _is_directed(x, data)]
        if not arrays:
            continue
        rotations = motion.rotations(vtk_to_numpy(places().GetPoints().GetData()).astype(float))
        for values in map(vtk_to_numpy, arrays):
            entries = np.array(_ENTRIES[values.shape[1]])
            turned = rotations @ values[:, entries]
            values[:, entries] = turned if values.shape[1] == 3 else turned @ rotations.swapaxes(1, 2)


def _is_directed(array: Any, data: Any) -> bool:
    is_real = array.GetDataTypeAsString() in ("float", "double")
    is_colour = array is data.GetScalars() or re.search("(?i)colou?r|rgb", array.GetName() or "")
    return is_real and array.GetNumberOfComponents() in _ENTRIES and not is_colour and array is not data.GetTCoords()


def _with_mirrored_cells(mesh: Any) -> Any:
    """VTK's reflection knows for each kind of cell how to list its points the other way round."""
    from vtkmodules.vtkFiltersGeneral import vtkReflectionFilter

    reflection: Any = vtkReflectionFilter(copy_input=False)
    mirrored = reflection(mesh)
    mirrored.SetPoints(mesh.GetPoints())
    mirrored.GetPointData().ShallowCopy(mesh.GetPointData())
    mirrored.GetCellData().ShallowCopy(mesh.GetCellData())
    return mirrored


def _read_obj(path: Path) -> Any:
    """Without its normals, for each of which VTK would copy a vertex."""
    content = re.sub(rb"(?m)^vn .*", b"", path.read_bytes())
    content = re.sub(
        rb"(?m)^f .*", lambda face: re.sub(rb"(?<= )(\S+?)/(?:/\S+|([^/\s]+)/\S+)", _without_normal, face[0]), content
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "bare.obj").write_bytes(content)
        mesh = _read(Path(folder, "bare.obj"))
    if mesh.GetNumberOfPoints() > len(re.findall(rb"(?m)^v ", content)):
        warn(str(path), "its vertices are split along the seams of its texture; an OBJ output keeps them whole")
    return mesh


def _without_normal(corner: re.Match[bytes]) -> bytes:
    return b"/".join(filter(None, corner.groups()))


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
    complaints = vtkCommonCore.vtkStringOutputWindow()
    usual = vtkCommonCore.vtkOutputWindow.GetInstance()
    vtkCommonCore.vtkLogger.SetStderrVerbosity(vtkCommonCore.vtkLogger.VERBOSITY_OFF)
    vtkCommonCore.vtkOutputWindow.SetInstance(complaints)
    try:
        reader.Update()
    finally:
        vtkCommonCore.vtkOutputWindow.SetInstance(usual)
    mesh = reader.GetOutput()
    if complaints.GetOutput() or not mesh or not mesh.GetNumberOfPoints():
        raise ValueError("it is truncated, damaged or empty")
    if not mesh.IsA("vtkPointSet"):
        raise ValueError("it holds an image in VTK's format, which is not read here; save it as NIfTI or NRRD")
    if not mesh.GetNumberOfCells():
        raise ValueError("it has no faces, so it is truncated or holds only points; give those as a table")
    return mesh


def _write(path: Path, mesh: Any, space: str) -> None:
    from vtkmodules import vtkCommonCore, vtkCommonMisc, vtkFiltersCore, vtkIOGeometry, vtkIOLegacy, vtkIOXML

    suffix = path.suffix.lower()
    note = space_note(space)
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
            raise OSError(errno.EIO, vtkCommonMisc.vtkErrorCode.GetStringFromErrorCode(writer.GetErrorCode()))
        _check_room(scratch)
        if suffix == ".obj":
            scratch.write_bytes(f"# {note}\n".encode() + scratch.read_bytes())


def _check_room(path: Path) -> None:
    """VTK may end a file without a word when the disk is full. One more byte then fails too, and with its cause."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        file.write(b"\0")
        file.truncate(size)
