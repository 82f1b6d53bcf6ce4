"""The paper's deep equilibrium layer (Sections 2.5 and 3.3), which inverts a displacement field.

The inverse ``z`` of ``a`` solves Equation 1, ``z = g(z, a)``, with ``g(z, a) = −(a − I) ∘ z + I`` (Chen et al. 2008).
The implicit function theorem gives its gradient from that solution alone (Bai et al. 2019).
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..errors import warn
from . import fused
from .anderson import solve_anderson
from .matrices import solve
from .sampling import compose, identity_grid, look_up, on_unit_cube, sample, unit_scale
from .tensors import check_field, full_precision, is_recording

MOST_POINT_ITERATIONS = 5000
_RECORDED_STEPS = 20


def invert(field: Tensor, tolerance: float = 1e-3, max_iterations: int = 1000, solver: str = "voxel") -> Tensor:
    """The field ``v`` with ``v[x] = −field[x + v[x]]``. Only it and ``field`` are kept for the backward pass.

    Args:
        field: ``(B, n, *spatial)``, in voxels. The solution is found wherever the field is a contraction.
        tolerance: largest error, in voxels, left in the equation above.
        max_iterations: voxels that still miss the tolerance after this many steps cause a warning.
        solver: ``"voxel"`` iterates each voxel until it is done; ``"anderson"`` is the paper's solver.

    A graph that is exported or traced cannot stop early, so it takes a fixed number of steps. A compiled one can.
    """
    check_field(field)
    field = full_precision(field)
    if solver != "voxel" and solver != "anderson":
        raise ValueError(f"Expected solver 'voxel' or 'anderson', got {solver}.")
    if not torch.jit.is_scripting():  # noqa: SIM102  (TorchScript would compile a second condition)
        if not is_recording():
            return _ImplicitInverse.apply(field, tolerance, max_iterations, solver)
    if torch.jit.is_scripting():
        inverse = _solve(field.detach(), tolerance, max_iterations, solver)
    elif _is_compiled():
        inverse = _solve_as_one_operation(field.detach(), tolerance, max_iterations, solver)
    else:
        inverse = _solve_in_fixed_steps(field.detach(), min(max_iterations, _RECORDED_STEPS))
    return _with_gradient(field, inverse) if field.requires_grad else inverse


def undisplace(field: Tensor, points: Tensor, tolerance: float, max_iterations: int = MOST_POINT_ITERATIONS) -> Tensor:
    """The voxel coordinates that ``field`` takes to ``points``. Not differentiable."""
    field = field.detach()
    points = points.detach()
    if fused.handles([field, points]):
        solution, unsolved = fused.solve_inverse(field, points, tolerance, max_iterations)
    else:
        solution, unsolved = _solve_voxelwise(field, points, tolerance, max_iterations)
    report_unsolved(unsolved, max_iterations)
    return solution


def _solve(field: Tensor, tolerance: float, max_iterations: int, solver: str) -> Tensor:
    if solver == "anderson":
        inverse, unsolved = solve_anderson(field, tolerance, max_iterations)
    elif not torch.jit.is_scripting() and fused.handles([field]):
        inverse, unsolved = fused.solve_inverse(field, None, tolerance, max_iterations)
    else:
        inverse, unsolved = _solve_voxelwise(field, None, tolerance, max_iterations)
    report_unsolved(unsolved, max_iterations)
    return inverse


@torch.jit.unused
def _is_compiled() -> bool:
    return not torch.jit.is_tracing() and not torch.compiler.is_exporting()


@torch.jit.unused
def _solve_as_one_operation(field: Tensor, tolerance: float, max_iterations: int, solver: str) -> Tensor:
    return torch.ops.sitreg_monai.solve_inverse(field, tolerance, max_iterations, solver)


# The compiler leaves an operator of our own as it is, with its loop and its warning.
_OPERATORS = torch.library.Library("sitreg_monai", "FRAGMENT")
_OPERATORS.define("solve_inverse(Tensor field, float tolerance, int max_iterations, str solver) -> Tensor")
_OPERATORS.impl("solve_inverse", lambda *arguments: _solve(*arguments).contiguous(), "CompositeExplicitAutograd")
_OPERATORS.impl("solve_inverse", lambda field, *_: field.new_empty(field.shape), "Meta")


def _solve_voxelwise(
    field: Tensor, points: Tensor | None, tolerance: float, max_iterations: int, between_checks: int = 12
) -> tuple[Tensor, int]:
    """The inverse field, or the preimages of ``points``, and the number of voxels left unsolved.

    A check stalls a GPU, so it comes only every few steps.
    """
    shape = list(field.shape[2:])
    scale = unit_scale(shape, field)
    steps = field * scale
    targets = on_unit_cube(torch.zeros_like(field) if points is None else points, shape, relative=points is None)
    is_finite = steps.isfinite().all(dim=1, keepdim=True)
    steps = torch.where(is_finite, steps, 0.0)
    has_target = targets.isfinite().all(dim=1, keepdim=True)
    positions = targets = torch.where(has_target, targets, 0.0)
    is_broken = ~has_target
    unsolved = 0
    for done in range(0, max_iterations, between_checks):
        previous = positions
        for _ in range(min(between_checks, max_iterations - done)):
            previous = positions
            positions = targets - look_up(steps, positions)
        is_moving = ((positions - previous) / scale).square().sum(dim=1, keepdim=True) > tolerance**2
        is_broken = ~has_target | (look_up((~is_finite).to(steps.dtype), positions) > 0)
        counts: list[int] = torch.stack([is_moving.sum(), (is_moving | is_broken).sum()]).tolist()
        unsolved = counts[1]
        if counts[0] == 0:
            break
    inverse = ((positions - targets) / scale).masked_fill(is_broken, float("nan"))
    return inverse if points is None else points + inverse, unsolved


@torch.jit.unused
def _solve_in_fixed_steps(field: Tensor, count: int) -> Tensor:
    """Every other step is damped, which stops the swinging of a field that stretches nearly twofold."""
    shape = list(field.shape[2:])
    scale = unit_scale(shape, field)
    steps = (field * scale).nan_to_num(0.0)
    positions = targets = on_unit_cube(torch.zeros_like(field), shape, relative=True)
    for step in range(count):
        update = targets - look_up(steps, positions)
        positions = positions + 0.6 * (update - positions) if step % 2 else update
    return (positions - targets) / scale


def report_unsolved(unsolved: int, max_iterations: int) -> None:
    if unsolved > 0:
        message = (
            f"did not converge at {unsolved} voxels in {max_iterations} iterations: "
            "the field folds, stretches more than twofold or is not finite there."
        )
        if torch.jit.is_scripting():
            warnings.warn("Inversion " + message)  # noqa: B028
        else:
            warn("Inversion", message)


def _with_gradient(field: Tensor, inverse: Tensor) -> Tensor:
    """The solution, with the gradient that one step of Newton's method from it has."""
    miss = compose(field, inverse)
    return inverse - solve(_jacobian_columns(field.detach(), inverse), miss - miss.detach())


def _jacobian_columns(field: Tensor, offsets: Tensor) -> list[Tensor]:
    """``I + Du(x + offsets)``. Inside a cell, linear interpolation has the slope between the cell's faces."""
    n = field.shape[1]
    points = offsets + identity_grid(list(offsets.shape[2:]), offsets)
    units = torch.eye(n, dtype=field.dtype, device=field.device).reshape([n, 1, n] + [1] * n)
    faces = [torch.where(unit > 0, points.floor(), points) for unit in units.unbind(0)]
    return [units[axis] + sample(field, face + units[axis]) - sample(field, face) for axis, face in enumerate(faces)]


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
    """Solves ``(I + Du)ᵀ·w = −gradient`` at each voxel, and spreads ``w`` over the voxels that were read there."""
    shape = list(field.shape[2:])
    positions = on_unit_cube(inverse.detach(), shape, relative=True).nan_to_num(0.0)
    n = len(shape)
    units = torch.eye(n, dtype=field.dtype, device=field.device).reshape(n, 1, n, *[1] * n)
    with torch.enable_grad():
        field = field.detach().requires_grad_()
        positions.requires_grad_()
        components = [look_up(component, positions).sum() for component in field.detach().split(1, dim=1)]
        slopes = [torch.autograd.grad(component, positions)[0] for component in components]
        rows = [torch.addcmul(unit, slope, unit_scale(shape, field)) for unit, slope in zip(units, slopes, strict=True)]
        return torch.autograd.grad(look_up(field, positions.detach()), field, solve(rows, -gradient))[0]
