"""Each option of a registration, once. The flags, ``register``'s keywords and the workflows' ids all come from here.

Nothing heavy is imported, so that ``sitreg --help`` comes at once.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeVar

from .. import __version__
from ..errors import InputError, check_above_zero, check_choice, check_count

if TYPE_CHECKING:
    import torch

    from ..io.models import Model
    from ..io.transforms.initial import Initial
    from .recipe import Recipe

AXES = ("i", "j", "k")
_Function = TypeVar("_Function", bound=Callable)


@dataclass(frozen=True)
class Option:
    """How a setting is given, and where it counts.

    Attributes:
        help: what it does.
        otherwise: what happens without it, where the default does not say.
        choices: all values that it takes.
        kind: without choices, ``bool`` for a switch, ``float`` or ``int`` for a positive number, ``Path`` or ``str``.
        metavar: what ``--help`` calls its value.
        is_in_a_recipe: a recipe takes its place, so it is refused beside one.
        needs_levels: it acts on the B-spline levels, so it is refused where none are fitted.
        is_for_one_pair: it has no meaning for a template, a series or atlases.
        changes_results: a result is out of date if it was made with another value.
    """

    help: str
    otherwise: str | None = None
    choices: Sequence[str] = ()
    kind: type = str
    metavar: str | None = None
    is_in_a_recipe: bool = True
    needs_levels: bool = False
    is_for_one_pair: bool = False
    changes_results: bool = True

    def check(self, name: str, value: Any) -> None:
        if self.choices:
            check_choice(name, value, self.choices)
        elif self.kind is bool:
            check_choice(name, value, (False, True))
        elif self.kind is float:
            check_above_zero(**{name: value})
        elif self.kind is int:
            check_count(name, value)


def _option(default: Any, help_: str, **how: Any) -> Any:
    return field(default=default, metadata={"option": Option(help_, **how)})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a registration, checked against each other. ``open_settings`` makes them from a user's values."""

    model: "Model | None" = _option(
        None,
        "a trained network: general, hippocampus, or a model file",
        otherwise="optimise each pair, without a network",
        metavar="NAME_OR_PATH",
        is_in_a_recipe=False,
    )
    refine: bool = _option(
        False,
        "optimise each pair after the network; where the network proves weak, the optimiser's own result is kept",
        otherwise="the network alone",
        kind=bool,
    )
    prealign: str | None = _option(
        None,
        "the linear alignment: keep the headers', match the centres, or fit a rigid or an affine transform",
        otherwise="none, rigid and affine are tried, and the best is kept; a model brings its own",
        choices=("none", "centre", "rigid", "affine"),
    )
    preset: str = _option(
        "accurate", "fast uses coarser voxels and fewer iterations", choices=("fast", "accurate"), needs_levels=True
    )
    smoothness: float = _option(
        1.0,
        "a factor on the regularisation; 3 is smoother, and 0.5 looser",
        kind=float,
        metavar="WEIGHT",
        needs_levels=True,
    )
    similarity: str = _option(
        "auto",
        "what is compared: local correlation, mutual information, or the MIND descriptor",
        otherwise="auto, a mix that suits any two contrasts",
        choices=("auto", "correlation", "mi", "mind"),
    )
    spacing: float | None = _option(
        None,
        "the voxel size at which the scans are compared; larger is faster",
        otherwise="the scans' own, or the model's",
        kind=float,
        metavar="MM",
    )
    recipe: "Recipe | None" = _option(
        None,
        "run the stages in another result's recipe.json, as for a cohort",
        otherwise="choose them for each pair",
        kind=Path,
        metavar="FILE",
        is_in_a_recipe=False,
    )
    variant: str = _option(
        "complete",
        "complete composes a network's updates exactly; standard resamples them at each level",
        choices=("complete", "standard"),
        is_in_a_recipe=False,
    )
    precision: str = _option(
        "auto",
        "the number format of a network's convolutions",
        otherwise="auto, which is bfloat16 where the processor has it",
        choices=("auto", "float32", "bfloat16"),
        is_in_a_recipe=False,
    )
    device: "str | torch.device" = _option(
        "cpu",
        "a PyTorch device such as cuda, or auto for a GPU if there is one",
        is_in_a_recipe=False,
        changes_results=False,
    )
    max_memory: float | None = _option(
        None,
        "refuse work that needs more gigabytes",
        otherwise="all that the run may use",
        kind=float,
        metavar="GB",
        is_in_a_recipe=False,
        changes_results=False,
    )
    linear_only: bool = _option(
        False,
        "stop after the rigid or affine alignment, which is then fitted more finely",
        otherwise="deform too",
        kind=bool,
        is_for_one_pair=True,
    )
    initial: "Initial | None" = _option(
        None,
        "start from this result folder or transform file",
        otherwise="search for the alignment",
        kind=Path,
        metavar="TRANSFORM",
        is_in_a_recipe=False,
        is_for_one_pair=True,
    )
    guide: tuple[str, ...] = _option(
        (),
        "let the landmarks, the labels or both steer the registration",
        otherwise="they are only scored",
        choices=("points", "labels"),
        is_in_a_recipe=False,
        is_for_one_pair=True,
    )
    axis: str | None = _option(
        None,
        "deform only along this voxel axis of the moving image, such as an EPI's phase-encoding axis",
        otherwise="along all axes",
        choices=AXES,
        is_in_a_recipe=False,
        is_for_one_pair=True,
    )

    def __post_init__(self) -> None:
        for name, value in self.changed().items():
            for each in value if isinstance(DEFAULTS[name], tuple) else [value]:
                OPTIONS[name].check(name, each)
        self._check_combinations()
        if self.recipe:
            self._check_recipe(self.recipe)
        if self.model:
            self._check_model(self.model)
        elif self.refine or self.variant != "complete" or self.precision == "bfloat16":
            raise InputError("refine, variant and precision: belong to a network, and there is none without --model")

    def changed(self) -> dict[str, Any]:
        """By name, the settings that differ from their defaults."""
        return {name: getattr(self, name) for name, default in DEFAULTS.items() if getattr(self, name) != default}

    @cached_property
    def description(self) -> dict[str, Any]:
        """All that decides a result besides its pair, as JSON. What came from a file is known by its digest."""
        description = {}
        for name in (name for name, option in OPTIONS.items() if option.changes_results):
            value = getattr(self, name)
            if hasattr(value, "digest"):
                value = value.digest()
            description[name] = list(value) if isinstance(value, tuple) else value
        return description | {"version": __version__}

    @property
    def files(self) -> list[Path]:
        """The files that these settings were read from, which no output may replace."""
        return [file for given in (self.model, self.recipe, self.initial) if given for file in given.files]

    def refuse_those_of_one_pair(self, whole: str) -> None:
        """For a ``whole``, such as a template, that registers many pairs."""
        if given := [name for name in self.changed() if OPTIONS[name].is_for_one_pair]:
            raise InputError(f"{', '.join(given)}: can be given for one pair, but not for {whole}")

    def _needing_levels(self) -> list[str]:
        return [name for name in self.changed() if OPTIONS[name].needs_levels]

    def _check_combinations(self) -> None:
        is_deformed = self.initial is not None and not self.initial.is_linear
        if self.linear_only and (idle := self._needing_levels()):
            raise InputError(f"linear_only: deforms nothing, so it cannot go with {', '.join(idle)}")
        if self.guide and self.linear_only and self.prealign in ("none", "centre"):
            raise InputError(f"guide: has nothing to steer with linear_only and prealign {self.prealign}")
        if self.initial and self.prealign == "centre":
            raise InputError("initial: gives the start, so prealign cannot be centre; none keeps it as it is")
        if self.axis and (self.linear_only or self.prealign == "affine" or is_deformed):
            raise InputError(
                "axis: deforms along one axis after a rigid alignment, so it cannot go with linear_only, prealign "
                "affine or an initial deformation"
            )
        if is_deformed and (self.linear_only or self.prealign not in (None, "none")):
            raise InputError(
                f"{self.initial}: is not a linear transform, so it cannot go with linear_only or a prealign that fits "
                "one; a result folder has its linear part in affine.mat"
            )

    def _check_recipe(self, recipe: "Recipe") -> None:
        def refuse(made: str) -> InputError:
            return InputError(f"{next(iter(recipe.files), 'recipe')}: was made {made}, so it must be replayed that way")

        if planned := [name for name in self.changed() if OPTIONS[name].is_in_a_recipe]:
            raise InputError(f"recipe: holds every choice, so it cannot go with {', '.join(planned)}")
        if recipe.guides != self.guide:
            flags = " ".join(f"--guide {guide}" for guide in recipe.guides)
            raise refuse(f"with {flags}" if flags else "unguided")
        if recipe.axis != self.axis:
            raise refuse(f"with --axis {recipe.axis}" if recipe.axis else "without --axis")
        digest = self.model.digest() if self.model else None
        if recipe.model != digest:
            raise refuse(f"with the model of digest {recipe.model}" if recipe.model else "without a model")

    def _check_model(self, model: "Model") -> None:
        if self.linear_only:
            raise InputError("linear_only: deforms nothing, so it cannot go with a model")
        if self.axis:
            raise InputError("axis: restricts the optimisation, and a model deforms along all axes; drop --model")
        if self.initial and not self.initial.is_linear:
            raise InputError(
                f"{self.initial}: is not a linear transform, and a model starts only from one; drop --model"
            )
        learnt = model.stiffness_range
        if learnt and not learnt[0] <= self.smoothness <= learnt[1]:
            raise InputError(
                f"smoothness: this model has learnt values from {learnt[0]:g} to {learnt[1]:g}, got {self.smoothness}"
            )
        if not self.refine:
            self._check_network_alone(model)
        elif self.variant == "standard":
            raise InputError("variant: refinement builds on the complete variant, so it cannot be standard")

    def _check_network_alone(self, model: "Model") -> None:
        if self.guide and not self.recipe:
            raise InputError("guide: steers the optimisation, which with a model runs only on --refine")
        learnt = ["smoothness"] if model.stiffness_range else []
        if idle := [name for name in self._needing_levels() if name not in learnt]:
            raise InputError(f"{', '.join(idle)}: steers the optimisation, which with a model runs only on --refine")
        is_fitted = (self.prealign or model.preprocessing.prealign) in ("rigid", "affine")
        if self.similarity != "auto" and not is_fitted:
            raise InputError("similarity: belongs to the pre-alignment and the optimisation, and neither runs here")


OPTIONS: Mapping[str, Option] = MappingProxyType({x.name: x.metadata["option"] for x in fields(Settings)})
DEFAULTS: Mapping[str, Any] = MappingProxyType({x.name: x.default for x in fields(Settings)})


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def explained(name: str) -> str:
    """The help of an option, with its default."""
    option = OPTIONS[name]
    return f"{option.help} (default: {option.otherwise or DEFAULTS[name]})"


def taking_settings(function: _Function) -> _Function:
    """Spell out a function's ``**options`` in its signature and in its docstring, where ``help()`` finds them."""
    signature = inspect.signature(function)
    own = [parameter for parameter in signature.parameters.values() if parameter.kind is not parameter.VAR_KEYWORD]
    added = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name]) for name in OPTIONS]
    function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    lines = "".join(f"    {name}: {explained(name)}\n" for name in OPTIONS)
    function.__doc__ = f"{inspect.getdoc(function)}\n\nOptions:\n{lines}"
    return function
