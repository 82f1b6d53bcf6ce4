"""A chain of steps with its inverse, evaluated without resampling."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .chains import through
from .grid import Grid
from .steps import Affine, Dense, Holes, Solved, Spline, Step


@dataclass(frozen=True, eq=False)
class Deformation:
    """A map of points, kept as the steps that make it up: the paper's *complete* variant.

    Attributes:
        steps: applied first to last.
        inverse_steps: the way back, or ``None`` if it is not known.

    Example:
        >>> shift = Deformation.from_matrix([[1, 0, 5], [0, 1, 0], [0, 0, 1]])
        >>> shift.then(shift).inverse().map_points([[0, 2]]).tolist()
        [[-10.0, 2.0]]
    """

    steps: tuple[Step, ...] = ()
    inverse_steps: tuple[Step, ...] | None = ()

    @classmethod
    def of(cls, *steps: Affine | Spline) -> "Deformation":
        """From ``steps`` that can each be inverted, first to last."""
        return cls(steps, tuple(step.inverse() for step in reversed(steps)))

    @classmethod
    def from_matrix(cls, matrix: ArrayLike) -> "Deformation":
        """From a homogeneous ``matrix``."""
        return cls.of(Affine(np.array(matrix, dtype=np.float64)))

    @classmethod
    def from_fields(cls, forward: Tensor, inverse: Tensor | None = None) -> "Deformation":
        """From the field ``forward`` ``(1, n, *spatial)`` in voxels, and its ``inverse`` if that is known."""
        return cls((Dense(forward),), None if inverse is None else (Dense(inverse),))

    @property
    def matrix(self) -> np.ndarray:
        """The homogeneous matrix of a deformation that is one affine step."""
        if len(self.steps) != 1 or not isinstance(self.steps[0], Affine):
            raise ValueError("This deformation is not a single affine step.")
        return self.steps[0].matrix

    def inverse(self) -> "Deformation":
        """The way back."""
        if self.inverse_steps is None:
            raise ValueError("This deformation has no inverse.")
        return Deformation(self.inverse_steps, self.steps)

    def then(self, other: "Deformation") -> "Deformation":
        """The map that takes a point through this deformation first, and then through ``other``."""
        if self.inverse_steps is None or other.inverse_steps is None:
            return Deformation(_joined(self.steps, other.steps), None)
        return Deformation(_joined(self.steps, other.steps), _joined(other.inverse_steps, self.inverse_steps))

    def between(self, source: Grid, target: Grid) -> "Deformation":
        """This map of world points, as a map from the voxels of ``source`` to those of ``target``."""
        return self.from_matrix(source.affine).then(self).then(self.from_matrix(target.affine).inverse())

    def in_world(self, grid: Grid) -> "Deformation":
        """This map of the voxels of ``grid``, as a map of world points."""
        to_world = self.from_matrix(grid.affine)
        return to_world.inverse().then(self).then(to_world)

    @torch.no_grad()
    def __call__(self, points: Tensor) -> Tensor:
        """Map coordinates ``(1, n, *any)``, with ``n`` trailing axes, in their own precision."""
        return through(self.steps, points, points)

    def map_points(self, points: ArrayLike) -> np.ndarray:
        """Map ``points`` ``(N, n)`` in float64."""
        rows = torch.from_numpy(np.array(points, dtype=np.float64))
        n = rows.shape[1]
        # The kernels thread over the leading axes and sweep the last, so the list is folded into a block.
        width = min(max(len(rows), 1), 256)
        block = torch.cat([rows, rows.new_zeros(-len(rows) % width, n)]).reshape(1, *[1] * (n - 2), -1, width, n)
        return self(block.movedim(-1, 1)).movedim(1, -1).reshape(-1, n)[: len(rows)].numpy()

    def map_voxels(self, shape: tuple[int, ...], device: torch.device | str = "cpu") -> Tensor:
        """Where each index of an array of ``shape`` goes: ``(1, n, *shape)`` in float32, on ``device``."""
        return through(self.steps, tuple(shape), torch.empty(1, device=device))

    def field(self, shape: tuple[int, ...], device: torch.device | str = "cpu") -> Tensor:
        """A map of voxels as a displacement field on an array of ``shape``: ``(1, n, *shape)``, on ``device``."""
        return through(self.steps, tuple(shape), torch.empty(1, device=device), less=np.eye(len(shape) + 1))


def on_device(deformations: Sequence[Deformation], device: torch.device) -> list[Deformation]:
    """The same, with each tensor moved once, however many steps share it."""
    moved: dict[int, Tensor] = {}

    def there(tensor: Tensor) -> Tensor:
        if id(tensor) not in moved:
            moved[id(tensor)] = tensor.to(device)
        return moved[id(tensor)]

    def step_there(step: Step) -> Step:
        if isinstance(step, Spline):
            return replace(step, control_points=there(step.control_points))
        return Dense(there(step.field)) if isinstance(step, Dense) else step

    return [
        Deformation(tuple(map(step_there, x.steps)), x.inverse_steps and tuple(map(step_there, x.inverse_steps)))
        for x in deformations
    ]


def with_inverse(deformation: Deformation, name: str) -> Deformation:
    """If it has none, its inverse is found numerically for each point. Warnings of that call it ``name``."""
    if deformation.inverse_steps is not None:
        return deformation

    def undone(step: Step) -> Step:
        if isinstance(step, Affine | Spline):
            return step.inverse()
        if isinstance(step, Holes):
            return step
        return step.step if isinstance(step, Solved) else Solved(step, name)

    return Deformation(deformation.steps, tuple(map(undone, reversed(deformation.steps))))


def marking(deformation: Deformation) -> Deformation:
    """The same way forward, on which a point becomes NaN where a numerical inverse has no solution."""
    return Deformation(tuple(replace(x, marks=True) if isinstance(x, Solved) else x for x in deformation.steps), None)


def is_linear(deformation: Deformation) -> bool:
    return all(isinstance(step, Affine) for step in deformation.steps)


def dimensions_of(deformation: Deformation) -> int:
    """Of a map of world points, which always starts with a matrix."""
    assert isinstance(deformation.steps[0], Affine)
    return len(deformation.steps[0].matrix) - 1


def linear_part(deformation: Deformation) -> np.ndarray:
    """The matrix that is left of a map of world points without its splines and fields."""
    return functools.reduce(np.matmul, [step.matrix for step in deformation.steps[::-1] if isinstance(step, Affine)])


def _joined(first: tuple[Step, ...], second: tuple[Step, ...]) -> tuple[Step, ...]:
    """Matrices that meet are multiplied, so that float32 points never hold large world coordinates."""
    if first and second and isinstance(first[-1], Affine) and isinstance(second[0], Affine):
        return (*first[:-1], Affine(second[0].matrix @ first[-1].matrix), *second[1:])
    return first + second
