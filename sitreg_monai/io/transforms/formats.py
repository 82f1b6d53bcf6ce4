"""Which tool's transform a file holds, and how it is read."""

import re
import shlex
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...geometry import Grid
from ..files import reading
from ..images import is_image, nifti
from ..images.dicom import is_dicom
from . import afni, fsl, itk, lta, matrices
from .fields import read_field_transform
from .itk_records import TEXT_MARK
from .npz import read_transform
from .transform import StoredTransform, matrix_transform

_LONGEST_TEXT = 1 << 22  # bytes; no matrix comes near it
_NOT_READ = MappingProxyType(
    {
        r"(?i)\.m3[zd]$": "FreeSurfer's morph; write it as an ITK field with mri_warp_convert --outitk",
        r"(?i)\.xfm$": "an MNI transform; write it as an LTA with lta_convert --inmni",
        r"(?i)(register|\.reg)\.dat$": "FreeSurfer's old register.dat; write it as an LTA with lta_convert --inreg",
        r"(?i)\.x5$": "in the X5 format, which is not read here; export it in ITK's",
        r"(?i)^TransformParameters.*\.txt$": "elastix's parameter file; write it as a field with transformix -def all",
    }
)


class Unplaced(NamedTuple):
    """A file whose numbers mean nothing until one knows which of ``tools`` wrote it, and for which two images.

    ``writer`` is the tool, if the file does say that.
    """

    what: str
    tools: tuple[str, ...]
    writer: str | None = None


def read_file(path: Path) -> StoredTransform:
    """One that states its own coordinates."""
    if unknown := unplaced(path):
        tools = [tool for tool in unknown.tools if tool in matrices.TOOLS]
        tool = tools[0] if len(tools) == 1 else f"{{{','.join(tools)}}}"
        output = "transform.mat" if "matrix" in unknown.what else "field.nii.gz"
        raise InputError(
            f"{path}: is {unknown.what}, which does not state its coordinates. Convert it first: "
            f"sitreg convert --transform {shlex.quote(str(path))} --from {tool} --fixed FIXED --moving MOVING "
            f"--to itk --output {output}"
        )
    with reading(path, "a transform"):
        text = text_of(path)
        if lta.is_lta(text):
            return lta.parse_lta(text)
        if path.suffix.lower() == ".npz":
            return read_transform(path)
        if text.lstrip().startswith(TEXT_MARK) or (path.suffix.lower() in itk.SUFFIXES and not text):
            return itk.read_itk_transform(path)
        if kind := next((kind for name, kind in _NOT_READ.items() if re.search(name, path.name)), None):
            raise ValueError(f"it is {kind}")
        if is_dicom(path):
            from .dicom import read_dicom_registration

            return read_dicom_registration(path)
        if not is_image(path):
            raise ValueError("it is in none of the formats of ITK, FSL, FreeSurfer, AFNI, greedy or DICOM")
        return read_field_transform(path)


def unplaced(path: Path) -> Unplaced | None:
    """``None`` for a file that states its own coordinates."""
    with reading(path, "a transform"):
        if path.is_dir():
            return None
        if path.name.lower().endswith(nifti.SUFFIXES):
            with nifti.opened(path) as image:
                is_fsl = image.header["intent_code"] in fsl.INTENTS
                has_four_axes = image.shape[3:] == (3,) and not image.header["intent_name"].item().startswith(b"NREG")
            what = "FSL's warp" if is_fsl else "a field with four axes, as FSL and Learn2Reg write it"
            tools = "fsl", fsl.RELATIVE, fsl.ABSOLUTE
            return Unplaced(what, tools, "fsl" if is_fsl else None) if is_fsl or has_four_axes else None
        numbers = matrices.bare_numbers(text_of(path))
        if numbers is None:
            return None
        matrices.as_matrix(numbers, None)
        if path.suffix.lower() == ".1d" or numbers.shape[1] == 12:
            return Unplaced("AFNI's matrix", ("afni",), "afni")
        return Unplaced("a bare matrix", ("greedy",) if numbers.shape == (3, 3) else matrices.TOOLS)


def read_placed(path: Path, tool: str, fixed: Grid | None, moving: Grid | None) -> StoredTransform:
    """An :class:`Unplaced` file of ``tool``. Only greedy's needs no grids, since it acts on RAS points."""
    with reading(path, "a transform"):
        numbers = matrices.bare_numbers(text_of(path))
        if tool == "greedy":
            assert numbers is not None
            in_itk = StoredTransform(matrix_transform(matrices.as_matrix(numbers, tool)), is_in_itk=True)
            return replace(in_itk.between(fixed, moving), fixed=fixed, moving=moving)
        if numbers is None:
            return fsl.read_fnirt(path, *_both_in_3d(path, fixed, moving), tool)
        return placed_matrix(path, matrices.as_matrix(numbers, tool), tool, fixed, moving)


def placed_matrix(
    path: Path, matrix: np.ndarray, tool: str, fixed: Grid | None, moving: Grid | None
) -> StoredTransform:
    """A ``matrix`` of FSL or AFNI from the file ``path``."""
    in_ras = (fsl.from_flirt if tool == "fsl" else afni.from_afni)(matrix, *_both_in_3d(path, fixed, moving))
    return StoredTransform(matrix_transform(in_ras), fixed, moving)


def _both_in_3d(path: Path, fixed: Grid | None, moving: Grid | None) -> tuple[Grid, Grid]:
    if fixed is None or moving is None or {fixed.ndim, moving.ndim} != {3}:
        raise InputError(
            f"{path}: depends on the grids of its two 3D images; give them to `sitreg convert` as --fixed and "
            "--moving, and convert it on its own if it is part of a chain"
        )
    return fixed, moving


def text_of(path: Path) -> str:
    """Empty for a binary file."""
    with path.open("rb") as file:
        start = file.read(_LONGEST_TEXT)
    return "" if b"\0" in start else start.decode("utf-8-sig", errors="replace").replace("\r", "")
