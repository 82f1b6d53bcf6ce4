"""Rigid fits of many scans to one reference, each to a small fraction of a voxel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry import Deformation, Grid
from ...geometry.volume import Volume
from ...ops.separable import gaussian_filter
from ..objective.agreement import CHANCE_AGREEMENT, CLEAR_GAIN, agreement, log_odds
from ..objective.terms import LocalCorrelation, Term
from ..pair.grids import Region
from ..pair.halves import Halves, pose_distance
from ..pair.image_pair import ImagePair
from ..pair.scan import Scan, View
from .candidates import Candidates
from .determinacy import determined_motions, nearest_among
from .fit import affine_steps, fit_affine
from .search import CONVINCING_SCORE

_CURVATURE = 0.6  # twice that between two people, since nearly every gradient here has its counterpart
# Sizes are in the scans' own voxels.
_TRACKING_VOXELS = 72  # along a side; a finer scan is thinned, since six parameters gain nothing from more
_LIKE_CONTRAST = 0.996  # the correlation of two blurred volumes that differ by noise alone lies above this
_LIKE_IN_NOISE = 0.85  # and above this if noise hides a whole direction of motion, where blurring gains the most
_LIKE_BLUR = 0.7  # removes the detail whose place interpolation gets wrong
_LIKE_STEP = 1.6  # between samples, which is all that this blur leaves to see
_LIKE_VARIANCE = 0.015  # below it a window counts for less, so that strong edges decide and not noise
_UNLIKE_BLUR = 0.5  # the least that keeps noise and interpolation from deciding


class Pose(NamedTuple):
    """A ``matrix`` from the reference's world to a scan's, and how well they then agree, from 0 to 1.

    ``undetermined`` counts the degrees of freedom that the scans say nothing about, and that were kept still.
    """

    matrix: np.ndarray
    agreement: float
    undetermined: int = 0

    @property
    def is_chance(self) -> bool:
        n = len(self.matrix) - 1
        return not self.agreement > CHANCE_AGREEMENT or self.undetermined == n * (n + 1) // 2


class Tracker:
    """Finds each scan's pose from where its header places it, and by a search if that fails.

    Scans of one contrast are blurred, since interpolation shifts their finest detail. Scans of unlike contrast are
    blurred less, since blur shifts an edge by how bright its sides are.
    """

    def __init__(self, reference: Scan, mask: Volume | None, terms: Sequence[Term], equalisation: float = 0.0) -> None:
        self.terms = terms
        self.equalisation = equalisation
        self.is_automatic = len(terms) > 1
        own_voxel = float(np.median(reference.grid.spacing))
        self.voxel = max(own_voxel, ImagePair(reference, reference).coarse_spacing(_TRACKING_VOXELS))
        self.reference = _within(reference, mask)
        self.smoothed = {blur: _smoothed(reference, mask, self.voxel, blur) for blur in (_LIKE_BLUR, _UNLIKE_BLUR)}

    def __call__(self, scan: Scan) -> Pose:
        """Along a motion that the scans do not determine, the scan stays where its header places it."""
        pose = self._found(scan)
        if pose.is_chance:
            return pose
        smooth = self._blurred(scan, _LIKE_BLUR)
        motions = determined_motions(smooth, self._halves(pose.matrix), _LIKE_STEP * self.voxel)
        undetermined = scan.grid.ndim * (scan.grid.ndim + 1) // 2 - len(motions)
        if undetermined and len(motions):
            start = self._halves(nearest_among(motions, pose.matrix, self.reference.samples))
            pose = self.refined(scan, start, motions)
        return pose._replace(undetermined=undetermined)

    def refined(self, scan: Scan, start: Halves, motions: np.ndarray | None = None) -> Pose:
        pair = ImagePair(self.reference, scan)
        smooth = self._blurred(scan, _LIKE_BLUR)
        alike = _LIKE_CONTRAST if motions is None else _LIKE_IN_NOISE
        if self.is_automatic and _correlation(smooth, start) > alike:
            step = _LIKE_STEP * self.voxel
            terms: Sequence[Term] = [LocalCorrelation(1, _LIKE_VARIANCE)]
        else:
            smooth = self._blurred(scan, _UNLIKE_BLUR)
            step = self.voxel
            terms = self.terms
        affines = fit_affine(smooth, start, step, terms, True, 15, precise=True, curvature=_CURVATURE, motions=motions)
        return Pose(affines.pose, agreement(pair, affines, pair.coarse_spacing()))

    def _found(self, scan: Scan) -> Pose:
        """A pose from the search has to be clearly better than the one near the headers, or noise would choose."""
        pair = ImagePair(self.reference, scan)
        start = self._near_the_headers(pair)
        near = self.refined(scan, start) if pair.meets(start) else None
        if near and near.agreement > CONVINCING_SCORE:
            return near
        far = self.refined(scan, Candidates(pair, self.terms, "rigid", self.equalisation).required("rigid"))
        if near and log_odds(far.agreement) < log_odds(near.agreement) + CLEAR_GAIN:
            return near
        return far

    def _halves(self, pose: np.ndarray) -> Halves:
        return Halves.of_pose(pose, self.reference.grid.middle_voxel)

    def _near_the_headers(self, pair: ImagePair) -> Halves:
        """Only near enough for the fine fit to take over."""
        before = self._halves(np.eye(pair.ndim + 1))
        steps = affine_steps(pair, before, pair.coarse_spacing(), self.terms, True, curvature=_CURVATURE)
        for affines in islice(steps, 10):
            if pose_distance(before.pose, affines.pose, pair.fixed.samples) < self.voxel / 4:
                return affines
            before = affines
        return before

    def _blurred(self, scan: Scan, blur: float) -> ImagePair:
        return ImagePair(self.smoothed[blur], _smoothed(scan, None, self.voxel, blur))


def _correlation(pair: ImagePair, affines: Halves) -> float:
    """Pearson's, over all that both scans show."""
    region = Region.shared_by(pair.scans, affines, 0).longest_axis_last()
    if region.is_empty:
        return 0.0
    moving, fixed = pair.views(region.grid(region.steps(pair.coarse_spacing())), affines)
    weights = (moving.weights * fixed.weights).flatten().double()
    images = torch.stack([moving.image.flatten(), fixed.image.flatten()]).double()
    covariance = torch.cov(images, correction=0, aweights=weights + 1e-12)
    return float(covariance[0, 1] / covariance.diag().prod().sqrt())


@dataclass(frozen=True)
class _Smoothed(Scan):
    """It is smooth enough for its one grid already. Its ``weights`` stay on larger voxels, which are faster to read."""

    weights: Scan | None = None

    def antialiased_on(self, grid: Grid, affine: Deformation, field: Tensor | None = None) -> View:
        assert self.weights is not None
        view = self.on(grid, affine, field)
        return View(view.image, view.weights.mul_(self.weights.on(grid, affine, field).image))


def _smoothed(scan: Scan, mask: Volume | None, voxel: float, blur: float) -> Scan:
    """Ready to be sampled between its voxels, and without the outer ones, where anatomy comes and goes."""
    scan = scan.thinned(voxel)
    sigmas = blur * np.maximum(voxel / scan.grid.spacing, 1)
    fine = replace(scan, image=gaussian_filter(scan.image, sigmas.round(2).tolist()), mask=None).upsampled(voxel)
    counted = _within(scan, mask).mask
    weights = replace(scan, image=_inner_weights(scan.image) * (1 if counted is None else counted), mask=None)
    return _Smoothed(fine.image, None, fine.grid, scan.outline, scan.centroid, weights=weights)


def _inner_weights(image: Tensor) -> Tensor:
    """They rise to 1 over the outer four voxels, or over fewer in a thin stack."""
    weights = image.new_ones([1] * image.dim())
    for dim, size in enumerate(image.shape[2:], start=2):
        depth = torch.minimum(torch.arange(size), torch.arange(size).flip(0))
        rise = ((depth - min(1.5, size / 8 - 1)) / 1.5).clamp(0, 1)
        weights = weights * rise.reshape(-1, *[1] * (image.dim() - 1 - dim))
    return weights


def _within(scan: Scan, mask: Volume | None) -> Scan:
    if mask is None:
        return scan
    weights = mask.resampled(scan.grid, nearest=True).tensor()
    return replace(scan, mask=weights if scan.mask is None else weights * scan.mask)
