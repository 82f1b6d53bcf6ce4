"""An unbiased average of a cohort: register all to it, average, move it to the mean shape, and again."""

import json
import logging
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from ..batch.jobs import in_processes, suitable_jobs
from ..batch.ranks import gather, is_main_rank, own_share, rank, world_size
from ..batch.tasks import Method, Record
from ..errors import InputError, check_count, noted_warnings
from ..geometry import Grid
from ..geometry.deformation import linear_part
from ..geometry.grid import homogeneous
from ..geometry.volume import Volume
from ..io.files import PathLike, check_folder, read_json_object, refuse_existing, replacing, settings_digest, write_json
from ..io.images import open_image, read_image, read_mask, write_image
from ..io.images.header import Header
from ..io.lists import read_subjects
from ..io.lists.cases import Pair, Subject, folder_key
from ..io.models import Preprocessing
from ..registration.checks import open_pair
from ..registration.memory import memory_needed
from ..registration.options import Options
from ..registration.poses import shift, turn_and_stretches
from ..registration.result import findings_of
from ..registration.scan import Scan, prepare_scan
from ..registration.working_grid import typical_spacing
from .average import Sums, averaged, sums_of
from .template_results import OWN_FILES, starting_from, write_results

_LINEAR_ROUNDS = 2
_SCANS_FOR_THE_GRID = 20
_SURE, _RIVALLED, _SLIGHT_TURN = 0.35, 0.8, 0.5  # agreement, share of the score, radians
_SAY_OF_A_MISFIT = 0.01  # its pose is arbitrary and would drag the mean shape; not zero, since all may be misfits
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
        if method.options.initial is not None or method.options.linear_only:
            raise InputError("initial and linear_only: belong to one pair, and not to a template")
        listed = read_subjects(subjects, "images")
        if len(listed) < 2:
            raise InputError(f"{next(iter(listed.values())).files[0]}: a template needs at least two scans")
        self.headers, need = {}, 0.0
        for name, subject in listed.items():
            if folder_key(name) in OWN_FILES:
                raise InputError(f"{subject.files[0]}: the id {name!r} is the name of one of the template's own files")
            Pair(name, subject, subject).check_files()
            headers = open_pair(next(iter(listed.values())).image, subject.image, method.model, method.options)
            self.headers[name], need = headers[1], max(need, memory_needed(*headers, method.model, method.options))
        digests = {name: settings_digest(subject.digest()) for name, subject in listed.items()}
        # In an order that their content decides, so that the list's order cannot change even the rounding.
        self.subjects = {name: listed[name] for name in sorted(listed, key=lambda name: (digests[name], name))}
        self.folder, self.method, self.rounds, self.overwrite = folder, method, rounds, overwrite
        self.jobs = jobs or suitable_jobs(len(own_share(list(listed))), need, method.options.device)
        self.fingerprint = settings_digest([digests, method.description, rounds])

    def build(self, with_results: bool = True) -> Volume:
        self._claim_folder()
        total = _LINEAR_ROUNDS + self.rounds
        for number in range(total + 1):
            if not gather(self._file(number, "json").exists())[0]:
                self._run_round(number)
        template = self._average_of(total)
        if with_results:
            rounds = [(self._average_of(x), read_json_object(self._file(x, "json"))) for x in range(total + 1)]
            write_results(self.folder, self.subjects, self.method, rounds, self.jobs)
        return template

    def _claim_folder(self) -> None:
        check_folder(self.folder)
        claim = self.folder / "rounds" / "settings.json"
        earlier = read_json_object(claim)
        is_ours = earlier.get("fingerprint") == self.fingerprint and not self.overwrite
        if earlier and not is_ours and not self.overwrite:
            raise InputError(
                f"{self.folder}: holds a template from other inputs or options; choose another output folder, or pass "
                "--overwrite to replace it"
            )
        for name in () if is_ours else (*OWN_FILES, *self.subjects):
            refuse_existing(self.folder / name, self.overwrite)
        gather(None)  # no rank writes before all have looked
        if is_main_rank() and not is_ours:
            for path in (*self.folder.glob("rounds/[0-9]*"), *self.folder.glob("label_probabilities/*.nii.gz")):
                path.unlink()
            for path in (self.folder / name for name in (*OWN_FILES, *(f"{x}/metrics.json" for x in self.subjects))):
                if path.is_file():
                    path.unlink()
            write_json(claim, {"fingerprint": self.fingerprint})
        gather(None)

    def _run_round(self, number: int) -> None:
        """Round 0 only puts the scans' centres of mass together."""
        template = self._average_of(number - 1) if number else None
        grid = template.grid if template else self._first_grid()
        saved = self._file(number, f"part{rank() + 1}of{world_size()}.npz")
        sums, done = _restored(saved)
        share, last_save = own_share(list(self.subjects))[len(done) :], time.monotonic()
        before = read_json_object(self._file(number - 1, "json"))
        poses = before.get("poses", {})
        if number == _LINEAR_ROUNDS and list(poses.values()).count(None) > len(poses) / 5:
            template, poses = self._stand_in(before["likest"], grid), {}
        given = [(self.subjects[name], self.headers[name].channels, poses.get(name)) for name in share]
        results = in_processes(partial(_contribution, self._method_of(number), template, grid), given, self.jobs)
        for name, (part, found) in zip(share, results, strict=True):
            sums, done[name] = part if sums is None else sums + part, found
            if time.monotonic() - last_save > _SECONDS_BETWEEN_SAVES:
                with replacing(saved) as scratch:
                    np.savez(scratch, done=json.dumps(done), **asdict(sums))
                last_save = time.monotonic()
        parts, done = gather(sums), {name: found for own in gather(done) for name, found in own.items()}
        if is_main_rank():
            average, moved = averaged(reduce(Sums.__add__, filter(None, parts)), grid)
            record: Record = {
                "round": number,
                "kind": "deformable" if number > _LINEAR_ROUNDS else "linear" if number else "centres",
            }
            record |= (
                {"agreement": np.mean([x["agreement"] for x in done.values()]), "shift_mm": moved} if number else {}
            )
            record |= {"likest": max(done, key=lambda name: done[name]["agreement"])} if number else {}
            write_image(self._file(number, "nii.gz"), average)
            write_json(self._file(number, "json"), record | {"poses": {name: x["pose"] for name, x in done.items()}})
            for path in saved.parent.glob(f"{number}.part*"):
                path.unlink()
            figures = f"; agreement {record['agreement']:.3f}, shape moved {moved:.2g} mm" if number else ""
            _logger.info(f"Round {number}/{_LINEAR_ROUNDS + self.rounds}: {record['kind']}{figures}")
        gather(None)

    def _stand_in(self, name: str, grid: Grid) -> Volume:
        """Scans in unlike poses leave ghosts in their average, and each would cling to its own. So one scan shows the
        others which way to turn, and the round's average then takes the mean of their sizes, turns and places."""
        with noted_warnings(logged=False):
            scan = _prepared(self.subjects[name], self.headers[name].channels)[1].at_spacing(grid.spacing.min())
        image = scan.on(grid, shift(scan.centroid - grid.centre))[0]
        return Volume(image[0].movedim(0, -1).squeeze(-1).numpy(), grid)

    def _method_of(self, number: int) -> Method:
        """The early rounds only have to come near."""
        options, spacing = self.method.options, self._spacing()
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
        is_early = number <= _LINEAR_ROUNDS + self.rounds - 1 and self.method.model is None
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
        shape, offsets = np.ceil(1.06 * extent / steps), []
        for name in list(self.subjects)[:_SCANS_FOR_THE_GRID]:
            scan = _prepared(self.subjects[name], self.headers[name].channels)[1]
            offsets.append(scan.grid.centre - scan.centroid)
        return Grid(tuple(shape), homogeneous(np.diag(steps), np.median(offsets, axis=0) - steps * (shape - 1) / 2))

    def _average_of(self, number: int) -> Volume:
        return read_image(open_image(self._file(number, "nii.gz"), channels=next(iter(self.headers.values())).channels))

    def _file(self, number: int, ending: str) -> Path:
        return self.folder / "rounds" / f"{number}.{ending}"


def _contribution(method: Method, template: Volume | None, grid: Grid, given: tuple) -> tuple[Sums, Record]:
    """Also gives the agreement, and the pose if it is good enough to spare the next round its search."""
    subject, channels, pose = given
    with noted_warnings(logged=False):  # the last registration of each scan gives them
        volume, scan = _prepared(subject, channels)
        if template is None:
            return sums_of(scan, shift(scan.centroid), grid, shift(scan.centroid).matrix), {"pose": None}
        fixed, moving = (Header(x.name, x.grid, x.values.view, channels) for x in (template, volume))
        registration = starting_from(pose, method).register(
            {"fixed": fixed, "moving": moving, "moving_mask": subject.mask}
        )
    linear, evidence = linear_part(registration.deformation), findings_of(registration).evidence
    is_sure = evidence["agreement_at_start"] > _SURE and evidence["rival_start"] < _RIVALLED
    is_sure = is_sure and (turn_and_stretches(linear)[0] < _SLIGHT_TURN or not method.options.linear_only)
    found = {"agreement": evidence["agreement_after"], "pose": linear.tolist() if is_sure else None}
    say = 1.0 if evidence["agreement_after"] > _SURE else _SAY_OF_A_MISFIT
    return sums_of(scan, registration.deformation, grid, linear, say), found


def _prepared(subject: Subject, channels: int) -> tuple[Volume, Scan]:
    header = open_image(subject.image, channels=channels)
    volume = read_image(header)
    return volume, prepare_scan(volume, read_mask(subject.mask, header) if subject.mask else None, Preprocessing())


def _restored(path: Path) -> tuple[Sums | None, dict[str, Record]]:
    """The sums that a killed run had reached, and what it had found for each scan."""
    if not path.exists():
        return None, {}
    with np.load(path) as saved:
        return Sums(**{name: saved[name] for name in saved if name != "done"}), json.loads(saved["done"].item())
