"""Random changes to training scans. The spatial ones join the resampling that a scan needs anyway."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from ..errors import InputError, check_count, check_positive
from ..geometry import Deformation
from ..geometry.grid import homogeneous
from ..networks.updates import random_deformation
from ..ops import spline_upsample


@dataclass(frozen=True, kw_only=True)
class Augmentation:
    """Each amount is the largest that is drawn. The default changes nothing.

    Attributes:
        flip_axes: axes of the working grid (0 is left–right) along which a pair may be mirrored, together.
        shift: whole voxels by which each scan moves along each axis.
        gamma: magnitude of the logarithm of each scan's contrast exponent.
        shading: magnitude of the logarithm of a brightness factor that varies slowly across each scan.
        noise: standard deviation of Gaussian noise, on intensities from 0 to 1.
        probability: how often a scan gets the three changes below, which blur it by interpolation.
        rotation: degrees about each axis.
        scale: relative change of size along each axis.
        deformation: strength, up to 1, of a fold-free deformation with control points every 16 voxels.
    """

    flip_axes: Sequence[int] = ()
    shift: int = 0
    gamma: float = 0.0
    shading: float = 0.0
    noise: float = 0.0
    probability: float = 1.0
    rotation: float = 0.0
    scale: float = 0.0
    deformation: float = 0.0

    def __post_init__(self) -> None:
        check_count("augmentation#shift", self.shift, least=0)
        if not isinstance(self.flip_axes, Sequence) or not set(self.flip_axes) <= {0, 1, 2}:
            raise InputError(f"augmentation#flip_axes: expected a list of axes up to 2, got {self.flip_axes!r}")
        for name in ("gamma", "shading", "noise", "probability", "rotation", "scale", "deformation"):
            check_positive(f"augmentation#{name}", getattr(self, name) or None)
        if max(self.deformation, self.probability) > 1:
            raise InputError(f"augmentation: deformation and probability go up to 1, got {self!r}")

    def flips(self, random: np.random.Generator) -> list[int]:
        """The axes to mirror, drawn from ``random``."""
        return [axis for axis in self.flip_axes if random.random() < 0.5]

    def displacement(self, shape: tuple[int, ...], random: np.random.Generator) -> Deformation:
        """A map of the voxels of a grid of ``shape``, drawn from ``random``."""
        n = len(shape)
        centre = (np.array(shape) - 1) / 2
        linear = np.eye(n)
        bent = Deformation()
        if random.random() < self.probability:
            angles = np.triu(np.radians(random.uniform(-self.rotation, self.rotation, (n, n))), 1)
            linear = expm(angles - angles.T) * np.exp(random.uniform(-self.scale, self.scale, n))
            bent = random_deformation(shape, 4, self.deformation, random) if self.deformation else bent
        offset = centre - linear @ centre + random.integers(-self.shift, self.shift + 1, n)
        return bent.then(Deformation.from_matrix(homogeneous(linear, offset)))

    def contrast(self, image: Tensor, random: np.random.Generator) -> Tensor:
        """``image`` ``(*spatial)`` with other intensities, drawn from ``random``."""
        if self.gamma:
            image = image.clamp(min=0) ** float(np.exp(random.uniform(-self.gamma, self.gamma)))
        if self.shading:
            knots = torch.from_numpy(random.uniform(-self.shading, self.shading, (1, 1, *[3] * image.ndim))).float()
            image = image * spline_upsample(knots, -(-max(image.shape) // 3), list(image.shape))[0, 0].exp()
        if self.noise:
            deviation = random.uniform(0, self.noise)
            image = image + deviation * torch.from_numpy(random.standard_normal(image.shape, np.float32))
        return image
