"""The paper's two layers, for use in any network."""

from torch import Tensor, nn

from ..ops import invert, spline_upsample


class CubicSplineUpsample(nn.Module):
    """Turn control points ``(B, C, *cells)`` into the samples of their cubic B-spline, ``factor`` to a cell.

    Values are not rescaled, and control points continue beyond the border by their edge value.

    Example:
        >>> import torch
        >>> CubicSplineUpsample(factor=4)(torch.ones(1, 2, 3, 5)).shape
        torch.Size([1, 2, 12, 20])
    """

    def __init__(self, factor: int) -> None:
        super().__init__()
        if not isinstance(factor, int) or factor < 1:
            raise ValueError(f"Expected a whole factor of at least 1, got {factor!r}.")
        self.factor = factor

    def forward(self, control_points: Tensor) -> Tensor:
        """From ``control_points`` ``(B, C, *cells)`` to ``(B, C, *spatial)``."""
        return spline_upsample(control_points, self.factor)


class InvertDeformation(nn.Module):
    """The paper's deformation inversion layer, a deep equilibrium layer: it inverts a field ``(B, n, *spatial)``.

    The inverse is the solution of Equation 1, ``z = g(z, a)``. Its gradient is implicit, so no iterate is kept.

    Args:
        tolerance: largest error left, in voxels.
        max_iterations: a field that has not converged by then causes a warning.
        solver: ``"voxel"`` iterates each voxel until it is done; ``"anderson"`` is the paper's solver.

    Example:
        >>> import torch
        >>> InvertDeformation()(torch.full((1, 2, 8, 8), 1.5)).mean().item()
        -1.5
    """

    def __init__(self, *, tolerance: float = 1e-3, max_iterations: int = 1000, solver: str = "voxel") -> None:
        super().__init__()
        if solver not in ("voxel", "anderson"):
            raise ValueError(f"Expected solver 'voxel' or 'anderson', got {solver!r}.")
        if tolerance <= 0 or max_iterations < 1:
            raise ValueError(f"Expected a positive tolerance and max_iterations, got {tolerance} and {max_iterations}.")
        self.tolerance = tolerance
        self.max_iterations = max_iterations
        self.solver = solver

    def forward(self, field: Tensor) -> Tensor:
        """The inverse of ``field``, in the same shape."""
        return invert(field, self.tolerance, self.max_iterations, self.solver)
