"""An unbiased average of a cohort: register all to it, average, move it to the mean shape, and again."""

import json
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from ..batch.results import result_place
from ..batch.tasks import Method, Record
from ..errors import InputError, check_count
from ..geometry import Grid
from ..geometry.grid import homogeneous
from ..geometry.volume import Volume
from ..io.claims import Claim, Place
from ..io.files import PathLike, folder_key, read_json_object, reading, replacing
from ..io.images import open_image, read_image, write_image
from ..io.locks import locked_folder
from ..registration import Options, memory_needed, open_pair, typical_spacing
from ..runtime.processes import suitable_jobs
from ..runtime.ranks import gather, held_by_main_rank, is_main_rank, on_main_rank, rank, world_size
from ..runtime.workload import Workload, raise_failures
from .average import Sums, averaged
from .contribution import MARGIN, Member, contribution
from .members import by_recipe, left_out, most_typical, typical_recipe
from .sources import Cohort
from .template_results import OWN_FILES, TEMPLATE, summary_place, write_results

_LINEAR_ROUNDS = 2
_SCANS_FOR_THE_GRID = 20
_SECONDS_BETWEEN_SAVES = 30
_logger = logging.getLogger(__name__)


class Template:
    """The work in one folder. ``rounds/`` keeps each round's average, and the sums of one that is under way."""

    def __init__(
        self,
        subjects: PathLike | Sequence[Any],
        folder: Path,
        method: Method,
        rounds: int,
        jobs: int | None,
        overwrite: bool,
    ) -> None:
        check_count("rounds", rounds)
        check_count("jobs", 1 if jobs is None else jobs)
        options = method.options
        if options.initial is not None or options.linear_only or options.guide or options.axis:
            raise InputError("initial, linear_only, guide and axis: belong to one pair, and not to a template")
        self.cohort = Cohort(subjects, "images")
        self.subjects = self.cohort.subjects
        first = next(iter(self.subjects.values()))
        if len(self.subjects) < 2:
            raise InputError(f"{first.files[0]}: a template needs at least two scans")
        self.headers = {}
        need = 0.0
        for name, subject in self.subjects.items():
            if folder_key(name) in OWN_FILES:
                raise InputError(f"{subject.files[0]}: the id {name!r} is the name of one of the template's own files")
            headers = open_pair(first.image, subject.image, method.model, method.options)
            self.headers[name] = headers[1]
            need = max(need, memory_needed(*headers, method.model, options))
        self.folder = folder
        self.method = method
        self.overwrite = overwrite
        self.last_round = _LINEAR_ROUNDS + rounds
        self.jobs = jobs or suitable_jobs(need, method.options.device)
        self.made_from = [self.cohort.digests, method.description, rounds]

    def build(self, with_results: bool = True) -> Volume:
        numbers = range(self.last_round + 1)
        with held_by_main_rank(locked_folder(self.folder)):
            on_main_rank(self._clear_other_template)
            for number in numbers:
                self._run_round(number)
            if with_results:
                rounds = [(self._average_of(x), read_json_object(self._file(x, "json"))) for x in numbers]
                last = rounds[-1][1]
                methods = {name: by_recipe(self.method, last["recipe"], last["masked"][name]) for name in self.subjects}
                claim = self._claim(summary_place(self.folder))
                write_results(claim, self.subjects, methods, rounds, self.jobs, self.method.description)
            return self._average_of(self.last_round)

    def _claim(self, place: Place) -> Claim:
        return Claim(place, self.overwrite, self.made_from, self.cohort.inputs, self.cohort.sources)

    def _clear_other_template(self) -> None:
        """All of it goes, with its subjects' results. Round 0, which names those, goes last."""
        subjects = {*self.subjects, *read_json_object(self._file(0, "json")).get("poses", ())}
        results = [x for name in subjects if Path(name).name == name for x in result_place(self.folder / name).paths]
        files = [
            *sorted(self.folder.glob("rounds/[0-9]*")),
            self.folder / TEMPLATE,
            *results,
            *summary_place(self.folder).paths,
        ]
        names = [file.relative_to(self.folder).as_posix() for file in files]
        with self._claim(Place(self.folder, names, "rounds/settings.json", "a template")) as claim:
            if not claim.done:
                claim.stage()
                claim.commit({"options": self.method.description})

    def _run_round(self, number: int) -> None:
        images = [f"rounds/{number}.nii.gz", *[TEMPLATE] * (number == self.last_round)]
        claim = self._claim(Place(self.folder, images, f"rounds/{number}.json"))

        def commit() -> None:
            staged = claim.stage()
            average, moved, to_earlier = averaged(sums, grid)
            for name in images:
                write_image(staged / name, average)
            poses = {name: pose and (pose @ to_earlier).tolist() for name, pose in found["poses"].items()}
            record = claim.commit(found | {"poses": poses} | ({"shift_mm": moved} if number else {}))
            figures = f"; agreement {record['agreement']:.3f}, shape moved {moved:.2g} mm" if number else ""
            _logger.info(f"Round {number}/{self.last_round}: {record['kind']}{figures}")

        with held_by_main_rank(claim):
            if not on_main_rank(lambda: claim.done):
                grid, sums, found = self._sums_of_round(number)
                on_main_rank(commit)
        if is_main_rank():
            for path in (*self.folder.glob(f"rounds/{number}.part*"), *self.folder.glob(f"rounds/.*-{number}.part*")):
                path.unlink()

    def _sums_of_round(self, number: int) -> tuple[Grid, Sums, Record]:
        """Round 0 only puts the scans' centres of mass together.

        In that average, a scan in another pose or of other anatomy leaves a ghost, which it would cling to and which
        would mislead the rest. So in round 1 the most typical scan shows the others which way to rotate, and the
        average then takes the mean of their sizes, rotations and places.
        """
        template = self._average_of(number - 1) if number else None
        grid = template.grid if template else self._first_grid()
        before = read_json_object(self._file(number - 1, "json"))
        poses = before.get("poses", {})
        if number == _LINEAR_ROUNDS + 1:
            grid = _covering(grid, np.array(before["bounds"]))
        if number == 1:
            template = self._member(before["likest"]).centred_on(grid)

        saved = self._file(number, f"part{rank() + 1}of{world_size()}.npz")
        sums, finished = _restored(saved)
        members = {name: self._member(name, poses.get(name)) for name in self.subjects}
        work = partial(contribution, self._method_of(number), template, grid)
        workload = Workload(work, members, self.jobs, finished=finished)
        last_save = time.monotonic()
        for _, part in workload:
            sums = part if sums is None else sums + part
            if time.monotonic() - last_save > _SECONDS_BETWEEN_SAVES:
                self.cohort.sources.check_unchanged()
                with replacing(saved) as scratch:
                    np.savez(scratch, done=json.dumps(workload.finished), **asdict(sums))
                last_save = time.monotonic()
        raise_failures(workload.records, "scans")
        whole = reduce(Sums.__add__, filter(None, gather(sums)))
        if number == 0:
            likest = most_typical(members, self._method_of(1), self.jobs)
            return grid, whole, {"round": 0, "kind": "centres", "likest": likest, "poses": dict.fromkeys(members)}

        # Only the sums are kept, so what an outlier added is found again, and taken away.
        outliers = left_out(workload.records, number > _LINEAR_ROUNDS)
        again = Workload(work, {name: members[name] for name in outliers}, self.jobs)
        added = None
        for _, part in again:
            added = part if added is None else added + part
        raise_failures(again.records, "scans")
        whole = reduce(Sums.__sub__, filter(None, gather(added)), whole)
        return grid, whole, _round_record(number, workload.records, outliers)

    def _member(self, name: str, pose: list | None = None) -> Member:
        return Member(self.subjects[name], self.headers[name].channels, pose)

    def _method_of(self, number: int) -> Method:
        """The early rounds only have to come near."""
        options = self.method.options
        spacing = self._spacing()
        if number <= _LINEAR_ROUNDS:
            kind = options.prealign or "affine"
            return Method(
                Options(
                    linear_only=True,
                    prealign=kind,
                    similarity=options.similarity,
                    spacing=3 * spacing,
                    device=options.device,
                    max_memory=options.max_memory,
                )
            )
        is_early = number < self.last_round and self.method.model is None and options.recipe is None
        return Method(replace(options, preset="fast"), None) if is_early else self.method

    def _spacing(self) -> float:
        return self.method.options.spacing or typical_spacing([header.grid for header in self.headers.values()])

    def _first_grid(self) -> Grid:
        """Along RAS, and a little larger than the scans' usual field of view. Only thick slices stay thick.

        The scans' centres of mass will lie at its origin.
        """
        grids = [header.grid.canonical()[0] for header in self.headers.values()]
        extent, voxel = (np.median([getattr(grid, name) for grid in grids], axis=0) for name in ("extent", "spacing"))
        steps = np.maximum(self._spacing(), voxel / 2)
        shape = np.ceil(MARGIN * extent / steps)
        offsets = []
        for name in list(self.subjects)[:_SCANS_FOR_THE_GRID]:
            scan = self._member(name).read()[1]
            offsets.append(scan.grid.centre - scan.centroid)
        return Grid(tuple(shape), homogeneous(np.diag(steps), np.median(offsets, axis=0) - steps * (shape - 1) / 2))

    def _average_of(self, number: int) -> Volume:
        return read_image(open_image(self._file(number, "nii.gz"), channels=next(iter(self.headers.values())).channels))

    def _file(self, number: int, ending: str) -> Path:
        return self.folder / "rounds" / f"{number}.{ending}"


def _round_record(number: int, records: list[Record], outliers: dict[str, str]) -> Record:
    counted = [record for record in records if record["id"] not in outliers]
    return {
        "round": number,
        "kind": "deformable" if number > _LINEAR_ROUNDS else "linear",
        "agreement": np.mean([record["evidence"]["agreement_after"] for record in counted]),
        "outliers": outliers,
        "poses": {record["id"]: None if record["id"] in outliers else record["pose"] for record in records},
        "bounds": [point for record in counted for point in record["bounds"]],
        "recipe": typical_recipe(counted),
        "masked": {record["id"]: record["recipe"]["initialisation"]["masked"] for record in records},
    }


def _covering(grid: Grid, offsets: np.ndarray) -> Grid:
    """``grid`` with as many further voxels as it takes to hold the points at ``offsets`` from its centre."""
    voxels = grid.to_voxels(grid.centre + offsets.reshape(-1, grid.ndim))
    first = np.floor(voxels.min(axis=0, initial=0))
    last = np.maximum(np.ceil(voxels.max(axis=0, initial=0)), np.array(grid.shape) - 1)
    return Grid(tuple(last - first + 1), grid.affine @ homogeneous(np.eye(grid.ndim), first))


def _restored(path: Path) -> tuple[Sums | None, dict[str, Record]]:
    """The sums that a killed run had reached, and what it had found for each scan."""
    with suppress(InputError), reading(path, "sums"), np.load(path) as saved:
        return Sums(**{name: saved[name] for name in saved if name != "done"}), json.loads(saved["done"].item())
    return None, {}
