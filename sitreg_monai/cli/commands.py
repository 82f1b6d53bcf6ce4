"""One function for each command. Each imports what it needs, when it is called."""

import logging
from argparse import Namespace
from dataclasses import fields
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from .process import show

if TYPE_CHECKING:
    from ..batch.tasks import Method, Task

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

    from ..batch.inference import Inference
    from ..batch.tasks import headline
    from ..io.inputs import Inputs
    from ..io.lists.cases import Pair, Subject, default_id

    task = Inference(
        method=_method(arguments),
        output_dir=arguments.output_dir,
        export=arguments.export,
        points_space=arguments.points_space,
        overwrite=arguments.overwrite,
        progress=not arguments.quiet,
    )
    if arguments.pairs:
        _run_on_list(task, arguments)
    else:
        task.inputs = Inputs(_named_inputs(arguments))
        pair = Pair(default_id(arguments.fixed, arguments.moving), Subject(**fixed), Subject(**moving))
        _logger.info(headline(task.into(arguments.output_dir, pair)))
        _logger.info(f"Open {arguments.output_dir / 'report.html'} to see the result.")


def apply(arguments: Namespace) -> None:
    from ..apply import apply_transforms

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
    from ..apply.convert import convert_transforms

    names = ("to", "tool", "fixed", "moving", "inverse", "overwrite", "max_memory")
    convert_transforms(arguments.transform, arguments.output, **{x: getattr(arguments, x) for x in names})


def motion(arguments: Namespace) -> None:
    from ..motion import correct_motion

    reference = arguments.reference
    record = correct_motion(
        arguments.input,
        arguments.output_dir,
        reference=int(reference) if reference and reference.removeprefix("-").isdecimal() else reference,
        progress=not arguments.quiet,
        **{name: getattr(arguments, name) for name in ("mask", "deformable", "interpolation", "model", "jobs")},
        overwrite=arguments.overwrite,
        **_options(arguments),
    )
    _logger.info(
        f"Mean framewise displacement {record['mean_framewise_displacement_mm']:.2g} mm; "
        f"{len(record['outliers'])} of {record['volumes']} volumes stand out."
    )
    _logger.info(f"Open {arguments.output_dir / 'report.html'} to see the result.")


def measure(arguments: Namespace) -> None:
    from ..measure import measure_volumes

    names = ("labels", "pairs", "inverse", "without_affine", "jobs", "overwrite", "max_memory")
    measure_volumes(arguments.transform, arguments.output_dir, **{x: getattr(arguments, x) for x in names})


def template(arguments: Namespace) -> None:
    from ..atlas.template import Template
    from ..runtime.ranks import join_if_launched

    join_if_launched(arguments.device)
    flags = {name: getattr(arguments, name) for name in ("rounds", "jobs", "overwrite")}
    Template(arguments.subjects, arguments.output_dir, _method(arguments), **flags).build()


def segment(arguments: Namespace) -> None:
    given = [name for name in ("image", "output", "subjects", "output_dir") if getattr(arguments, name)]
    if given not in (["image", "output"], ["subjects", "output_dir"]):
        raise InputError("give --image and --output, or --subjects and --output-dir")

    from ..atlas.segmentation import Segmenter
    from ..io.lists.cases import Subject
    from ..runtime.ranks import join_if_launched

    join_if_launched(arguments.device)
    segmenter = Segmenter(arguments.atlases, _method(arguments), arguments.jobs, arguments.overwrite)
    if arguments.image:
        segmenter.write(Subject(arguments.image), arguments.output)
    else:
        segmenter.write_all(arguments.subjects, arguments.output_dir)


def evaluate(arguments: Namespace) -> None:
    from ..batch.evaluation import Evaluation

    if not arguments.results and not arguments.output_dir:
        raise InputError("give --results to score, or --output-dir to register and score")
    if arguments.results and (arguments.model or arguments.cycle or _options(arguments)):
        raise InputError("--results: scores what is registered already, so it cannot go with --cycle or method flags")
    if arguments.results and not arguments.results.is_dir():
        raise InputError(f"{arguments.results}: no such folder")
    task = Evaluation(
        output_dir=arguments.output_dir or arguments.results,
        method=None if arguments.results else _method(arguments),
        results=arguments.results,
        cycle=arguments.cycle,
        points_space=arguments.points_space,
        overwrite=arguments.overwrite,
    )
    _run_on_list(task, arguments)


def compare(arguments: Namespace) -> None:
    from ..batch import comparison

    paths = arguments.evaluations
    names = [(path.parent if path.name == "metrics.csv" else path).resolve().name for path in paths]
    names = arguments.names or (names if len(set(names)) == len(names) else [str(path) for path in paths])
    if len(names) != len(paths) or len(set(names)) != len(paths):
        raise InputError(f"--names: expected {len(paths)} different names, got {', '.join(names)}")
    show(comparison.compare(dict(zip(names, paths, strict=True)), arguments.output_dir, arguments.overwrite))


def package(arguments: Namespace) -> None:
    from ..zoo import packaging

    show(packaging.package(arguments.model, arguments.output_dir, arguments.name, arguments.overwrite))


def _run_on_list(task: "Task", arguments: Namespace) -> None:
    from ..batch.tasks import run_task
    from ..io.lists import read_pairs
    from ..runtime.ranks import join_if_launched

    join_if_launched(arguments.device)
    run_task(task, read_pairs(arguments.pairs), arguments.jobs, _named_inputs(arguments))


def _named_inputs(arguments: Namespace) -> list[object]:
    """The files that flags name, besides scans."""
    from ..io.transforms import transform_files

    recipes = [arguments.recipe, arguments.recipe / "recipe.json"] if arguments.recipe else []
    return [
        arguments.pairs,
        arguments.model,
        *recipes,
        *(transform_files(arguments.initial) if arguments.initial else ()),
    ]


def _options(arguments: Namespace) -> dict[str, Any]:
    from ..registration import Options

    given = {field.name: getattr(arguments, field.name, None) for field in fields(Options)}
    return {name: value for name, value in given.items() if value is not None}


def _method(arguments: Namespace) -> "Method":
    from ..batch.tasks import Method
    from ..registration import Options, as_model

    if arguments.device is None and _has_nvidia_gpu():
        _logger.info("This machine has a GPU. Pass --device auto to use it.")
    return Method(Options(**_options(arguments)), as_model(arguments.model))


def _has_nvidia_gpu() -> bool:
    """Counting the devices does not start CUDA, after which processes could no longer be forked."""
    import torch

    return torch.cuda.device_count() > 0
