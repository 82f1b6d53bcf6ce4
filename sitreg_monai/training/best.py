"""Which epoch's model is the best, and keeping it."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import ge, le
from typing import Any

from ignite.engine import Engine, Events
from monai.utils import is_scalar

from ..errors import InputError
from ..io.files import PathLike
from ..io.models import AnyNetwork, Model, Preprocessing, write_model
from ..runs.ranks import is_main_rank
from .checkpoints import RunFolder
from .pretrained import inherited_terms

_LOWER = re.compile(
    r"\b(loss|error|squared|absolute|r?mse|map?e|mm|tre|distance|hausdorff|hd\d*|assd|msd|folding|diffeomorphic"
    r"|consistency|std|variance)\b"
)
_HIGHER = re.compile(
    r"\b(dice|dsc|iou|jaccard|overlap|ssim|psnr|signal|accuracy|precision|recall|sensitivity|specificity|f1|rocauc"
    r"|correlation|information)\b"
)
_logger = logging.getLogger(__name__)


def direction_of(name: str, metric: Any) -> Callable[[float, float], bool]:
    """Whether a value is at least as good as an earlier one, as the metric's class or else its ``name`` says.

    Of two epochs that score alike, the later has learnt more.
    """
    for text in (type(getattr(metric, "metric_fn", metric)).__name__, type(metric).__name__, name):
        words = _in_words(text)
        if _LOWER.search(words):  # as in "dice loss"
            return le
        if _HIGHER.search(words):
            return ge
    raise InputError(
        f"validate#key_metric: it is not known whether a higher or a lower {name} is better; set "
        "validate#evaluator#metric_cmp_fn to '$lambda new, best: new > best', or to the same with <"
    )


def past_nan(is_better: Callable[[float, float], bool]) -> Callable[[float, float], bool]:
    """No comparison with NaN holds, so an epoch that scored it would otherwise stay the best."""
    return lambda new, best: math.isnan(best) or is_better(new, best)


class BestModelSaver:
    """Writes ``model.pt``, with its architecture and preprocessing, whenever validation reaches a new best.

    Args:
        folder: the run's folder.
        network: what is saved.
        preprocessing: how its scans were prepared.
        terms: its terms of use.
        pretrained: the model that it started from. Its terms are kept, and it stays the best until an epoch beats it.
        transforms: what a user added to the loading of its scans.
        is_general: it is bound to no kind of start, as a model that began on generated scans.
        voxel_size: the usual one of its scans.
    """

    def __init__(
        self,
        folder: RunFolder,
        network: AnyNetwork,
        preprocessing: Preprocessing,
        terms: str = "",
        pretrained: PathLike | None = None,
        transforms: Sequence[str] = (),
        is_general: bool = False,
        voxel_size: Sequence[float] = (),
    ) -> None:
        self.path = folder.model
        self.is_pretrained = pretrained is not None
        terms = inherited_terms(str(terms), pretrained)
        self.model = Model(network, preprocessing, terms, transforms, is_general=is_general, voxel_size=voxel_size)

    def attach(self, validator: Engine) -> None:
        """Watch the epochs of ``validator``."""
        validator.add_event_handler(Events.EPOCH_COMPLETED, self)

    def __call__(self, validator: Any) -> None:
        state = validator.state
        if state.epoch == 0 and not self.is_pretrained:
            state.best_metric_epoch = -1  # the score of random weights is shown, but does not compete
        elif state.best_metric_epoch == state.epoch and is_main_rank():
            scores = {name: float(value) for name, value in state.metrics.items() if is_scalar(value)}
            write_model(self.path, replace(self.model, scores=scores))
            _logger.info(f"Saved the best model so far as {self.path}.")


def _in_words(text: str) -> str:
    """Of a name such as ``val_hd95``, ``MSEMetric`` or ``MeanIoU``."""
    words = re.findall(r"[A-Z]+(?![a-z])\d*|[A-Z]?[a-z]+\d*", text.replace("IoU", "Iou"))
    return " ".join(words).lower()
