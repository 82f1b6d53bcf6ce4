"""The data terms: the dissimilarity of two scans in the half-way space, and which way each cell should move."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError, check_above_zero
from ...ops.information import information_derivatives
from ...ops.matching import Sum
from .views import Views

CORRELATION_WEIGHT = 1.3  # with the next, each term pulls about equally on scans of one contrast
MIND_WEIGHT = 4.0
FLAT_VARIANCE = 1.5e-3  # below it a window holds noise, for intensities in [0, 1]
OPPOSED_CORRELATION = 0.25  # what is left of the correlation's weight where edges do not correspond


class Linearisation(NamedTuple):
    """A dissimilarity near the present transform. The same term's next call may overwrite it.

    Attributes:
        value: summed over the voxels.
        derivatives: ``(9, *cells)``, as :mod:`sitreg_monai.ops.matching` defines them.
    """

    value: Sum
    derivatives: Tensor

    @property
    def gradient(self) -> Tensor:
        return self.derivatives[:3]

    @property
    def hessian(self) -> Tensor:
        """The six entries of each cell's Gauss–Newton Hessian."""
        return self.derivatives[3:]

    def scaled_(self, factor: float) -> "Linearisation":
        return Linearisation(factor * self.value, self.derivatives if factor == 1 else self.derivatives.mul_(factor))


@dataclass(frozen=True)
class Term(ABC):
    """One summand of the dissimilarity. ``name`` stands for it in a recipe."""

    name: ClassVar[str]
    weight: float

    def __post_init__(self) -> None:
        check_above_zero(**asdict(self))

    @abstractmethod
    def linearise(self, views: Views) -> Linearisation:
        """With its weight, and averaged over the channels."""


@dataclass(frozen=True)
class LocalCorrelation(Term):
    """``−ρ²`` in windows of about six voxels a side. Below the variance ``epsilon``, a window counts as flat."""

    name = "correlation"
    epsilon: float = 3e-4

    def linearise(self, views: Views) -> Linearisation:
        derivatives, positive, negative = views.matcher.correlation_terms(views.images, views.window, self.epsilon)
        return Linearisation(-positive - negative, derivatives).scaled_(self.weight / views.channels)

    def by_sign(self, views: Views) -> tuple[float, float]:
        """The mean of ``ρ²``, split into its parts where ``ρ`` is positive and where it is negative."""
        parts = np.zeros(2)
        for share, group in views.groups():
            _, *sums = group.matcher.correlation_terms(group.images, group.window, self.epsilon)
            parts += share * np.array([float(x) for x in sums]) / group.count / group.channels
        return float(parts[0]), float(parts[1])


@dataclass(frozen=True)
class MIND(Term):
    """The mean squared difference of the MIND-SSC descriptors (Heinrich et al., MICCAI 2013)."""

    name = "mind"

    def linearise(self, views: Views) -> Linearisation:
        derivatives, value = views.matcher.mind_terms(views.images)
        return Linearisation(value, derivatives).scaled_(self.weight / 6 / views.channels)


@dataclass(frozen=True)
class MutualInformation(Term):
    """Its negative. ``epsilon`` is the least variance that an image is taken to have."""

    name = "mi"
    epsilon: float = 3e-4

    def linearise(self, views: Views) -> Linearisation:
        moving, fixed = views.images.chunk(2)
        channels = [information_derivatives(*images, views.weights) for images in zip(moving, fixed, strict=True)]
        loss = torch.stack([value for value, _ in channels]).mean()
        by_intensity = torch.stack([derivatives for _, derivatives in channels], dim=1).mul_(views.count)
        # The curvature is that of two Gaussians, whose information says how narrowly one foretells the other.
        sharpness = 1.5 * loss.neg().exp()
        roots = torch.empty_like(by_intensity)
        roots[0] = sharpness / (_variance(moving, views) + self.epsilon).sqrt()
        fixed_root = sharpness / (_variance(fixed, views) + self.epsilon).sqrt()
        roots[1] = torch.where(_alignment(moving, fixed) < 0, -fixed_root, fixed_root)
        derivatives = views.matcher.terms(views.images.unflatten(0, (2, -1)), by_intensity, roots)
        return Linearisation(loss * views.channels * views.count, derivatives).scaled_(self.weight / views.channels)


def check_terms(terms: Sequence[Term]) -> None:
    if not terms or len({term.name for term in terms}) < len(terms):
        raise InputError("terms: expected at least one, and none twice")


def linearise(terms: Sequence[Term], views: Views) -> Linearisation:
    """Of the sum of ``terms``, which are of different kinds."""
    parts = (term.linearise(group).scaled_(share) for share, group in views.groups() for term in terms)
    value, derivatives = next(parts)
    for part in parts:
        value = value + part.value
        derivatives.add_(part.derivatives)
    return Linearisation(value, derivatives)


def _variance(image: Tensor, views: Views) -> Tensor:
    weighted = image * views.weights
    mean = weighted.sum() / views.count / len(image)
    return (weighted.mul_(image).sum() / views.count / len(image) - mean.square()).clamp(min=0)


def _alignment(first: Tensor, second: Tensor) -> Tensor:
    """The product of the images' gradients, by central differences. The border, which has no weight, gets less."""
    product = torch.zeros_like(first)
    for dim, size in enumerate(first.shape[1:], start=1):
        if size > 2:
            changes = (image.narrow(dim, 2, size - 2) - image.narrow(dim, 0, size - 2) for image in (first, second))
            product.narrow(dim, 1, size - 2).addcmul_(*changes)
    return product
