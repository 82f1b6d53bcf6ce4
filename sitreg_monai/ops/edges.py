"""Which way an image's edges run, whatever their contrast: a structure tensor, scaled as the MIND descriptor is."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .separable import cell_means


def edge_channels(spatial_dims: int) -> int:
    """Of :func:`edge_directions`, for each channel of an image."""
    return len(_directions(spatial_dims)) + 1


def edge_directions(image: Tensor, weights: Tensor, cell: int) -> Tensor:
    """For each cell of ``(B, C, *spatial)``, how much it changes along each direction, and how much at all.

    Intensities lie in [0, 1], and voxels count by their ``weights`` ``(B, 1, *spatial)``.
    """
    shape = image.shape[2:]
    padded = F.pad((weights * image).contiguous(), [1] * (2 * len(shape)), mode="replicate")
    changes: list[Tensor] = []
    for direction in _directions(len(shape)):
        ahead = padded
        behind = padded
        for axis, step in enumerate(direction):
            ahead = ahead.narrow(axis + 2, 1 + step, shape[axis])
            behind = behind.narrow(axis + 2, 1 - step, shape[axis])
        changes.append(cell_means(weights * (ahead - behind).square(), cell))
    stacked = torch.stack(changes, dim=1)
    mean = stacked.mean(dim=1, keepdim=True)
    return torch.cat([(stacked - mean) / (mean + 3e-4), 2 * mean / (mean + 3e-3) - 1], dim=1).flatten(1, 2)


def _directions(spatial_dims: int) -> list[list[int]]:
    if spatial_dims == 2:
        return [[1, 0], [0, 1], [1, 1], [1, -1]]
    return [[1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]]
