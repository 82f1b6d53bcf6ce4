"""Regional volumes and their change, from finished registrations."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ...errors import check_choice, noted_warnings
from ...io.files import PathLike, content_digest, read_json_object, write_csv
from ...io.images import image_digest, image_files, write_image
from ...runs.claims import Place, Record
from ...runs.inputs import Inputs
from ...runs.runner import Job, Runner
from ...runs.workload import raise_failures
from .cases import Case, cases_of
from .volumes import COLUMNS, measured

_TABLE = "volumes.csv"
_MAP = "log_jacobian.nii.gz"
_RECORD = "measure.json"
_logger = logging.getLogger(__name__)


def measure_volumes(
    transforms: PathLike | Sequence[PathLike],
    output_dir: PathLike,
    *,
    labels: PathLike | None = None,
    pairs: PathLike | None = None,
    inverse: bool = False,
    without_affine: bool = False,
    jobs: int = 1,
    overwrite: bool = False,
    max_memory: float | None = None,
) -> list[dict[str, Any]]:
    """What ``sitreg measure`` does: write each label's volume in both scans, and the logarithm of the Jacobian.

    Args:
        transforms: a result of any tool, or a chain as for :func:`sitreg_monai.apply_transforms`; or a folder with a
            result in each subfolder, such as that of a list or a template.
        output_dir: where to write.
        labels: a label map of the fixed image. By default a template's, or those that ``pairs`` names.
        pairs: the list whose results are measured, with each pair's own labels.
        inverse: the labels are the moving image's, which then takes the place of the fixed one.
        without_affine: leave out the overall change of volume: that of the affine map nearest to the transform.
        jobs: processes that share the results of a folder.
        overwrite: replace measures of other inputs or options.
        max_memory: gigabytes above which a result is refused. By default all that the run may use.

    Returns:
        The rows of ``volumes.csv``.
    """
    check_choice("inverse", inverse, (False, True))
    check_choice("without_affine", without_affine, (False, True))
    job = Measure(cases_of(transforms, labels, pairs, inverse), Path(output_dir), inverse, without_affine, max_memory)
    record = Runner(jobs, overwrite, Inputs([pairs])).run(job)
    return [{name: math.nan if cell is None else cell for name, cell in row.items()} for row in record["volumes"]]


@dataclass
class Measure(Job):
    """The fields are the arguments of :func:`measure_volumes`."""

    cases: Mapping[str, Case]
    output_dir: Path
    inverse: bool
    without_affine: bool
    max_memory: float | None

    def prepare(self, runner: Runner) -> None:
        self._options = {"inverse": self.inverse, "without_affine": self.without_affine}
        self._label_maps = {case.labels for case in self.cases.values() if case.labels}
        transforms = (file for case in self.cases.values() for file in case.transform_files())
        self.sources = Inputs([*transforms, *(file for path in self._label_maps for file in image_files(path))])

    def place(self) -> Place:
        recorded = map(Path, read_json_object(self.output_dir / _RECORD).get("files", ()))
        earlier = [file for file in recorded if file.name == _MAP and ".." not in file.parts and not file.is_absolute()]
        maps = dict.fromkeys(file.as_posix() for file in (*(Path(name, _MAP) for name in self.cases), *earlier))
        return Place(self.output_dir, [*maps, _TABLE], _RECORD, "measures")

    def made_from(self) -> list[Any]:
        labels = {path: image_digest(path) for path in self._label_maps}
        cases = [
            [name, list(map(content_digest, case.transform_files())), case.labels and labels[case.labels]]
            for name, case in self.cases.items()
        ]
        return [cases, self._options]

    def write(self, folder: Path, runner: Runner) -> Record:
        if only := self.cases.get(""):
            records = [self._measure(folder, only)[0]]
        else:
            records = runner.each(partial(self._measure, folder), self.cases, _headline).run()
            raise_failures(records, "results")
        rows = [row for record in records for row in record["rows"]]
        if rows:
            write_csv(folder / _TABLE, rows, [name for name in COLUMNS if any(name in row for row in rows)])
        notes = [note for record in records for note in record["warnings"]]
        return {"options": self._options, "warnings": notes, "volumes": rows}

    def conclude(self, record: Record) -> None:
        if record.get("skipped"):
            for note in record["warnings"]:
                _logger.warning(note)
        _logger.info(f"The measures are in {self.output_dir / _TABLE if record['volumes'] else self.output_dir}.")

    def _measure(self, folder: Path, case: Case) -> tuple[Record, None]:
        with noted_warnings() as notes:
            rows, log_jacobian = measured(case, self.inverse, self.without_affine, self.max_memory)
        write_image(folder / case.id / _MAP, log_jacobian)
        if case.id:
            rows = [{"id": case.id} | row for row in rows]
        return {"rows": rows, "warnings": notes}, None


def _headline(record: Record) -> str:
    return f"{len(record['rows'])} labels"
