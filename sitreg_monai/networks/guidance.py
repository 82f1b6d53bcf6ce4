"""What a guided head is told besides the features. It is not in the paper.

Each hint is a field on the head's cells that changes sign when the images are swapped, so the network stays symmetric.
The factors bring the hints to about the size of the features.
"""

import torch
from torch import Tensor

from ..ops.pull import pull
from ..ops.sampling import warp
from ..ops.separable import field_on_cells, field_on_voxels, softened


def level_hints(z1: Tensor, z2: Tensor, d1: Tensor | None, d2: Tensor | None, level: int) -> list[Tensor]:
    """The way in which the features pull, and the way that would smooth the deformation so far."""
    towards = 3 * pull(z1, z2, 0.05)
    if d1 is None or d2 is None:
        return [towards, torch.zeros_like(towards)]
    apart = field_on_cells(d1 - d2, 1 << level)
    return [towards, 4 * (softened(apart) - apart)]


def image_hint(image1: Tensor, image2: Tensor, field1: Tensor | None, field2: Tensor | None, cell: int) -> Tensor:
    """The way in which the images pull at their full resolution, once fields on cells have taken them half-way."""
    return 3 * pull(_moved(image1, field1, cell), _moved(image2, field2, cell), 0.1, cell)


def _moved(image: Tensor, field: Tensor | None, cell: int) -> Tensor:
    """Without a gradient, which at full resolution would be a large part of a step."""
    return image if field is None else warp(image, field_on_voxels(field.detach(), cell, list(image.shape[2:])))
