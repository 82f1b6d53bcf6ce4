"""How bright each tissue is in two scans."""

from typing import NamedTuple

import numpy as np

from .anatomy import BACKGROUND, Anatomy, Layer
from .draws import Draws


class Contrast(NamedTuple):
    """Each tissue's ``brightness``, and the standard deviation of its ``texture``, as ``(organs, layers)``."""

    brightness: np.ndarray
    texture: np.ndarray


def draw_contrasts(draws: Draws, anatomy: Anatomy, alike: float) -> tuple[Contrast, Contrast]:
    """Of one kind of scanner, by the chance ``alike``, or else of two."""
    if anatomy.is_vascular and draws.chance(0.85):
        vessels = _angiogram(draws, anatomy.count)
        return vessels, vessels
    first = _contrast(draws, anatomy.count)
    if draws.chance(alike):
        return first, _varied(draws, first)
    return first, _contrast(draws, anatomy.count) if draws.chance(0.5) else _remapped(draws, first)


def _contrast(draws: Draws, count: int) -> Contrast:
    """Soft tissues lie close together, and a few stand out from them as air and bone do in CT."""
    numbers = draws.numbers
    size = (count, len(Layer))
    spread = draws.log_uniform(0.06, 0.45)
    organs = numbers.normal(draws.uniform(0.3, 0.65), spread * draws.uniform(0.3, 1), (count, 1))
    shared = draws.uniform(0, 1)  # how far a layer looks the same in every organ
    layers = shared**0.5 * numbers.normal(size=len(Layer)) + (1 - shared) ** 0.5 * numbers.normal(size=size)
    layers[:, Layer.BULK] *= 0.5
    brightness = organs + spread * layers
    is_extreme = (numbers.random((count, 1)) < draws.uniform(0, 0.15)) | (numbers.random(size) < draws.uniform(0, 0.15))
    brightness = np.where(is_extreme, numbers.beta(0.4, 0.4, size), 1 - np.abs(1 - np.abs(brightness)))
    texture = spread * draws.log_uniform(0.02, 0.4) * numbers.normal(size=(count, 1)) * np.ones(size)
    if draws.chance(0.92):
        brightness[BACKGROUND] = 0
    texture[BACKGROUND] = 0
    return Contrast(brightness, texture)


def _angiogram(draws: Draws, count: int) -> Contrast:
    """Bright vessels on next to nothing, as in a lung."""
    haze = draws.uniform(0, 0.25) if draws.chance(0.5) else 0.0
    brightness = haze * draws.numbers.uniform(0.5, 1, (count, 1)) * np.ones(len(Layer))
    brightness[:, Layer.SMALL_VESSEL] = 1 - haze * draws.uniform(0, 3)
    brightness[:, Layer.LARGE_VESSEL] = 1
    brightness[BACKGROUND] = draws.uniform(0, 4 * haze)
    return Contrast(brightness, np.full_like(brightness, haze / 8))


def _varied(draws: Draws, contrast: Contrast) -> Contrast:
    """Another day or person. A few organs look quite different, as with gas, a contrast agent or a lesion."""
    numbers = draws.numbers
    count = len(contrast.brightness)
    brightness = contrast.brightness * np.exp(numbers.normal(0, draws.log_uniform(0.01, 0.15), (count, 1)))
    is_changed = numbers.random((count, 1)) < draws.uniform(-0.1, 0.2)
    is_changed[BACKGROUND] = False
    return Contrast(np.where(is_changed, _contrast(draws, count).brightness, brightness), contrast.texture)


def _remapped(draws: Draws, contrast: Contrast) -> Contrast:
    """Brightness goes through a random curve, as between T1 and T2."""
    curve = draws.numbers.random(draws.integer(2, 6))
    knots = np.quantile(contrast.brightness, np.linspace(0, 1, len(curve)))
    brightness = np.interp(contrast.brightness, knots, curve)
    brightness[BACKGROUND] = 0
    return _varied(draws, Contrast(brightness, contrast.texture * draws.uniform(-1, 1)))
