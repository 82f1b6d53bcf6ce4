"""A list of stages, as JSON. A result keeps its recipe, and ``--recipe`` replays it."""

import json
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from ..errors import InputError, check_choice, check_positive
from ..io.files import PathLike, reading, settings_digest
from . import stages as stages_package
from .objective.guides import GUIDE_OF
from .objective.terms import Term
from .poses.candidates import FITTED
from .stages.given import Given
from .stages.linear import Linear
from .stages.stage import Stage

RECIPE_FILE = "recipe.json"
_FORMAT = "sitreg-recipe"
_VERSION = 2
_Kind = TypeVar("_Kind", bound=Stage)


@dataclass(frozen=True)
class Recipe:
    """The ``stages`` of a registration, of which the first is linear, and how the scans were prepared for them.

    Attributes:
        model: the digest of the model that was given.
        spacing: that of ``--spacing``, which chooses among the levels of a pyramid.
        axis: that of ``--axis``.
        files: the file that it was read from, if any.
    """

    stages: Sequence[Stage]
    model: str | None = None
    spacing: float | None = None
    axis: str | None = None
    files: Sequence[Path] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        if len(self.each(Linear)) != 1 or not isinstance(self.stages[0], Linear):
            raise InputError("stages: expected one linear stage, as the first")
        check_positive("spacing", self.spacing)

    def __iter__(self) -> Iterator[Stage]:
        return iter(self.stages)

    def each(self, kind: type[_Kind]) -> list[_Kind]:
        return [stage for stage in self.stages if isinstance(stage, kind)]

    @property
    def linear(self) -> Linear:
        return self.each(Linear)[0]

    @property
    def guides(self) -> tuple[str, ...]:
        """The guides that its terms need, as ``--guide`` names them."""
        names = {term.name for stage in self.stages for term in getattr(stage, "terms", ())}
        return tuple(sorted({GUIDE_OF[name] for name in names & GUIDE_OF.keys()}))

    def as_json(self) -> dict[str, Any]:
        preparation = {"model": self.model, "spacing": self.spacing, "axis": self.axis}
        return {"format": _FORMAT, "version": _VERSION, **preparation, "stages": _as_json(self.stages)}

    def digest(self) -> str:
        return settings_digest(self.as_json())


def read_recipe(path: PathLike) -> Recipe:
    """Read a recipe's file, or that of a result folder."""
    file = Path(path, RECIPE_FILE) if Path(path).is_dir() else Path(path)
    with reading(file, "a recipe"):
        try:
            return replace(parse_recipe(json.loads(file.read_bytes())), files=[file])
        except InputError as error:
            raise InputError(f"{file}: {error}") from error


def parse_recipe(stored: Mapping[str, Any]) -> Recipe:
    """The way back from :meth:`Recipe.as_json`, of this version or an earlier one."""
    content = dict(stored)
    kind = content.pop("format", None)
    version = content.pop("version", 0)
    if kind != _FORMAT or version > _VERSION:
        raise ValueError(f"expected the {RECIPE_FILE} of a result, up to version {_VERSION}")
    if version < 2:
        content = _from_version_1(**content)
    return _from_json(Recipe, content)


def _as_json(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if not is_dataclass(value):
        return value
    entry = {x.name: _as_json(getattr(value, x.name)) for x in fields(value)}
    return {"name": value.name, **entry} if isinstance(value, Stage | Term) else entry


def _from_json(kind: Any, entry: Any) -> Any:
    """Build what the annotation ``kind`` describes."""
    if get_origin(kind) in (Sequence, tuple):
        return tuple(_from_json(get_args(kind)[0], item) for item in entry)
    if type(None) in get_args(kind):
        return None if entry is None else _from_json(get_args(kind)[0], entry)
    if kind in (Stage, Term):
        kinds = _stage_kinds() if kind is Stage else {term.name: term for term in Term.__subclasses__()}
        entry = dict(entry)
        check_choice("name", entry["name"], list(kinds))
        kind = kinds[entry.pop("name")]
    if not is_dataclass(kind):
        return entry
    annotations = get_type_hints(kind)
    return kind(**{name: _from_json(annotations.get(name), value) for name, value in entry.items()})  # type: ignore[operator]


def _stage_kinds() -> dict[str, Any]:
    """By name, the stages that a recipe may hold. Each file among the stages adds its own."""
    for module in pkgutil.iter_modules(stages_package.__path__):
        import_module(f"{stages_package.__name__}.{module.name}")
    return {name: kind for name, kind in Stage.kinds.items() if kind is not Given}


def _from_version_1(
    initialisation: dict[str, Any],
    levels: list[dict[str, Any]],
    model: str | None = None,
    spacing: float | None = None,
    stiffness: float | None = None,
    axis: str | None = None,
) -> dict[str, Any]:
    """Version 1 held a start and levels, and the other stages followed from its flags."""
    linear = dict(initialisation)
    kind = linear["kind"]
    is_precise = linear.pop("is_precise", False)
    equalisation = linear.get("equalisation", 0.0)
    if not equalisation:
        linear |= {"is_for_a_network": True, "spacing": spacing if model else None}
    stages = [{"name": "linear", **linear}]
    if is_precise and kind in FITTED:
        stages.append(
            {
                "name": "precise",
                "kind": kind,
                "terms": linear["terms"],
                "equalisation": equalisation,
                "spacing": spacing,
            }
        )
    if axis and kind == "rigid":
        stages.append({"name": "one_axis", "terms": [term for term in linear["terms"] if term["name"] not in GUIDE_OF]})
    if model:
        is_guided = any(term["name"] in GUIDE_OF for level in levels for term in level["terms"])
        # A general network only competed with the levels, which went on from the start and nearly always won.
        if is_guided or not (levels and equalisation):
            stages.append({"name": "network", "spacing": spacing, "stiffness": stiffness, "is_kept": is_guided})
    stages += [{"name": "bspline", **level} for level in levels]
    return {"stages": stages, "model": model, "spacing": spacing, "axis": axis}
