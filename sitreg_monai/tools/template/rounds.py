"""An unbiased average of a cohort: register all to it, average, move it to the mean shape, and again."""

import json
import logging
import time
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, check_count
from ...geometry import Grid
from ...geometry.grid import homogeneous
from ...geometry.volume import Volume
from ...io.files import read_json_object, reading, replacing
from ...io.images import open_image, read_image, write_image
from ...registration.checks import open_pair
from ...registration.memory import memory_needed
from ...registration.pair.grids import typical_spacing
from ...registration.recipe import parse_recipe
from ...registration.settings import Settings
from ...runs.claims import Place, Record
from ...runs.inputs import Inputs
from ...runs.ranks import gather, is_main_rank, rank, world_size
from ...runs.runner import Job, Runner
from ...runs.workload import Workload, raise_failures
from ..scan_sets import ScanSet
from .average import Sums, averaged
from .contribution import MARGIN, Contributor, contribution
from .members import left_out, most_typical, typical_recipe

TEMPLATE = "template.nii.gz"
_LINEAR_ROUNDS = 2
_SCANS_FOR_THE_GRID = 20
_SECONDS_BETWEEN_SAVES = 30
_logger = logging.getLogger(__name__)


class Rounds:
    """The rounds of one template. ``rounds/`` keeps each one's average, and the sums of one that is under way."""

    def __init__(self, scans: ScanSet, folder: Path, settings: Settings, count: int) -> None:
        check_count("rounds", count)
        self.scans = scans
        self.folder = folder
        self.settings = settings
        self.last = _LINEAR_ROUNDS + count
        self.made_from = [scans.digests, settings.description, count]
        first = next(iter(scans.subjects.values()))
        pairs = {name: open_pair(first.image, subject.image, settings) for name, subject in scans.subjects.items()}
        self.headers = {name: own for name, (_, own) in pairs.items()}
        self.bytes_needed = max(memory_needed(*pair, settings) for pair in pairs.values())

    def run(self, runner: Runner) -> None:
        """Do each round that is not done."""
        runner = runner.for_items_of(self.bytes_needed, self.settings.device)
        for number in range(self.last + 1):
            runner.run(_Round(self, number))

    def average_of(self, number: int) -> Volume:
        channels = next(iter(self.headers.values())).channels
        return read_image(open_image(self.folder / f"rounds/{number}.nii.gz", channels=channels))

    def record_of(self, number: int) -> Record:
        return read_json_object(self.folder / f"rounds/{number}.json")

    def contributor(self, name: str, pose: list | None = None) -> Contributor:
        return Contributor(self.scans.subjects[name], self.headers[name].channels, pose)

    def settings_of(self, number: int) -> Settings:
        """The early rounds only have to come near."""
        settings = self.settings
        if number <= _LINEAR_ROUNDS:
            return Settings(
                linear_only=True,
                prealign=settings.prealign or "affine",
                similarity=settings.similarity,
                spacing=3 * self._spacing(),
                device=settings.device,
                max_memory=settings.max_memory,
            )
        if number < self.last and not (settings.model or settings.recipe):
            return replace(settings, preset="fast")
        return settings

    def first_grid(self) -> Grid:
        """Along RAS, and a little larger than the scans' usual field of view. Only thick slices stay thick.

        The scans' centres of mass will lie at its origin.
        """
        grids = [header.grid.canonical()[0] for header in self.headers.values()]
        extent, voxel = (np.median([getattr(grid, name) for grid in grids], axis=0) for name in ("extent", "spacing"))
        steps = np.maximum(self._spacing(), voxel / 2)
        shape = np.ceil(MARGIN * extent / steps)
        offsets = []
        for name in list(self.headers)[:_SCANS_FOR_THE_GRID]:
            scan = self.contributor(name).read()[1]
            offsets.append(scan.grid.centre - scan.centroid)
        return Grid(tuple(shape), homogeneous(np.diag(steps), np.median(offsets, axis=0) - steps * (shape - 1) / 2))

    def _spacing(self) -> float:
        return self.settings.spacing or typical_spacing([header.grid.spacing for header in self.headers.values()])


class TemplateJob(Job):
    """A part of a template, which is made from all that the whole is."""

    is_shared = True

    def __init__(self, rounds: Rounds) -> None:
        self.rounds = rounds
        self.inputs = rounds.scans.inputs | Inputs(rounds.settings.files)
        self.sources = rounds.scans.sources

    def made_from(self) -> list[Any]:
        return self.rounds.made_from


class _Round(TemplateJob):
    """Round 0 only puts the scans' centres of mass together.

    In that average, a scan in another pose or of other anatomy leaves a ghost, which it would cling to and which
    would mislead the rest. So in round 1 the most typical scan shows the others which way to rotate, and the
    average then takes the mean of their sizes, rotations and places.
    """

    def __init__(self, rounds: Rounds, number: int) -> None:
        super().__init__(rounds)
        self.number = number

    def place(self) -> Place:
        images = [f"rounds/{self.number}.nii.gz"]
        if self.number == self.rounds.last:
            images.append(TEMPLATE)
        return Place(self.rounds.folder, images, f"rounds/{self.number}.json")

    def compute(self, runner: Runner) -> None:
        rounds, number = self.rounds, self.number
        before = rounds.record_of(number - 1)
        template, self._grid = self._target(before)
        members = {name: rounds.contributor(name, before.get("poses", {}).get(name)) for name in rounds.headers}
        work = partial(contribution, rounds.settings_of(number), template, self._grid)

        saved = rounds.folder / f"rounds/{number}.part{rank() + 1}of{world_size()}.npz"
        sums, finished = _restored(saved)
        workload = runner.each(work, members, finished=finished)
        self._sums = reduce(Sums.__add__, self._of_each_rank(workload, sums, saved))
        if number == 0:
            likest = most_typical(members, rounds.settings_of(1), runner)
            self._record: Record = {"round": 0, "kind": "centres", "likest": likest, "poses": dict.fromkeys(members)}
            return

        # Only the sums are kept, so what an outlier added is found again, and taken away.
        outliers = left_out(workload.records, number > _LINEAR_ROUNDS)
        again = runner.each(work, {name: members[name] for name in outliers})
        self._sums = reduce(Sums.__sub__, self._of_each_rank(again), self._sums)
        self._record = _round_record(number, workload.records, outliers)

    def write(self, folder: Path, runner: Runner) -> Record:
        average, moved, to_earlier = averaged(self._sums, self._grid)
        for name in self.place().names:
            write_image(folder / name, average)
        poses = {name: pose and (pose @ to_earlier).tolist() for name, pose in self._record["poses"].items()}
        record = self._record | {"poses": poses}
        if self.number:
            record["shift_mm"] = moved
        return record

    def conclude(self, record: Record) -> None:
        if not is_main_rank():
            return
        if not record.get("skipped"):
            summary = f"Round {self.number}/{self.rounds.last}: {record['kind']}"
            if self.number:
                summary += f"; agreement {record['agreement']:.3f}, shape moved {record['shift_mm']:.2g} mm"
            _logger.info(summary)
        for pattern in (f"rounds/{self.number}.part*", f"rounds/.*-{self.number}.part*"):
            for path in self.rounds.folder.glob(pattern):
                path.unlink()

    def _target(self, before: Record) -> tuple[Volume | None, Grid]:
        """What the scans are registered to, and the grid of their average."""
        if self.number == 0:
            return None, self.rounds.first_grid()
        template = self.rounds.average_of(self.number - 1)
        if self.number == 1:
            return self.rounds.contributor(before["likest"]).centred_on(template.grid), template.grid
        if self.number == _LINEAR_ROUNDS + 1:
            return template, _covering(template.grid, np.array(before["bounds"]))
        return template, template.grid

    def _of_each_rank(self, workload: Workload, sums: Sums | None = None, saved: Path | None = None) -> list[Sums]:
        """Add this rank's contributions to ``sums``, which are ``saved`` now and then for a run that is killed."""
        last_save = time.monotonic()
        for _, part in workload:
            sums = part if sums is None else sums + part
            if saved and time.monotonic() - last_save > _SECONDS_BETWEEN_SAVES:
                self.sources.check_unchanged()
                with replacing(saved) as scratch:
                    np.savez(scratch, done=json.dumps(workload.finished), **asdict(sums))
                last_save = time.monotonic()
        raise_failures(workload.records, "scans")
        return [own for own in gather(sums) if own]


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
        "masked": {record["id"]: parse_recipe(record["recipe"]).linear.masked for record in records},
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
