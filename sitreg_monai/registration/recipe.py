"""Every choice of a registration, as data. A result keeps its recipe, and ``--recipe`` replays it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

from ..errors import InputError, check_choice, check_count, check_positive
from ..io.files import PathLike, reading
from ..io.models import PREALIGNMENTS
from .guidance.terms import GUIDE_OF, Centres, Labels, Landmarks
from .regularise import Diffusion
from .terms import SIMILARITIES, Term

RECIPE_FILE = "recipe.json"
FITTED = ("rigid", "affine")
AXES = ("i", "j", "k")
_FORMAT = "sitreg-recipe"
_VERSION = 1
_TERMS: Mapping[str, type[Term]] = MappingProxyType(
    {term.name: term for term in (*SIMILARITIES, Landmarks, Centres, Labels)}
)


@dataclass(frozen=True)
class Initialisation:
    """How the affine transform is found.

    Attributes:
        kind: as for ``--prealign``.
        searched: the kind of pose that the search looks for, ``rigid`` or ``affine``.
        terms: what its fit minimises.
        equalisation: the share of histogram equalisation in the scans that it fits.
        masked: the scans, ``fixed`` and ``moving``, whose blank background is missing data.
        is_precise: it is fitted closely enough to be a result.
    """

    kind: str
    searched: str
    terms: Sequence[Term]
    equalisation: float = 0.0
    masked: Sequence[str] = ()
    is_precise: bool = False

    @property
    def is_for_a_network(self) -> bool:
        """Networks have learnt on starts that were fitted to the scans as they are."""
        return not self.equalisation


@dataclass(frozen=True)
class Search:
    """A discrete search for large local motion, on voxels of ``spacing`` mm, with a ``weight`` on its variation."""

    spacing: float
    weight: float


@dataclass(frozen=True)
class Level:
    """B-spline updates, with a control point for every two voxels, that minimise ``terms`` and ``regulariser``.

    Attributes:
        spacing: millimetres per voxel.
        upsampling: the most voxels into which a thick slice is divided.
        iterations: Gauss–Newton steps for each of the ``updates``.
        trusted: the share of the deformation so far that the regulariser does not count.
        trusted_width: that share is first smoothed over so many control points.
        search: it gives the first update its start.
    """

    spacing: float
    upsampling: float
    updates: int
    iterations: int
    terms: Sequence[Term]
    regulariser: Diffusion
    trusted: float = 0.0
    trusted_width: float = 0.0
    search: Search | None = None

    def __str__(self) -> str:
        terms = " and ".join(f"{term.weight:.2g} × {term.name}" for term in self.terms)
        return f"{self.spacing:.3g} mm: {terms}, regularisation {self.regulariser.weight:.2g}"


@dataclass(frozen=True)
class Recipe:
    """``model`` is the digest of the network that follows the initialisation, and ``spacing`` that of ``--spacing``.

    ``stiffness`` is what that network was told to expect, if it takes any. ``axis`` is that of ``--axis``.
    """

    initialisation: Initialisation
    levels: Sequence[Level] = ()
    model: str | None = None
    spacing: float | None = None
    stiffness: float | None = None
    axis: str | None = None

    @property
    def guides(self) -> tuple[str, ...]:
        """As ``--guide`` names them."""
        terms = [*self.initialisation.terms, *(term for level in self.levels for term in level.terms)]
        return tuple(sorted({GUIDE_OF[term.name] for term in terms if term.name in GUIDE_OF}))

    def as_json(self) -> dict[str, Any]:
        def described(stage: Initialisation | Level) -> dict[str, Any]:
            return asdict(stage) | {"terms": [{"name": term.name, **asdict(term)} for term in stage.terms]}

        stages = {"initialisation": described(self.initialisation), "levels": list(map(described, self.levels))}
        network = {"model": self.model, "spacing": self.spacing, "stiffness": self.stiffness}
        return {"format": _FORMAT, "version": _VERSION, **network, **stages} | (
            {"axis": self.axis} if self.axis else {}
        )


def read_recipe(path: PathLike) -> Recipe:
    """From its file, or from a result folder."""
    path = Path(path, RECIPE_FILE) if Path(path).is_dir() else Path(path)
    with reading(path, "a recipe"):
        try:
            return parse_recipe(json.loads(path.read_bytes()))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error


def parse_recipe(stored: Mapping[str, Any]) -> Recipe:
    """The way back from :meth:`Recipe.as_json`."""
    content = dict(stored)
    kind = content.pop("format", None)
    version = content.pop("version", 0)
    if kind != _FORMAT or version > _VERSION:
        raise ValueError(f"expected the {RECIPE_FILE} of a result, up to version {_VERSION}")
    initialisation = _initialisation(content.pop("initialisation"))
    levels = tuple(map(_level, content.pop("levels")))
    for name in ("spacing", "stiffness"):
        check_positive(name, content.get(name))
    return Recipe(initialisation, levels, **content)


def _initialisation(entry: dict[str, Any]) -> Initialisation:
    initialisation = replace(Initialisation(**entry), terms=_terms(entry["terms"]))
    check_choice("kind", initialisation.kind, PREALIGNMENTS)
    check_choice("searched", initialisation.searched, FITTED)
    _check_share("equalisation", initialisation.equalisation)
    check_choice("is_precise", initialisation.is_precise, (False, True))
    for side in initialisation.masked:
        check_choice("masked", side, ("fixed", "moving"))
    return initialisation


def _level(entry: dict[str, Any]) -> Level:
    level = replace(Level(**entry), terms=_terms(entry["terms"]), regulariser=Diffusion(**entry["regulariser"]))
    if entry.get("search") is not None:
        level = replace(level, search=Search(**entry["search"]))
        for name, value in entry["search"].items():
            check_positive(name, value or 0)
    check_count("updates", level.updates)
    check_count("iterations", level.iterations)
    sizes = {"spacing": level.spacing, "upsampling": level.upsampling, "weight": level.regulariser.weight}
    sizes["quiet_strain"] = level.regulariser.quiet_strain
    for name, value in sizes.items():
        check_positive(name, value or 0)
    for name, value in asdict(level.regulariser).items():
        check_positive(name, value or None)
    check_positive("trusted_width", level.trusted_width or None)
    _check_share("trusted", level.trusted)
    return level


def _check_share(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise InputError(f"{name}: expected a share from 0 to 1, got {value!r}")


def _terms(entries: list[dict[str, Any]]) -> tuple[Term, ...]:
    names = [entry["name"] for entry in entries]
    if not names or len(set(names)) < len(names):
        raise InputError("terms: expected at least one, and none twice")
    terms = []
    for name, entry in zip(names, entries, strict=True):
        check_choice("name", name, list(_TERMS))
        settings = {key: value for key, value in entry.items() if key != "name"}
        for key, value in settings.items():
            check_positive(key, value or 0)
        terms.append(_TERMS[name](**settings))
    return tuple(terms)
