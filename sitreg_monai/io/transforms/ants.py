"""A folder with the output of one registration by ANTs."""

import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ...geometry import Deformation
from .formats import read_file
from .itk import is_itk_transform
from .npz import FILE_NAME
from .transform import StoredTransform

# The first ANTS program numbered nothing: it wrote Affine.txt and Warp.nii.gz.
_NAME = re.compile(
    r"(?P<prefix>.*?)(?P<number>\d?)(?P<inverse>Inverse)?"
    r"(?:(?P<field>Warp)\.(?:nii|nii\.gz|mha|nrrd)|(?P<whole>Composite)\.h5"
    r"|(?:GenericAffine|Affine|Rigid|Similarity|(?:DerivedInitialMoving)?Translation|BSpline)\.(?:mat|txt|tfm|h5))"
)
_OTHER_TRANSFORMS = re.compile(
    r"(?i).*(\.(xfm|lta|m3z|aff12\.1d)|(warp([xyz]vec)?|_field|disp\w*)\.(nii|nii\.gz|mha|nrrd))"
)


class NumberedFile(NamedTuple):
    """They sort in the order in which ANTs found them. A point goes through the last one first."""

    prefix: str
    number: str
    is_field: bool
    is_inverse: bool
    file: Path


def stage_of(file: Path) -> NumberedFile | None:
    if not (parts := _NAME.fullmatch(file.name)):
        return None
    prefix, number = (
        (parts["prefix"] + parts["number"], "whole") if parts["whole"] else (parts["prefix"], parts["number"])
    )
    return NumberedFile(prefix, number, bool(parts["field"] or parts["whole"]), bool(parts["inverse"]), file)


def is_transform_file(file: Path) -> bool:
    return bool(stage_of(file) or is_itk_transform(file) or _OTHER_TRANSFORMS.fullmatch(file.name))


def read_ants_folder(folder: Path, files: list[Path]) -> StoredTransform:
    stages = sorted(filter(None, map(stage_of, files)))
    others = [x for x in files if is_transform_file(x) and not stage_of(x)]
    if not stages and len(others) == 1:
        return read_file(others[0])
    if others:
        raise InputError(
            f"{folder}: holds {others[0].name}, whose place in the chain is not known; give each with --transform"
        )
    forward = [x for x in stages if not x.is_inverse]
    inverses = {x[:3]: x.file for x in stages if x.is_inverse}
    if not forward:
        raise InputError(f"{folder}: holds no {FILE_NAME}, forward.nii.gz or transforms of ANTs")
    for first, second in pairwise(forward):
        if first.prefix != second.prefix or first[:3] == second[:3] or second.number == "whole":
            raise InputError(
                f"{folder}: holds both {first.file.name} and {second.file.name}; expected one registration"
            )
    if lone := inverses.keys() - {stage[:3] for stage in forward}:
        raise InputError(f"{inverses[lone.pop()]}: is an inverse whose forward transform is missing")
    numbers = [int(stage.number) for stage in forward if stage.number.isdigit()]
    if len(set(numbers)) == len(numbers) and (missing := set(range(max(numbers, default=0))) - set(numbers)):
        raise InputError(
            f"{folder}: has no transform for stage {min(missing)} of the registration. If none is missing, give each "
            "file with --transform"
        )

    deformation = Deformation()
    grid = None
    for stage in forward:
        step = read_file(stage.file).with_way_back(read_file(inverses[stage[:3]]) if stage[:3] in inverses else None)
        deformation = step.deformation.then(deformation)
        grid = step.fixed or grid
    return StoredTransform(deformation, grid, is_in_itk=True)  # ANTs keeps the inverse fields on the fixed grid too
