"""A series through its three passes: build a reference, align each volume with it, and resample each."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...errors import InputError, check_choice, noted_warnings, warn
from ...geometry import Deformation, Grid
from ...geometry.deformation import is_linear
from ...geometry.fields import DenseMap
from ...geometry.grid import rigid_pose, transform_points
from ...geometry.volume import Volume
from ...io.files import PathLike, content_digest, read_json_object, write_csv
from ...io.images import image_digest, image_files, nifti, open_as_stored, read_image, write_image
from ...io.images.header import Header
from ...io.images.series import Series
from ...io.models import Preprocessing
from ...io.transforms import StoredTransform
from ...io.transforms.itk import write_itk_affine
from ...io.transforms.npz import read_transform, write_transform
from ...io.transforms.per_volume import FORMAT, RECORD, VERSION, transform_name
from ...io.transforms.transform import for_itk
from ...ops.sampling import within
from ...registration.checks import open_pair
from ...registration.memory import memory_needed
from ...registration.pair.preparation import prepare_scan
from ...registration.resampling import resample
from ...report.motion_page import Glimpses, write_motion_page
from ...runs.claims import Place, Record
from ...runs.inputs import Inputs
from ...runs.progress import progress_bar
from ...runs.runner import Job, Runner
from ..gradients import Gradients
from .aligning import Aligning, is_blank
from .reference import average_of, mean_pose
from .traces import PARAMETERS, framewise_displacement, jumps, mismatches, parameters_of

_CORRECTED = "corrected.nii.gz"
_REFERENCE = "reference.nii.gz"
_TABLE = "motion.tsv"
_PAGE = "report.html"
_Result = TypeVar("_Result")
_logger = logging.getLogger(__name__)


class _Placed(NamedTuple):
    """The rigid ``pose`` that is nearest to a volume's transform, and the mean millimetres that are left over.

    A volume that says nothing of its own place has ``is_borrowed`` its neighbour's transform.
    """

    pose: np.ndarray
    deformation_mm: float
    agreement: float
    doubt: str | None
    undetermined: int
    is_borrowed: bool = False


class _Corrected(NamedTuple):
    """Where a volume has no data, its ``values`` are its ``background``."""

    values: np.ndarray
    has_data: np.ndarray
    background: float
    glimpse: list[np.ndarray]


@dataclass
class CorrectMotion(Job):
    """The fields are the arguments of :func:`sitreg_monai.correct_motion`."""

    series: Series
    output_dir: Path
    reference: int | PathLike | None
    aligning: Aligning
    interpolation: str
    progress: bool

    def prepare(self, runner: Runner) -> None:
        series, reference, settings = self.series, self.reference, self.aligning.settings
        check_choice("interpolation", self.interpolation, ("cubic", "linear", "nearest"))
        if isinstance(reference, int) and not 0 <= reference < len(series):
            raise InputError(f"reference: {series.name} has the volumes 0 to {len(series) - 1}, and not {reference}")
        reference_file = None if isinstance(reference, int | None) else Path(reference)
        first = Header.of(next(iter(series)))
        needed = memory_needed(*open_pair(reference_file or first, first, settings), settings)
        self.runner = runner.for_items_of(needed, settings.device)
        self.gradients = self._gradients()
        self._images = [*series.files, *(Path(x) for x in (reference_file, self.aligning.mask) if x)]
        self._tables = self.gradients.files if self.gradients else []
        self.sources = Inputs([*(file for image in self._images for file in image_files(image)), *self._tables])
        self._options = settings.description | {
            "deformable": self.aligning.is_deformable,
            "reference": "image" if reference_file else reference,
            "mask": self.aligning.mask is not None,
            "interpolation": self.interpolation,
        }

    def place(self) -> Place:
        earlier = read_json_object(self.output_dir / RECORD).get("volumes", 0)
        count = max(len(self.series), earlier if isinstance(earlier, int) else 0)
        transforms = [transform_name(index, ending) for index in range(count) for ending in (".npz", ".mat")]
        names = [_CORRECTED, _REFERENCE, _TABLE, _PAGE, "corrected.bvec", "corrected.bval", *transforms]
        return Place(self.output_dir, names, RECORD, "a motion correction", fills_folder=True)

    def made_from(self) -> list[Any]:
        return [list(map(image_digest, self._images)), list(map(content_digest, self._tables)), self._options]

    def write(self, folder: Path, runner: Runner) -> Record:
        with noted_warnings() as notes:
            return self._written(folder, notes) | {"options": self._options}

    def conclude(self, record: Record) -> None:
        if record.pop("skipped", False):
            _logger.info(f"{self.output_dir} holds this correction already.")

    def _gradients(self) -> Gradients | None:
        found = [Gradients.beside(open_as_stored(file), Path(_CORRECTED)) for file in self.series.files]
        if len(found) > 1 and (table := next(filter(None, found), None)):
            raise InputError(f"{table.files[0]}: can be rotated only for a series in one file; join the files first")
        return found[0]

    def _written(self, folder: Path, notes: list[str]) -> Record:
        reference = self._reference()
        found = self._aligned(reference, folder)
        sure = [x.pose for x in found if x.doubt is None] or [x.pose for x in found]
        is_named = self.reference is not None
        centring = np.eye(len(sure[0])) if is_named else np.linalg.inv(mean_pose(sure, reference.grid))
        glimpses = Glimpses(reference, len(self.series), self.aligning.mask_of(reference))
        mean = self._resample(folder, reference.grid, Deformation.from_matrix(centring), glimpses, found)
        write_image(folder / _REFERENCE, reference if is_named else mean)

        parameters = np.array([parameters_of(x.pose @ centring, reference.grid) for x in found])
        columns = dict(zip(PARAMETERS, parameters.T, strict=True))
        columns["framewise_displacement"] = framewise_displacement(parameters)
        columns["agreement"] = np.array([x.agreement for x in found])
        if self.aligning.is_deformable:
            columns["deformation"] = np.array([x.deformation_mm for x in found])
        doubts = {index: x.doubt for index, x in enumerate(found) if x.doubt}
        self._warn(doubts, found)
        outliers = self._outliers(columns, doubts)
        rows = [
            {name: round(float(values[index]), 7) + 0.0 for name, values in columns.items()}
            | {"outlier": int(index in outliers)}
            for index in range(len(found))
        ]
        write_csv(folder / _TABLE, rows, list(rows[0]), delimiter="\t")
        record = {
            "format": FORMAT,
            "version": VERSION,
            "series": self.series.name,
            "reference": reference.name,
            "volumes": len(found),
            "mean_framewise_displacement_mm": float(columns["framewise_displacement"][1:].mean()),
            "max_framewise_displacement_mm": float(columns["framewise_displacement"].max()),
            "outliers": {str(index): reason for index, reason in outliers.items()},
            "doubts": {str(index): doubt for index, doubt in doubts.items()},
            "warnings": notes,
        }
        write_motion_page(folder / _PAGE, record, columns, glimpses)
        return record

    def _reference(self) -> Volume:
        if self.reference is None:
            return average_of(self.series, self.aligning, self.runner)
        if isinstance(self.reference, int):
            reference = next(islice(self.series, self.reference, None))
        else:
            reference = read_image(self.reference)
        if is_blank(reference):
            raise InputError(f"{reference.name}: is blank, so it cannot be the reference")
        return reference

    def _aligned(self, reference: Volume, folder: Path) -> list[_Placed]:
        """Each transform goes to its file at once, so that memory does not grow."""
        points = prepare_scan(reference.finite(), None, Preprocessing()).samples
        found = {}
        unplaced = {}
        for index, aligned in enumerate(self._over_volumes("Aligning", self.aligning.onto(reference), self.series)):
            if (deformation := aligned.deformation) is None:
                unplaced[index] = aligned
                continue
            self._write_transform(folder, index, deformation, reference.grid)
            reached = deformation.map_points(points)
            pose = deformation.matrix if is_linear(deformation) else rigid_pose(points, reached)
            left = np.linalg.norm(reached - transform_points(pose, points), axis=1).mean()
            found[index] = _Placed(pose, float(left), aligned.agreement, aligned.doubt, aligned.undetermined)
        if not found:
            raise InputError(f"{self.series.name}: no volume agrees with {reference.name} better than by chance")
        placed = np.array(list(found))
        for index, aligned in unplaced.items():
            nearest = int(placed[np.abs(placed - index).argmin()])
            deformation = read_transform(folder / transform_name(nearest)).deformation
            self._write_transform(folder, index, deformation, reference.grid)
            found[index] = found[nearest]._replace(
                agreement=aligned.agreement, doubt=aligned.doubt, undetermined=0, is_borrowed=True
            )
        return [found[index] for index in range(len(self.series))]

    def _write_transform(self, folder: Path, index: int, deformation: Deformation, grid: Grid) -> None:
        write_transform(folder / transform_name(index), StoredTransform(deformation, grid, self.series.grids[index]))

    def _resample(
        self, folder: Path, grid: Grid, centring: Deformation, glimpses: Glimpses, found: list[_Placed]
    ) -> Volume:
        """Write the corrected series and its directions, and return its mean over the volumes that show each voxel."""
        total = np.zeros(grid.shape)
        counts = np.zeros(grid.shape, int)
        work = partial(_resampled, folder, centring, self.interpolation, glimpses)
        outside = []

        def each_corrected() -> Iterator[np.ndarray]:
            for index, result in enumerate(self._over_volumes("Resampling", work, enumerate(self.series))):
                if not found[index].is_borrowed:
                    np.add(total, result.values, out=total, where=result.has_data)
                    np.add(counts, result.has_data, out=counts)
                    outside.append(result.background)
                glimpses.add(index, result.glimpse)
                yield result.values

        first = open_as_stored(self.series.files[0])
        nifti.write_series(folder / _CORRECTED, each_corrected(), grid, len(self.series), first)
        if self.gradients:
            stored = (read_transform(folder / transform_name(index)) for index in range(len(self.series)))
            self.gradients.write_turned(folder, (x.deformation for x in stored), grid)
        return Volume(np.where(counts > 0, total / counts.clip(1), np.mean(outside)).astype(np.float32), grid)

    def _warn(self, doubts: dict[int, str], found: list[_Placed]) -> None:
        for index, doubt in doubts.items():
            warn(f"{self.series.name}, volume {index}", doubt)
        if count := sum(x.undetermined > 0 for x in found):
            warn(
                self.series.name,
                f"in {count} of its volumes, nothing shows motion in some direction, so that is kept still",
            )

    def _outliers(self, columns: dict[str, np.ndarray], doubts: dict[int, str]) -> dict[int, str]:
        shells = self.gradients.shells() if self.gradients else [0.0] * len(self.series)
        outliers = {} if self.aligning.is_deformable else jumps(columns["framewise_displacement"])
        return dict(sorted((outliers | mismatches(columns["agreement"], shells) | doubts).items()))

    def _over_volumes(self, title: str, work: Callable[[Any], _Result], items: Iterable[Any]) -> Iterator[_Result]:
        with progress_bar(title, len(self.series), self.progress) as bar:
            for result in self.runner.map(work, items, len(self.series)):
                bar.update()
                yield result


def _resampled(
    folder: Path, centring: Deformation, interpolation: str, glimpses: Glimpses, numbered: tuple[int, Volume]
) -> _Corrected:
    """The volume's transform gains the ``centring``, and takes its final place."""
    index, volume = numbered
    stored = read_transform(folder / transform_name(index))
    assert stored.fixed is not None
    deformation = centring.then(stored.deformation)
    write_transform(folder / transform_name(index), replace(stored, deformation=deformation))
    if is_linear(deformation):
        write_itk_affine(folder / transform_name(index, ".mat"), for_itk(deformation, stored.fixed, volume.grid).matrix)
    volume = replace(volume, values=volume.values.astype(np.float32))
    mapping = DenseMap(deformation, stored.fixed, volume.grid)
    corrected = resample(mapping, volume, interpolation, volume.background, may_be_empty=True)
    has_data = within(mapping.points, list(volume.grid.shape))[0, 0].numpy() & np.isfinite(corrected.values)
    return _Corrected(corrected.values, has_data, float(volume.background[0]), glimpses.of(volume, corrected))
