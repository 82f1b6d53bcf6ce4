"""What a cohort's labels can teach, and whether that is what the run asks of them."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from ..errors import InputError
from .cache import CachedScan

_LEAST_VOLUME = 300  # voxels; the overlap of fewer is mostly chance, and its gradient would drown the others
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


def label_volumes(scans: Sequence[CachedScan], spacing: float) -> dict[int, float]:
    """In voxels of ``spacing``, over the scans that have the label. A tiny label is taken as larger than it is."""
    found = defaultdict(list)
    for labels in filter(None, (scan.labels() for scan in dict.fromkeys(scans))):
        values, counts = np.unique(labels.values[labels.values != 0], return_counts=True)
        for value, volume in zip(values.tolist(), counts * np.prod(labels.grid.spacing / spacing), strict=True):
            found[value].append(volume)
    return {value: max(round(fmean(volumes)), _LEAST_VOLUME) for value, volumes in sorted(found.items())}


def _missing(values: Sequence[int], scans: Sequence[CachedScan]) -> set[int]:
    missing = set(values)
    for scan in scans:
        if missing and (labels := scan.labels()) is not None:
            missing -= set(np.unique(labels.values).tolist())
    return missing
