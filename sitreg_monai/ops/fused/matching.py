"""The fused form of :class:`sitreg_monai.ops.matching.Matcher`, which skips what has no weight."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import matching_kernels as kernels
from .runtime import in_parallel

_SLACK = 16  # values, which keeps the alignment of vectors


class FusedMatcher:
    """Its results are buffers of its own, which the next call of the same method overwrites."""

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights.contiguous().numpy()[None]
        planes, rows, depth = weights.shape
        self.cells = (planes // 2, -(-rows // 2), depth // 2)
        counted = (self.weights[0] > 0).reshape(planes // 2, 2, self.cells[1], -1, depth).any(axis=(1, 3))
        self.inner = _spans(counted[..., ::2] | counted[..., 1::2])
        near = _grown(counted[..., ::2] | counted[..., 1::2])
        self.spans, self.outer = _spans(near), _spans(_grown(near))
        self.spans[[0, -1]] = 0  # their neighbours would lie outside the arrays
        self.work = int(np.diff(self.spans).sum())
        self.buffers: dict[str, np.ndarray] = {}

    def warp_apart(self, images: Tensor, control_points: Tensor) -> Tensor:
        if "warped" not in self.buffers:
            self.buffers["warped"] = images.numpy().copy()
        self._run(
            kernels.warp_apart, self.outer, images.numpy(), control_points.contiguous().numpy(), self.buffers["warped"]
        )
        return torch.from_numpy(self.buffers["warped"])

    def correlation_terms(
        self, images: Tensor, sides: Sequence[float], epsilon: float, floor: float
    ) -> tuple[Tensor, float, float]:
        source, terms, sums, window = images.numpy(), self._cleared("correlation"), [], np.array(sides, np.float32)
        cells, windows = self._buffer("cells", 6), self._buffer("windows", 6)
        derivatives, gathered = self._buffer("derivatives", 7), self._buffer("gathered", 7)
        for channel in range(len(source) // 2):
            self._run(kernels.cell_moments, self.inner, source, self.weights, channel, cells)
            self._run(kernels.smooth, self.inner, cells, window, windows)
            sums += self._run(kernels.correlation_derivatives, self.inner, cells, windows, epsilon, floor, derivatives)
            self._run(kernels.smooth, self.inner, derivatives, window, gathered)
            self._run(kernels.add_correlation_terms, self.inner, source, self.weights, channel, gathered, terms)
        agreeing, opposing = map(sum, zip(*sums, strict=True))
        return torch.from_numpy(terms), agreeing, opposing

    def mind_terms(self, images: Tensor, floor: float) -> tuple[Tensor, float]:
        source, terms, channels = images.numpy(), self._cleared("mind"), len(images) // 2
        squares, described = (
            self._buffer("squares", 6, source.shape[1:]),
            self._buffer("described", 12, source.shape[1:]),
        )
        summed = 54 if source.shape[2] > 1 else 18
        value = 0.0
        for channel in range(channels):
            for side in range(2):
                self._run(kernels.diagonal_squares, self.outer, source, channel + side * channels, squares)
                self._run(kernels.describe, self.spans, squares, floor * summed, side == 1, described)
            value += sum(self._run(kernels.add_mind_terms, self.inner, described, self.weights, terms))
        return torch.from_numpy(terms), value

    def smoothed(self, terms: Tensor, sides: Sequence[float]) -> Tensor:
        source, out = terms.numpy(), self._buffer("smoothed", 9)
        if not any(np.may_share_memory(source, buffer) for buffer in self.buffers.values()):
            source = self._buffer("given", 9)
            source[:] = terms.numpy()
        self._run(kernels.smooth, self.spans, source, np.array(sides, np.float32), out)
        return torch.from_numpy(out)

    def _run(self, kernel: Any, *arguments: Any) -> list[Any]:
        return in_parallel(kernel, self.cells[0], self.work, *arguments)

    def _buffer(self, name: str, channels: int, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """With zeros before and after it, since the neighbour of a corner cell lies just outside."""
        if name not in self.buffers:
            whole = (channels, *(shape or self.cells))
            self.buffers[name] = np.zeros(math.prod(whole) + 2 * _SLACK, np.float32)[_SLACK:-_SLACK].reshape(whole)
        return self.buffers[name]

    def _cleared(self, name: str) -> np.ndarray:
        terms = self._buffer(name, 9)
        terms.fill(0)
        return terms


def merged_mind(volume: Tensor, floor: float) -> Tensor:
    """From ``(X, Y, Z)`` to ``(6, X, Y, Z)``."""
    steps = 2, 2, 16
    margins = [(4, 4 + -(size + 8) % step) for size, step in zip(volume.shape, steps, strict=True)]
    padded = np.pad(volume.numpy(), margins, mode="edge")[None]
    planes, rows, depth = (size // 2 for size in padded.shape[1:])
    everywhere = np.tile(np.array([0, depth]), (planes, rows, 1))
    inside = np.pad(everywhere[2:-2, 2:-2], [(2, 2), (2, 2), (0, 0)])
    squares = np.zeros((6, *padded.shape[1:]), np.float32)
    described = np.empty_like(squares)
    in_parallel(kernels.diagonal_squares, planes, padded.size // 8, everywhere, padded, 0, squares)
    in_parallel(kernels.describe, planes, padded.size // 8, inside, squares, floor * 54, False, described)
    x, y, z = (slice(4, 4 + size) for size in volume.shape)
    return torch.from_numpy(np.stack([described[channel ^ 1, x, y, z] for channel in range(6)]))


def _grown(cells: np.ndarray) -> np.ndarray:
    for axis in range(3):
        cells = cells | np.roll(cells, 1, axis) | np.roll(cells, -1, axis)
    return cells


def _spans(cells: np.ndarray) -> np.ndarray:
    """For each row, the range of whole vectors that holds all its cells that are set."""
    first, last = cells.argmax(axis=2), cells.shape[2] - cells[..., ::-1].argmax(axis=2)
    spans = np.stack([first // 8 * 8, -(-last // 8) * 8], axis=-1) * cells.any(axis=2, keepdims=True)
    return np.ascontiguousarray(spans, np.int64)
