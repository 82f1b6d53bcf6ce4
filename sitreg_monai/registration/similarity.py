"""The similarities that per-pair optimisation can follow."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..losses import LocalCorrelationLoss
from ..losses.similarity import descriptor_distance, mind_descriptors


class Similarity(NamedTuple):
    """``features`` are taken once from an image; ``loss`` compares two warped sets of them within a mask."""

    features: Callable[[Tensor], Tensor]
    loss: Callable[[Tensor, Tensor, Tensor], Tensor]


# The factor lets one smoothness suit both similarities.
SIMILARITIES = {
    "correlation": Similarity(lambda image: image, LocalCorrelationLoss(window=5)),
    "mind": Similarity(mind_descriptors, lambda first, second, mask: 5 * descriptor_distance(first, second, mask)),
}
