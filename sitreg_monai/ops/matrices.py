"""Small matrices ``(B, n, n)``, spelt out.

PyTorch's own products may run in TF32 or bfloat16, which cannot hold a coordinate, and its solvers and
``matrix_exp`` are missing from ONNX and from Apple's MPS.
"""

import torch
from torch import Tensor


def product(left: Tensor, right: Tensor) -> Tensor:
    return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(dim=-2)


def exponential(logarithm: Tensor, squarings: int = 8, terms: int = 8) -> Tensor:
    """By scaling and squaring. The identity is added last, or it would swallow the small terms' digits."""
    small = logarithm / (1 << squarings)
    change = small / terms
    for term in range(terms - 1, 0, -1):
        change = (small + product(small, change)) / term
    for _ in range(squarings):
        change = 2 * change + product(change, change)
    return change + torch.eye(logarithm.shape[-1], dtype=logarithm.dtype, device=logarithm.device)


def determinant(columns: list[Tensor]) -> Tensor:
    """Determinants of the 2×2 or 3×3 matrices whose columns are ``(B, n, ...)``."""
    a = columns[0].unbind(1)
    b = columns[1].unbind(1)
    if len(columns) == 2:
        return a[0] * b[1] - a[1] * b[0]
    c = columns[2].unbind(1)
    return a[0] * (b[1] * c[2] - b[2] * c[1]) + a[1] * (b[2] * c[0] - b[0] * c[2]) + a[2] * (b[0] * c[1] - b[1] * c[0])


def solve(columns: list[Tensor], right_side: Tensor) -> Tensor:
    """By Cramer's rule, for matrices as in :func:`determinant` and vectors ``(B, n, ...)``."""
    if len(columns) == 3:
        a = columns[0]
        b = columns[1]
        c = columns[2]
        rows = torch.stack([_cross(b, c), _cross(c, a), _cross(a, b)], dim=1)
        return (rows * right_side.unsqueeze(1)).sum(dim=2) / (rows[:, 0] * a).sum(dim=1, keepdim=True)
    parts = [determinant([right_side, columns[1]]), determinant([columns[0], right_side])]
    return torch.stack(parts, dim=1) / determinant(columns).unsqueeze(1)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    a = torch.cat([a, a], dim=1)
    b = torch.cat([b, b], dim=1)
    return torch.addcmul(a[:, 1:4] * b[:, 2:5], a[:, 2:5], b[:, 1:4], value=-1)
