"""One function for each command. Each imports what it needs, when it is called."""

import logging
from argparse import Namespace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..registration.settings import OPTIONS, Settings
from .process import show

if TYPE_CHECKING:
    from ..runs.runner import Runner

_logger = logging.getLogger(__name__)
_PARTS = MappingProxyType({"image": "", "label": "_label", "mask": "_mask", "points": "_points", "exclude": "_exclude"})


def register(arguments: Namespace) -> None:
    fixed, moving = (
        {part: getattr(arguments, side + end) for part, end in _PARTS.items()} for side in ("fixed", "moving")
    )
    if arguments.pairs and any([*fixed.values(), *moving.values()]):
        raise InputError("--pairs: takes every file from its list, so it cannot go with --fixed… or --moving… flags")
    if not arguments.pairs and not (arguments.fixed and arguments.moving):
        raise InputError("give --fixed and --moving, or --pairs")
    if not arguments.pairs and arguments.jobs not in (None, 1):
        raise InputError("--jobs: shares a list among processes, so it needs --pairs; one pair uses all cores as it is")

    from ..io.lists import read_pairs
    from ..io.lists.rows import default_id
    from ..io.subjects import Pair, Subject
    from ..tools.pairs import headline
    from ..tools.register import RegisterList, RegisterPair

    runner = _runner(arguments, is_shared=bool(arguments.pairs))
    settings = _settings(arguments)
    how = {"export": arguments.export, "progress": not arguments.quiet}
    if arguments.pairs:
        where = {"output_dir": arguments.output_dir, "points_space": arguments.points_space}
        runner.run(RegisterList(pairs=read_pairs(arguments.pairs), settings=settings, **where, **how))
        return
    pair = Pair(default_id(arguments.fixed, arguments.moving), Subject(**fixed), Subject(**moving))
    job = RegisterPair(pair.with_points_space(arguments.points_space), settings, arguments.output_dir, **how)
    _logger.info(headline(runner.run(job)))
    _logger.info(f"Open {arguments.output_dir / 'report.html'} to see the result.")


def apply(arguments: Namespace) -> None:
    from ..tools.apply import apply_transforms

    names = ("inverse", "labels", "interpolation", "fill", "reference", "points_space", "directions", "max_memory")
    apply_transforms(
        arguments.transform,
        arguments.input,
        arguments.output,
        modulate=arguments.modulate and arguments.modulate == "yes",
        overwrite=arguments.overwrite,
        **{name: getattr(arguments, name) for name in names},
    )


def convert(arguments: Namespace) -> None:
    from ..tools.convert import convert_transforms

    names = ("to", "tool", "fixed", "moving", "inverse", "overwrite", "max_memory")
    convert_transforms(arguments.transform, arguments.output, **{x: getattr(arguments, x) for x in names})


def motion(arguments: Namespace) -> None:
    from ..tools.motion import correct_motion

    reference = arguments.reference
    record = correct_motion(
        arguments.input,
        arguments.output_dir,
        reference=int(reference) if reference and reference.removeprefix("-").isdecimal() else reference,
        progress=not arguments.quiet,
        **{name: getattr(arguments, name) for name in ("mask", "deformable", "interpolation", "jobs")},
        overwrite=arguments.overwrite,
        **_options(arguments),
    )
    _logger.info(
        f"Mean framewise displacement {record['mean_framewise_displacement_mm']:.2g} mm; "
        f"{len(record['outliers'])} of {record['volumes']} volumes stand out."
    )
    _logger.info(f"Open {arguments.output_dir / 'report.html'} to see the result.")


def measure(arguments: Namespace) -> None:
    from ..tools.measure import measure_volumes

    names = ("labels", "pairs", "inverse", "without_affine", "jobs", "overwrite", "max_memory")
    measure_volumes(arguments.transform, arguments.output_dir, **{x: getattr(arguments, x) for x in names})


def template(arguments: Namespace) -> None:
    from ..tools.template.results import BuildTemplate

    runner = _runner(arguments)
    runner.run(BuildTemplate(arguments.subjects, arguments.output_dir, _settings(arguments), arguments.rounds))


def segment(arguments: Namespace) -> None:
    given = [name for name in ("image", "output", "subjects", "output_dir") if getattr(arguments, name)]
    if given not in (["image", "output"], ["subjects", "output_dir"]):
        raise InputError("give --image and --output, or --subjects and --output-dir")

    from ..io.subjects import Subject
    from ..tools.segment.atlases import Atlases
    from ..tools.segment.segmentation import SegmentList, SegmentScan

    runner = _runner(arguments)
    atlases = Atlases(arguments.atlases, _settings(arguments))
    if arguments.image:
        runner.run(SegmentScan(Subject(arguments.image), atlases, arguments.output))
    else:
        runner.run(SegmentList(arguments.subjects, atlases, arguments.output_dir))


def evaluate(arguments: Namespace) -> None:
    if not arguments.results and not arguments.output_dir:
        raise InputError("give --results to score, or --output-dir to register and score")
    if arguments.results and (arguments.cycle or _options(arguments)):
        raise InputError("--results: scores what is registered already, so it cannot go with --cycle or method flags")
    if arguments.results and not arguments.results.is_dir():
        raise InputError(f"{arguments.results}: no such folder")

    from ..io.lists import read_pairs
    from ..tools.evaluate import EvaluateList

    runner = _runner(arguments)
    job = EvaluateList(
        settings=Settings() if arguments.results else _settings(arguments),
        pairs=read_pairs(arguments.pairs),
        output_dir=arguments.output_dir or arguments.results,
        points_space=arguments.points_space,
        results=arguments.results,
        cycle=arguments.cycle,
    )
    runner.run(job)


def compare(arguments: Namespace) -> None:
    from ..tools import compare as comparison

    paths = arguments.evaluations
    names = [(path.parent if path.name == "metrics.csv" else path).resolve().name for path in paths]
    names = arguments.names or (names if len(set(names)) == len(names) else [str(path) for path in paths])
    if len(names) != len(paths) or len(set(names)) != len(paths):
        raise InputError(f"--names: expected {len(paths)} different names, got {', '.join(names)}")
    show(comparison.compare(dict(zip(names, paths, strict=True)), arguments.output_dir, arguments.overwrite))


def package(arguments: Namespace) -> None:
    from ..workflows import packaging

    show(packaging.package(arguments.model, arguments.output_dir, arguments.name, arguments.overwrite))


def _runner(arguments: Namespace, is_shared: bool = True) -> "Runner":
    """Under ``torchrun``, work that ``is_shared`` joins the other ranks."""
    from ..runs.inputs import Inputs
    from ..runs.ranks import join_if_launched
    from ..runs.runner import Runner

    if is_shared:
        join_if_launched(arguments.device)
    return Runner(arguments.jobs, arguments.overwrite, Inputs([getattr(arguments, "pairs", None)]))


def _options(arguments: Namespace) -> dict[str, Any]:
    """The settings that flags give."""
    given = {name: getattr(arguments, name, None) for name in OPTIONS}
    return {name: value for name, value in given.items() if value is not None}


def _settings(arguments: Namespace) -> Settings:
    from ..registration.opening import open_settings

    if arguments.device is None and _has_nvidia_gpu():
        _logger.info("This machine has a GPU. Pass --device auto to use it.")
    return open_settings(**_options(arguments))


def _has_nvidia_gpu() -> bool:
    """Counting the devices does not start CUDA, after which processes could no longer be forked."""
    import torch

    return torch.cuda.device_count() > 0
