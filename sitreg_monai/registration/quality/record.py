"""What a registration says of its own accuracy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...geometry import Grid
from ...geometry.volume import Volume
from ...io.images.meta_tensor import meta_tensor_of
from ...io.transforms.npz import Assessment
from ...metrics.overlap import label_positions, labels_in

if TYPE_CHECKING:
    from monai.data import MetaTensor


@dataclass(frozen=True, eq=False)
class Quality:
    """How far a registration can be trusted, and where.

    Attributes:
        reasons: why it should be checked, each with what to try.
        regions: the doubtful regions, worst first. Each has ``centre_ras``, ``volume_ml``, ``error_mm`` and ``reason``.
        error_map: what :attr:`error` gives as a tensor.
        typical_error: its mean over the foreground.
        coverage: on its grid, 0 where a scan has no data, 2 in the rest of the foreground, and 1 around that.
    """

    reasons: list[str]
    regions: list[dict[str, Any]]
    error_map: Volume
    typical_error: float
    coverage: np.ndarray | None = None

    @property
    def verdict(self) -> str:
        """``"good"``, or ``"check"`` if there are reasons to."""
        return "check" if self.reasons else "good"

    @property
    def error(self) -> "MetaTensor":
        """Millimetres that the true error should stay under nine times in ten, on a coarser grid of the fixed scan."""
        return meta_tensor_of(self.error_map)


def error_figures(quality: Quality, labels: Volume | None) -> dict[str, Any]:
    """For ``metrics.json``. ``labels`` lie in the fixed world."""
    figures: dict[str, Any] = {"expected_error_mm": quality.typical_error, "regions": quality.regions}
    if labels is not None and (present := [label for label in labels_in(labels.values) if label]):
        positions = label_positions(labels.values, present).ravel()
        inside = np.flatnonzero(positions)
        one_of_each = np.zeros(len(present) + 1, int)
        one_of_each[positions[inside]] = inside
        # Every few voxels will do, if each structure keeps one.
        chosen = np.concatenate([inside[:: len(inside) // 200_000 + 1], one_of_each[1:]])
        voxels = np.column_stack(np.unravel_index(chosen, labels.values.shape))
        grid = quality.error_map.grid
        cells = grid.to_voxels(labels.grid.to_world(voxels)).round().astype(int).clip(0, np.array(grid.shape) - 1)
        owners = positions[chosen]
        means = np.bincount(owners, quality.error_map.values[tuple(cells.T)])[1:] / np.bincount(owners)[1:]
        figures["expected_error_by_label"] = dict(zip(map(str, present), means.tolist(), strict=True))
    return figures


def packed_quality(quality: Quality) -> Assessment:
    """As JSON and arrays."""
    grid = quality.error_map.grid
    description = {"reasons": quality.reasons, "regions": quality.regions, "expected_error_mm": quality.typical_error}
    maps = {"error": quality.error_map.values}
    if quality.coverage is not None:
        maps["coverage"] = quality.coverage
    return description | {"shape": grid.stored_shape, "affine": grid.stored_affine.tolist()}, maps


def unpacked_quality(description: dict[str, Any], maps: dict[str, np.ndarray]) -> Quality:
    error = Volume(maps["error"], Grid.from_3d(description["shape"], np.array(description["affine"])), "the error map")
    typical = description["expected_error_mm"]
    return Quality(description["reasons"], description["regions"], error, typical, maps.get("coverage"))
