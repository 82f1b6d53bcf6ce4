"""Random numbers, and random volumes on a device."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...ops import identity_grid, spline_upsample
from ...ops.separable import softened

_SPLINE_DEVIATION = 0.332  # of a cubic spline in 3D whose control points are standard normal
_BAND_DEVIATION = 0.215  # the same once each point has lost the mean of its neighbours


class Draws:
    """All that is random about one pair of volumes of ``shape``. It depends on ``seed`` and the kind of device."""

    def __init__(self, seed: Sequence[int], shape: Sequence[int], device: torch.device) -> None:
        self.numbers = np.random.default_rng(seed)
        self.shape = list(shape)
        self.device = device
        self._generator = torch.Generator(device).manual_seed(int(self.numbers.integers(2**63)))

    def chance(self, probability: float) -> bool:
        return bool(self.numbers.random() < probability)

    def uniform(self, low: float, high: float) -> float:
        return float(self.numbers.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def integer(self, low: int, high: int) -> int:
        """Both ends are included."""
        return int(self.numbers.integers(low, high + 1))

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.asarray(values, np.float32)).to(self.device, non_blocking=True)

    def voxels(self, shape: Sequence[int] | None = None) -> Tensor:
        """Each voxel's index, ``(1, 3, *shape)``."""
        return identity_grid(list(shape or self.shape), torch.empty(0, device=self.device))

    def white(self, channels: int, shape: Sequence[int] | None = None) -> Tensor:
        """Standard normal noise, ``(1, channels, *shape)``."""
        return torch.randn(1, channels, *(shape or self.shape), generator=self._generator, device=self.device)

    def smooth(self, channels: int, step: int, shape: Sequence[int] | None = None, band: bool = False) -> Tensor:
        """Like :meth:`white`, but alike within ``step`` voxels. A ``band`` has no longer waves, so it is a maze."""
        shape = list(shape or self.shape)
        points = self.white(channels, [size // step + 2 for size in shape])
        points = (points - softened(points)) / _BAND_DEVIATION if band else points / _SPLINE_DEVIATION
        return spline_upsample(points, step, shape)
