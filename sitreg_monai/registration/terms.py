"""The data terms: how unlike two scans are in the half-way space, and which way each cell should move."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..losses import MutualInformationLoss
from ..ops.matching import Sum
from .views import Views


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
        derivatives, value = views.matcher.self_similarity_terms(views.images)
        return Linearisation(value, derivatives).scaled_(self.weight / 6 / views.channels)


@dataclass(frozen=True)
class MutualInformation(Term):
    """Its negative. ``epsilon`` is the least variance that an image is taken to have."""

    name = "mi"
    epsilon: float = 3e-4

    def linearise(self, views: Views) -> Linearisation:
        moving, fixed = views.images.chunk(2)
        with torch.enable_grad():
            inputs = moving.clone().requires_grad_(), fixed.clone().requires_grad_()
            loss = MutualInformationLoss()(inputs[0][None], inputs[1][None], views.weights[None, None])
            value = loss * views.channels * views.count
            gradients = torch.autograd.grad(value, inputs)
        by_intensity = [gradient / views.weights.clamp(min=1e-6) for gradient in gradients]
        # The curvature is that of two Gaussians, whose information says how narrowly one foretells the other.
        sharpness = 1.5 * loss.detach().neg().exp()
        moving_root = sharpness / (_variance(moving, views) + self.epsilon).sqrt()
        fixed_root = sharpness / (_variance(fixed, views) + self.epsilon).sqrt()
        alignment = torch.stack([_change(moving, dim) * _change(fixed, dim) for dim in (1, 2, 3)]).sum(dim=0)
        roots = torch.stack([moving_root.expand_as(alignment), torch.where(alignment < 0, -fixed_root, fixed_root)])
        derivatives = views.matcher.terms(views.images.unflatten(0, (2, -1)), torch.stack(by_intensity), roots)
        return Linearisation(value.detach(), derivatives).scaled_(self.weight / views.channels)


SIMILARITIES = LocalCorrelation, MutualInformation, MIND


def linearise(terms: Sequence[Term], views: Views) -> Linearisation:
    """Of the sum of ``terms``, which are of different kinds."""
    parts = (term.linearise(group).scaled_(share) for share, group in views.groups() for term in terms)
    value, derivatives = next(parts)
    for part in parts:
        value = value + part.value
        derivatives.add_(part.derivatives)
    return Linearisation(value, derivatives)


def _variance(image: Tensor, views: Views) -> Tensor:
    mean = (image * views.weights).sum() / views.count / len(image)
    return ((image - mean).square() * views.weights).sum() / views.count / len(image)


def _change(image: Tensor, dim: int) -> Tensor:
    return image.roll(1, dim) - image.roll(-1, dim)
