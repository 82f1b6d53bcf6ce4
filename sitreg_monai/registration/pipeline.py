"""The one way from two images to a result."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch

from ..errors import InputError
from ..geometry import Deformation
from ..geometry.volume import Volume
from ..io.files import PathLike
from ..io.images import ImageSource, read_image, read_mask
from ..io.models import Model, Network, Preprocessing, read_model
from .checks import check_pair, open_scan, warn_if_unlike_training
from .optimise import optimise, schedule
from .options import Options, autocast, usable_device
from .prealign import prealign
from .result import Registration
from .scan import Scan, prepare_scan
from .similarity import SIMILARITIES
from .working_grid import working_grid


def register(
    fixed: ImageSource,
    moving: ImageSource,
    *,
    model: PathLike | Model | torch.nn.Module | None = None,
    fixed_mask: ImageSource | None = None,
    moving_mask: ImageSource | None = None,
    refine: bool = False,
    prealign: str | None = None,
    preset: str = "accurate",
    smoothness: float = 1.0,
    similarity: str = "correlation",
    spacing: float | None = None,
    variant: str = "complete",
    precision: str = "auto",
    device: str | torch.device = "cpu",
    max_memory: float | None = None,
    progress: bool = False,
) -> Registration:
    """Register two 2D or 3D images, which may lie on any grids. Swapping them gives the inverse.

    Args:
        fixed: a path, a ``MetaTensor``, or an image of nibabel, ITK or SimpleITK. A list of these gives the
            channels of one scan.
        moving: likewise.
        model: a model file, a shipped model's name, a loaded model, or a network. One that was not loaded from
            a model file gets the training workflow's default preprocessing. Without a model, the pair is optimised.
        fixed_mask: where the fixed image counts.
        moving_mask: where the moving image counts.
        refine: optimise the pair after the model's prediction.
        prealign: ``none``, ``centre``, ``rigid`` or ``affine``. By default the model's, or ``affine``.
        preset: ``accurate`` or ``fast`` optimisation.
        smoothness: weight of the optimisation's penalty on roughness, relative to the default.
        similarity: ``correlation``, or ``mi``, mutual information, for images of different contrast.
        spacing: millimetres per voxel of the working grid. By default the model's, or that of the images.
        variant: ``complete`` composes a network's updates exactly; ``standard`` resamples them at each level.
        precision: of a network's convolutions: ``auto``, ``float32`` or ``bfloat16``.
        device: where the network and the optimisation run.
        max_memory: gigabytes above which a pair is refused. By default the machine's memory.
        progress: show a progress bar.

    Raises:
        InputError: if a file or option cannot be used.
    """
    options = Options(
        refine=refine,
        prealign=prealign,
        preset=preset,
        smoothness=smoothness,
        similarity=similarity,
        spacing=spacing,
        variant=variant,
        precision=precision,
        device=device,
        max_memory=max_memory,
    )
    return register_with(options, as_model(model), (moving, fixed), (moving_mask, fixed_mask), progress)


def as_model(model: PathLike | Model | torch.nn.Module | None) -> Model | None:
    if isinstance(model, torch.nn.Module):
        return Model.of(model)
    return model if model is None or isinstance(model, Model) else read_model(model)


@torch.inference_mode(False)
@torch.no_grad()
def register_with(
    options: Options,
    model: Model | None,
    images: tuple[ImageSource, ImageSource],
    masks: tuple[ImageSource | None, ImageSource | None],
    progress: bool = False,
) -> Registration:
    """:func:`register`, with ``images`` and ``masks`` in the network's order, moving first."""
    headers = open_scan(images[0], "the moving image", model), open_scan(images[1], "the fixed image", model)
    check_pair(headers[1], headers[0], model, options)
    learnt = Preprocessing(prealign="affine") if model is None else model.preprocessing
    settings = replace(learnt, prealign=options.prealign or learnt.prealign, spacing=options.spacing or learnt.spacing)

    volumes, scans = [read_image(header) for header in headers], []
    for volume, header, mask in zip(volumes, headers, masks, strict=True):
        region = None if mask is None else read_mask(mask, header, f"the mask of {header.name}")
        scans.append(prepare_scan(volume, region, settings).to(usable_device(options.device)))
        if model is not None:
            warn_if_unlike_training(header.name, scans[-1].grid.spacing, scans[-1].extent, model)
    try:
        deformation = _deformation((scans[0], scans[1]), model, settings, options, progress)
    except InputError as error:
        raise InputError(f"{headers[1].name} and {headers[0].name}: {error}") from error
    return Registration(deformation, volumes[1].grid, volumes[0].grid, (_finite(volumes[1]), _finite(volumes[0])))


def _finite(volume: Volume) -> Volume:
    """What was masked for not being finite becomes 0, like all that lies outside a scan."""
    return replace(volume, values=np.nan_to_num(volume.values, posinf=0, neginf=0))


def _deformation(
    scans: tuple[Scan, Scan], model: Model | None, settings: Preprocessing, options: Options, progress: bool
) -> Deformation:
    """From the fixed world to the moving one, by way of the half-way space."""
    similarity = SIMILARITIES[options.similarity]
    # Training keeps its scans at the model's spacing, and aligns and samples them from there.
    seen = (
        scans if model is None or not settings.spacing else tuple(scan.at_spacing(settings.spacing) for scan in scans)
    )
    placements = prealign(seen[0], seen[1], settings.prealign, similarity)
    grid = working_grid(seen, placements, settings.spacing)
    half_way = Deformation(), Deformation()
    if model is not None:
        seen = seen if settings.spacing else tuple(scan.at_spacing(grid.spacing[0]) for scan in scans)
        pair = torch.cat([scan.on(grid, placement)[0] for scan, placement in zip(seen, placements, strict=True)], dim=1)
        half_way = _predict(model.network, pair, options)
    if model is None or options.refine:
        stages = schedule(grid.shape, options.preset, refining=model is not None)
        half_way = optimise(scans, placements, half_way, grid, stages, similarity, options.smoothness, progress)
    to_moving, to_fixed = (d.in_world(grid).then(p) for d, p in zip(half_way, placements, strict=True))
    return to_fixed.inverse().then(to_moving)


def _predict(network: Network, pair: torch.Tensor, options: Options) -> tuple[Deformation, Deformation]:
    with autocast(options.precision, pair.device):
        prediction = _ready_on(pair.device, network).predict(pair)
    if options.variant == "standard":
        return Deformation.from_fields(prediction.forward, prediction.inverse), Deformation()
    return prediction.half_way_chains(0)


def _ready_on(device: torch.device, network: Network) -> Network:
    """The network, or a copy of it: ``to`` and ``eval`` work in place, and the network is the caller's."""
    weights = list(network.parameters())
    if not any(module.training for module in network.modules()) and all(x.device == device for x in weights):
        return network
    moved = {id(x): torch.nn.Parameter(x.detach().to(device), requires_grad=False) for x in weights}
    return deepcopy(network, moved).to(device).eval()
