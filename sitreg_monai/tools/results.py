"""A result folder."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import InputError, check_choice, warn
from ..geometry import Deformation, Grid
from ..geometry.deformation import linear_part
from ..geometry.fields import DenseMap
from ..geometry.volume import Volume
from ..io.files import PathLike, write_json
from ..io.images import write_image
from ..io.images.header import grey
from ..io.subjects import Pair, Subject
from ..io.transforms.fields import write_field, write_voxel_field
from ..io.transforms.itk import write_itk_affine
from ..io.transforms.npz import FILE_NAME
from ..io.transforms.transform import for_itk, itk_field_grid
from ..registration.quality.record import error_figures
from ..registration.recipe import RECIPE_FILE
from ..registration.result import Registration
from ..registration.settings import Settings
from ..registration.stages.bspline import BSpline
from ..report.pages import write_report
from ..report.pictures import Scene
from ..report.viewer import viewer_data
from ..runs.claims import Place, Record
from ..runs.inputs import Inputs
from ..runs.runner import Job, Runner
from .rerun import guided_command
from .scores import Scores, Truth, accuracy, image_correlation, regularity, round_trip_error, steered_figures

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
    scans = Inputs(image.name for image in registration.required_images())
    Runner(overwrite=overwrite, inputs=scans).run(_SaveResult(registration, Path(folder), checked_exports(export)))


@dataclass
class _SaveResult(Job):
    registration: Registration
    folder: Path
    export: Sequence[str]

    def place(self) -> Place:
        return result_place(self.folder)

    def write(self, folder: Path, runner: Runner) -> Record:
        fixed, moving = (image.name for image in self.registration.required_images())
        pair = None
        if os.path.exists(fixed) and os.path.exists(moving):
            pair = Pair("", Subject(Path(fixed)), Subject(Path(moving)))
        command = guided_command(pair, self.folder, Settings())
        facts = {"id": self.folder.name}
        return write_result(self.registration, folder, self.folder, Truth(), self.export, facts, command)


def checked_exports(export: Sequence[str]) -> list[str]:
    kinds = sorted(set(export.split(",") if isinstance(export, str) else export))
    for kind in kinds:
        check_choice("export", kind, EXPORTS)
    return kinds


def result_place(folder: Path, summaries: Sequence[Path] = ()) -> Place:
    return Place(folder, _FILES, RECORD, fills_folder=True, summaries=summaries)


def write_result(
    registration: Registration,
    staged: Path,
    folder: Path,
    truth: Truth,
    export: Sequence[str],
    facts: Mapping[str, Any],
    command: str,
) -> Record:
    """Write the files of ``folder`` into ``staged``. Return what ``metrics.json`` holds: the figures and ``facts``."""
    fixed, moving = registration.required_images()
    forward = registration.forward
    inverse = registration.inverse
    if "ras" in export and fixed.grid.ndim == 2:
        warn("export", "the RAS fields of a 2D pair get a third component of 0, since ITK misreads them with two")
    warped = registration.warped_volume()
    labels = truth.maps.moving and forward.resample(truth.maps.moving, nearest=True)
    quality = registration.quality
    recipe = registration.recipe
    half_way = registration.half_way
    if "halfway" in export and half_way is None:
        raise InputError(
            "export: there is no half-way space after an initial deformation, the standard variant or a model that is "
            "not symmetric"
        )
    doubts = registration.doubts
    error = quality.error_map if quality else None
    compared_by = [str(level) for level in recipe.each(BSpline)] if recipe else []
    record = {"id": facts["id"], "verdict": registration.verdict, "fixed": fixed.name, "moving": moving.name}
    shown = _shown(fixed), _shown(moving)
    scene = Scene.of(forward, inverse, shown, (truth.maps.fixed, truth.maps.moving), registration.masks)
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:

        def write_forward() -> Scores:
            return regularity(forward, _write_fields(staged / "forward", forward, fixed, export), truth.region)

        def write_inverse() -> Scores:
            _write_fields(staged / "inverse", inverse, moving, export)
            return {"inverse_error_mm2": round_trip_error(forward, inverse, truth.region)}

        def write_the_rest() -> Scores:
            registration.save(staged / FILE_NAME)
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
                str(folder / "forward.nii.gz"),
                f"folds at {record['folding_percent']:.2g}% of its voxels, which sample the transform too coarsely; "
                "`sitreg apply` uses the exact one, and --smoothness 3 gives a smoother field",
            )
        record |= {
            "warnings": doubts,
            "doubts": doubts,
            "evidence": registration.evidence,
            "compared_by": compared_by,
            **facts,
        }
        record |= {"steered": steered_figures(recipe.guides)} if recipe and recipe.guides else {}
    write_report(staged, scene, views.result(), viewer.result(), record, command)
    return record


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
