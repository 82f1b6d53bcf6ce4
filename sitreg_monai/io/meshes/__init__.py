"""Surface meshes, which are read, moved and written in one step so that all else in them is kept."""

import logging
from pathlib import Path

from ...errors import InputError
from ...geometry import Grid
from . import cortical, obj, vtk
from .motion import Motion

__all__ = ["Motion", "is_cortical", "is_mesh", "move_mesh", "needs_a_grid"]
_logger = logging.getLogger(__name__)


def is_mesh(path: Path) -> bool:
    return path.suffix.lower() in (*vtk.SUFFIXES, ".gii") or cortical.is_freesurfer_surface(path)


def is_cortical(mesh: Path) -> bool:
    return mesh.suffix.lower() not in vtk.SUFFIXES


def needs_a_grid(output: Path) -> bool:
    """A FreeSurfer surface, which may have any name, counts from the centre of its volume."""
    return output.suffix.lower() not in (*vtk.SUFFIXES, ".gii") and cortical.is_named_as_a_surface(output)


def move_mesh(source: Path, output: Path, motion: Motion, space: str | None, grid: Grid | None) -> None:
    """``space`` serves a file that states none. ``grid`` is the volume of an output that needs one."""
    is_surface = is_cortical(source)
    if is_surface and output.suffix.lower() != ".gii" and grid is None:
        raise InputError(
            f"{output}: cannot take the mesh of {source}; use .gii, or a name of FreeSurfer's like lh.pial"
        )
    if not is_surface and output.suffix.lower() not in vtk.SUFFIXES:
        raise InputError(f"{output}: cannot take the mesh of {source}; use one of {', '.join(vtk.SUFFIXES)}")
    if space not in (None, "ras") and (is_surface or space != "lps"):
        raise InputError(
            f"--points-space: {source} can be in {'ras' if is_surface else 'ras or lps'}, but not in {space}"
        )
    if is_surface:
        cortical.move_surface(source, output, motion, grid, is_placed=space == "ras")
        space = "ras"
    elif source.suffix.lower() == output.suffix.lower() == ".obj":
        space = obj.move_obj(source, output, motion, space)
    else:
        space = vtk.move_with_vtk(source, output, motion, space)
    _logger.info(f"{source} is read, and {output} written, in {space.upper()} millimetres.")
