"""Which results are measured, and with which labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError
from ...io.files import PathLike, is_litter
from ...io.lists import read_pairs
from ...io.transforms import transform_files
from ...io.transforms.per_volume import transforms_by_volume
from ..chain import as_paths


@dataclass(frozen=True)
class Case:
    """One chain of ``transforms``. Its ``id`` is empty if it is the only one that was asked for.

    ``images`` are the fixed and the moving one, where a list names them.
    """

    id: str
    transforms: Sequence[Path]
    labels: Path | None
    images: tuple[Path | None, Path | None] = (None, None)

    def transform_files(self) -> list[Path]:
        return [file for path in self.transforms for file in transform_files(path)]


def cases_of(
    transforms: PathLike | Sequence[PathLike], labels: PathLike | None, pairs: PathLike | None, inverse: bool
) -> dict[str, Case]:
    """By their ids."""
    paths = [Path(path) for path in as_paths(transforms)]
    given = None if labels is None else Path(labels)
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
    results = _results_in(paths[0]) if len(paths) == 1 else {}
    if pairs is not None:
        return _of_list(Path(pairs), paths[0], results, given, inverse)
    if not results:
        return {"": Case("", paths, given)}
    if inverse and given and not transforms_by_volume(paths[0]):
        raise InputError(f"{given}: cannot be the labels of every moving image; give each its own with --pairs")
    if given is None and not inverse and (paths[0] / "template_label.nii.gz").is_file():
        given = paths[0] / "template_label.nii.gz"
    return {name: Case(name, [result], given) for name, result in results.items()}


def _results_in(folder: Path) -> dict[str, Path]:
    """Those of a list, a template or a motion correction. A folder that is itself a result has none."""
    if (by_volume := transforms_by_volume(folder)) and by_volume[0].suffix == ".npz":
        return {file.stem: file for file in by_volume}
    if not folder.is_dir() or transform_files(folder):
        return {}
    return {x.name: x for x in sorted(folder.iterdir()) if x.is_dir() and not is_litter(x) and transform_files(x)}


def _of_list(pairs: Path, folder: Path, results: dict[str, Path], given: Path | None, inverse: bool) -> dict[str, Case]:
    cases = {}
    for pair in read_pairs(pairs):
        if pair.id not in results:
            raise InputError(f"{folder}: has no result in {pair.id}, which {pairs} lists")
        labels = given or (pair.moving if inverse else pair.fixed).label
        fixed, moving = (x.files[0] if x.files[0].exists() else None for x in (pair.fixed, pair.moving))
        cases[pair.id] = Case(pair.id, [results[pair.id]], labels, (fixed, moving))
    return cases
