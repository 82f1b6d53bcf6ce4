"""A trained model beside no registration and the optimiser, on the validation pairs' own grids."""

import logging
import time
from dataclasses import dataclass, replace
from typing import Any

from ..errors import InputError, noted_warnings
from ..geometry import Deformation
from ..geometry.fields import DenseMap
from ..geometry.volume import Volume
from ..io.images import Header, open_image, read_image
from ..io.models import Model
from ..io.subjects import Pair
from ..registration.register import register_subjects
from ..registration.result import Registration
from ..registration.settings import Settings
from ..report.pictures import Panel, Scene
from ..tools.scores import Truth, accuracy, image_correlation, read_truth, regularity
from .inspection import loaded
from .survey import Survey

METHODS = ("unregistered", "optimiser", "model")
_KEPT = ("dice", "tre_mm", "correlation", "folding_percent", "seconds")
Record = dict[str, Any]
_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Contest:
    """Scores the validation pairs of a ``survey`` by each method."""

    survey: Survey
    model: Model
    device: str

    def scores(self, pair: Pair) -> Record:
        """The pair's files, and each method's figures. A method that fails scores as if it had moved nothing."""
        record: Record = {"fixed": str(pair.fixed.files[0]), "moving": str(pair.moving.files[0])}
        with noted_warnings(logged=False):
            pair = self._loaded(pair)
            headers = self._headers(pair)
            truth = read_truth(pair, *headers)
            fixed, moving = (read_image(header).finite() for header in headers)
            record["unregistered"] = _figures(DenseMap(Deformation(), fixed.grid, moving.grid), fixed, moving, truth)
            for method in METHODS[1:]:
                began = time.perf_counter()
                try:
                    forward = self._registered(pair, method).forward
                    forward.displacements  # noqa: B018  (made on first use, and part of a method's time)
                except InputError as error:
                    record[method] = record["unregistered"] | {"error": str(error)}
                    continue
                seconds = time.perf_counter() - began
                record[method] = _figures(forward, fixed, moving, truth) | {"seconds": seconds}
        return record

    def views(self, pair: Pair, method: str) -> list[Panel]:
        """Pictures of one method's result."""
        with noted_warnings(logged=False):
            pair = self._loaded(pair)
            result = self._registered(pair, method)
            maps = read_truth(pair, *self._headers(pair)).maps
        fixed, moving = (image.split()[0] for image in result.required_images())
        labels = maps.fixed, maps.moving
        return Scene.of(result.forward, result.inverse, (fixed, moving), labels, result.masks).views()

    def _loaded(self, pair: Pair) -> Pair:
        """The points are read first, since their indices count in the files."""
        fixed_points, moving_points = pair.with_points_space(self.survey.points_space).landmarks() or (None, None)
        scans = loaded(pair, self.survey.val_pipeline)
        return Pair(pair.id, replace(scans.fixed, points=fixed_points), replace(scans.moving, points=moving_points))

    def _headers(self, pair: Pair) -> list[Header]:
        return [open_image(scan.image, channels=self.model.network.in_channels) for scan in (pair.fixed, pair.moving)]

    def _registered(self, pair: Pair, method: str) -> Registration:
        model = replace(self.model, transforms=()) if method == "model" else None
        return register_subjects(pair.fixed, pair.moving, Settings(model=model, device=self.device))


def _figures(forward: DenseMap, fixed: Volume, moving: Volume, truth: Truth) -> Record:
    figures = accuracy(forward, None, truth) | regularity(forward, forward.displacements, truth.region)
    figures["correlation"] = image_correlation(fixed, forward.resample(moving, fill=moving.background))
    return {name: figures[name] for name in _KEPT if name in figures}
