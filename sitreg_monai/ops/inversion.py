"""Inversion of a displacement field, with an implicit gradient."""

import warnings
from typing import Any

import torch
from torch import Tensor

from . import fused
from .anderson import solve_anderson
from .sampling import interpolate, warp
from .tensors import check_field, full_precision


def invert(field: Tensor, tolerance: float = 1e-3, max_iterations: int = 1000, solver: str = "voxel") -> Tensor:
    """The field ``v`` with ``v[x] = −field[x + v[x]]``. Only it and ``field`` are kept for the backward pass.

    Args:
        field: ``(B, n, *spatial)``, in voxels. The solution is found wherever the field is a contraction.
        tolerance: largest error, in voxels, left in the equation above.
        max_iterations: voxels that still miss the tolerance after this many steps cause a warning.
        solver: ``"voxel"`` iterates each voxel until it is done; ``"anderson"`` is the paper's solver.
    """
    check_field(field)
    field = full_precision(field)
    if solver != "voxel" and solver != "anderson":
        raise ValueError(f"Expected solver 'voxel' or 'anderson', got '{solver}'.")
    if not torch.jit.is_scripting():
        return _ImplicitInverse.apply(field, tolerance, max_iterations, solver)
    return _solve(field.detach(), tolerance, max_iterations, solver)


def undisplace(field: Tensor, points: Tensor, tolerance: float, max_iterations: int = 5000) -> Tensor:
    """The voxel coordinates that ``field`` takes to ``points``. Not differentiable."""
    field, points = field.detach(), points.detach()
    if fused.handles([field, points]):
        solution, unsolved = fused.solve_inverse(field, points, tolerance, max_iterations)
    else:
        solution, unsolved = _solve_voxelwise(field, points, tolerance, max_iterations)
    _report(unsolved, max_iterations)
    return solution


def _solve(field: Tensor, tolerance: float, max_iterations: int, solver: str) -> Tensor:
    if solver == "anderson":
        inverse, unsolved = solve_anderson(field, tolerance, max_iterations)
    elif not torch.jit.is_scripting() and fused.handles([field]):
        inverse, unsolved = fused.solve_inverse(field, None, tolerance, max_iterations)
    else:
        inverse, unsolved = _solve_voxelwise(field, None, tolerance, max_iterations)
    _report(unsolved, max_iterations)
    return inverse


def _solve_voxelwise(field: Tensor, points: Tensor | None, tolerance: float, max_iterations: int) -> tuple[Tensor, int]:
    """The inverse field, or the preimages of ``points``, and the number of voxels left unsolved."""
    inverse = torch.zeros_like(field if points is None else points)
    active = torch.ones_like(inverse[:, :1], dtype=torch.bool)
    for _ in range(max_iterations):
        position = inverse if points is None else points + inverse
        update = -interpolate(field, position, relative=points is None, accumulate=False)
        changing = (update - inverse).square().sum(dim=1, keepdim=True) > tolerance**2
        inverse = torch.where(active, update, inverse)
        active = active & changing
        if not bool(active.any()):
            break
    unsolved = active | ~inverse.isfinite().all(dim=1, keepdim=True)
    return inverse if points is None else points + inverse, int(unsolved.sum())


def _report(unsolved: int, max_iterations: int) -> None:
    if unsolved > 0:
        warnings.warn(
            f"Inversion did not converge at {unsolved} voxels in {max_iterations} iterations: "
            "the field folds, stretches more than twofold or is not finite there.",
            stacklevel=2,
        )


class _ImplicitInverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, field: Tensor, tolerance: float, max_iterations: int, solver: str) -> Tensor:
        inverse = _solve(field, tolerance, max_iterations, solver)
        ctx.save_for_backward(field, inverse)
        return inverse

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        field, inverse = ctx.saved_tensors
        pull_back = fused.inverse_gradient if fused.handles([field]) else _inverse_gradient
        return pull_back(field, inverse, gradient), None, None, None


def _inverse_gradient(field: Tensor, inverse: Tensor, gradient: Tensor) -> Tensor:
    """Solve ``(I + Du(x + v))ᵀ w = g`` per voxel, then scatter ``−w`` with the interpolation weights."""
    with torch.enable_grad():
        field, inverse = field.detach().requires_grad_(), inverse.detach().requires_grad_()
        sampled = warp(field, inverse)
        rows = [torch.autograd.grad(part.sum(), inverse, retain_graph=True)[0] for part in sampled.unbind(1)]
    transposed = torch.stack(rows, dim=-1).movedim(1, -2) + torch.eye(len(rows), device=field.device)
    weights = torch.linalg.solve_ex(transposed, gradient.movedim(1, -1).unsqueeze(-1)).result
    return torch.autograd.grad(sampled, field, -weights.squeeze(-1).movedim(-1, 1))[0]
