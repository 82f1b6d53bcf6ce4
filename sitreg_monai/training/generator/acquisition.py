"""What a scanner does to an ideal image: a bias field, blur, noise, thick slices, and a limited field of view."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...ops.separable import cell_means, gaussian_filter
from .draws import Draws


@dataclass(frozen=True)
class Scanner:
    """Sizes are in voxels of the generated volume.

    Attributes:
        voxel: the scanner's own voxel along each axis. The image is interpolated back from those.
        blur: standard deviation of the point spread.
        noise: its standard deviation, on intensities from 0 to 1.
        bias: standard deviation of the logarithm of the bias field.
    """

    voxel: tuple[float, ...]
    blur: float
    noise: float
    bias: float

    def acquire(self, ideal: Tensor, draws: Draws) -> Tensor:
        """From ``(1, 1, *shape)`` to the same in [0, 1]."""
        image = ideal * (self.bias * draws.smooth(1, draws.integer(24, 48))).exp()
        image = gaussian_filter(image, [self.blur] * 3)
        slicings = [_slicing(size, voxel, draws) for size, voxel in zip(draws.shape, self.voxel, strict=True)]
        for averaging, _ in slicings:
            image = _along_first_axis(image, averaging)
        noise = self.noise * draws.white(1, image.shape[2:])
        is_stripped = draws.chance(0.6)
        image = (image + (noise * (image > 0.01) if is_stripped else noise)).abs()
        for _, interpolation in slicings:
            image = _along_first_axis(image, interpolation)
        some = cell_means(image, 2).flatten()[::37].sort().values
        low = some[len(some) // 200]
        high = some[-1 - len(some) // 200] * draws.uniform(0.95, 1.15)
        return ((image - low) / (high - low).clamp(min=0.05)).clamp(0, 1) ** draws.log_uniform(0.8, 1.25)


def draw_scanners(draws: Draws, is_alike: bool, stiffness: float) -> tuple[Scanner, Scanner]:
    """Pairs that are known to be stiff are often those of which one scan shows little, as PET and ultrasound do."""
    first = _scanner(draws)
    if is_alike and draws.chance(0.8):
        return first, replace(first, noise=first.noise * draws.log_uniform(0.6, 1.6))
    second = _scanner(draws)
    if draws.chance(0.4 if stiffness > 3 else 0.01):
        second = replace(second, blur=round(draws.uniform(1, 2.5), 1), noise=draws.log_uniform(0.01, 0.1), bias=0.2)
    return first, second


def draw_mask(draws: Draws) -> Tensor:
    """``(1, 1, *shape)``: what lies in a scan's field of view, and has not been excluded."""
    voxels = draws.voxels()
    size = np.array(draws.shape)
    inside = torch.ones_like(voxels[:, :1], dtype=torch.bool)
    for _ in range(draws.integer(1, 3) if draws.chance(0.45) else 0):
        normal = np.eye(3)[draws.integer(0, 2)] * draws.numbers.choice([-1, 1]) + draws.numbers.normal(0, 0.08, 3)
        reach = normal @ size / 2 + draws.uniform(0.25, 0.5) * (np.abs(normal) @ size)
        inside &= (voxels * draws.tensor(normal).reshape(3, 1, 1, 1)).sum(dim=1, keepdim=True) < reach
    if draws.chance(0.12):
        inside &= draws.smooth(1, draws.integer(10, 24)) < draws.uniform(0.5, 1.8)
    return inside.float()


def _scanner(draws: Draws) -> Scanner:
    voxel = [draws.uniform(1.1, 2.2) if draws.chance(0.3) else 1.0] * 3
    if draws.chance(0.35):
        voxel[draws.integer(0, 2)] = draws.uniform(1.8, 7)
    blur = round(draws.uniform(0.35, 0.75), 1)
    return Scanner(tuple(voxel), blur, draws.log_uniform(0.002, 0.05), draws.log_uniform(0.01, 0.2))


def _slicing(size: int, voxel: float, draws: Draws) -> tuple[Tensor | None, Tensor | None]:
    """The matrices that average an axis into slices at a random offset, and interpolate it back linearly."""
    if voxel == 1:
        return None, None
    centres = np.arange(-draws.uniform(0, voxel), size + voxel, voxel)
    distances = np.abs(centres[:, None] - np.arange(size))
    averaging = 1 / (1 + (2 * distances / voxel) ** 8)
    interpolation = np.maximum(1 - distances.T / voxel, 0)
    return draws.tensor(averaging / averaging.sum(axis=1, keepdims=True)), draws.tensor(interpolation)


def _along_first_axis(image: Tensor, matrix: Tensor | None) -> Tensor:
    """That axis then comes last, so three calls filter each axis once."""
    image = image.movedim(2, -1)
    return image if matrix is None else image @ matrix.T
