"""How unlike two images are."""

import itertools

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..ops import local_correlation
from ..ops.separable import gaussian_filter
from ..ops.tensors import full_precision, interior


class LocalCorrelationLoss(nn.Module):
    """The negative squared correlation in sliding windows, within [−1, 0].

    MONAI's ``LocalNormalizedCrossCorrelationLoss`` leaves that range on flat regions and takes no mask.

    Args:
        window: odd width in voxels.
        epsilon: variance below which a window counts as flat. The default suits intensities in [0, 1].

    Example:
        >>> image = torch.rand(1, 1, 20, 20)
        >>> round(LocalCorrelationLoss()(image, 3 * image + 1).item(), 2)
        -1.0
    """

    def __init__(self, *, window: int = 7, epsilon: float = 1e-5) -> None:
        super().__init__()
        if window < 3 or window % 2 == 0 or epsilon <= 0:
            raise ValueError(f"Expected an odd window of at least 3 and a positive epsilon, got {window}, {epsilon}.")
        self.window, self.epsilon = window, epsilon

    def forward(self, pred: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
        """Images are ``(B, C, *spatial)``. Only voxels in ``mask`` ``(B, 1, *spatial)`` count, in windows too."""
        return -local_correlation(pred, target, mask, self.window, self.epsilon).mean()


class MindLoss(nn.Module):
    """The squared difference of MIND-SSC self-similarity descriptors (Heinrich et al.), for unlike contrasts.

    Example:
        >>> image = torch.rand(1, 1, 20, 20)
        >>> round(MindLoss()(image, 1 - image).item(), 6)
        0.0
    """

    def forward(self, pred: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
        """Images are ``(B, 1, *spatial)``, and so is ``mask``."""
        return descriptor_distance(mind_descriptors(pred), mind_descriptors(target), mask)


def mind_descriptors(image: Tensor) -> Tensor:
    """How alike the patches around each two adjacent neighbours of a voxel are: 12 channels in 3D, 4 in 2D."""
    if image.shape[1] != 1:
        raise ValueError(f"Expected one channel, got {image.shape[1]}.")
    n = image.dim() - 2
    padded = F.pad(full_precision(image), [1] * 2 * n, mode="replicate")

    def neighbour(axis: int, step: int) -> Tensor:
        return interior(padded, [step * (other == axis) for other in range(n)])[:, 0]

    differences = [
        neighbour(first, one) - neighbour(second, other)
        for first, second in itertools.combinations(range(n), 2)
        for one, other in itertools.product((-1, 1), repeat=2)
    ]
    distances = gaussian_filter(torch.stack(differences, dim=-1).square_().movedim(-1, 1), [0.5] * n)
    distances = distances - distances.amin(dim=1, keepdim=True)
    variance = distances.mean(dim=1, keepdim=True)
    # Without the image's mean variance beside its own, noise in a flat region would look like structure.
    noise = variance.mean(dim=tuple(range(2, n + 2)), keepdim=True) + 1e-12
    return (distances / -(variance + noise)).exp_()


def descriptor_distance(first: Tensor, second: Tensor, mask: Tensor | None = None) -> Tensor:
    distance = (first - second).square().mean(dim=1, keepdim=True)
    return distance.mean() if mask is None else (distance * mask).sum() / mask.sum().clamp(min=1e-6)
