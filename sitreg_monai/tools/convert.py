"""A chain of transforms as one matrix or one field, in another tool's format."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, check_choice
from ..geometry import Deformation, Grid
from ..geometry.deformation import is_linear, linear_part
from ..geometry.fields import DenseMap
from ..io.files import PathLike
from ..io.images import image_files, nifti, open_as_stored
from ..io.images.header import Header
from ..io.transforms import afni, fsl, itk, lta, transform_files
from ..io.transforms.fields import write_field
from ..io.transforms.itk_records import TEXT_SUFFIXES
from ..io.transforms.matrices import TOOLS
from ..io.transforms.per_volume import mcflirt_name
from ..io.transforms.transform import for_itk, itk_field_grid
from ..runs.claims import Place, Record
from ..runs.inputs import Inputs
from ..runs.memory import check_fits
from ..runs.runner import Job, Runner
from .chain import Chain, as_paths

_FIELD_SUFFIXES = (*nifti.SUFFIXES, ".mha", ".nrrd")
_BYTES_PER_VOXEL = 24  # of a field, at the peak, as benchmarks/large_apply.py finds


@dataclass(frozen=True)
class _Side:
    """One of the two images: what its ``flag`` names, or else the grid that the transform records."""

    flag: str
    header: Header | None
    recorded: Grid | None

    @property
    def known(self) -> Grid | None:
        return self.header.grid if self.header else self.recorded

    @property
    def grid(self) -> Grid:
        if self.known:
            return self.known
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
    max_memory: float | None = None,
) -> None:
    """What ``sitreg convert`` does: merge transforms into one matrix or one field, and write it for another tool.

    Args:
        transforms: one, or several that the moving image goes through in turn.
        output: the file to write. An image's ending asks for a field, even of a linear transform. FSL keeps the
            matrices of a series in a folder.
        to: ``itk``, ``fsl``, ``lta``, ``afni`` or ``dicom``.
        tool: ``fsl``, ``afni`` or ``greedy``, for files that do not state their coordinates. ``fsl-relative``
            and ``fsl-absolute`` also say how a warp is meant.
        fixed: the fixed image of the chain, where the formats need its grid and no transform records it.
        moving: likewise.
        inverse: write the way back, in which the two images have changed their roles.
        overwrite: replace an output that exists.
        max_memory: gigabytes above which the work is refused. By default all that the run may use.
    """
    check_choice("to", to, tuple(_WRITERS))
    check_choice("tool", tool, (None, *TOOLS, fsl.RELATIVE, fsl.ABSOLUTE))
    paths = [Path(path) for path in as_paths(transforms)]
    read = [file for path in paths for file in transform_files(path)]
    read += [file for image in (fixed, moving) if image is not None for file in image_files(Path(image))]
    output = Path(output)
    headers = [None if image is None else open_as_stored(image) for image in (fixed, moving)]
    grids = [header.grid if header else None for header in headers]
    chain = Chain.opened(paths, grids[0], grids[1], converts=True, tool=tool)
    sides = [_Side("--fixed", headers[0], chain.links[-1].fixed), _Side("--moving", headers[1], chain.links[0].moving)]
    _check_sides(chain, *sides)
    start, end = sides[::-1] if inverse else sides
    if chain.volumes:
        job: Job = _ConvertSeries(output, to, list(chain.deformations(inverse)), start, end)
    else:
        job = _Convert(output, to, chain.deformation(inverse), start, end, max_memory)
    Runner(overwrite=overwrite, inputs=Inputs(read)).run(job)


@dataclass
class _Convert(Job):
    output: Path
    to: str
    deformation: Deformation
    fixed: _Side
    moving: _Side
    max_memory: float | None

    def prepare(self, runner: Runner) -> None:
        if not is_linear(self.deformation) or self.output.name.lower().endswith(_FIELD_SUFFIXES):
            needed = self.fixed.grid.voxels * _BYTES_PER_VOXEL
            remedy = f"give a coarser image as {self.fixed.flag}"
            check_fits(str(self.output), "writing this field", needed, self.max_memory, remedy)

    def place(self) -> Place:
        return Place.of_file(self.output)

    def write(self, folder: Path, runner: Runner) -> Record:
        _WRITERS[self.to](self.output, self.deformation, self.fixed, self.moving)
        return {}


@dataclass
class _ConvertSeries(Job):
    """A matrix for each volume: as fMRIPrep's text, AFNI's rows, or MCFLIRT's folder."""

    output: Path
    to: str
    deformations: Sequence[Deformation]
    fixed: _Side
    moving: _Side

    def prepare(self, runner: Runner) -> None:
        output = self.output
        if self.to not in ("itk", "afni", "fsl") or not all(map(is_linear, self.deformations)):
            raise InputError(
                f"{output}: only matrices can be written for each volume of a series, --to itk, afni or fsl"
            )
        if self.to != "itk":
            _check_3d(output, self.fixed)
        elif output.suffix.lower() not in TEXT_SUFFIXES:
            raise InputError(f"{output}: ITK keeps a matrix for each volume of a series as text; use .txt or .tfm")

    def place(self) -> Place:
        if self.to != "fsl":
            return Place.of_file(self.output)
        names = {mcflirt_name(index) for index in range(len(self.deformations))}
        earlier = {file.name for file in self.output.glob("MAT_[0-9][0-9][0-9][0-9]")}
        return Place(self.output, sorted(names | earlier), fills_folder=True)

    def write(self, folder: Path, runner: Runner) -> Record:
        fixed, moving = self.fixed, self.moving
        if self.to == "itk":
            matrices = [linear_part(for_itk(x, fixed.known, moving.known)) for x in self.deformations]
            itk.write_itk_series(self.output, matrices)
        elif self.to == "afni":
            afni.write_afni(self.output, list(map(linear_part, self.deformations)), fixed.grid, moving.grid)
        else:
            for index, deformation in enumerate(self.deformations):
                fsl.write_flirt(folder / mcflirt_name(index), linear_part(deformation), fixed.grid, moving.grid)
        return {}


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
            raise InputError(
                f"{side.header.name}: is given as {side.flag}, but is the transform's other image. The flags name the "
                "images of the transforms that are read, also with --inverse"
            )
        if len({frame, grid.frame_of_reference} - {None}) > 1:
            raise InputError(f"{side.header.name}: lies in a frame of reference that the transform was not made for")


def _write_itk(output: Path, deformation: Deformation, fixed: _Side, moving: _Side) -> None:
    name = output.name.lower()
    deformation = for_itk(deformation, fixed.known, moving.known)
    if is_linear(deformation) and name.endswith(itk.SUFFIXES):
        itk.write_itk_affine(output, linear_part(deformation))
        return
    if not name.endswith((*_FIELD_SUFFIXES, ".h5")):
        endings = ", ".join((*itk.SUFFIXES, *_FIELD_SUFFIXES) if is_linear(deformation) else (*_FIELD_SUFFIXES, ".h5"))
        raise InputError(f"{output}: cannot hold this transform for ITK; use one of {endings}")
    grid = itk_field_grid(fixed.grid)
    displacements = DenseMap(deformation, grid, grid).displacements
    (itk.write_itk_field if name.endswith(".h5") else write_field)(output, displacements, grid)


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
    afni.write_afni(output, [linear_part(deformation)], fixed.grid, moving.grid)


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
