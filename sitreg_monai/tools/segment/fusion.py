"""One atlas's votes on a scan's voxels: each counts by how alike the patches around it are."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...geometry.fields import DenseMap
from ...geometry.interpolation import interpolated
from ...geometry.volume import Volume
from ...metrics.overlap import labels_in
from ...ops.separable import gaussian_filter
from ..votes import Votes, boxes_of

# Chosen on the hippocampus training scans. Widths are standard deviations in voxels.
_SHADING_WIDTH, _PATCH_WIDTH = 1.5, 1.5
_POWER = 3.5
_LEAST_DIFFERENCE = 0.01
_NOISE = 0.05


def votes_of(scan: Volume, atlas: Volume, labels: Volume, measured: Volume, mapping: DenseMap) -> Votes:
    """Patch-based weighted voting over the 6-neighbourhood (Coupé et al. 2011), where the atlas is ``measured``."""
    grid = scan.grid
    warped = interpolated(labels, mapping.points_in(labels.grid), "label", 0)
    scales = np.median(grid.spacing) / grid.spacing
    first, second = (_standardised(x.tensor(), scales) for x in (scan, mapping.resample(atlas, fill=atlas.background)))
    second = F.pad(second, [1] * 2 * grid.ndim, "replicate")
    padded = np.pad(warped, 1, "edge")
    inside = mapping.resample(measured, nearest=True).values
    votes = Votes(grid.shape)
    votes.by_label = {label: (box, np.zeros(warped[box].shape, np.float32)) for label, box in boxes_of(warped, 1)}
    steps = np.eye(grid.ndim, dtype=int)[scales > 0.6]  # the next thick slice is too far away
    for offset in (np.zeros(grid.ndim, int), *steps, *-steps):
        shifted = tuple(slice(1 + step, 1 + step + size) for step, size in zip(offset, grid.shape, strict=True))
        squares = (first - second[(slice(None), slice(None), *shifted)]).square_().mean(1, keepdim=True)
        distances = gaussian_filter(squares, (_PATCH_WIDTH * scales).tolist())
        weights = distances.add_(_LEAST_DIFFERENCE).pow_(-_POWER)[0, 0].numpy() * inside
        votes.total += weights
        for label, (box, part) in votes.by_label.items():
            part += weights[box] * (padded[shifted][box] == label)
    votes.backgrounds = {frozenset(filter(None, labels_in(labels.values))): votes.background()}
    return votes


def _standardised(image: Tensor, scales: np.ndarray) -> Tensor:
    """Less its local mean, over its local deviation, so that a bias field and gain do not count."""
    width = (_SHADING_WIDTH * scales).tolist()
    some = image.flatten(2)[0, :, :: image.numel() // 10**6 + 1]
    spans = torch.from_numpy(np.ptp(np.percentile(some, [0.5, 99.5], axis=1), axis=0)).float()
    image = image / torch.where(spans > 0, spans, 1).reshape(1, -1, *[1] * len(scales))
    detail = image - gaussian_filter(image, width)
    return detail / (gaussian_filter(detail.square(), width) + _NOISE**2).sqrt_()
