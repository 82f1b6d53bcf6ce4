"""Dissimilarity of two images."""

import torch
from torch import Tensor, nn

from ..ops import local_correlation
from ..ops.information import negative_information
from ..ops.mind import FLOOR, mind_descriptors
from ..ops.tensors import full_precision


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
        self.window = window
        self.epsilon = epsilon

    def extra_repr(self) -> str:
        return f"window={self.window}, epsilon={self.epsilon}"

    def forward(self, pred: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
        """Compare ``pred`` and ``target`` ``(B, C, *spatial)``, in windows that hold only voxels of ``mask``."""
        return -local_correlation(pred, target, mask, self.window, self.epsilon).mean()


class MINDLoss(nn.Module):
    """The mean squared difference of two images' MIND descriptors, within [0, 1]. It suits any two contrasts.

    The descriptor is MIND-SSC (Heinrich et al., MICCAI 2013): twelve numbers for each voxel and channel, which say
    how alike the patches around its neighbours are.

    Args:
        epsilon: mean squared difference below which patches count as flat. The default suits intensities in [0, 1].

    Example:
        >>> image = torch.rand(1, 1, 20, 20)
        >>> round(MINDLoss()(image, 1 - image).item(), 6)
        0.0
    """

    def __init__(self, *, epsilon: float = FLOOR) -> None:
        super().__init__()
        if epsilon <= 0:
            raise ValueError(f"Expected a positive epsilon, got {epsilon}.")
        self.epsilon = epsilon

    def extra_repr(self) -> str:
        return f"epsilon={self.epsilon}"

    def forward(self, pred: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
        """Compare ``pred`` and ``target`` ``(B, C, *spatial)`` in ``mask``. Patches reach two voxels beyond it."""
        if pred.shape != target.shape or pred.dim() not in (4, 5):
            raise ValueError(f"Expected 2D or 3D images of one shape, got {list(pred.shape)} and {list(target.shape)}.")
        squares = (mind_descriptors(pred, self.epsilon) - mind_descriptors(target, self.epsilon)).square()
        squares = squares.unflatten(1, (-1, 12)).mean(dim=2)
        weights = torch.ones_like(squares) if mask is None else mask.detach().to(squares.dtype).expand_as(squares)
        return ((weights * squares).flatten(1).sum(dim=1) / weights.flatten(1).sum(dim=1).clamp(min=1e-6)).mean()


class CorrelationMINDLoss(nn.Module):
    """:class:`LocalCorrelationLoss` plus :class:`MINDLoss`, which is how the optimiser compares two scans.

    Args:
        window: that of the correlation.
        epsilon: that of the correlation.
        mind_weight: weight of the descriptors.

    Example:
        >>> image = torch.rand(1, 1, 20, 20)
        >>> round(CorrelationMINDLoss()(image, image).item(), 1)
        -1.0
    """

    def __init__(self, *, window: int = 5, epsilon: float = 1e-3, mind_weight: float = 3.0) -> None:
        super().__init__()
        if mind_weight < 0:
            raise ValueError(f"Expected a mind_weight of at least 0, got {mind_weight}.")
        self.correlation = LocalCorrelationLoss(window=window, epsilon=epsilon)
        self.mind = MINDLoss()
        self.mind_weight = mind_weight

    def extra_repr(self) -> str:
        return f"mind_weight={self.mind_weight}"

    def forward(self, pred: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
        """Compare ``pred`` and ``target`` ``(B, C, *spatial)`` in ``mask``."""
        return self.correlation(pred, target, mask) + self.mind_weight * self.mind(pred, target, mask)


class MutualInformationLoss(nn.Module):
    """The negative mutual information, in nats, of two images of any contrast and range.

    MONAI's ``GlobalMutualInformationLoss`` clamps its inputs to [0, 1], takes no mask, and holds every bin's
    weight for every voxel.

    Args:
        bins: of the joint histogram along each image's range inside the mask.

    Example:
        >>> halves = torch.eye(2).reshape(1, 1, 2, 2)
        >>> round(MutualInformationLoss()(halves, -7 * halves).item(), 2)  # −log 2
        -0.69
    """

    def __init__(self, *, bins: int = 24) -> None:
        super().__init__()
        if bins < 2:
            raise ValueError(f"Expected at least 2 bins, got {bins}.")
        self.bins = bins

    def extra_repr(self) -> str:
        return f"bins={self.bins}"

    def forward(self, pred: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
        """Compare ``pred`` and ``target`` ``(B, C, *spatial)`` channel by channel, inside ``mask``."""
        if pred.shape != target.shape:
            raise ValueError(f"Expected images of one shape, got {list(pred.shape)} and {list(target.shape)}.")
        pred = full_precision(pred)
        target = full_precision(target)
        weights = torch.ones_like(pred) if mask is None else mask.detach().to(pred.dtype).expand_as(pred)
        channels = zip(*(x.flatten(0, 1) for x in (pred, target, weights)), strict=True)
        return torch.stack([negative_information(a, b, weight, self.bins) for a, b, weight in channels]).mean()
