"""The joint histogram of :mod:`sitreg_monai.ops.information`, in one pass each way."""

import numpy as np
import torch
from torch import Tensor

from .runtime import inlined, kernel

Array = np.ndarray


class JointHistogram:
    def __init__(self, first: Tensor, second: Tensor, weights: Tensor, bins: int) -> None:
        self.shape = first.shape
        self.bins = bins
        self.volumes = [volume.detach().float().contiguous().numpy().ravel() for volume in (first, second, weights)]
        lows, highs = np.array([_range(image, self.volumes[2]) for image in self.volumes[:2]], np.float32).T
        self.binning = np.stack([lows, (bins - 1.001) / np.maximum(highs - lows, 1e-20)], axis=1)

    def counts(self) -> Tensor:
        counts = np.zeros((self.bins, self.bins))
        _count(*self.volumes, self.binning, counts)
        return torch.from_numpy(counts).float()

    def derivatives(self, by_counts: Tensor) -> Tensor:
        """By the intensities of both images, per unit of weight, from the derivatives by the counts."""
        out = np.zeros((2, self.shape.numel()), np.float32)
        _differentiate(*self.volumes, self.binning, by_counts.contiguous().numpy(), out)
        return torch.from_numpy(out).reshape(2, *self.shape)


@kernel
def _range(image: Array, weights: Array) -> tuple[np.float32, np.float32]:
    low = np.float32(np.inf)
    high = -low
    for i in range(len(image)):
        if weights[i] > 0:
            low = min(low, image[i])
            high = max(high, image[i])
    return low, high


@inlined
def _bin(value: float, binning: Array, image: int, bins: int) -> tuple[int, float]:
    """The lower of a value's two bins, and the upper one's share. NaN gets a bin too."""
    place = (value - binning[image, 0]) * binning[image, 1]
    lower = min(int(place), bins - 2) if 0 < place < bins else 0
    return lower, place - np.float32(lower)


@kernel
def _count(first: Array, second: Array, weights: Array, binning: Array, counts: Array) -> None:
    for i in range(len(first)):
        if weights[i] > 0:
            row, down = _bin(first[i], binning, 0, len(counts))
            column, right = _bin(second[i], binning, 1, len(counts))
            below = weights[i] * down
            above = weights[i] - below
            counts[row, column] += above - above * right
            counts[row, column + 1] += above * right
            counts[row + 1, column] += below - below * right
            counts[row + 1, column + 1] += below * right


@kernel
def _differentiate(first: Array, second: Array, weights: Array, binning: Array, by_counts: Array, out: Array) -> None:
    for i in range(len(first)):
        if weights[i] > 0:
            row, down = _bin(first[i], binning, 0, len(by_counts))
            column, right = _bin(second[i], binning, 1, len(by_counts))
            along_first = by_counts[row + 1, column] - by_counts[row, column]
            along_second = by_counts[row, column + 1] - by_counts[row, column]
            mixed = by_counts[row + 1, column + 1] - by_counts[row, column + 1] - along_first
            out[0, i] = (along_first + right * mixed) * binning[0, 1]
            out[1, i] = (along_second + down * mixed) * binning[1, 1]
