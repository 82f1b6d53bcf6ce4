"""The one way from two images to a result."""

from copy import deepcopy
from dataclasses import asdict, replace

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..geometry import Deformation
from ..geometry.steps import is_finite
from ..geometry.volume import Volume
from ..io.files import PathLike
from ..io.images import ImageSource, read_image, read_mask
from ..io.models import Model, Network, Preprocessing, read_model
from .agreement import UNMOVED
from .checks import open_pair, warn_if_unlike_training
from .optimise import optimise
from .options import Options, autocast, usable_device
from .poses import Placements
from .prealign import FITTED, as_started, finished, prealign
from .pyramid import Pyramid
from .result import Findings, Registration, found
from .scan import Scan, prepare_scan
from .verdict import doubts, gather_evidence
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
    similarity: str = "auto",
    spacing: float | None = None,
    variant: str = "complete",
    precision: str = "auto",
    device: str | torch.device = "cpu",
    max_memory: float | None = None,
    linear_only: bool = False,
    initial: PathLike | ArrayLike | None = None,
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
        smoothness: weight of the optimisation's penalty on roughness, relative to the default. A cLapIRN
            model takes it too.
        similarity: what is compared: local ``correlation``, ``mind`` (self-similarity) or ``mi`` (mutual
            information). ``auto`` mixes the first two as the pair needs.
        spacing: millimetres per voxel of the working grid. By default the model's, or that of the images.
        variant: ``complete`` composes a network's updates exactly; ``standard`` resamples them at each level.
        precision: of a network's convolutions: ``auto``, ``float32`` or ``bfloat16``.
        device: where the network and the optimisation run.
        max_memory: gigabytes above which a pair is refused. By default the machine's memory.
        linear_only: stop after the pre-alignment, which is then fitted more finely.
        initial: a linear transform to start from, in place of the search: a file, or a homogeneous matrix from the
            fixed image's RAS points to the moving one's. ``prealign="none"`` keeps it as it is.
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
        linear_only=linear_only,
        initial=initial,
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
    headers = open_pair(images[1], images[0], model, options)[::-1]
    learnt = Preprocessing(prealign="affine") if model is None else model.preprocessing
    settings = replace(learnt, prealign=options.prealign or learnt.prealign, spacing=options.spacing or learnt.spacing)

    volumes, scans = [read_image(header) for header in headers], []
    for volume, header, mask in zip(volumes, headers, masks, strict=True):
        region = None if mask is None else read_mask(mask, header, f"the mask of {header.name}")
        scans.append(prepare_scan(volume, region, settings).to(usable_device(options.device)))
        if model is not None:
            warn_if_unlike_training(header.name, scans[-1].grid.spacing, scans[-1].extent, model)
    names = f"{headers[1].name} and {headers[0].name}"
    try:
        deformation, findings = _deformation((scans[0], scans[1]), model, settings, options, progress)
    except InputError as error:
        raise InputError(f"{names}: {error}") from error
    for reason in findings.doubts:
        warn(names, reason)
    fixed, moving = finite(volumes[1]), finite(volumes[0])
    return found(Registration(deformation, fixed.grid, moving.grid, (fixed, moving)), findings)


def finite(volume: Volume) -> Volume:
    """What was masked for not being finite becomes 0, like all that lies outside a scan."""
    if volume.values.dtype.kind != "f" or np.isfinite(volume.values).all():
        return volume
    return replace(volume, values=np.nan_to_num(volume.values, posinf=0, neginf=0))


def _deformation(
    scans: tuple[Scan, Scan], model: Model | None, settings: Preprocessing, options: Options, progress: bool
) -> tuple[Deformation, Findings]:
    """From the fixed world to the moving one, by way of the half-way space."""
    seen = pyramids = Pyramid(scans[0]), Pyramid(scans[1])
    if model is not None and settings.spacing:  # training keeps its scans at that spacing, and aligns them there
        seen = Pyramid(scans[0].at_spacing(settings.spacing)), Pyramid(scans[1].at_spacing(settings.spacing))
    start = prealign(seen, settings.prealign, options.similarity, options.initial_pose)
    if options.linear_only and settings.prealign in FITTED:
        start = finished(seen, start, settings.prealign, options.similarity, options.spacing)
    _check_finite(start.placements, "the alignment; try another --prealign")
    half_way, compared_by = UNMOVED, list[str]()
    if model is not None:
        half_way = _predict(model.network, [x.scan for x in seen], start.placements, settings.spacing, options)
        _check_finite(half_way, "the network; its weights may have diverged, or try --precision float32")
    if (model is None and not options.linear_only) or options.refine:
        half_way, compared_by = optimise(
            as_started(pyramids, start), start.placements, half_way, settings.spacing, options, progress
        )
        _check_finite(half_way, "the optimisation; try another --similarity")
    evidence = gather_evidence(as_started(seen, start), start, half_way)
    to_moving, to_fixed = (d.then(placement) for d, placement in zip(half_way, start.placements, strict=True))
    network_alone = model is not None and not options.refine
    reasons = doubts(evidence, scans[0].grid.ndim, settings.prealign, options.similarity, network_alone)
    return to_fixed.inverse().then(to_moving), Findings(reasons, asdict(evidence), compared_by)


def _check_finite(half_way: Placements, source: str) -> None:
    """The verdict would pass a result with NaN, since no comparison with it holds."""
    if not all(is_finite(step) for way in half_way for step in (*way.steps, *(way.inverse_steps or ()))):
        raise InputError(f"values that are not finite came out of {source}")


def _predict(
    network: Network, scans: list[Scan], placements: Placements, spacing: float | None, options: Options
) -> Placements:
    """The maps of the working space towards moving and fixed."""
    grid = working_grid(scans, placements, spacing)
    scans = scans if spacing else [scan.at_spacing(grid.spacing[0]) for scan in scans]
    pair = torch.cat([scan.on(grid, placement)[0] for scan, placement in zip(scans, placements, strict=True)], dim=1)
    conditions = {"stiffness": options.smoothness} if hasattr(network, "stiffness_range") else {}
    with autocast(options.precision, pair.device):
        prediction = _ready_on(pair.device, network).predict(pair, **conditions)
    if options.variant == "standard":
        return Deformation.from_fields(prediction.forward, prediction.inverse).in_world(grid), Deformation()
    to_moving, to_fixed = prediction.half_way_chains(0)
    return to_moving.in_world(grid), to_fixed.in_world(grid)


def _ready_on(device: torch.device, network: Network) -> Network:
    """The network, or a copy of it: ``to`` and ``eval`` work in place, and the network is the caller's."""
    weights = list(network.parameters())
    if not any(module.training for module in network.modules()) and all(x.device == device for x in weights):
        return network
    moved = {id(x): torch.nn.Parameter(x.detach().to(device), requires_grad=False) for x in weights}
    return deepcopy(network, moved).to(device).eval()
