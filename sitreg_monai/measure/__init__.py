"""Regional volumes and their change, from finished registrations."""

import logging
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import check_choice, check_count, noted_warnings
from ..io.claims import Claim, Place
from ..io.files import PathLike, content_digest, write_csv
from ..io.images import image_digest, image_files, write_image
from ..io.inputs import Inputs
from ..io.transforms import transform_files
from ..runtime.workload import Record, Workload, raise_failures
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
    check_count("jobs", jobs)
    cases = cases_of(transforms, labels, pairs, inverse)
    options = {"inverse": inverse, "without_affine": without_affine}
    stored = {name: [file for path in x.transforms for file in transform_files(path)] for name, x in cases.items()}
    maps = {case.labels for case in cases.values() if case.labels}
    sources = Inputs([*(x for files in stored.values() for x in files), *(x for y in maps for x in image_files(y))])
    digests = {path: image_digest(path) for path in maps}
    made_from = [
        [name, list(map(content_digest, stored[name])), x.labels and digests[x.labels]] for name, x in cases.items()
    ]
    folder = Path(output_dir)
    with Claim(_place(folder, list(cases)), overwrite, [made_from, options], Inputs([pairs]), sources) as claim:
        record = claim.done
        for note in record["warnings"] if record else ():
            _logger.warning(note)
        if record is None:
            staged = claim.stage()
            work = partial(_measure, staged, inverse, without_affine, max_memory)
            headline = None if "" in cases else _headline
            records = [work(cases[""])[0]] if "" in cases else Workload(work, cases, jobs, headline).run()
            raise_failures(records, "results")
            rows = [({"id": x["id"]} if "id" in x else {}) | row for x in records for row in x["rows"]]
            if rows:
                write_csv(staged / _TABLE, rows, [name for name in COLUMNS if any(name in row for row in rows)])
            notes = [note for x in records for note in x["warnings"]]
            record = claim.commit({"options": options, "warnings": notes, "volumes": rows})
    _logger.info(f"The measures are in {folder / _TABLE if record['volumes'] else folder}.")
    return [{name: math.nan if cell is None else cell for name, cell in row.items()} for row in record["volumes"]]


def _place(folder: Path, ids: Sequence[str]) -> Place:
    earlier = [name for name in Place(folder, (), _RECORD).read_record().get("files", ()) if Path(name).name == _MAP]
    earlier = [name for name in earlier if ".." not in Path(name).parts and not Path(name).is_absolute()]
    maps = dict.fromkeys([*(Path(name, _MAP).as_posix() for name in ids), *earlier])
    return Place(folder, [*maps, _TABLE], _RECORD, "measures")


def _measure(
    folder: Path, inverse: bool, without_affine: bool, max_memory: float | None, case: Case
) -> tuple[Record, None]:
    with noted_warnings() as notes:
        rows, log_jacobian = measured(case, inverse, without_affine, max_memory)
    write_image(folder / case.id / _MAP, log_jacobian)
    return {"rows": rows, "warnings": notes}, None


def _headline(record: Record) -> str:
    return f"{len(record['rows'])} labels"
