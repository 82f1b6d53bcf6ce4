"""A chain of transforms as one matrix or one field, in another tool's format."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, check_choice, warn
from ..geometry import Deformation, Grid
from ..geometry.deformation import is_linear, linear_part
from ..geometry.fields import DenseMap
from ..io.claims import claimed_file
from ..io.files import PathLike
from ..io.images import image_files, nifti, open_as_stored
from ..io.images.header import Header
from ..io.inputs import Inputs
from ..io.transforms import StoredTransform, afni, fsl, itk, lta, open_transform, transform_files
from ..io.transforms.fields import write_field
from ..io.transforms.formats import read_placed, unplaced
from ..io.transforms.matrices import TOOLS
from .chain import Chain, as_paths

_FIELD_SUFFIXES = (*nifti.SUFFIXES, ".mha", ".nrrd")


@dataclass(frozen=True)
class _Side:
    """One of the two images: what its ``flag`` names, or else the grid that the transform records."""

    flag: str
    header: Header | None
    recorded: Grid | None

    @property
    def grid(self) -> Grid:
        if grid := self.header.grid if self.header else self.recorded:
            return grid
        raise InputError(f"{self.flag}: is needed, since the transform does not record that image's grid")


def convert_transforms(
    transforms: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    to: str,
    tool: str | None = None,
    fixed: PathLike | None = None,
    moving: PathLike | None = None,
    inverse: bool = False,
    overwrite: bool = False,
) -> None:
    """What ``sitreg convert`` does: merge transforms into one matrix or one field, and write it for another tool.

    Args:
        transforms: one, or several that the moving image goes through in turn.
        output: the file to write. An image's ending asks for a field, even of a linear transform.
        to: ``itk``, ``fsl``, ``lta``, ``afni`` or ``dicom``.
        tool: ``fsl``, ``afni`` or ``greedy``, for files that do not state their coordinates.
        fixed: the fixed image of the chain, where the formats need its grid and no transform records it.
        moving: likewise.
        inverse: write the way back, in which the two images have changed their roles.
        overwrite: replace an output that exists.
    """
    check_choice("to", to, tuple(_WRITERS))
    check_choice("tool", tool, (None, *TOOLS))
    paths = [Path(path) for path in as_paths(transforms)]
    read = [file for path in paths for file in transform_files(path)]
    read += [file for image in (fixed, moving) if image is not None for file in image_files(Path(image))]
    with claimed_file(output, overwrite, Inputs(read)):
        headers = [None if image is None else open_as_stored(image) for image in (fixed, moving)]
        grids = [header.grid if header else None for header in headers]
        chain = Chain.of(paths, _links(paths, tool, *grids), grids[1])
        sides = _Side("--fixed", headers[0], chain.links[-1].fixed), _Side(
            "--moving", headers[1], chain.links[0].moving
        )
        _check_sides(chain, *sides)
        _WRITERS[to](Path(output), chain.deformation(inverse), *(sides[::-1] if inverse else sides))


def _links(paths: list[Path], tool: str | None, fixed: Grid | None, moving: Grid | None) -> list[StoredTransform]:
    """A file that needs its two images finds them at the chain's ends, or in its neighbours."""
    kinds = [unplaced(path) for path in paths]
    if tool and not any(kinds):
        raise InputError(f"{paths[0]}: states its own coordinates, so --from would have no effect")
    known = [None if kind else open_transform(path) for path, kind in zip(paths, kinds, strict=True)]
    starts = [moving, *(link.fixed if link else None for link in known)]
    ends = [*(link.moving if link else None for link in known[1:]), fixed]
    links = []
    for path, kind, link, start, end in zip(paths, kinds, known, starts, ends, strict=False):
        if kind:
            if (own := kind.writer or tool) not in kind.tools:
                raise InputError(f"{path}: is {kind.what}; say what wrote it, with --from {' or '.join(kind.tools)}")
            link = read_placed(path, str(own), end, start)
        assert link is not None
        links.append(link)
    if tool and not any(kind and tool in kind.tools for kind in kinds):
        raise InputError(f"--from: no transform is one that {tool} writes")
    return links


def _check_sides(chain: Chain, fixed: _Side, moving: _Side) -> None:
    frames = chain.links[-1].fixed_frame, chain.links[0].moving_frame
    for side, other, (frame, other_frame) in ((fixed, moving, frames), (moving, fixed, frames[::-1])):
        if side.header is None:
            continue
        grid = side.header.grid
        if grid.ndim != chain.ndim:
            raise InputError(f"{side.header.name}: is {grid.ndim}D, but the transform is {chain.ndim}D")
        is_other = side.recorded and other.recorded and grid.matches(other.recorded) and not grid.matches(side.recorded)
        if is_other or (frame and grid.frame_of_reference == other_frame != frame):
            warn(
                side.header.name,
                f"is given as {side.flag}, but is the transform's other image. The flags name the images of the "
                "transforms that are read, also with --inverse",
            )


def _write_itk(output: Path, deformation: Deformation, fixed: _Side, moving: _Side) -> None:
    name = output.name.lower()
    if is_linear(deformation) and name.endswith(itk.SUFFIXES):
        itk.write_itk_affine(output, linear_part(deformation))
        return
    if not name.endswith((*_FIELD_SUFFIXES, ".h5")):
        endings = ", ".join((*itk.SUFFIXES, *_FIELD_SUFFIXES) if is_linear(deformation) else (*_FIELD_SUFFIXES, ".h5"))
        raise InputError(f"{output}: cannot hold this transform for ITK; use one of {endings}")
    if fixed.grid.is_sheared:
        warn(str(output), "lies on a grid whose axes are not at right angles, which ITK and ANTs may misplace")
    displacements = DenseMap(deformation, fixed.grid, fixed.grid).displacements
    (itk.write_itk_field if name.endswith(".h5") else write_field)(output, displacements, fixed.grid)


def _write_fsl(output: Path, deformation: Deformation, fixed: _Side, moving: _Side) -> None:
    _check_3d(output, fixed)
    if output.name.lower().endswith(nifti.SUFFIXES):
        fsl.write_fnirt(output, deformation, fixed.grid, moving.grid)
    elif is_linear(deformation):
        fsl.write_flirt(output, linear_part(deformation), fixed.grid, moving.grid)
    else:
        raise InputError(f"{output}: the transform is not linear, so FSL takes it as a field in .nii or .nii.gz")


def _write_lta(output: Path, deformation: Deformation, fixed: _Side, moving: _Side) -> None:
    _check_3d(output, fixed)
    _check_linear(output, deformation)
    lta.write_lta(output, linear_part(deformation), fixed.grid, moving.grid)


def _write_afni(output: Path, deformation: Deformation, fixed: _Side, moving: _Side) -> None:
    _check_3d(output, fixed)
    _check_linear(output, deformation)
    afni.write_afni(output, linear_part(deformation), fixed.grid, moving.grid)


def _write_dicom(output: Path, deformation: Deformation, fixed: _Side, moving: _Side) -> None:
    from ..io.images.dicom.derived import stack_of
    from ..io.transforms import dicom

    scans = stack_of(fixed.header, fixed.flag), stack_of(moving.header, moving.flag)
    _check_3d(output, fixed)
    if is_linear(deformation):
        dicom.write_rigid_registration(output, linear_part(deformation), *scans)
    else:
        dicom.write_deformable_registration(output, deformation, *scans)


def _check_3d(output: Path, fixed: _Side) -> None:
    if fixed.grid.ndim != 3:
        raise InputError(f"{output}: this format holds only 3D transforms; ITK's holds 2D ones")


def _check_linear(output: Path, deformation: Deformation) -> None:
    if not is_linear(deformation):
        raise InputError(
            f"{output}: this format holds only a matrix, and the transform is not linear; write a field --to itk or "
            "fsl, or convert a result folder's affine.mat"
        )


_WRITERS = {"itk": _write_itk, "fsl": _write_fsl, "lta": _write_lta, "afni": _write_afni, "dicom": _write_dicom}
