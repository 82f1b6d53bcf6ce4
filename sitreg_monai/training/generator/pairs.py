"""Two scans of one random anatomy."""

import numpy as np
import torch
from torch import Tensor

from ...ops.separable import softened
from .acquisition import draw_mask, draw_scanners
from .anatomy import BACKGROUND, Layer, draw_anatomy
from .contrast import draw_contrasts
from .draws import Draws
from .motion import draw_origins, draw_stiffness


def synthetic_pair(draws: Draws, labels: Tensor | None = None) -> dict[str, Tensor]:
    """The items of :class:`~sitreg_monai.workflows.SyntheticPairs`. ``labels`` take the place of random organs."""
    stiffness = draw_stiffness(draws)
    are_two_people = stiffness < 3 and draws.chance(0.5)
    anatomy = draw_anatomy(draws, are_two_people, labels)
    origins = draw_origins(draws, anatomy, stiffness, are_two_people)
    contrasts = draw_contrasts(draws, anatomy, 0.8 if are_two_people else 0.5)
    scanners = draw_scanners(draws, contrasts[0].texture is contrasts[1].texture, stiffness)
    variation = _variation(draws) if are_two_people else np.zeros(7)
    codes = draws.tensor(_codes(draws, anatomy.count, variation))
    is_stripped = draws.chance(0.25)
    parts: dict[str, list[Tensor]] = {"images": [], "masks": [], "labels": [], "tissues": []}
    for origin, contrast, scanner in zip(origins.split(1), contrasts, scanners, strict=True):
        tissues, texture = anatomy.at(origin + draws.voxels(), draws, variation)
        brightness, roughness = draws.tensor(np.array(contrast)).flatten(1)
        ideal = torch.addcmul(brightness[tissues], roughness[tissues], texture).clamp(min=0)
        parts["images"].append(scanner.acquire(ideal, draws))
        mask = draw_mask(draws)
        parts["masks"].append(mask * (tissues >= len(Layer)) if is_stripped else mask)
        parts["labels"].append(tissues // len(Layer))
        parts["tissues"].append(softened(codes[:, tissues[0, 0]][None]))
    item = {key: torch.cat(scans, dim=1)[0] for key, scans in parts.items()}
    item["images"] *= item["masks"]
    return item | {"origins": origins.flatten(0, 1), "stiffness": draws.tensor(np.array(stiffness))}


def _variation(draws: Draws) -> np.ndarray:
    """Two people have like folds, and may have quite other spots, vessels and texture."""
    folds = draws.uniform(0, 0.55)
    spots, small, large, texture = np.minimum(draws.numbers.uniform(0, [2, 1.6, 0.5, 2]), np.pi / 2)
    return np.array([folds, spots, small, small, large, large, texture])


def _codes(draws: Draws, count: int, variation: np.ndarray) -> np.ndarray:
    """``(3, tissues)``: a random colour for each. Layers that need not correspond take that of their organ."""
    codes = draws.numbers.random((3, count, len(Layer)))
    if variation.any():
        codes[:, :, [Layer.SPOT, Layer.SMALL_VESSEL]] = codes[:, :, [Layer.BULK]]
    codes[:, BACKGROUND] = 0
    return codes.reshape(3, -1)
