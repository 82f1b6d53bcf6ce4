"""A random body: organs with walls, folds, vessels and spots, inside an outline."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from ...ops import sample
from ...ops.sampling import sample_nearest
from ...ops.separable import gaussian_filter
from .draws import Draws

BACKGROUND = 0  # the organ that surrounds the body
_FILLER = 1  # the one between the others


class Layer(IntEnum):
    """The tissues of each organ. Later ones cover earlier ones."""

    BULK = 0
    CORTEX = 1
    SULCUS = 2
    SPOT = 3
    SMALL_VESSEL = 4
    LARGE_VESSEL = 5
    WALL = 6
    CAPSULE = 7


class Cavity(NamedTuple):
    """A cylinder along ``axis``, whose contents slide as a lung does inside the ribs. ``radii`` is ∞ along it."""

    axis: int
    centre: Tensor
    radii: Tensor

    def contains(self, points: Tensor) -> Tensor:
        return ((points - self.centre) / self.radii).square().sum(dim=1, keepdim=True) < 1


class Section(NamedTuple):
    """An anatomy at some points: ``len(Layer) · organ + layer``, and a texture of unit variance."""

    tissues: Tensor
    texture: Tensor


@dataclass(frozen=True)
class Anatomy:
    """Its details are level sets of smooth fields, so each scan draws them sharply on its own voxels.

    Attributes:
        organs: ``(1, 1, *shape)``, numbered from 0.
        nearness: ``(1, 1, *shape)``, 1 on the border between two organs and 0 far from any.
        details: ``(1, 7, *shape)``: the fields of the folds, the spots, two for each size of vessel, and the texture.
        thresholds: ``(len(Layer), organs)``, where each layer begins in each organ.
        is_vascular: whether vessels fill every organ.
    """

    organs: Tensor
    nearness: Tensor
    details: Tensor
    thresholds: Tensor
    cavity: Cavity | None
    is_vascular: bool

    @property
    def count(self) -> int:
        """Of the organs."""
        return self.thresholds.shape[1]

    def at(self, points: Tensor, draws: Draws, variation: np.ndarray) -> Section:
        """Each field of detail turns towards an unrelated one by its angle in ``variation``, as in another person."""
        points = _reflected(points, draws)
        # Without the jitter, both scans would show the same staircase at an organ's border.
        organs = sample_nearest(self.organs, points + 0.2 * draws.white(3))
        details = self.details
        if variation.any():
            unrelated = details.roll([draws.integer(size // 4, size // 2) for size in draws.shape], (2, 3, 4))
            own, other = draws.tensor(np.array([np.cos(variation), np.sin(variation)])).reshape(2, -1, 1, 1, 1)
            details = torch.addcmul(own * details, other, unrelated)
        return self._section(organs, sample(torch.cat([details, self.nearness], dim=1), points))

    def on_cells(self) -> Section:
        """At every second voxel."""
        fields = [volume[..., ::2, ::2, ::2] for volume in (self.details, self.nearness)]
        return self._section(self.organs[..., ::2, ::2, ::2], torch.cat(fields, dim=1))

    def _section(self, organs: Tensor, fields: Tensor) -> Section:
        folds, spots, *vessels, texture, nearness = fields.split(1, dim=1)
        distances = {
            Layer.CORTEX: folds.abs(),
            Layer.SULCUS: folds.abs(),
            Layer.SPOT: 3 - spots,
            Layer.SMALL_VESSEL: torch.hypot(vessels[0], vessels[1]),
            Layer.LARGE_VESSEL: torch.hypot(vessels[2], vessels[3]),
            Layer.WALL: 1 - nearness,
            Layer.CAPSULE: 1 - nearness,
        }
        layers = torch.zeros_like(organs)
        for layer, distance in distances.items():
            layers.masked_fill_(distance < self.thresholds[layer][organs], int(layer))
        return Section(len(Layer) * organs + layers, texture)


def draw_anatomy(draws: Draws, are_two_people: bool, labels: Tensor | None = None) -> Anatomy:
    """``labels`` ``(1, 1, *shape)`` are the organs to use, numbered from 0, in place of random ones."""
    cavity = None
    if labels is None:
        count = round(draws.log_uniform(14, 100))
        organs = _ellipsoids(draws, count)
        if not are_two_people and draws.chance(0.45):
            cavity = _cavity(draws)
            organs = torch.where(cavity.contains(draws.voxels()), organs, count + organs.flip(2, 3, 4))
            count *= 2
        if draws.chance(0.55):
            organs = organs * _body(draws)
    else:
        count = int(labels.max()) + 1
        organs = labels
    is_vascular = not are_two_people and draws.chance(0.16)
    folded_share = draws.uniform(0, 2) if are_two_people else draws.uniform(-0.5, 1.2)
    fold_step = round(draws.log_uniform(4.5, 13))
    small_step = draws.integer(4, 8)
    large_step = draws.integer(9, 18)
    details = [
        draws.smooth(1, fold_step, band=True),
        draws.smooth(1, round(draws.log_uniform(2, 9))),
        draws.smooth(2, small_step),
        draws.smooth(2, large_step),
        0.7 * (draws.smooth(1, draws.integer(1, 3)) + draws.smooth(1, draws.integer(4, 9))),
    ]
    thresholds = _thresholds(draws, count, is_vascular, folded_share, small_step, large_step)
    return Anatomy(organs, _nearness(organs, draws), torch.cat(details, dim=1), thresholds, cavity, is_vascular)


def _ellipsoids(draws: Draws, count: int) -> Tensor:
    """Bent ones. Where several overlap, a voxel belongs to the one that it lies deepest in."""
    size = np.array(draws.shape)
    numbers = draws.numbers
    shapes = count - _FILLER - 1
    typical = draws.uniform(0.7, 1.3) * (size.prod() / shapes) ** (1 / 3) * 0.62
    radii = typical * np.exp(numbers.normal(-0.2, 0.4, (shapes, 1)) + numbers.normal(0, 0.35, (shapes, 3)))
    axes = Rotation.from_quat(numbers.normal(size=(shapes, 4))).as_matrix() / radii[:, :, None]
    offsets = -np.einsum("kij,kj->ki", axes, numbers.uniform(0, size, (shapes, 3)))
    bent = draws.voxels() + draws.uniform(1, 5) * draws.smooth(3, draws.integer(12, 24))
    bent = bent + draws.log_uniform(0.1, 2) * draws.smooth(3, draws.integer(4, 8))
    # The squared depth is a quadratic form, so one product gives it for every ellipsoid.
    maps = np.concatenate([axes, offsets[:, :, None]], axis=2)
    forms = draws.tensor(np.einsum("kij,kil->kjl", maps, maps).reshape(shapes, 16))
    points = torch.cat([bent[0], torch.ones_like(bent[0, :1])]).flatten(1)
    depth, nearest = ((points[:, None] * points).flatten(0, 1).T @ forms.T).min(dim=1)
    return torch.where(depth < 1, nearest + _FILLER + 1, _FILLER).reshape(1, 1, *draws.shape)


def _body(draws: Draws) -> Tensor:
    size = np.array(draws.shape)
    centre = draws.tensor(size * draws.numbers.uniform(0.3, 0.7, 3)).reshape(3, 1, 1, 1)
    radii = draws.tensor(size * draws.numbers.uniform(0.35, 0.9, 3)).reshape(3, 1, 1, 1)
    distance = ((draws.voxels() - centre) / radii).square().sum(dim=1, keepdim=True)
    return distance + draws.uniform(0.02, 0.15) * draws.smooth(1, draws.integer(10, 24)) < 1


def _cavity(draws: Draws) -> Cavity:
    size = np.array(draws.shape)
    axis = draws.integer(0, 2)
    radii = size * draws.numbers.uniform(0.3, 0.7, 3)
    radii[axis] = np.inf
    centre = size * draws.numbers.uniform(0.25, 0.75, 3)
    return Cavity(axis, *draws.tensor(np.array([centre, radii])).reshape(2, 3, 1, 1, 1))


def _nearness(organs: Tensor, draws: Draws) -> Tensor:
    crossings = torch.zeros_like(organs, dtype=torch.float32)
    for dim, size in enumerate(draws.shape, start=2):
        crossings.narrow(dim, 1, size - 1).add_(organs.diff(dim=dim) != 0)
    sigma = round(draws.uniform(1.2, 3.5), 1)
    return gaussian_filter(crossings, [sigma] * 3) * (sigma * np.sqrt(2 * np.pi) / 1.5)  # an oblique border has 1.5


def _thresholds(
    draws: Draws, count: int, is_vascular: bool, folded_share: float, small_step: int, large_step: int
) -> Tensor:
    def in_some(low: float, high: float, share: float) -> np.ndarray:
        """An organ without the layer gets a threshold that nothing reaches."""
        return np.where(draws.numbers.random(count) < share, draws.numbers.uniform(low, high, count), -9)

    table = np.full((len(Layer), count), -9.0)
    table[Layer.CORTEX] = in_some(0.45, 1.1, 0 if is_vascular else folded_share)
    table[Layer.SULCUS] = table[Layer.CORTEX] * draws.numbers.uniform(0, 0.4, count)
    table[Layer.SPOT] = in_some(0.6, 2.6, 0 if is_vascular else draws.uniform(0, 0.8))
    table[Layer.SMALL_VESSEL] = in_some(0.8, 1.7, 1 if is_vascular else draws.uniform(-0.2, 0.6)) * 1.2 / small_step
    table[Layer.LARGE_VESSEL] = in_some(1.2, 3.5, 1 if is_vascular else draws.uniform(0, 0.8)) * 1.2 / large_step
    table[Layer.WALL] = in_some(0.3, 0.92, 0 if is_vascular else draws.uniform(0, 0.8))
    table[Layer.CAPSULE] = in_some(0.1, 0.4, 0 if is_vascular else draws.uniform(-0.2, 0.5))
    table[:, BACKGROUND] = -9
    return draws.tensor(table)


def _reflected(points: Tensor, draws: Draws) -> Tensor:
    """Beyond its volume, the anatomy goes on in mirror image."""
    last = draws.tensor(np.array(draws.shape) - 1).reshape(3, 1, 1, 1)
    return last - (last - points.abs()).abs()
