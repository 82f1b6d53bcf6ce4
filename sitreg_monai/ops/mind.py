"""MIND-SSC (Heinrich et al., MICCAI 2013): what an image's patches have in common with their neighbours."""

import torch
import torch.nn.functional as F
from torch import Tensor

from . import fused
from .tensors import full_precision

FLOOR = 2e-4  # the mean squared difference below which a patch counts as flat, for intensities in [0, 1]


def mind_descriptors(image: Tensor, floor: float = FLOOR, merged: bool = False) -> Tensor:
    """From ``(B, C, *spatial)`` to ``(B, 12·C, *spatial)``, with values in (0, 1].

    A channel belongs to two of a voxel's six face neighbours that lie √2 apart. It is near 1 where the 3³ patches
    around those two are the most alike. A 2D image counts as a volume of one slice.

    Two opposite pairs lie along each diagonal, and say much the same. ``merged`` gives six channels, from their means.
    """
    if not torch.jit.is_scripting() and merged and _has_kernel(image):
        return _by_kernel(image, floor)
    volume = full_precision(image).flatten(0, 1).unsqueeze(1)
    volume = volume.unsqueeze(3) if image.dim() == 4 else volume
    padded = F.pad(volume, [2] * 6, mode="replicate")
    shape = volume.shape[2:]

    def neighbour(axis: int, sign: int) -> Tensor:
        x, y, z = (slice(1 + sign * (i == axis), size + 3 + sign * (i == axis)) for i, size in enumerate(shape))
        return padded[:, :, x, y, z]

    pairs = [((i, a), (j, b)) for i, j in ((0, 1), (0, 2), (1, 2)) for a in (-1, 1) for b in (-1, 1)]
    distances = torch.cat([neighbour(*first) - neighbour(*second) for first, second in pairs], dim=1).square()
    if merged:
        by_plane = distances.unflatten(1, (3, 4))
        distances = (by_plane + by_plane.flip(2))[:, :, :2].flatten(1, 2) / 2
    for dim, size in enumerate(shape, start=2):
        distances = (
            distances.narrow(dim, 0, size) + distances.narrow(dim, 1, size) + distances.narrow(dim, 2, size)
        ) / 3
    distances = distances - distances.amin(dim=1, keepdim=True)
    return torch.exp(-distances / (distances.mean(dim=1, keepdim=True) + floor)).reshape(
        len(image), -1, *image.shape[2:]
    )


@torch.jit.unused
def _has_kernel(image: Tensor) -> bool:
    return image.dim() == 5 and image.dtype == torch.float32 and not image.requires_grad and fused.handles([image])


@torch.jit.unused
def _by_kernel(image: Tensor, floor: float) -> Tensor:
    described = [fused.merged_mind(volume, floor) for volume in image.flatten(0, 1)]
    return (torch.cat(described) if len(described) > 1 else described[0]).unflatten(0, (len(image), -1))
