"""From the user's lists to the rows that can be used, split for training and validation."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..errors import InputError, check_count
from ..io.files import PathLike, settings_digest, split_choice
from ..io.images import open_as_stored
from ..io.images.label_pairs import check_numbering
from ..io.lists import cases_of, pairs_of
from ..io.subjects import Item, Pair, Subject
from ..runs.progress import in_progress
from ..runs.ranks import is_main_rank, on_main_rank
from ..transforms.pipeline import Pipeline
from .cache import as_pair
from .frames import Frame, count_frames, frames_of
from .inspection import Inspector, Look, loaded
from .lists import phantom_pairs, subjects_of
from .pairing import Pairing, identity_of
from .splits import Rows, Split, is_leaking, split_by_subjects

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Survey:
    """What a run has to learn from and to validate on.

    Attributes:
        looks: what was seen of each scan.
        listed: the rows before ``held_out`` of them were kept for validation, if any were.
        folder: the cache.
        left_out: by cause, the files that are not used.
    """

    rows: Split
    looks: Mapping[Subject, Look]
    pairing: Pairing
    listed: Rows
    held_out: int
    pipeline: Pipeline
    val_pipeline: Pipeline
    folder: Path
    points_space: str | None
    left_out: Mapping[str, Sequence[str]]

    @property
    def training_looks(self) -> list[Look]:
        return [self.looks[scan] for scan in subjects_of(self.rows.training)]

    @property
    def voxel_size(self) -> list[float]:
        """The median of the training scans', along the canonical axes."""
        return np.median([look.voxel for look in self.training_looks], axis=0).tolist()

    def digest(self) -> str:
        """What tells these scans from any others."""
        return settings_digest([scan.digest() for scan in subjects_of([*self.rows.training, *self.rows.validation])])


def survey_scans(
    *,
    data: Sequence[Item],
    output_dir: PathLike | None,
    val_data: Sequence[Item] = (),
    transform: Callable | None = None,
    val_transform: Callable | None = None,
    in_channels: int | None = None,
    cache_dir: PathLike | None = None,
    held_out: int = 12,
    points_space: str | None = None,
    uses_landmarks: bool = False,
    pairing: str | None = None,
    modalities: str | Sequence[str] | None = None,
) -> Survey:
    """Read every file, leave out what is blank, and name all that cannot be used.

    Args:
        data: a dictionary for each subject, or for each pair.
        output_dir: the run's folder.
        val_data: a dictionary for each validation pair.
        transform: loads the training scans.
        val_transform: loads the validation scans.
        in_channels: channels of one scan, if they are given. Otherwise the volumes of a 4D file are frames.
        cache_dir: where what is learnt of the scans is kept. By default in ``output_dir``.
        held_out: without validation pairs, a fifth of the rows and at most so many are kept for validation.
        points_space: the space of point files that do not state theirs.
        uses_landmarks: read the training scans' landmarks too.
        pairing: draw pairs ``within`` subjects or ``between`` them, or take ``any``. By default frames are paired
            within their file, and other scans with any.
        modalities: draw scans of the ``same`` modality, of ``different`` ones, or of a listed moving and fixed one.
    """
    check_count("held_out", held_out, least=0)
    Pairing(pairing or "any", modalities)
    pipeline = Pipeline(transform)
    val_pipeline = Pipeline(val_transform)
    if pipeline.added != val_pipeline.added:
        _logger.warning("validate#preprocessing: adds other deterministic transforms than train#preprocessing.")
    folder = Path(str(cache_dir or Path(str(output_dir or "runs"), "cache")))
    given: Rows = cases_of(data, "train#dataset#data")
    if not uses_landmarks:
        given = [row if isinstance(row, Pair) else replace(row, points=None) for row in given]
    given_pairs = pairs_of(val_data or [], "validate#dataset#data") or phantom_pairs(given, output_dir)

    def sift() -> tuple["_Sieve", Rows, Rows]:
        sieve = _Sieve(points_space)
        channels = None if in_channels == 1 else in_channels
        training = sieve.usable(given, Inspector(folder, pipeline, channels), uses_landmarks)
        validation = sieve.usable(given_pairs, Inspector(folder, val_pipeline, channels), True)
        sieve.conclude()
        return sieve, training, validation

    sieve, training, validation = on_main_rank(sift)
    if len(subjects_of(training)) < 2 and not any(isinstance(row, Pair) for row in training):
        raise InputError("datalist: training needs at least two scans that are not blank")
    if given_pairs and not validation:
        raise InputError("val_datalist: each of its pairs has a blank scan")
    are_frames = all(isinstance(row, Frame) for row in training)
    rule = Pairing(pairing or ("within" if are_frames else "any"), modalities)
    training = _pairable(training, rule)
    rows = Split(training, [as_pair(row) for row in validation])
    if not validation:
        rows = split_by_subjects(training, held_out, rule)
    elif is_leaking(rows):
        _logger.warning("val_datalist: has subjects or pairs that are also trained on, so its figures will flatter.")
    check_numbering(subject.label for subject in subjects_of([*rows.training, *rows.validation]))
    listed = () if validation else training
    return Survey(
        rows, sieve.looks, rule, listed, held_out, pipeline, val_pipeline, folder, points_space, sieve.left_out
    )


@dataclass
class _Sieve:
    """Goes on past a file that it cannot use, so that one message can name them all."""

    points_space: str | None
    looks: dict[Subject, Look] = field(default_factory=dict)
    left_out: dict[str, list[str]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    def usable(self, rows: Rows, inspector: Inspector, with_landmarks: bool) -> list[Pair | Subject]:
        usable = []
        for row in in_progress(rows, "Reading", is_main_rank()):
            if missing := _missing_files(row):
                self.problems += [f"{file}: no such file" for file in missing]
                continue
            with self._noting_problems():
                usable += [kept for part in _in_frames(row, inspector) for kept in self._kept(part, inspector)]
            if with_landmarks and isinstance(row, Pair):
                with self._noting_problems():
                    row.with_points_space(self.points_space).landmarks()
        return usable

    def conclude(self) -> None:
        """Refuse the lists if any file cannot be used, and otherwise say what is left out."""
        problems = list(dict.fromkeys([*self.problems, *self._odd_ones()]))
        if len(problems) > 1:
            raise InputError("\n  ".join([f"{len(problems)} files cannot be used:", *problems]))
        if problems:
            raise InputError(problems[0])
        for cause, files in self.left_out.items():
            _logger.warning(f"Left out: {len(files)} {cause}, such as {files[0]}.")

    def _kept(self, row: Pair | Subject, inspector: Inspector) -> Iterator[Pair | Subject]:
        """``row`` without any empty label map, unless it has a blank scan."""
        try:
            looks = inspector.looks(row)
        except InputError as error:
            self.problems += _problems_of_each(row, inspector) or [str(error)]
            return
        kept = {}
        for scan, look in looks.items():
            if look is None:
                self._leave_out("blank scans", scan.files[0])
                continue
            kept[scan] = scan
            if scan.label is not None and not look.labels:
                self._leave_out("empty label maps", scan.label)
                kept[scan] = replace(scan, label=None)
            self.looks[kept[scan]] = look
        if len(kept) == len(looks):
            yield row.map(kept.__getitem__) if isinstance(row, Pair) else kept[row]

    def _leave_out(self, cause: str, file: Path) -> None:
        files = self.left_out.setdefault(cause, [])
        if str(file) not in files:
            files.append(str(file))

    def _odd_ones(self) -> Iterator[str]:
        """The scans whose dimensions or channels are not those of most."""
        kinds = {scan: f"{look.ndim}D with {_counted(look.channels)}" for scan, look in self.looks.items()}
        for usual, _ in Counter(kinds.values()).most_common(1):
            odd = ((scan, kind) for scan, kind in kinds.items() if kind != usual)
            yield from (f"{scan.files[0]}: is {kind}, but most scans are {usual}" for scan, kind in odd)

    @contextmanager
    def _noting_problems(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems.append(str(error))


def _missing_files(row: Pair | Subject) -> list[Path]:
    return [file for scan in subjects_of([row]) for file in scan.files if not split_choice(file)[0].exists()]


def _problems_of_each(row: Pair | Subject, inspector: Inspector) -> list[str]:
    """A pair fails at its first bad scan, and the other one may be bad too."""
    problems = []
    for scan in subjects_of([row]) if isinstance(row, Pair) and not inspector.pipeline.added else ():
        try:
            inspector.looks(scan)
        except InputError as error:
            problems.append(str(error))
    return problems


def _in_frames(row: Pair | Subject, inspector: Inspector) -> Iterable[Pair | Subject]:
    """A 4D file's frames, unless its volumes are taken as channels, or a user's transform chooses among them."""
    if isinstance(row, Pair) or inspector.channels or (count := count_frames(row)) == 1:
        return [row]
    if open_as_stored(loaded(as_pair(row), inspector.pipeline).moving.image).channels != count:
        return [row]
    return frames_of(row)


def _pairable(rows: Rows, pairing: Pairing) -> Rows:
    """Without the scans that have no partner."""
    pairing.check(rows)
    scans = [row for row in rows if isinstance(row, Subject)]
    usable = pairing.usable(scans)
    if scans and not usable:
        found = sorted({str(identity_of(scan).modality) for scan in scans})
        raise InputError(
            f"pairing and modalities: leave no pair among the scans, whose modalities are {', '.join(found)}"
        )
    if len(usable) < len(scans):
        _logger.warning(f"{len(scans) - len(usable)} of {len(scans)} scans make no pair, and are left out.")
    return usable or rows


def _counted(channels: int) -> str:
    return "one channel" if channels == 1 else f"{channels} channels"
