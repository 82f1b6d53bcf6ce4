"""What keeps an optimised deformation smooth."""

from dataclasses import dataclass

from torch import Tensor

from ..ops import gradient_energy

# Weights at a smoothness of 1.
_STRETCH = 0.8
_REFINING_STRETCH, _REFINING_BEND = 0.5, 0.36


@dataclass(frozen=True)
class Penalty:
    """The cost of one stage's control points. On their grid it is cheap, and damps what the spline would only smooth.

    When refining, stretching is counted from the prediction, or the optimiser would undo what the network knows.
    Bending is then counted too, so that the roughness of the two does not add up.

    Attributes:
        so_far: the displacement between the two scans before this stage, in cells of ``2**level`` voxels.
        predicted: a network's part of it, if there is one.
    """

    so_far: Tensor
    predicted: Tensor | None
    level: int
    smoothness: float

    def __call__(self, control_points: Tensor) -> Tensor:
        total, (stretch, bend) = self.so_far + self._reach * control_points, self._weights
        if self.predicted is None:
            return stretch * gradient_energy(total).mean()
        slopes = (total.diff(dim=dim) for dim in range(2, total.dim()) if total.shape[dim] > 1)
        return (stretch * gradient_energy(total - self.predicted) + bend * sum(map(gradient_energy, slopes))).mean()

    @property
    def curvature(self) -> float:
        """The largest second derivative of the cost."""
        n, (stretch, bend) = self.so_far.shape[1], self._weights
        return 8 / n * (stretch + 4 * n * bend) * self._reach**2 / self.so_far[0, 0].numel()

    @property
    def _reach(self) -> float:
        """Cells of displacement for a voxel of a control point: each scan moves by twice the spline."""
        return 4 / 2**self.level

    @property
    def _weights(self) -> tuple[float, float]:
        if self.predicted is None:
            return self.smoothness * _STRETCH, 0.0
        return self.smoothness * _REFINING_STRETCH, self.smoothness * _REFINING_BEND * (2 / 2**self.level) ** 2
