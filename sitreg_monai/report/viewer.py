"""What the report's viewer shows, packed for its script. Each layer has its own grid, as a 3D affine to RAS."""

import base64
from typing import Any

import numpy as np
from isal import igzip

from ..geometry import Grid
from ..geometry.deformation import linear_part
from ..geometry.fields import DenseMap
from ..geometry.volume import Volume
from ..metrics.overlap import label_positions, labels_in
from ..ops.separable import gaussian_filter
from .pictures import Scene, middle_of, window_of
from .planes import VIEWS, normal_of
from .privacy import only_within

_MOST_VOXELS = 6_000_000  # keeps the page under about 15 MB
_MOST_NODES = 300_000  # of the displacements, which are smooth


def viewer_data(scene: Scene, warped: Volume, warped_label: Volume | None, error: Volume | None) -> dict[str, Any]:
    """``warped`` and ``warped_label`` lie on the fixed grid, and ``error`` on any grid of the fixed world."""
    if scene.region:  # of the moving scan, too, only what the scene shows
        warped = only_within(scene.region, scene.forward.resample(scene.moving, fill=scene.moving.values.min()))
        warped_label = warped_label and only_within(scene.region, warped_label, 0)
        error = error and only_within(scene.region, error)
    fixed = _thinned(scene.fixed)
    layers = {"fixed": _grey(fixed, window_of(scene.fixed)), "warped": _grey(_thinned(warped), window_of(scene.moving))}
    for name, labels in (("fixed_label", scene.fixed_label), ("warped_label", warped_label)):
        if labels is not None:
            layers[name] = _labels(labels, fixed.grid)
    if error is not None:
        layers["error"] = _error(error, fixed.resampled(error.grid).values > window_of(scene.fixed)[0])
    nodes = fixed.grid.coarsened(_cells(fixed.grid, _MOST_NODES)).in_plane_of(fixed.grid)
    mapping = DenseMap(scene.forward.deformation, nodes, scene.forward.target)
    is_shown = fixed.resampled(nodes).values > window_of(scene.fixed)[0]
    layers["jacobian"] = _jacobian(mapping, is_shown)
    normals = [2, 1, 0] if fixed.grid.ndim == 3 else [2]
    return {
        "layers": layers,
        "moving_point": _moving_points(mapping),
        "planes": [[normal, *VIEWS[normal if fixed.grid.ndim == 3 else normal_of(fixed.grid)]] for normal in normals],
        "start": fixed.grid.out_of_plane(middle_of(scene.fixed, scene.fixed_label)[None])[0].tolist(),
    }


def _cells(grid: Grid, most: int) -> list[int]:
    """How many voxels along each axis become one. The finest axes go first."""
    cells = np.ones(grid.ndim, int)
    while grid.coarsened(cells).voxels > most:
        cells[(cells * grid.spacing).argmin()] += 1
    return cells.tolist()


def _thinned(volume: Volume) -> Volume:
    upright = volume.canonical()
    cells = _cells(upright.grid, _MOST_VOXELS)
    values = upright.values
    if max(cells) > 1:
        values = gaussian_filter(upright.tensor(), [0.35 * (cell - 1) for cell in cells], cells)[0, 0].numpy()
    return Volume(values, upright.grid.coarsened(cells).in_plane_of(volume.grid))


def _grey(volume: Volume, window: tuple[float, float]) -> dict[str, Any]:
    """Half of the 256 levels are spread evenly and half by frequency, so that a narrow window keeps its detail."""
    some = volume.values.ravel()[:: volume.values.size // 200_000 + 1]
    low = min(float(some.min()), window[0])
    high = max(float(some.max()), window[1])
    frequent = np.quantile(some[some > low], np.linspace(0, 1, 124)) if (some > low).any() else []
    levels = np.unique(np.concatenate([np.linspace(*window, 130), frequent, [low, high]]))
    # A table is several times faster than a search for each voxel.
    bounds = (levels[1:] + levels[:-1]) / 2
    table = np.searchsorted(bounds, np.linspace(low, high, 2**16)).astype(np.uint8)
    steps = np.subtract(volume.values, low, dtype=np.float32) * np.float32((2**16 - 1) / max(high - low, 1e-30))
    return _layer(table[steps.clip(0, 2**16 - 1).astype(np.uint16)], volume.grid) | {
        "levels": levels.tolist(),
        "window": [float(end) for end in window],
    }


def _labels(labels: Volume, grid: Grid) -> dict[str, Any]:
    labels = labels.canonical()
    values = labels.values if labels.grid.shape == grid.shape else labels.resampled(grid, nearest=True).values
    present = [label for label in labels_in(values) if label][: 2**16 - 1]
    positions = label_positions(values, present).astype(np.uint8 if len(present) < 256 else "<u2")
    return _layer(positions, grid) | {"levels": [0, *present]}


def _error(volume: Volume, is_shown: np.ndarray) -> dict[str, Any]:
    levels = np.geomspace(volume.values.min(), volume.values.max() * 1.001, 256)
    indices = np.searchsorted(levels, volume.values).clip(0, 255).astype(np.uint8)
    top = float(np.quantile(volume.values[is_shown] if is_shown.any() else volume.values, 0.97))
    return _layer(indices, volume.grid) | {"levels": levels.tolist(), "top": top}


def _jacobian(mapping: DenseMap, is_shown: np.ndarray) -> dict[str, Any]:
    """Without the affine part. Level 0 marks a fold, and ``top`` is the factor at which the colours saturate."""
    change = mapping.volume_change().values / np.linalg.det(linear_part(mapping.deformation))
    octaves = np.log2(change.clip(1e-6))
    top = max(float(np.quantile(np.abs(octaves[is_shown] if is_shown.any() else octaves), 0.99)), 0.015)
    indices = np.where(change > 0, (128 + 127 * octaves / (3 * top)).round().clip(1, 255), 0).astype(np.uint8)
    levels = [0, *2 ** (np.arange(-127, 128) / 127 * 3 * top)]
    return _layer(indices, mapping.source) | {"levels": levels, "top": 2**top}


def _moving_points(mapping: DenseMap) -> dict[str, Any]:
    """The moving image's RAS point of each node, as ``origin + step · values``."""
    voxels = mapping.points[0].flatten(1).T.numpy()
    points = mapping.target.out_of_plane(mapping.target.to_world(voxels))
    origin = points.min(axis=0)
    step = max(float(np.ptp(points, axis=0).max()) / (2**14 - 1), 1e-12)
    values = np.round((points - origin) / step).astype("<u2")
    return _layer(values, mapping.source) | {"origin": origin.tolist(), "step": step}


def _layer(values: np.ndarray, grid: Grid) -> dict[str, Any]:
    corners = grid.out_of_plane(grid.to_world(np.eye(grid.ndim + 1, grid.ndim, -1)))
    axes = list(corners[1:] - corners[0])
    if grid.ndim == 2:
        axes.append(np.cross(*axes) / np.linalg.norm(np.cross(*axes)))
    return {
        "shape": [*grid.shape, 1][:3],
        "affine": np.column_stack([*axes, corners[0]]).tolist(),
        "inverse": np.linalg.inv(np.vstack([np.column_stack([*axes, corners[0]]), [0, 0, 0, 1]]))[:3].tolist(),
        "bytes_each": values.itemsize,
        "data": base64.b64encode(igzip.compress(np.ascontiguousarray(values).tobytes(), 1, mtime=0)).decode(),
    }
