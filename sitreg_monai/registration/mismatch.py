"""How unlike two scans are in the half-way space, and which way each cell should move."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..losses import MutualInformationLoss
from ..ops.matching import MARGIN, Matcher, on_voxels
from .pyramid import usual

SIMILARITIES = ("auto", "correlation", "mi", "mind")
_EPSILON, _FITTING_EPSILON = 3e-4, 1e-3  # the variance below which a window counts as flat


class Mix(NamedTuple):
    """The weight of each measure."""

    correlation: float = 0.0
    mind: float = 0.0
    mi: float = 0.0

    @property
    def name(self) -> str:
        return " and ".join(f"{weight:g} × {name}" for name, weight in self._asdict().items() if weight)


ALONE = {"correlation": Mix(correlation=1), "mind": Mix(mind=4), "mi": Mix(mi=0.6)}
BOTH = Mix(correlation=0.5, mind=4)


class Mismatch:
    """Two scans on one grid. ``views`` are each one's values and weights, ``(1, C, *shape)`` and ``(1, 1, *shape)``."""

    def __init__(self, views: Iterable[tuple[Tensor, Tensor]], grid: Grid) -> None:
        (moving, moving_weights), (fixed, fixed_weights) = views
        self.images, self.ndim, self.epsilon = (
            lifted(torch.cat([moving[0], fixed[0]])).contiguous(),
            grid.ndim,
            _EPSILON,
        )
        self.weights = lifted((moving_weights * fixed_weights)[0])[0]
        del moving, fixed, moving_weights, fixed_weights
        for dim, size in enumerate(self.weights.shape):
            if size > 1:
                self.weights.narrow(dim, 0, MARGIN).zero_()
                self.weights.narrow(dim, size - MARGIN, MARGIN).zero_()
        if self.weights.numel() > 100_000:
            self.weights *= _near_structure(self.images)
        self.matcher, self.counted = (
            Matcher(self.weights),
            max(self.weights.sum(dim=(1, 2)).cpu().double().sum().item(), 1.0),
        )
        self.spacing = np.insert(grid.spacing, 1, usual(grid.spacing)) if grid.ndim == 2 else grid.spacing
        # A window is as wide in millimetres along a thick axis, as far as its cells allow.
        self.sides = np.minimum(1, (usual(self.spacing) / self.spacing) ** 2).tolist()

    @cached_property
    def correlations(self) -> tuple[float, float]:
        """The mean squared local correlation, split into its parts where that is positive and where it is negative."""
        _, agreeing, opposing = self.matcher.correlation_terms(self.images, self.sides, self.epsilon)
        count = self.counted * len(self.images) / 2
        return agreeing / count, opposing / count

    def noise(self) -> float:
        """A robust standard deviation, from differences that vanish on straight edges."""
        some = (slice(None), slice(None, None, 4)) if self.ndim == 3 else (slice(None), slice(None), 0)
        residuals = self.images[some].diff(2, dim=-1).diff(2, dim=-2).abs() / 6
        counted = residuals[(self.weights[some[1:]][..., 1:-1, 1:-1] > 0.5) & (residuals > 1e-5)].cpu().numpy()
        return 1.48 * float(np.median(counted[:: len(counted) // 100_000 + 1])) if len(counted) else 0.0

    def discount_noise(self, factor: float) -> None:
        """For scans that are ``factor`` times as noisy as clean ones: smooth them, and count more of them as flat."""
        self.epsilon = _FITTING_EPSILON * factor
        if factor > 1:
            side = 0.1 * (factor - 1)
            for dim, share in enumerate(self.sides, start=1):
                self.images = self.images.lerp(
                    (self.images.roll(1, dim) + self.images.roll(-1, dim)).mul_(0.5), 2 * side * share
                )

    def terms(self, mix: Mix, control_points: Tensor | None = None) -> Tensor:
        """As :mod:`sitreg_monai.ops.matching` defines them, with the scans pulled apart by a spline if one is given."""
        images = self.images if control_points is None else self.matcher.warp_apart(self.images, control_points)
        parts, channels = [], len(images) // 2
        if mix.correlation:
            parts.append((mix.correlation, self.matcher.correlation_terms(images, self.sides, self.epsilon)[0]))
        if mix.mind:
            parts.append((mix.mind / 6, self.matcher.self_similarity_terms(images)))
        if mix.mi:
            parts.append((mix.mi, self._information_terms(images)))
        (weight, terms), *others = parts
        terms = terms if weight == channels else terms.mul_(weight / channels)
        for weight, other in others:
            terms.add_(other, alpha=weight / channels)
        return terms

    def _information_terms(self, images: Tensor) -> Tensor:
        a, b = images.chunk(2)
        with torch.enable_grad():
            first, second = a.clone().requires_grad_(), b.clone().requires_grad_()
            loss = MutualInformationLoss()(first[None], second[None], self.weights[None, None])
            gradients = torch.autograd.grad(loss * len(a) * self.counted, (first, second))
        slopes = [gradient / self.weights.clamp(min=1e-6) for gradient in gradients]
        # As for two Gaussians, where the information says how narrowly one image's value foretells the other's.
        means = [(x * self.weights).sum() / self.counted / len(x) for x in (a, b)]
        variances = [
            ((x - mean).square() * self.weights).sum() / self.counted / len(x)
            for x, mean in zip((a, b), means, strict=True)
        ]
        alpha, beta = (1.5 * loss.detach().neg().exp() / (variance + self.epsilon).sqrt() for variance in variances)
        along = sum((a.roll(1, dim) - a.roll(-1, dim)) * (b.roll(1, dim) - b.roll(-1, dim)) for dim in (1, 2, 3))
        return self.matcher.terms(a, b, slopes, (alpha, torch.where(torch.as_tensor(along) < 0, -beta, beta)))


def lifted(volume: Tensor) -> Tensor:
    """``(C, X, Z)`` as ``(C, X, 1, Z)``; a 3D volume stays as it is."""
    return volume.unsqueeze(2) if volume.dim() == 3 else volume


def _near_structure(images: Tensor) -> Tensor:
    """Where either scan is not flat within a few voxels. Elsewhere there is nothing to compare, or to spend time on."""
    corners = images[:, ::2, ::2, ::2].contiguous()
    varies = torch.stack([(corners - corners.roll(1, dim)).abs_().amax(dim=0) for dim in (1, 2, 3)]).sum(dim=0) > 1e-3
    for dim in range(3):
        varies = varies | varies.roll(1, dim) | varies.roll(-1, dim) | varies.roll(-2, dim)
    return on_voxels(varies, images.shape[1:])
