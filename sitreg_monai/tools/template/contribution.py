"""What one subject adds to a round of a template."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ...errors import noted_warnings
from ...geometry import Deformation, Grid
from ...geometry.deformation import linear_part
from ...geometry.grid import transform_points
from ...geometry.volume import Volume
from ...io.images import open_image, read_image, read_mask
from ...io.images.header import Header
from ...io.models import Preprocessing
from ...io.subjects import Subject
from ...io.transforms.initial import Initial
from ...registration.pair.halves import rotation_and_scales, shift
from ...registration.pair.preparation import prepare_scan
from ...registration.pair.scan import Scan
from ...registration.poses.candidates import FITTED
from ...registration.quality.cohort import has_sure_pose, is_matched
from ...registration.register import register_subjects
from ...registration.settings import Settings
from ...runs.claims import Record
from .average import Sums, sums_of

MARGIN = 1.06  # times what a template's grid must hold
_SLIGHT_ROTATION = 0.5  # radians
_WEIGHT_OF_A_FAILURE = 0.01  # its pose is arbitrary and would drag the mean shape; not zero, since all may fail


class Contributor(NamedTuple):
    """A subject, with the affine transform that the round before found for it, if that is to be trusted."""

    subject: Subject
    channels: int
    pose: list | None = None

    def read(self) -> tuple[Volume, Scan]:
        header = open_image(self.subject.image, channels=self.channels)
        volume = read_image(header)
        mask = read_mask(self.subject.mask, header) if self.subject.mask else None
        return volume, prepare_scan(volume, mask, Preprocessing())

    def centred_on(self, grid: Grid) -> Volume:
        """With its centre of mass at the grid's centre."""
        with noted_warnings(logged=False):
            scan = self.read()[1].at_spacing(grid.spacing.min())
        image = scan.on(grid, shift(scan.centroid - grid.centre))[0]
        return Volume(image[0].movedim(0, -1).squeeze(-1).numpy(), grid)


def contribution(settings: Settings, template: Volume | None, grid: Grid, member: Contributor) -> tuple[Record, Sums]:
    """Also gives what it is judged by, and the pose if that is good enough to spare the next round its search."""
    with noted_warnings(logged=False):  # the last registration of each scan gives them
        volume, scan = member.read()
        if template is None:
            return {"pose": None}, sums_of(scan, shift(scan.centroid), grid, shift(scan.centroid).matrix)
        moving = Subject(Header.of(volume), mask=member.subject.mask)
        registration = register_subjects(Subject(Header.of(template)), moving, starting_from(member.pose, settings))
        measured = registration.measured_voxels()
    linear = linear_part(registration.deformation)
    evidence = registration.evidence
    assert registration.recipe is not None
    log_jacobian = np.log(registration.forward.volume_change().values.clip(1e-3))
    is_settled = rotation_and_scales(linear)[0] < _SLIGHT_ROTATION or not settings.linear_only
    foreground = transform_points(np.linalg.inv(linear), scan.samples) - grid.centre
    bounds = MARGIN * np.array([foreground.min(axis=0), foreground.max(axis=0)])
    record = {
        "evidence": evidence,
        "correlation": _correlation(template, scan, linear),
        "doubts": registration.doubts,
        "sd_log_jacobian": float(log_jacobian.std()),
        "recipe": registration.recipe.as_json(),
        "pose": linear.tolist() if has_sure_pose(evidence) and is_settled else None,
        "bounds": bounds.tolist() if is_matched(evidence) else [],
    }
    weight = 1.0 if is_matched(evidence) else _WEIGHT_OF_A_FAILURE
    scan = scan if measured.values.all() else replace(scan, mask=measured.tensor())
    return record, sums_of(scan, registration.deformation, grid, linear, weight)


def starting_from(pose: list | None, settings: Settings) -> Settings:
    """The pose of the round before spares a search. Subjects differ in size, so no simpler start competes."""
    if settings.recipe:
        kind = settings.recipe.linear.kind
    else:
        kind = settings.prealign or (settings.model.preprocessing.prealign if settings.model else "affine")
    if kind not in FITTED:
        return settings
    initial = None if pose is None else Initial.of(pose)
    return replace(settings, initial=initial, prealign=None if settings.recipe else kind)


def _correlation(template: Volume, scan: Scan, linear: np.ndarray) -> float:
    """Pearson's, of the template and the linearly aligned scan, where that has data."""
    view = scan.antialiased_on(template.grid, Deformation.from_matrix(linear))
    weights = view.weights.amax(dim=1).flatten().double() + 1e-12
    images = torch.stack([view.image.mean(dim=1).flatten(), template.tensor().mean(dim=1).flatten()]).double()
    covariance = torch.cov(images, correction=0, aweights=weights)
    return float(covariance[0, 1] / covariance.diag().prod().sqrt().clamp(min=1e-12))
