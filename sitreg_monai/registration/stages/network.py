"""Let a trained network deform the pair."""

from copy import deepcopy
from typing import Any

import torch

from ...geometry import Deformation
from ...io.models import Network
from ...runtime.devices import autocast
from ..grids import working_grid
from ..halves import Halves
from ..options import Options
from ..pair import ImagePair


def predict(
    network: Network, pair: ImagePair, affines: Halves, spacing: float | None, stiffness: float | None, options: Options
) -> Halves:
    """The deformable halves. ``pair`` is at ``spacing`` already, if there is one."""
    if pair.is_swapped:  # a baseline is not symmetric, and must see the scans as the user gave them
        return predict(network, pair.swapped(), affines.swapped(), spacing, stiffness, options).swapped()
    grid = working_grid(pair.scans, affines, spacing)
    pair = pair if spacing else pair.map(lambda scan: scan.at_spacing(grid.spacing[0]))
    views = [scan.on(grid, affine) for scan, affine in zip(pair.scans, affines, strict=True)]
    images = torch.cat([view.image for view in views], dim=1)
    conditions: dict[str, Any] = {} if stiffness is None else {"stiffness": stiffness}
    if getattr(network, "searches", False):
        masks = torch.cat([view.weights.amax(dim=1, keepdim=True) for view in views], dim=1)
        conditions = {"masks": masks, "stiffness": images.new_full([1], stiffness or 1)}
    del views
    with autocast(options.precision, images.device):
        prediction = _ready_on(images.device, network).predict(images, **conditions)
    if options.variant == "standard":
        return Halves(moving=Deformation.from_fields(prediction.forward, prediction.inverse).in_world(grid))
    return Halves(*(half.in_world(grid) for half in prediction.half_way_chains(0)))


def _ready_on(device: torch.device, network: Network) -> Network:
    """The network, or a copy of it: ``to`` and ``eval`` work in place, and the network is the caller's."""
    weights = list(network.parameters())
    is_there = all(x.device == device and x.dtype == torch.float32 for x in weights)
    if is_there and not any(module.training for module in network.modules()):
        return network
    moved = {id(x): torch.nn.Parameter(x.detach().to(device, torch.float32), requires_grad=False) for x in weights}
    return deepcopy(network, moved).to(device, torch.float32).eval()
