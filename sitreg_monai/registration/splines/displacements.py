"""Trying many displacements at every node at once, for motion that is too far for a gradient to see.

The costs are those of deeds (Heinrich et al., IEEE TMI 2013), with each scan moving half of the way. They are
regularised along lines of nodes, one axis after another, as in semi-global matching (Hirschmüller, IEEE TPAMI 2008).
"""

from itertools import product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...ops.separable import cell_means, gaussian_filter
from ..objective.agreement import descriptors
from ..pair.scan import View

NODE = 4  # voxels from one node to the next
_SEARCH_RADIUS = 5  # steps of each scan, which together span a quarter of its side
_AT_REST = 0.002  # a squared step's cost beside that of a difference between nodes; it decides where all is flat


def best_displacements(moving: View, fixed: View, weight: float) -> Tensor:
    """``(1, n, *nodes)``: the voxels from the fixed view to the moving one. ``weight`` is on their total variation."""
    costs = _costs(_described(moving), _described(fixed))
    # A node without data would otherwise reach for its neighbours' structure.
    costs *= cell_means((moving.weights * fixed.weights).mean(dim=1, keepdim=True), NODE)[0, 0].cpu().numpy()
    ndim = costs.ndim // 2
    steps = np.indices(costs.shape[:ndim], np.float32) - _SEARCH_RADIUS
    costs += weight * _AT_REST * np.square(steps).sum(axis=0).reshape(*steps.shape[1:], *[1] * ndim)
    for axis in range(ndim):
        costs = _along_lines(costs, ndim + axis, weight * (1 + axis / 2))  # each pass makes the costs larger
    chances = torch.from_numpy(costs).flatten(0, ndim - 1).neg().softmax(dim=0)
    return 2 * torch.tensordot(torch.from_numpy(steps).flatten(1), chances, dims=1)[None]


def _described(view: View) -> Tensor:
    ndim = view.image.dim() - 2
    smoothed = gaussian_filter(descriptors(view.image, view.weights)[None], [0.7] * ndim)[0]
    return F.pad(smoothed, [_SEARCH_RADIUS] * 2 * ndim).cpu()


def _costs(moving: Tensor, fixed: Tensor) -> np.ndarray:
    """``(*steps, *nodes)``, in units of their own spread. Every second voxel along each axis is compared."""
    ndim = moving.dim() - 1
    span = 2 * _SEARCH_RADIUS
    sizes = [(size - span) // 2 for size in moving.shape[1:]]
    by_parity = [
        {
            odd: scan[(slice(None), *(slice(x, None, 2) for x in odd))].contiguous()
            for odd in product((0, 1), repeat=ndim)
        }
        for scan in (moving, fixed)
    ]

    def shifted(scan: int, starts: list[int]) -> Tensor:
        window = (slice(start // 2, start // 2 + size) for start, size in zip(starts, sizes, strict=True))
        return by_parity[scan][tuple(start % 2 for start in starts)][(slice(None), *window)]

    lines = []
    for leading in product(range(span + 1), repeat=ndim - 1):
        line = [[*leading, last] for last in range(span + 1)]
        products = [(shifted(0, starts) * shifted(1, [span - x for x in starts])).sum(dim=0) for starts in line]
        lines.append(cell_means(torch.stack(products)[None], NODE // 2))
    costs = -gaussian_filter(torch.cat(lines), [0.6] * ndim)
    return (costs / costs.std().clamp(min=1e-9)).reshape(*[span + 1] * ndim, *costs.shape[2:]).numpy()


def _along_lines(costs: np.ndarray, axis: int, weight: float) -> np.ndarray:
    """For each node and step, the least cost of the whole line along ``axis`` on which that node takes that step."""
    ndim = costs.ndim // 2
    costs = np.ascontiguousarray(np.moveaxis(costs, axis, 0))
    totals = costs.copy()
    for order in (range(len(costs)), reversed(range(len(costs)))):
        message = np.zeros_like(costs[0])
        for node in order:
            totals[node] += message
            message = _lower_envelope(costs[node] + message, ndim, weight / 2)
    return np.moveaxis(totals, 0, axis)


def _lower_envelope(costs: np.ndarray, ndim: int, slope: float) -> np.ndarray:
    """The least of all costs plus ``slope`` times the city-block distance to them, over the first ``ndim`` axes."""
    for axis in range(ndim):
        along = np.moveaxis(costs, axis, 0)
        for line in (along, along[::-1]):
            for step in range(1, len(line)):
                np.minimum(line[step], line[step - 1] + slope, out=line[step])
    return costs - costs.min(axis=tuple(range(ndim)))
