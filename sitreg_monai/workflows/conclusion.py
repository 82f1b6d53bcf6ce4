"""How a training run ends."""

import logging
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import check_choice
from ..io.files import PathLike, write_json
from ..io.models import Model, read_model
from ..report.training_page import write_training_page
from ..runs.locks import locked_folder
from ..runs.progress import in_progress
from ..runs.ranks import alone, gather, is_main_rank, on_main_rank, own_share
from ..training.checkpoints import RunFolder
from ..training.comparison import METHODS, Contest, Record
from ..training.curves import read_curves
from ..training.splits import is_leaking
from ..training.summary import FORMAT, REPORT, SUMMARY, check_room, closing_lines, stored_summary, summarised
from ..training.survey import Survey
from .config import RunningConfig
from .models import remember_model

_logger = logging.getLogger(__name__)


class Conclusion:
    """Compares the best model with no registration and with the optimiser, and says which to use.

    In a bundle's folder, it also makes that model the one that inference takes by default.

    Args:
        folder: the run's folder, which gets ``summary.json`` and ``report.html``.
        survey: has the validation pairs. Without one, nothing is compared.
        plan: the run's settings, by id.
        compare: make the comparison.
        curves_dir: where TensorBoard's files are.
        device: where the pairs are registered.
        bundle_root: the bundle's folder.
        config: the running config.
    """

    def __init__(
        self,
        folder: RunFolder,
        survey: Survey | None,
        plan: Mapping[str, Any],
        compare: bool,
        curves_dir: PathLike,
        device: Any = "cpu",
        bundle_root: PathLike = ".",
        config: RunningConfig | None = None,
    ) -> None:
        check_choice("compare", compare, (False, True))
        self.folder = folder
        self.survey = survey if compare else None
        self.plan = dict(plan)
        self.curves_dir = Path(curves_dir)
        self.device = str(device)
        self.bundle_root = bundle_root
        self.config = config
        if self.survey:
            check_room(folder.path)

    def run(self) -> None:
        """Conclude, unless no model was kept."""
        path = self.folder.model
        if not on_main_rank(path.is_file):
            return
        on_main_rank(lambda: remember_model(path, self.bundle_root, self.config))
        if self.survey is None:
            return
        model = read_model(path)
        summary = on_main_rank(lambda: stored_summary(self.folder.path))
        if summary.get("digest") != model.digest() or not (self.folder.path / REPORT).is_file():
            summary = self._compared(Contest(self.survey, model, self.device))
        if is_main_rank():
            _logger.info("\n".join([f"The model is {path}. See {self.folder.path / REPORT}.", *closing_lines(summary)]))

    def _compared(self, contest: Contest) -> Record:
        survey = contest.survey
        pairs = list(enumerate(survey.rows.validation))
        own = in_progress(own_share(pairs), "Comparing with the optimiser", is_main_rank())
        with alone():
            scored = [(index, contest.scores(pair)) for index, pair in own]
        records = [record for _, record in sorted(item for share in gather(scored) for item in share)]
        summary: Record = {**FORMAT, "model": str(self.folder.model), "digest": contest.model.digest()}
        summary |= summarised(records, is_leaking(survey.rows))
        summary["next_command"] = self._next_command(contest.model, summary["recommendation"] == "model")
        summary |= {"plan": self.plan, "left_out": survey.left_out, "pairs": summary.pop("pairs")}
        on_main_rank(lambda: self._write(contest, summary, records.index(summary["pairs"][0])))
        return summary

    def _write(self, contest: Contest, summary: Record, worst: int) -> None:
        pair = contest.survey.rows.validation[worst]
        with alone():
            views = {x: contest.views(pair, x) for x in METHODS[1:] if "error" not in summary["pairs"][0][x]}
        curves = read_curves(self.curves_dir, self.plan.get("steps_per_epoch", 1))
        with locked_folder(self.folder.path):
            check_room(self.folder.path)
            write_training_page(self.folder.path / REPORT, summary, curves, views)
            write_json(self.folder.path / SUMMARY, summary)

    def _next_command(self, model: Model, is_recommended: bool) -> str:
        """A model that was trained after a user's transforms runs only in a workflow that has them too."""
        path = shlex.quote(str(self.folder.model))
        if not is_recommended:
            return "sitreg register --pairs pairs.csv --output-dir results"
        if not model.transforms:
            return f"sitreg register --model {path} --pairs pairs.csv --output-dir results"
        return (
            "python -m monai.bundle run inference --config_file \"['configs/inference.json', 'transforms.json']\" "
            f"--checkpoint {path} --datalist pairs.csv --output_dir results"
        )
