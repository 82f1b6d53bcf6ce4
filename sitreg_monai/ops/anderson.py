"""The paper's solver for the inverse of a field: fixed-point iteration with Anderson acceleration."""

import torch
from torch import Tensor

from .sampling import warp
from .tensors import converted_like


def solve_anderson(field: Tensor, tolerance: float, max_iterations: int) -> tuple[Tensor, int]:
    """The inverse field and the number of voxels left unsolved. Batch items are solved apart."""
    solved = [_solve_one(item, tolerance, max_iterations) for item in field.split(1)]
    return torch.cat([item[0] for item in solved]), sum([item[1] for item in solved])


def _solve_one(field: Tensor, tolerance: float, max_iterations: int, memory: int = 4) -> tuple[Tensor, int]:
    inverse = torch.zeros_like(field)
    error = torch.full_like(field[:, 0], float("inf"))
    updates: list[Tensor] = []
    residuals: list[Tensor] = []
    for _ in range(max_iterations):
        update = -warp(field, inverse)
        residual = update - inverse
        previous_error = error
        error = residual.abs().amax(dim=1)
        if not bool(error.max() > tolerance):
            inverse = update
            break
        # A plain step always shrinks the worst error of a contraction; a mixed one may not.
        if bool(error.max() >= previous_error.max()):
            updates.clear()
            residuals.clear()
        updates = updates[1 - memory :] + [update]
        residuals = residuals[1 - memory :] + [residual]
        inverse = (torch.stack(updates, dim=-1) * _mixing_weights(residuals)).sum(dim=-1)
    return inverse, int((~(error <= tolerance)).sum())


def _mixing_weights(residuals: list[Tensor]) -> Tensor:
    """Weights that sum to one and make the combined residual smallest."""
    # The small system is solved in float64 on the CPU: not every device has float64.
    gram = torch.stack([torch.stack([(a * b).sum() for a in residuals]) for b in residuals]).cpu().double()
    gram = gram + torch.diag(1e-4 * gram.diagonal() + 1e-300)
    weights = torch.linalg.solve(gram, torch.ones_like(gram[0]))
    return converted_like(weights / weights.sum(), residuals[0])
