"""The error map, and the regions that stand out in it."""

from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ...geometry import Deformation, Grid
from ...geometry.volume import Volume
from ...ops.sampling import read
from ..pair.halves import Halves
from ..pair.image_pair import ImagePair
from ..pair.scan import Scan
from .signals import Signals

# Each source of error is a product of powers of its features. benchmarks/error_map.py fits the exponents.
_EXPONENTS = (0.4, 0.78, 0.58, -0.21, 0.47), (0.75, 0.92)
_STANDS_OUT = 1.8  # times the median error
_SQUEEZED = np.log(3)
_LEAST_SHARE = 0.001  # of the foreground, for a region
_MOST_REGIONS = 10


def error_features(signals: Signals) -> tuple[Tensor, Tensor]:
    """The logarithms that tell of two sources of error, each ``(features, *shape)`` and ending in a constant.

    The first source is a wrong match. The second is motion that the regulariser smooths over, as at a sliding boundary.
    """
    constant = torch.full_like(signals.strain, np.e)
    mismatch = 1.02 - signals.agreement
    least_structure = signals.structure.amin(dim=0) + 0.02
    matching = [mismatch, signals.further_shift + 0.1, signals.displacement + 0.3, least_structure, constant]
    smoothing = [(signals.strain.square() + 1e-3).sqrt(), constant]
    return torch.stack(matching).log(), torch.stack(smoothing).log()


def expected_error(signals: Signals) -> Tensor:
    """In millimetres, on the grid of the signals. The sources are independent, so their squares add."""
    sources = zip(_EXPONENTS, error_features(signals), strict=True)
    errors = [torch.tensordot(torch.tensor(exponents), features, dims=1).exp() for exponents, features in sources]
    return signals.spacing * torch.hypot(*errors)


class ErrorMap:
    """The signals of a result as the caller's fixed scan sees them, on a coarser grid of that scan.

    ``stored`` is that scan's grid as its file has it, which places a slice in the patient.

    Attributes:
        error: millimetres that the true error should stay under nine times in ten.
        typical: its mean where the fixed scan has foreground and the moving one has data.
        coverage: 0 where either scan has no data or is masked, 2 in the rest of the foreground, and 1 around it.
    """

    def __init__(self, pair: ImagePair, halves: Halves, signals: Signals, *, stored: Grid) -> None:
        fixed, moving = (pair.moving, pair.fixed) if pair.is_swapped else (pair.fixed, pair.moving)
        halves = pair.as_given(halves)
        cells = np.clip(np.round(1.5 * signals.spacing / fixed.grid.spacing), 1, np.array(fixed.grid.shape) // 2)
        grid = fixed.grid.coarsened(cells.clip(1).astype(int)).in_plane_of(stored)
        half_way = halves.fixed.inverse().between(grid, signals.grid).map_voxels(grid.shape)
        expected = expected_error(signals)
        layers = [expected, signals.agreement, signals.structure.amax(dim=0), signals.volume_change]
        error, self._agreement, self._structure, self._volume_change = _sampled(torch.stack(layers), half_way)
        self.error = Volume(error, grid, "the error map")

        reached = halves.moving.between(signals.grid, moving.grid)(half_way)
        self._has_data = moving.at(reached).weights[0].amax(dim=0).numpy() > 0.5
        self._foreground = self._foreground_of(fixed, grid)
        counted = self._foreground & self._has_data
        self._counted = counted if counted.any() else np.ones_like(counted)
        self.typical = float(error[self._counted].mean())
        has_own_data = fixed.on(grid, Deformation.from_matrix(np.eye(grid.ndim + 1))).weights[0].amax(dim=0) > 0.5
        # These cells are coarse, so one at the edge may hold compared voxels too.
        is_compared = ndimage.maximum_filter(self._has_data & has_own_data.numpy(), 3)
        self.coverage = is_compared.astype(np.uint8) + (is_compared & counted)

    def regions(self) -> list[dict[str, Any]]:
        """Worst first. ``centre_ras`` lies inside the region, where it is thickest."""
        error = self.error.values
        is_squeezed = np.abs(self._volume_change) > _SQUEEZED
        stands_out = (error > _STANDS_OUT * np.median(error[self._counted])) & (error > self.error.grid.spacing.min())
        found = [self._region(part, "no data") for part in self._parts(self._foreground & ~self._has_data)]
        for part in self._parts(self._counted & (stands_out | is_squeezed)):
            # A squeezed place is small in this scan, so it counts by its volume in the other.
            if np.average(is_squeezed[part], weights=np.exp(self._volume_change[part].clip(0))) > 0.1:
                reason = "implausible compression"
            elif (
                np.average(self._agreement[part], weights=self._structure[part] + 1e-9)
                < 0.15
                < self._structure[part].mean()
            ):
                reason = "no counterpart"
            else:
                reason = "ambiguous match"
            found.append(self._region(part, reason))
        return sorted(found, key=lambda region: -region["error_mm"])[:_MOST_REGIONS]

    def _parts(self, doubtful: np.ndarray) -> list[np.ndarray]:
        """The larger connected ones, without thin shells such as an outline's."""
        block = np.ones([min(2, size) for size in doubtful.shape], bool)
        parts, count = ndimage.label(ndimage.binary_opening(doubtful, block))
        sizes = np.bincount(parts.ravel(), minlength=count + 1)[1:]
        largest = np.argsort(-sizes)[:_MOST_REGIONS]
        return [parts == index + 1 for index in largest if sizes[index] > _LEAST_SHARE * self._foreground.sum()]

    def _region(self, part: np.ndarray, reason: str) -> dict[str, Any]:
        grid = self.error.grid
        (box,) = ndimage.find_objects(part.astype(np.uint8))
        depth = ndimage.distance_transform_edt(np.pad(part[box], 1), grid.spacing)
        centre = np.add(np.unravel_index(depth.argmax(), depth.shape), [axis.start - 1 for axis in box])
        return {
            "centre_ras": grid.out_of_plane(grid.to_world(centre[None]))[0].round(3).tolist(),
            "volume_ml": float(part.sum() * grid.spacing.prod() / 1000),
            "error_mm": float(self.error.values[part].mean()),
            "reason": reason,
        }

    @staticmethod
    def _foreground_of(scan: Scan, grid: Grid) -> np.ndarray:
        voxels = Deformation().between(grid, scan.grid).map_voxels(grid.shape)[0].flatten(1).T.round().long().numpy()
        voxels = voxels.clip(0, np.array(scan.grid.shape) - 1)
        return scan.has_foreground_at(voxels).reshape(grid.shape)


def _sampled(layers: Tensor, points: Tensor) -> np.ndarray:
    return read(layers[None], np.eye(points.shape[1] + 1), points)[0][0].numpy()
