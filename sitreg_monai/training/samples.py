"""A sampled pair under the list's column names, for a user's transforms, and stacked, for the network."""

from collections.abc import Callable, Sequence
from types import MappingProxyType

import numpy as np
import torch
from monai.data import MetaTensor
from monai.transforms import Compose
from torch import Tensor

from ..errors import InputError
from ..geometry import Deformation, Grid
from ..io.images.meta_tensor import as_4x4
from ..io.subjects import SIDES, Item
from ..ops.sampling import identity_grid, sample_nearest, warp, within
from ..transforms.meta import plain
from ..transforms.pipeline import STACKED_KEYS, keys_of, run_step
from .keypoints import coordinate_image, located, moves, spatial_twin
from .outputs import with_pred_and_label

PARTS = (*SIDES, "third")
_ENDINGS = MappingProxyType({"images": "", "masks": "_mask", "labels": "_label"})


def by_columns(stacked: Item, sides: Sequence[str], dim: int = 0) -> Item:
    """From ``images``, ``masks`` and ``labels`` to keys such as ``fixed`` and ``moving_label``."""
    return {
        side + ending: part
        for key, ending in _ENDINGS.items()
        if key in stacked
        for side, part in zip(sides, stacked[key].chunk(len(sides), dim), strict=True)
    }


def transformed(
    stacked: Item, sides: Sequence[str], grid: Grid, steps: Sequence[Callable], random: np.random.Generator, name: str
) -> tuple[Item, bool]:
    """``stacked`` after ``steps``, and whether they mirrored it. ``name`` is what messages call the pair."""
    Compose(steps).set_random_state(int(random.integers(2**32)))
    twins = [spatial_twin(step) for step in steps] if "landmarks" in stacked and any(map(moves, steps)) else []
    item = _through(steps, stacked, sides, grid, name)
    mirrored = any(np.linalg.det(_grid_of(item[side]).affine) * np.linalg.det(grid.affine) < 0 for side in sides)
    tensors = {key: plain(value) for key, value in _stacked(item, sides, name).items()}
    # Spatial transforms turn labels into floats.
    result = {key: x.double().round().long() if key == "labels" else x.float() for key, x in tensors.items()}
    if "landmarks" in stacked:
        result["landmarks"] = stacked["landmarks"]
    if twins:
        images = torch.cat([coordinate_image(grid.shape)] * len(sides))
        coordinates = _through(twins, stacked | {"images": images}, sides, grid, name)
        if not all(_grid_of(coordinates[side]).matches(_grid_of(item[side])) for side in sides):
            raise InputError(f"{name}: landmarks cannot follow a random transform whose geometry depends on the image")
        own = zip(stacked["landmarks"].numpy(), sides, strict=True)
        landmarks = [located(points, plain(coordinates[side])) for points, side in own]
        result["landmarks"] = torch.from_numpy(np.stack(landmarks)).float()
    return result, mirrored


def _through(steps: Sequence[Callable], stacked: Item, sides: Sequence[str], grid: Grid, name: str) -> Item:
    affine = torch.from_numpy(grid.stored_affine)
    item = {key: MetaTensor(value.clone(), affine=affine.clone()) for key, value in by_columns(stacked, sides).items()}
    for step in steps:
        if keys_of(step) & set(STACKED_KEYS):
            together = _stacked(item, sides, name)
            item = by_columns(run_step(step, together, name), sides)
        else:
            item = run_step(step, item, name, sides)
    return item


def _stacked(item: Item, sides: Sequence[str], name: str) -> Item:
    if not all(isinstance(item.get(side), MetaTensor) for side in sides):
        raise InputError(f"{name}: the random transforms must leave a MetaTensor under each of {', '.join(sides)}")
    if len(shapes := {tuple(item[side].shape) for side in sides}) > 1:
        raise InputError(f"{name}: the random transforms left the scans in different shapes, {sorted(shapes)}")
    return {
        key: MetaTensor(
            torch.cat([_following(item[side + ending], item[side]) for side in sides]), affine=item[sides[0]].affine
        )
        for key, ending in _ENDINGS.items()
        if sides[0] + ending in item
    }


def _following(overlay: Tensor, image: MetaTensor) -> Tensor:
    """A mask or label map that a transform left behind goes where its image went."""
    if not isinstance(overlay, MetaTensor) or _grid_of(overlay).matches(_grid_of(image)):
        return plain(overlay)
    points = Deformation().between(_grid_of(image), _grid_of(overlay)).map_voxels(tuple(image.shape[1:]))
    return (sample_nearest(plain(overlay)[None], points) * within(points, list(overlay.shape[1:])))[0]


def _grid_of(tensor: MetaTensor) -> Grid:
    kept = [*range(tensor.ndim - 1), 3]
    return Grid(tuple(tensor.shape[1:]), as_4x4(tensor.affine)[np.ix_(kept, kept)])


def pair_outputs(batch: Item, forward: Tensor, inverse: Tensor, of_labels: bool) -> list[Item]:
    """For each pair of a batch: its scans by column, its fields, and the moving scan on the fixed one."""
    columns = by_columns(batch, PARTS[: batch["masks"].shape[1]], dim=1)
    columns |= {"forward": forward, "inverse": inverse, "warped": warp(columns["moving"], forward)}
    if "labels" in batch:
        points = forward + identity_grid(list(forward.shape[2:]), forward)
        columns["warped_label"] = sample_nearest(columns["moving_label"], points)
    items = ({key: value[index] for key, value in columns.items()} for index in range(len(forward)))
    return [with_pred_and_label(item, of_labels) for item in items]
