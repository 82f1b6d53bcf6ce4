"""The one way from two images to a result."""

from dataclasses import replace

import numpy as np
import torch

from ..errors import InputError
from ..geometry import Deformation, Grid
from ..geometry.volume import Volume
from ..io.files import PathLike
from ..io.images import ImageSource, open_image, read_image, read_mask
from ..io.models import Model, Network, Preprocessing, load_model
from .checks import check_pair, warn_if_unlike_training
from .optimise import optimise, schedule
from .options import Options, autocast, usable_device
from .prealign import Placements, prealign
from .result import Registration
from .scan import Scan, prepare_scan
from .similarity import SIMILARITIES
from .working_grid import working_grid


def register(
    fixed: ImageSource,
    moving: ImageSource,
    *,
    model: PathLike | Model | Network | None = None,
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
        fixed: a path, a ``MetaTensor``, or an image of nibabel, ITK or SimpleITK.
        moving: likewise.
        model: a model file, a shipped model's name, a loaded model, or a bare network, which gets the training
            workflow's default preprocessing. Without one, the pair is optimised.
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


def as_model(model: PathLike | Model | Network | None) -> Model | None:
    if isinstance(model, Network):
        return Model(model, Preprocessing())
    return model if model is None or isinstance(model, Model) else load_model(model)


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
    headers = open_image(images[0], "the moving image"), open_image(images[1], "the fixed image")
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
    placements = prealign(*scans, settings.prealign, similarity)
    grid = working_grid(scans, placements, settings.spacing)
    half_way = (Deformation(), Deformation()) if model is None else _predict(model, scans, placements, grid, options)
    if model is None or options.refine:
        stages = schedule(grid.shape, options.preset, refining=model is not None)
        half_way = optimise(scans, placements, half_way, grid, stages, similarity, options.smoothness, progress)
    to_moving, to_fixed = (d.in_world(grid).then(p) for d, p in zip(half_way, placements, strict=True))
    return to_fixed.inverse().then(to_moving)


def _predict(
    model: Model, scans: tuple[Scan, Scan], placements: Placements, grid: Grid, options: Options
) -> tuple[Deformation, Deformation]:
    images = [scan.at_spacing(grid.spacing[0]).on(grid, p)[0] for scan, p in zip(scans, placements, strict=True)]
    pair = torch.cat(images, dim=1)
    with autocast(options.precision, pair.device):
        prediction = model.network.to(pair.device).predict(pair)
    if options.variant == "standard":
        return Deformation.from_fields(prediction.forward, prediction.inverse), Deformation()
    return prediction.half_way_chains(0)
