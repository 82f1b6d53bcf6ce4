"""Whether a cohort's labels can teach what the run asks of them."""

import logging
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from .cache import CachedScan

_logger = logging.getLogger(__name__)


def check_supervision(
    groups: Sequence[Sequence[CachedScan]], needs_labels: bool, segmented_labels: Sequence[int]
) -> None:
    """``groups`` are the training scans, of which any two of one group make a pair."""
    if not needs_labels:
        if segmented_labels:
            _logger.warning("segmented_labels: without a --dice_weight, the decoder does not learn or keep them.")
        return
    scans = list(dict.fromkeys(scan for group in groups for scan in group))
    labelled = [scan for scan in scans if scan.has_labels]
    if not segmented_labels and all(sum(scan.has_labels for scan in group) < 2 for group in groups):
        raise InputError("dice_weight: the list leaves no training pair with labels on both scans")
    if missing := _missing(segmented_labels, labelled):
        raise InputError(
            f"segmented_labels: the network segments {list(segmented_labels)}, but no training scan has "
            f"the label {min(missing)}; name yours with --network_def#segmented_labels"
        )
    if len(labelled) < len(scans):
        _logger.warning(
            f"{len(labelled)} of {len(scans)} training scans have labels; Dice counts where both of a pair do."
        )


def _missing(values: Sequence[int], scans: Sequence[CachedScan]) -> set[int]:
    missing = set(values)
    for scan in scans:
        if missing and (labels := scan.labels()) is not None:
            missing -= set(np.unique(labels.values).tolist())
    return missing
