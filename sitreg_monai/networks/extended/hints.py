"""What a guided head is told besides the features.

The factors bring the hints to about the size of the features.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.demons import demons_force
from ...ops.sampling import warp
from ...ops.separable import cell_means, field_on_cells, field_on_voxels, softened
from ...ops.tensors import full_precision


class Hints(NamedTuple):
    """On a head's cells. Swapping the images negates the ``fields`` and keeps the ``scalars``, hence the symmetry."""

    fields: list[Tensor]
    scalars: list[Tensor]


def no_hints() -> Hints:
    fields: list[Tensor] = []
    scalars: list[Tensor] = []
    return Hints(fields, scalars)


def feature_hint(z1: Tensor, z2: Tensor) -> Tensor:
    """The demons force between the features."""
    return 3 * demons_force(z1, z2, 0.05)


def smoothing_hint(d1: Tensor | None, d2: Tensor | None, level: int, features: Tensor) -> Tensor:
    """The way that would smooth the deformation so far."""
    if d1 is None or d2 is None:
        shape = [len(features), features.dim() - 2] + list(features.shape[2:])
        return full_precision(features.new_zeros(shape))
    relative = field_on_cells(d1 - d2, 1 << level)
    return 4 * (softened(relative) - relative)


def image_hint(image1: Tensor, image2: Tensor, cell: int) -> Tensor:
    """The demons force between the images at their full resolution."""
    return 3 * demons_force(image1, image2, 0.1, cell)


def multimodal_hints(contrast1: Tensor, contrast2: Tensor, cell: int) -> Hints:
    """The demons force where the contrasts agree, that where they are opposite, and the correlation."""
    correlation = softened(cell_means((contrast1 * contrast2).mean(dim=1, keepdim=True), cell))
    agrees = (6 * correlation).sigmoid()
    direct = agrees * image_hint(contrast1, contrast2, cell)
    inverted = (1 - agrees) * image_hint(contrast1, -contrast2, cell)
    return Hints([direct, inverted], [2 * correlation])


def stiffness_hint(stiffness: Tensor | None, features: Tensor) -> Tensor:
    """Its logarithm, as a channel on the cells of ``features``."""
    channel = torch.zeros_like(features[:, :1])
    if stiffness is None:
        return channel
    return channel + stiffness.log().reshape([-1] + [1] * (features.dim() - 1))


def moved(image_and_field: tuple[Tensor, Tensor | None], cell: int) -> Tensor:
    """Warp an image by a field on cells. It has no gradient, which at full resolution would be much of a step."""
    image, field = image_and_field
    if field is None:
        return image
    return warp(image, field_on_voxels(field.detach(), cell, list(image.shape[2:])))
