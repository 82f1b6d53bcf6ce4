"""How well two placed scans agree, whatever their contrast, and without labels."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..geometry import Deformation, Grid
from ..geometry.grid import homogeneous, transform_points
from ..ops.self_similarity import self_similarity
from .box import Box
from .poses import Placements, pose_of
from .pyramid import Pyramids
from .scan import Scan, side_of

UNMOVED = Deformation(), Deformation()


def coarse_spacing(pyramids: Pyramids, voxels: float = 28) -> float:
    """That at which poses are judged: a volume has so many voxels a side, unless the scans have fewer."""
    moving, fixed = (pyramid.scan for pyramid in pyramids)
    side, finest = (
        np.sqrt(side_of(moving) * side_of(fixed)),
        np.sqrt(moving.grid.spacing.min() * fixed.grid.spacing.min()),
    )
    return float(max(side / (voxels if fixed.grid.ndim == 3 else 2.3 * voxels), finest))


def features(image: Tensor, weights: Tensor) -> Tensor:
    """``(6·C, *shape)``: self-similarity less its mean over the channels, which is 0 where the image is flat."""
    described = self_similarity(image, merged=True)[0].unflatten(0, (-1, 6))
    described = (described - described.mean(dim=1, keepdim=True)).flatten(0, 1) * weights[0]
    if image.dim() == 4:  # a plane's diagonal neighbours differ more than its others, in any image
        length = described.square().sum(dim=0).sqrt()
        described = described - length * described.sum(dim=(1, 2), keepdim=True) / length.sum().clamp(min=1e-9)
    return described


class Views(NamedTuple):
    """Each scan's features where both count, and the field in voxels that moved it there, if one did."""

    features: list[Tensor]
    fields: list[Tensor | None]


def coarse_views(pyramids: Pyramids, placements: Placements, spacing: float, half_way: Placements = UNMOVED) -> Views:
    box, device = Box.around(pyramids, placements, 2 * spacing), pyramids[0].scan.image.device
    steps = box.steps(spacing)
    grid = Grid(tuple(np.ceil(box.extent / steps) + 1), homogeneous(box.direction * steps, box.direction @ box.low))
    fields = [d.between(grid, grid).field(grid.shape, device) if d.steps else None for d in half_way]
    views = [pyramid.on(grid, to, field) for pyramid, to, field in zip(pyramids, placements, fields, strict=True)]
    return Views([features(image, views[0][1] * views[1][1]) for image, _ in views], fields)


def agreement(views: Views) -> float:
    """The correlation of the features: 1 for equal scans, and near 0 for unrelated ones."""
    a, b = (x.cpu().double() for x in views.features)
    return ((a * b).sum() / (a.square().sum() * b.square().sum()).sqrt().clamp(min=1e-9)).item()


def overlap(pyramids: Pyramids, placements: Placements) -> float:
    """The share of a scan's foreground that lies in the other's field of view, for the scan where that is larger."""
    (moving, fixed), pose = (pyramid.scan for pyramid in pyramids), pose_of(placements)
    return max(_share_inside(fixed, pose, moving), _share_inside(moving, np.linalg.inv(pose), fixed))


def _share_inside(scan: Scan, pose: np.ndarray, other: Scan) -> float:
    voxels = other.grid.to_voxels(transform_points(pose, scan.samples))
    return float(((voxels > -0.5) & (voxels < np.array(other.grid.shape) - 0.5)).all(axis=1).mean())
