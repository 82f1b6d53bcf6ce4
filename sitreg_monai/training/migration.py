"""How earlier checkpoints knew their run, so that such a run goes on, and only with its own data."""

from typing import Any

from ..io.files import settings_digest
from .augmentation import Augmentation
from .datasets import TrainingPairs
from .splits import split_by_rows

KEY_METRIC = "validate#key_metric"


def is_scored_alike(saved: dict[str, Any], settings: dict[str, str]) -> bool:
    """Before version 3, the similarity chose the best model unless every validation scan had labels or landmarks."""
    return saved["settings"].get(KEY_METRIC, settings[KEY_METRIC]) == settings[KEY_METRIC]


def settings_of_version_1(known_by: dict[str, Any], dataset: Any) -> dict[str, str]:
    """The digests that version 1 took otherwise than today's ``known_by`` gives them.

    It named the rows of a plain split, even where whole subjects were held out. It also left two amounts out of an
    augmentation's text while they were 0.
    """
    if not isinstance(dataset, TrainingPairs):
        return {}
    data = [_as_text(part) if isinstance(part, Augmentation) else part for part in known_by["data"]]
    earlier = {"data": data}
    if (survey := dataset.cohort.survey).listed:
        data[0], validation_keys = dataset.cohort.keys(split_by_rows(survey.listed, survey.held_out))
        if "validation" in known_by:
            step_digests = [part for part in known_by["validation"] if isinstance(part, str)]
            earlier["validation"] = [*validation_keys, *step_digests]
    return {name: settings_digest(value) for name, value in earlier.items()}


def _as_text(augmentation: Augmentation) -> str:
    return repr(augmentation).replace(" shading=0.0, noise=0.0,", "")
