"""What one subject adds to a round of a template."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..batch.tasks import Method, Record
from ..errors import noted_warnings
from ..geometry import Grid
from ..geometry.deformation import linear_part
from ..geometry.grid import transform_points
from ..geometry.volume import Volume
from ..io.images import open_image, read_image, read_mask
from ..io.images.header import Header
from ..io.lists.cases import Subject
from ..io.models import Preprocessing
from ..registration import (
    Scan,
    findings_of,
    has_sure_pose,
    is_matched,
    measured_voxels,
    prepare_scan,
    rotation_and_scales,
    shift,
)
from .average import Sums, sums_of
from .template_results import starting_from

MARGIN = 1.06  # times what a template's grid must hold
_SLIGHT_ROTATION = 0.5  # radians
_WEIGHT_OF_A_FAILURE = 0.01  # its pose is arbitrary and would drag the mean shape; not zero, since all may fail


class Member(NamedTuple):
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


def contribution(method: Method, template: Volume | None, grid: Grid, member: Member) -> tuple[Record, Sums]:
    """Also gives the agreement, and the pose if it is good enough to spare the next round its search."""
    with noted_warnings(logged=False):  # the last registration of each scan gives them
        volume, scan = member.read()
        if template is None:
            return {"pose": None}, sums_of(scan, shift(scan.centroid), grid, shift(scan.centroid).matrix)
        fixed, moving = (Header(x.name, x.grid, x.values.view, member.channels) for x in (template, volume))
        item = {"fixed": fixed, "moving": moving, "moving_mask": member.subject.mask}
        registration = starting_from(member.pose, method).register(item)
        measured = measured_voxels(registration, member.subject.mask)
    linear = linear_part(registration.deformation)
    evidence = findings_of(registration).evidence
    is_settled = rotation_and_scales(linear)[0] < _SLIGHT_ROTATION or not method.options.linear_only
    foreground = transform_points(np.linalg.inv(linear), scan.samples) - grid.centre
    bounds = MARGIN * np.array([foreground.min(axis=0), foreground.max(axis=0)])
    record = {
        "agreement": evidence["agreement_after"],
        "pose": linear.tolist() if has_sure_pose(evidence) and is_settled else None,
        "bounds": bounds.tolist() if is_matched(evidence) else [],
    }
    weight = 1.0 if is_matched(evidence) else _WEIGHT_OF_A_FAILURE
    scan = scan if measured.values.all() else replace(scan, mask=measured.tensor())
    return record, sums_of(scan, registration.deformation, grid, linear, weight)
