"""The verdict on a scan among others that were registered to the same template."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..objective.agreement import CHANCE_AGREEMENT

_MATCHED = 0.35  # agreement; a mean of scans is blurred, so finer detail says little
_RIVALLED = 0.8  # share of the best pose's score
_STRANGE = 2 / 3  # of the median; scans of one anatomy differ by less
_OUTLYING = 3.5  # robust standard deviations
_LEAST_SPREADS = 0.03, 0.15  # of the median, since a few scans may be alike by chance


def is_matched(evidence: Mapping[str, float]) -> bool:
    """Whether a scan lies on the template at all. One that is merely unusual does, and must count in the mean."""
    return evidence["agreement_after"] > _MATCHED


def is_chance(evidence: Mapping[str, float]) -> bool:
    """Whether a scan agrees with the other no better than noise does, before any deformation can force it to."""
    return not evidence["agreement_at_start"] > CHANCE_AGREEMENT


def has_sure_pose(evidence: Mapping[str, float]) -> bool:
    """Whether the next round can do without a search."""
    return evidence["agreement_at_start"] > _MATCHED and evidence["rival_start"] < _RIVALLED


def outliers(records: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """By id, why a result stands out. Those that their own verdict doubts come first, and are no measure for others."""
    found = {record["id"]: record["doubts"][0] for record in records if record["doubts"]}
    good = [record for record in records if not record["doubts"]]
    measures = {
        "it agrees with the template much less than the others do": [-x["evidence"]["agreement_after"] for x in good],
        "it is deformed much more than the others": [x["sd_log_jacobian"] for x in good],
    }
    for (reason, values), least in zip(measures.items(), _LEAST_SPREADS, strict=True) if len(good) > 4 else ():
        middle = np.median(values)
        spread = max(robust_deviation(values), least * abs(middle))
        for record, value in zip(good, values, strict=True):
            if value > middle + _OUTLYING * spread:
                found.setdefault(record["id"], reason)
    return found


def strangers(records: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """By id, the scans that are so unlike the template that three scans are enough to tell.

    They are judged before any deformation, which could force a likeness.
    """
    measures = [[x["evidence"]["agreement_at_start"], x["correlation"]] for x in records]
    is_strange = (measures < _STRANGE * np.median(measures, axis=0)).any(axis=1)
    reason = "it looks far less like the template than the others do; is it of other anatomy?"
    return {record["id"]: reason for record, strange in zip(records, is_strange, strict=True) if strange}


def robust_deviation(values: Sequence[float]) -> float:
    """From the median absolute deviation, which is too small in few values (Croux and Rousseeuw, 1992)."""
    deviation = np.median(np.abs(np.subtract(values, np.median(values))))
    return 1.483 * float(deviation) * len(values) / (len(values) - 0.8)
