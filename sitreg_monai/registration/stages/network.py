"""Let a trained network deform the pair."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from ...errors import InputError, check_choice, check_positive
from ...geometry import Deformation
from ...io.models import AnyNetwork
from ...ops.devices import HOST, autocast
from ..pair.grids import Region, working_grid
from ..pair.halves import Halves
from ..pair.image_pair import ImagePair
from ..pair.resolutions import NETWORK_VOXELS
from .stage import Alignment, Context, Stage


@dataclass(frozen=True)
class Network(Stage):
    """Run the model's network on the placed scans.

    Attributes:
        spacing: millimetres per voxel of its grid. By default that follows from each pair.
        stiffness: what a network that takes one is told to expect.
        is_kept: later levels do not regularise its result.
    """

    name = "network"
    blame = "the network; its weights may have diverged, or try --precision float32"

    spacing: float | None = None
    stiffness: float | None = None
    is_kept: bool = False

    def __post_init__(self) -> None:
        check_positive("spacing", self.spacing)
        check_positive("stiffness", self.stiffness)
        check_choice("is_kept", self.is_kept, (False, True))

    def __call__(self, pair: ImagePair, alignment: Alignment, context: Context) -> Alignment:
        if context.model is None or not alignment.deformable.is_identity:
            raise InputError("a network stage needs a model, and cannot follow a deformation")
        spacing = self.spacing
        if spacing is None and context.model.is_general:
            region = Region.shared_by(pair.scans, alignment.affines, 0).or_refuse()
            spacing = general_spacing(region.extent, region.voxel)
        pair = pair.to(context.device).at_spacing(spacing)
        halves = _predicted(context.model.network, pair, alignment.affines, spacing, self.stiffness, context).to(HOST)
        if self.is_kept:
            return replace(alignment, kept=halves)
        return replace(alignment, fitted=halves)


def general_spacing(extent: ArrayLike, voxel: ArrayLike) -> float:
    """A general network takes the scans' own voxels, unless they would be too few for its cells, or too many."""
    coarsest, finest = ((np.prod(np.asarray(extent)) / voxels) ** (1 / np.size(extent)) for voxels in NETWORK_VOXELS)
    return float(f"{np.clip(np.median(np.asarray(voxel)), finest, coarsest):.4g}")


def _predicted(
    network: AnyNetwork,
    pair: ImagePair,
    affines: Halves,
    spacing: float | None,
    stiffness: float | None,
    context: Context,
) -> Halves:
    """The deformable halves. ``pair`` is at ``spacing`` already, if there is one."""
    if pair.is_swapped:  # a baseline is not symmetric, and must see the scans as the user gave them
        return _predicted(network, pair.swapped(), affines.swapped(), spacing, stiffness, context).swapped()
    grid = working_grid(pair.scans, affines, spacing)
    if spacing is None:
        pair = pair.at_spacing(grid.spacing[0])
    views = [scan.on(grid, affine) for scan, affine in zip(pair.scans, affines, strict=True)]
    images = torch.cat([view.image for view in views], dim=1)
    conditions: dict[str, Any] = {} if stiffness is None else {"stiffness": stiffness}
    if getattr(network, "searches", False):
        masks = torch.cat([view.weights.amax(dim=1, keepdim=True) for view in views], dim=1)
        conditions = {"masks": masks, "stiffness": images.new_full([1], stiffness or 1)}
    del views
    with autocast(context.precision, images.device):
        prediction = _ready_on(images.device, network).predict(images, **conditions)
    if context.variant == "standard":
        return Halves(moving=Deformation.from_fields(prediction.forward, prediction.inverse).in_world(grid))
    return Halves(*(half.in_world(grid) for half in prediction.half_way_chains(0)))


def _ready_on(device: torch.device, network: AnyNetwork) -> AnyNetwork:
    """The network, or a copy of it: ``to`` and ``eval`` work in place, and the network is the caller's."""
    weights = list(network.parameters())
    is_there = all(x.device == device and x.dtype == torch.float32 for x in weights)
    if is_there and not any(module.training for module in network.modules()):
        return network
    moved = {id(x): torch.nn.Parameter(x.detach().to(device, torch.float32), requires_grad=False) for x in weights}
    return deepcopy(network, moved).to(device, torch.float32).eval()
