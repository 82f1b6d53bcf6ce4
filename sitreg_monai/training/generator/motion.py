"""Where each voxel of two scans lies in their anatomy."""

import numpy as np
import torch
from torch import Tensor

from ...ops.sampling import integrate
from ...ops.separable import field_on_voxels, gaussian_filter
from .anatomy import Anatomy, Layer
from .draws import Draws

_STEPS = ((2, 2), (3, 4), (5, 8), (10, 16), (20, 28))  # cells of two voxels between the control points of each scale


def draw_stiffness(draws: Draws) -> float:
    """Most pairs deform freely. The others move ever less, down to a rigid body."""
    return draws.log_uniform(0.3, 3) if draws.chance(0.82) else draws.log_uniform(3, 500)


def draw_origins(draws: Draws, anatomy: Anatomy, stiffness: float, are_two_people: bool) -> Tensor:
    """``(2, 3, *shape)``: for both scans, the displacement from each voxel to its place in the anatomy."""
    cells = [-(-size // 2) for size in draws.shape]
    freedom = stiffness**-0.6 * draws.uniform(0.3, 1)
    velocities = _tissue_motion(draws, cells, freedom, are_two_people) + _linear_motion(draws, cells, min(freedom, 1))
    if draws.chance(0.6):
        velocities = velocities + min(freedom, 1) * _organ_motion(draws, anatomy)
    if draws.chance(0.9 if are_two_people else 0.3):
        velocities = velocities + min(freedom * 1.5, 1) * _swelling(draws, anatomy, are_two_people)
    origins = field_on_voxels(integrate(velocities, squarings=5), 2, draws.shape)
    if anatomy.cavity is not None:
        points = origins + draws.voxels()
        axis = anatomy.cavity.axis
        along = points[:, axis : axis + 1] / draws.shape[axis] - 0.5
        slide = min(freedom, 1) * draws.uniform(-6, 6) * (1 + draws.uniform(-2, 2) * along)
        opposite = draws.tensor(np.array([1, -1])).reshape(2, 1, 1, 1, 1)
        origins[:, axis : axis + 1] += opposite * slide * anatomy.cavity.contains(points)
    return origins


def _tissue_motion(draws: Draws, cells: list[int], freedom: float, are_two_people: bool) -> Tensor:
    """Breathing strains only the coarse scales. Two people differ as much at the fine ones."""
    fine = draws.uniform(0.04, 0.2) if are_two_people else min(draws.log_uniform(0.012, 0.12) * freedom, 0.15)
    coarse = min(draws.log_uniform(0.012, 0.1) * freedom, 0.11)
    velocity = torch.zeros(1, 6, *cells, device=draws.device)
    for strain, steps in zip(np.geomspace(fine, coarse, len(_STEPS)), _STEPS, strict=True):
        step = draws.integer(*steps)
        velocity.add_(draws.smooth(6, step, cells), alpha=strain * draws.log_uniform(0.6, 1.4) * step / 1.2)
    if draws.chance(0.5):  # some parts rest while others move
        velocity *= 1.6 * (2 * draws.smooth(1, draws.integer(10, 20), cells)).sigmoid()
    return velocity.reshape(2, 3, *cells)


def _linear_motion(draws: Draws, cells: list[int], freedom: float) -> Tensor:
    """What a start leaves undone. It moves the two scans opposite ways."""
    linear = draws.tensor(draws.numbers.normal(0, freedom * draws.log_uniform(0.003, 0.035), (3, 3)))
    shift = draws.tensor(draws.numbers.normal(0, freedom * draws.log_uniform(0.08, 1.2), (3, 1)))
    arms = draws.voxels(cells)[0].flatten(1) - draws.tensor(np.array(cells)[:, None] / 2)
    velocity = torch.addmm(shift, linear, arms).reshape(3, *cells)
    return torch.stack([velocity, -velocity])


def _organ_motion(draws: Draws, anatomy: Anatomy) -> Tensor:
    """Each organ shifts, and grows or shrinks, on its own."""
    organs = anatomy.organs[0, 0, ::2, ::2, ::2]
    voxels = draws.voxels(organs.shape)[0].movedim(0, -1)
    moments = torch.cat([voxels, torch.ones_like(voxels[..., :1])], dim=-1)[::3, ::3, ::3].flatten(0, 2)
    sums = moments.new_zeros(anatomy.count, 4).index_add_(0, organs[::3, ::3, ::3].flatten(), moments)
    centres = sums[:, :3] / sums[:, 3:].clamp(min=1)
    arms = (voxels - centres[organs]).clamp(-8, 8) * (sums[:, 3:] > 0)[organs]
    moves = draws.numbers.standard_t(5, (anatomy.count, 2, 3)) * draws.log_uniform(0.15, 1.6)
    growth = draws.numbers.normal(0, draws.uniform(0, 0.2), (anatomy.count, 2, 1))
    growth = growth * draws.numbers.uniform(0.3, 1.7, (anatomy.count, 2, 3))
    velocities = draws.tensor(moves)[organs] + draws.tensor(growth)[organs] * arms.unsqueeze(-2)
    sigma = round(draws.uniform(1.2, 3), 1)
    return gaussian_filter(velocities.permute(3, 4, 0, 1, 2), [sigma] * 3)


def _swelling(draws: Draws, anatomy: Anatomy, are_two_people: bool) -> Tensor:
    """Borders move along their normals, so that a part is wide in one scan and narrow in the other, as ventricles are.

    Each tissue gets a random pressure, and flows down the gradient of the smoothed pressures.
    """
    tissues = anatomy.on_cells().tissues
    of_organs = draws.numbers.standard_t(3, (anatomy.count, 1)).clip(-4, 4) * np.ones(len(Layer))
    of_layers = draws.numbers.normal(size=len(Layer)) + draws.numbers.normal(size=(anatomy.count, len(Layer)))
    scales = [
        (of_organs * draws.uniform(0.03, 0.3), draws.uniform(1.3, 3)),
        (of_layers * draws.uniform(0.05, 0.3 if are_two_people else 0.1), draws.uniform(0.8, 1.4)),
    ]
    velocity = torch.zeros(1, 3, *tissues.shape[2:], device=draws.device)
    for pressures, sigma in scales:
        smoothed = gaussian_filter(draws.tensor(pressures.ravel())[tissues], [round(sigma, 1)] * 3)
        gradient = torch.cat(torch.gradient(smoothed, dim=(2, 3, 4)), dim=1)
        velocity += 2.5 * sigma**2 * gradient * (1 + 0.5 * draws.smooth(1, draws.integer(5, 12), tissues.shape[2:]))
    return torch.cat([velocity, -velocity])
