"""The one way from two images to a result."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..geometry import Deformation, Grid
from ..geometry.steps import is_finite
from ..geometry.volume import Volume
from ..io.files import PathLike
from ..io.images import ImageSource, read_mask
from ..io.images.arrays import is_plain, open_array
from ..io.images.header import Header
from ..io.models import Model, Preprocessing, read_model
from ..runtime.devices import HOST, explaining_gpu_memory, usable_device
from ..runtime.progress import progress_bar
from .candidates import masked
from .distortion import evened, realigned
from .evidence import Support
from .half_way import HalfWay
from .halves import UNDEFORMED, Halves
from .initialise import KINDS, Start, choose, for_a_network, made_precise, replay
from .options import Options
from .pair import ImagePair
from .plan import adapted, network_spacing, network_stiffness, plan_initialisation, schedule
from .preparation import prepare_scan, with_background_masked
from .quality.error import ErrorMap
from .quality.record import Quality
from .quality.signals import Signals
from .quality.verdict import doubts, gather_evidence
from .recipe import FITTED, Level, Recipe
from .resampling import brightness
from .result import Findings, Registration, evaluated_on, findings_of, found, images_of, of_an_epi
from .scan import Scan
from .sources import Source, read_pair
from .stages.bspline import SplineFit
from .stages.network import predict


def register(
    fixed: ImageSource,
    moving: ImageSource,
    *,
    model: PathLike | Model | torch.nn.Module | None = None,
    fixed_mask: ImageSource | None = None,
    moving_mask: ImageSource | None = None,
    fixed_exclude: ImageSource | None = None,
    moving_exclude: ImageSource | None = None,
    guide: str | Sequence[str] = (),
    fixed_label: ImageSource | None = None,
    moving_label: ImageSource | None = None,
    fixed_points: PathLike | ArrayLike | None = None,
    moving_points: PathLike | ArrayLike | None = None,
    points_space: str | None = None,
    refine: bool = False,
    prealign: str | None = None,
    preset: str = "accurate",
    smoothness: float = 1.0,
    similarity: str = "auto",
    spacing: float | Sequence[float] | None = None,
    variant: str = "complete",
    precision: str = "auto",
    device: str | torch.device = "cpu",
    max_memory: float | None = None,
    linear_only: bool = False,
    initial: PathLike | ArrayLike | None = None,
    recipe: PathLike | None = None,
    axis: str | None = None,
    progress: bool = False,
) -> Registration:
    """Register two 2D or 3D images, which may lie on any grids. Swapping them gives the inverse.

    Args:
        fixed: a path, a ``MetaTensor``, or an image of nibabel, ITK or SimpleITK. A list of these gives the
            channels of one scan. Both scans may also be plain tensors or arrays, channel-first or without channels.
        moving: likewise.
        model: a model file, a shipped model's name, a loaded model, or a network. One that was not loaded from
            a model file gets the training workflow's default preprocessing. Without a model, the pair is optimised.
        fixed_mask: compare only the voxels inside this mask of the fixed image.
        moving_mask: likewise.
        fixed_exclude: a mask of what the fixed image has and the other lacks, such as a lesion. It is not compared.
        moving_exclude: likewise.
        guide: ``points``, ``labels`` or both, which then steer the registration.
        fixed_label: the fixed image's label map. Labels that the other map lacks are ignored.
        moving_label: likewise.
        fixed_points: landmarks in the fixed image: a point file, or RAS points ``(N, n)``.
        moving_points: the same landmarks in the moving image, with the same names or in the same order.
        points_space: the space of point files that do not state theirs.
        refine: optimise the pair after the model's prediction.
        prealign: ``none``, ``centre``, ``rigid`` or ``affine``. By default the model's. Without a model,
            the headers' pose, a rigid fit and an affine fit compete.
        preset: ``accurate`` or ``fast`` optimisation.
        smoothness: weight of the optimisation's penalty on roughness, relative to the default. A cLapIRN
            model takes it too.
        similarity: what is compared: local ``correlation``, ``mind`` (the MIND descriptor) or ``mi`` (mutual
            information). ``auto`` mixes the first two as the pair needs.
        spacing: millimetres per voxel of the working grid. By default the model's, or that of the images. For plain
            tensors and arrays it is their own voxel size instead, one number or one for each axis, and 1 by default.
        variant: ``complete`` composes a network's updates exactly; ``standard`` resamples them at each level.
        precision: of a network's convolutions: ``auto``, ``float32`` or ``bfloat16``.
        device: where the network, the optimisation and the export run. ``auto`` takes a GPU if there is one.
        max_memory: gigabytes above which a pair is refused. By default the machine's memory.
        linear_only: stop after the pre-alignment, which is then fitted more finely.
        initial: a transform to start from, in place of the search: a result folder, a file, or a homogeneous matrix
            from the fixed image's RAS points to the moving one's. A deformable one is kept as it is, and added to.
            ``prealign="none"`` keeps a linear one too.
        recipe: another result's ``recipe.json``, or its folder. Its choices are replayed, and none is made anew.
        axis: ``i``, ``j`` or ``k``. After a rigid alignment, deform only along this voxel axis of the moving image.
        progress: show a progress bar.

    Raises:
        InputError: if a file or option cannot be used.
    """
    if is_plain(fixed) and is_plain(moving):
        fixed = open_array(fixed, "the fixed image", spacing)
        moving = open_array(moving, "the moving image", spacing)
        spacing = None
    options = Options(
        refine=refine,
        prealign=prealign,
        preset=preset,
        smoothness=smoothness,
        similarity=similarity,
        spacing=spacing,  # type: ignore[arg-type]
        variant=variant,
        precision=precision,
        device=device,
        max_memory=max_memory,
        linear_only=linear_only,
        initial=initial,
        recipe=recipe,
        guide=guide,
        axis=axis,
    )
    given = {"labels": (fixed_label, moving_label), "points": (fixed_points, moving_points)}
    for kind, parts in given.items():
        if kind not in options.guide and any(part is not None for part in parts):
            raise InputError(f"guide: the {kind} have no effect without guide={kind!r}")
    fixed_source = Source(fixed, fixed_mask, fixed_exclude, fixed_label, fixed_points, points_space)
    moving_source = Source(moving, moving_mask, moving_exclude, moving_label, moving_points, points_space)
    return register_with(options, as_model(model), fixed_source, moving_source, progress)


def as_model(model: PathLike | Model | torch.nn.Module | None) -> Model | None:
    if isinstance(model, torch.nn.Module):
        return Model.of(model)
    return model if model is None or isinstance(model, Model) else read_model(model)


@torch.inference_mode(False)
@torch.no_grad()
def register_with(
    options: Options, model: Model | None, fixed_source: Source, moving_source: Source, progress: bool = False
) -> Registration:
    """:func:`register`, with its arguments in groups."""
    pair, (fixed, moving), masks = read_pair(fixed_source, moving_source, model, options)
    options = options.placed(fixed.grid, moving.grid)
    names = f"{fixed.name} and {moving.name}"
    try:
        with explaining_gpu_memory():
            deformation, findings = _register_pair(pair, fixed.grid, model, options, progress)
    except InputError as error:
        raise InputError(f"{names}: {error}") from error
    for reason in findings.doubts:
        warn(names, reason)
    registration = Registration(deformation, fixed.grid, moving.grid, (finite(fixed), finite(moving)))
    registration = of_an_epi(registration, brightness(moving) if options.axis else None)
    return evaluated_on(usable_device(options.device), found(registration, findings._replace(masks=masks)))


def prealignment(moving: Scan, fixed: Scan, kind: str) -> Halves:
    """The affine halves that a network gets, in training as in registration."""
    pair = ImagePair(fixed, moving).in_own_order()
    return pair.as_given(for_a_network(pair, plan_initialisation(kind, Options(), True), None).affines)


def measured_voxels(registration: Registration, mask: ImageSource | None = None) -> Volume:
    """Where the moving scan has data, as the registration saw it: inside its ``mask``, and not in a masked blank."""
    volume = images_of(registration)[1]
    region = None if mask is None else read_mask(mask, Header(volume.name, volume.grid, volume.values.view))
    scan = prepare_scan(volume, region, Preprocessing())
    recipe = findings_of(registration).recipe
    if recipe and "moving" in recipe.initialisation.masked:
        scan = with_background_masked(scan, margin=False)
    return Volume(np.ones(scan.grid.shape, bool) if scan.mask is None else scan.mask[0].any(dim=0).numpy(), scan.grid)


def finite(volume: Volume) -> Volume:
    """What was masked for not being finite becomes 0, like all that lies outside a scan."""
    if volume.values.dtype.kind != "f" or np.isfinite(volume.values).all():
        return volume
    return replace(volume, values=np.nan_to_num(volume.values, posinf=0, neginf=0))


def _register_pair(
    pair: ImagePair, fixed: Grid, model: Model | None, options: Options, progress: bool
) -> tuple[Deformation, Findings]:
    """From the caller's fixed world to the moving one, by way of the half-way space.

    The start and the verdict are many small steps with a decision after each, so they stay on the CPU.
    """
    device = usable_device(options.device)
    given = options.given_recipe
    spacing = given.spacing if given else options.spacing or (model.preprocessing.spacing if model else None)
    # A model that has learnt on real scans needs the spacing and the kind of start that those had.
    specialised = None if model is None or model.is_general else model
    seen = pair.map(lambda scan: scan.at_spacing(spacing)) if specialised and spacing else pair

    start = _start(seen, specialised, options)
    if start.how.is_precise:
        start = made_precise(seen, start, spacing)
    if options.axis:
        start = realigned(seen, start)
    _check_finite(start.affines, "the alignment; try another --prealign")

    deformable = _initial_halves(pair, start.affines, options)
    stiffness = None
    if model is not None:
        stiffness = network_stiffness(model, options, start.support)
        deformable = _predicted(model, seen, start, spacing, stiffness, options).to(HOST)
        _check_finite(deformable, "the network; its weights may have diverged, or try --precision float32")

    levels: Sequence[Level] = ()
    if given.levels if given else options.refine or not (model or options.linear_only):
        fitted = masked(pair, start.how)
        fitted = evened(fitted) if options.axis else fitted
        fit, proposal = _begin(fitted.to(device), start.affines, deformable, model, options)
        _optimise(fit, spacing, options, start.support, progress, proposal)
        deformable = fit.halves.to(HOST)
        levels = fit.levels
        _check_finite(deformable, "the optimisation; try another --similarity")

    recipe = Recipe(start.how, levels, model.digest()[:16] if model else None, spacing, stiffness, options.axis)
    compared = masked(seen, start.how)
    signals = Signals.of(compared, start.affines, deformable)
    evidence = gather_evidence(compared, start, deformable, signals)
    is_searched = start.how.kind == "affine" or not (specialised or options.prealign or given or options.axis)
    reasons = doubts(evidence, pair.ndim, recipe, options.similarity, is_searched)
    halves = deformable.then(start.affines)
    errors = ErrorMap(compared, halves, signals, stored=fixed)
    quality = Quality(reasons, errors.regions(), errors.error, errors.typical, errors.coverage)
    is_halved = options.initial_deformation is None and bool(deformable.fixed.steps) == bool(deformable.moving.steps)
    half_way = HalfWay.of(pair, start.affines, deformable) if is_halved else None
    return pair.as_given(halves).joined(), Findings(quality, asdict(evidence), recipe, half_way)


def _start(pair: ImagePair, model: Model | None, options: Options) -> Start:
    if options.given_recipe:
        how = options.given_recipe.initialisation
        return replay(pair, replace(how, kind="none") if options.initial_deformation else how, options.initial_pose)
    asked = "none" if options.initial_deformation else options.prealign or (options.axis and "rigid")
    kind = asked or (model.preprocessing.prealign if model else "affine")
    how = plan_initialisation(kind, options, for_a_network=model is not None)
    if model is not None:
        return for_a_network(pair, how, options.initial_pose)
    if options.linear_only and kind not in FITTED:
        return replay(pair, how, options.initial_pose)
    return choose(pair, how, options.initial_pose, (kind,) if asked or options.linear_only else KINDS)


def _predicted(
    model: Model, pair: ImagePair, start: Start, spacing: float | None, stiffness: float | None, options: Options
) -> Halves:
    device = usable_device(options.device)
    if not model.is_general:
        return predict(model.network, pair.to(device), start.affines, spacing, stiffness, options)
    pair = masked(pair, start.how)
    step = spacing or network_spacing(pair, start.affines)
    pair = pair.to(device).map(lambda scan: scan.at_spacing(step))
    return predict(model.network, pair, start.affines, step, stiffness, options)


def _initial_halves(pair: ImagePair, affines: Halves, options: Options) -> Halves:
    """What an initial transform does beyond the ``affines``."""
    if options.initial_deformation is None:
        return UNDEFORMED
    whole = options.initial_deformation.inverse() if pair.is_swapped else options.initial_deformation
    return Halves(moving=affines.fixed.then(whole).then(affines.moving.inverse()))


def _begin(
    pair: ImagePair, affines: Halves, deformable: Halves, model: Model | None, options: Options
) -> tuple[SplineFit, Halves | None]:
    """The fit that goes on from ``deformable``, or a new one and ``deformable`` as a proposal to it."""
    deformable = deformable.to(pair.device)
    if model is None or options.guide:  # guides may have to move a network's result far, which only coarse levels can
        return SplineFit(pair, affines, UNDEFORMED, settled=deformable), None
    if model.is_general:  # it has never seen such anatomy, so it has to prove better than the optimiser
        return SplineFit(pair, affines, UNDEFORMED), deformable
    return SplineFit(pair, affines, deformable), None


def _optimise(
    fit: SplineFit,
    spacing: float | None,
    options: Options,
    support: Support | None,
    progress: bool,
    proposal: Halves | None = None,
) -> None:
    """A ``proposal`` competes on the last level but one, whose cells are about as large as a network's."""
    given = options.given_recipe
    levels = list(given.levels) if given else schedule(fit, spacing, options, support)
    work = [level.updates * level.iterations * fit.grid_of(level).voxels for level in levels]
    contested = max(len(levels) - 2, 0)
    with progress_bar("Optimising", sum(work), progress) as bar:
        for number, level in enumerate(levels if given else adapted(levels, fit, spacing, options)):
            tick = partial(bar.update, work[number] / level.updates / level.iterations)
            fit.add(level, tick, proposal if number == contested else None)


def _check_finite(halves: Halves, source: str) -> None:
    """The verdict would pass a result with NaN, since no comparison with it holds."""
    if not all(is_finite(step) for half in halves for step in (*half.steps, *(half.inverse_steps or ()))):
        raise InputError(f"values that are not finite came out of {source}")
