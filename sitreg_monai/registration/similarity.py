"""The similarities that per-pair optimisation can follow: losses of two images within a mask."""

from collections.abc import Callable

from torch import Tensor

from ..losses import LocalCorrelationLoss, MutualInformationLoss

Similarity = Callable[[Tensor, Tensor, Tensor], Tensor]

# Epsilon is the variance of noise of about 2% of the intensity range.
CORRELATION = LocalCorrelationLoss(window=7, epsilon=3e-4)
SIMILARITIES: dict[str, Similarity] = {
    "correlation": CORRELATION,
    # The factor lets one smoothness suit both.
    "mi": lambda first, second, mask: 0.6 * MutualInformationLoss()(first, second, mask),
}
