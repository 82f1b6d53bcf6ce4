"""A result folder."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import InputError, check_choice, warn
from ..evaluation.scores import (
    Scores,
    Truth,
    accuracy,
    image_correlation,
    regularity,
    round_trip_error,
    steered_figures,
)
from ..geometry import Deformation, Grid
from ..geometry.deformation import linear_part
from ..geometry.fields import DenseMap
from ..geometry.volume import Volume
from ..io.claims import Claim, Place
from ..io.files import PathLike, write_json
from ..io.images import write_image
from ..io.images.header import grey
from ..io.inputs import Inputs
from ..io.lists.cases import Pair, Subject
from ..io.transforms.fields import write_field, write_voxel_field
from ..io.transforms.itk import write_itk_affine
from ..io.transforms.npz import FILE_NAME
from ..io.transforms.transform import for_itk, itk_field_grid
from ..registration import (
    RECIPE_FILE,
    Options,
    Registration,
    error_figures,
    error_volume,
    findings_of,
    images_of,
    warped_volume,
    write_exact,
)
from ..report.pages import write_report
from ..report.pictures import Scene
from ..report.viewer import viewer_data
from .rerun import guided_command

RECORD = "metrics.json"
EXPORTS = ("ras", "learn2reg", "jacobian", "halfway")
_MOST_FOLDING_PERCENT = 0.01
_FIELDS = tuple(f"{way}{kind}.nii.gz" for way in ("forward", "inverse") for kind in ("", "_ras", "_learn2reg"))
_IMAGES = ("warped.nii.gz", "warped_label.nii.gz", "jacobian.nii.gz", "error.nii.gz")
_HALF_WAY = ("fixed_halfway.nii.gz", "moving_halfway.nii.gz")
_FILES = (FILE_NAME, *_FIELDS, *_IMAGES, *_HALF_WAY, "affine.mat", RECIPE_FILE, "report.html", "overview.png")


def save_result(
    registration: Registration, folder: PathLike, *, export: Sequence[str] = (), overwrite: bool = False
) -> None:
    """Write the folder that ``sitreg register`` writes: warped image, fields, transform, figures and report.

    Args:
        registration: what :func:`sitreg_monai.register` returned.
        folder: where to write.
        export: ``"ras"`` and ``"learn2reg"`` add formats of the fields, ``"jacobian"`` the change of volume, and
            ``"halfway"`` both scans in the space half-way between them.
        overwrite: replace a result that is there.
    """
    files = [Path(image.name) for image in images_of(registration)]
    pair = Pair("", Subject(files[0]), Subject(files[1])) if all(os.path.exists(file) for file in files) else None
    command = guided_command(pair, Path(folder), Options())
    scans = Inputs(image.name for image in images_of(registration))
    with Claim(result_place(Path(folder)), overwrite, inputs=scans) as claim:
        write_result(registration, claim, Truth(), checked_exports(export), {"id": Path(folder).name}, command)


def checked_exports(export: Sequence[str]) -> list[str]:
    kinds = sorted(set(export.split(",") if isinstance(export, str) else export))
    for kind in kinds:
        check_choice("export", kind, EXPORTS)
    return kinds


def result_place(folder: Path, summaries: Sequence[Path] = ()) -> Place:
    return Place(folder, _FILES, RECORD, fills_folder=True, summaries=summaries)


def write_result(
    registration: Registration,
    claim: Claim,
    truth: Truth,
    export: Sequence[str],
    facts: Mapping[str, Any],
    command: str,
) -> dict[str, Any]:
    """Write all files or none, and return what ``metrics.json`` holds: the figures, and the given ``facts``."""
    fixed, moving = images_of(registration)
    forward = registration.forward
    inverse = registration.inverse
    if "ras" in export and fixed.grid.ndim == 2:
        warn("export", "the RAS fields of a 2D pair get a third component of 0, since ITK misreads them with two")
    warped = warped_volume(registration)
    labels = truth.maps.moving and forward.resample(truth.maps.moving, nearest=True)
    quality, evidence, recipe, half_way, masks = findings_of(registration)
    if "halfway" in export and half_way is None:
        raise InputError(
            "export: there is no half-way space after an initial deformation, the standard variant or a model that is "
            "not symmetric"
        )
    doubts = findings_of(registration).doubts
    error = error_volume(quality) if quality else None
    compared_by = list(map(str, recipe.levels if recipe else ()))
    record = {"id": facts["id"], "verdict": registration.verdict, "fixed": fixed.name, "moving": moving.name}
    scene = Scene.of(forward, inverse, (_shown(fixed), _shown(moving)), (truth.maps.fixed, truth.maps.moving), masks)
    staged = claim.stage()
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:

        def write_forward() -> Scores:
            return regularity(forward, _write_fields(staged / "forward", forward, fixed, export), truth.region)

        def write_inverse() -> Scores:
            _write_fields(staged / "inverse", inverse, moving, export)
            return {"inverse_error_mm2": round_trip_error(forward, inverse, truth.region)}

        def write_the_rest() -> Scores:
            write_exact(staged / FILE_NAME, registration)
            if error:
                write_image(staged / "error.nii.gz", error)
            if recipe:
                write_json(staged / RECIPE_FILE, recipe.as_json())
            write_itk_affine(
                staged / "affine.mat", linear_part(for_itk(registration.deformation, fixed.grid, moving.grid))
            )
            write_image(staged / "warped.nii.gz", warped)
            if "jacobian" in export:
                write_image(staged / "jacobian.nii.gz", forward.volume_change())
            if "halfway" in export and half_way:
                for name, image in zip(_HALF_WAY, half_way.of_scans(fixed, moving), strict=True):
                    write_image(staged / name, image)
            if labels:
                write_image(staged / "warped_label.nii.gz", labels)
            return {"correlation": image_correlation(fixed, warped), **accuracy(forward, labels, truth)}

        # Nearly all of this runs outside Python's lock.
        parts = [pool.submit(work) for work in (write_inverse, write_forward, write_the_rest)]
        views = pool.submit(scene.views)
        viewer = pool.submit(viewer_data, scene, _shown(warped), labels, error)
        record |= {name: value for part in parts for name, value in part.result().items()}
        record |= error_figures(quality, truth.maps.fixed or labels) if quality else {}
        if record["folding_percent"] > _MOST_FOLDING_PERCENT:
            warn(
                str(claim.place.folder / "forward.nii.gz"),
                f"folds at {record['folding_percent']:.2g}% of its voxels, which sample the transform too coarsely; "
                "`sitreg apply` uses the exact one, and --smoothness 3 gives a smoother field",
            )
        record |= {"warnings": doubts, "doubts": doubts, "evidence": evidence, "compared_by": compared_by, **facts}
        record |= {"steered": steered_figures(recipe.guides)} if recipe and recipe.guides else {}
    write_report(staged, scene, views.result(), viewer.result(), record, command)
    return claim.commit(record)


def _shown(volume: Volume) -> Volume:
    return replace(volume, values=grey(volume.values), is_colour=False) if volume.is_colour else volume.split()[0]


def _write_fields(stem: Path, mapping: DenseMap, image: Volume, export: Sequence[str]) -> np.ndarray:
    """Returns the displacements on the grid of ``image``, as files hold them."""
    displacements = mapping.rounded_displacements(image)

    def on(grid: Grid, deformation: Deformation) -> np.ndarray:
        is_own = grid is mapping.source and deformation.steps == mapping.deformation.steps
        return displacements if is_own else replace(mapping, deformation=deformation, source=grid).displacements

    grid = itk_field_grid(mapping.source)
    write_field(Path(f"{stem}.nii.gz"), on(grid, for_itk(mapping.deformation, mapping.source, mapping.target)), grid)
    if "ras" in export:
        grid = mapping.source.upright()
        write_field(Path(f"{stem}_ras.nii.gz"), on(grid, mapping.deformation), grid, ras=True)
    if "learn2reg" in export:
        write_voxel_field(Path(f"{stem}_learn2reg.nii.gz"), mapping.field, mapping.source)
    return displacements
