"""Metrics in MONAI's manner: call one on each batch, then ``aggregate()``."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from monai.metrics import CumulativeIterationMetric, do_metric_reduction
from monai.utils import convert_to_tensor
from torch import Tensor

from ..ops.jacobian import jacobian_determinant
from .overlap import dice_scores, hausdorff_distances, shared_labels
from .regularity import folding_percent, non_diffeomorphic_percent, round_trip_error


class _Metric(CumulativeIterationMetric):
    def __init__(self, *, reduction: str = "mean") -> None:
        super().__init__()
        self.reduction = reduction

    def aggregate(self, reduction: str | None = None) -> Tensor:
        """Reduce the values so far, ``(items, columns)``, by one of MONAI's reductions. NaN is left out."""
        return do_metric_reduction(self.get_buffer(), reduction or self.reduction)[0]

    def _compute_tensor(self, y_pred: Tensor, y: Tensor | None = None, **kwargs: Any) -> Tensor:
        values = self._measure(convert_to_tensor(y_pred), y if y is None else convert_to_tensor(y))
        return values.float().reshape(len(y_pred), -1).to(y_pred.device)

    @abstractmethod
    def _measure(self, y_pred: Tensor, y: Any) -> Tensor:
        """The values of each item of a batch."""


def _label_map(labels: Tensor) -> Tensor:
    if labels.shape[1] == 1:
        return labels
    if not ((labels == 0) | (labels == 1)).all() or (labels.sum(dim=1) != 1).any():
        raise ValueError(f"Expected label maps (B, 1, *spatial) or one-hot ones, got shape {list(labels.shape)}.")
    return labels.float().argmax(dim=1, keepdim=True)


class _LabelMetric(_Metric):
    def __init__(self, *, labels: Sequence[int] | None = None, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        self.labels = labels

    def _measure(self, y_pred: Tensor, y: Tensor) -> Tensor:
        y_pred = _label_map(y_pred)
        y = _label_map(y)
        if y_pred.shape != y.shape:
            raise ValueError(f"Expected label maps of one shape, got {list(y_pred.shape)} and {list(y.shape)}.")
        rows = []
        for warped, target in zip(y_pred[:, 0].cpu().numpy(), y[:, 0].cpu().numpy(), strict=True):
            scores = torch.from_numpy(self._per_label(warped, target, self.labels or shared_labels(target, target)))
            rows.append(scores if self.labels else scores.nanmean())
        return torch.stack(rows)

    @abstractmethod
    def _per_label(self, warped: np.ndarray, target: np.ndarray, labels: Sequence[int]) -> np.ndarray:
        """A value for each label, of one pair of maps."""


class LabelDiceMetric(_LabelMetric):
    """Dice of label maps ``(B, 1, *spatial)``, or of one-hot maps.

    MONAI's ``DiceMetric`` scores label 1 alone unless it is told the number of classes.

    Args:
        labels: the values to score, each in a column of its own. By default one column, the mean over the target's.
        reduction: one of MONAI's, for ``aggregate``.

    Example:
        >>> warped, target = torch.tensor([[[[1, 1, 7, 0]]]]), torch.tensor([[[[1, 1, 7, 7]]]])
        >>> LabelDiceMetric(labels=[1, 7])(warped, target)
        tensor([[1.0000, 0.6667]])
    """

    def _per_label(self, warped: np.ndarray, target: np.ndarray, labels: Sequence[int]) -> np.ndarray:
        return dice_scores(warped, target, labels)


class LabelHausdorffMetric(_LabelMetric):
    """HD95 of label maps in millimetres, with the columns of :class:`LabelDiceMetric`.

    MONAI's ``HausdorffDistanceMetric`` needs one-hot maps, which take gigabytes for a brain.

    Args:
        spacing: millimetres per voxel along each axis.
        labels: the values to score, each in a column of its own. By default one column, the mean over the target's.
        reduction: one of MONAI's, for ``aggregate``.
    """

    def __init__(
        self, *, spacing: Sequence[float], labels: Sequence[int] | None = None, reduction: str = "mean"
    ) -> None:
        super().__init__(labels=labels, reduction=reduction)
        self.spacing = spacing

    def _per_label(self, warped: np.ndarray, target: np.ndarray, labels: Sequence[int]) -> np.ndarray:
        return hausdorff_distances(warped, target, labels, np.diag(self.spacing))


class _MillimetreMetric(_Metric):
    def __init__(self, *, spacing: Sequence[float] | float = 1.0, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        self.spacing = torch.tensor(np.asarray(spacing, np.float32))


class LandmarkErrorMetric(_MillimetreMetric):
    """Mean distance in millimetres between mapped and true points ``(B, N, n)``.

    Args:
        spacing: millimetres per unit along each axis, or along all.
        reduction: one of MONAI's, for ``aggregate``.
    """

    def _measure(self, y_pred: Tensor, y: Tensor) -> Tensor:
        if y_pred.shape != y.shape:
            raise ValueError(f"Expected as many points on each side, got {list(y_pred.shape)} and {list(y.shape)}.")
        return ((y_pred - y) * self.spacing.to(y.device)).norm(dim=-1).mean(dim=-1)


class ConsistencyMetric(_MillimetreMetric):
    """Mean squared distance in mm² by which one field followed by another, ``(B, n, *spatial)``, misses its start.

    With a pair's forward and inverse fields it is the paper's inverse consistency. With the forward fields of a
    pair and of the swapped pair it is the cycle consistency.

    Args:
        spacing: millimetres per unit along each axis, or along all.
        reduction: one of MONAI's, for ``aggregate``.
    """

    def _measure(self, y_pred: Tensor, y: Tensor) -> Tensor:
        return round_trip_error(y_pred, y, self.spacing)


class FoldingMetric(_Metric):
    """Percent of a field's voxels whose forward-difference Jacobian determinant is not positive.

    Args:
        reduction: one of MONAI's, for ``aggregate``.
    """

    def _measure(self, y_pred: Tensor, y: Any) -> Tensor:
        return folding_percent(jacobian_determinant(y_pred))


class JacobianStdMetric(_Metric):
    """Standard deviation of a field's Jacobian determinant.

    Args:
        reduction: one of MONAI's, for ``aggregate``.
    """

    def _measure(self, y_pred: Tensor, y: Any) -> Tensor:
        return jacobian_determinant(y_pred).flatten(1).std(dim=1, correction=0)


class NonDiffeomorphicVolumeMetric(_Metric):
    """Percent of the volume that a field turns inside out, between voxels too (Liu et al.).

    Args:
        reduction: one of MONAI's, for ``aggregate``.
    """

    def _measure(self, y_pred: Tensor, y: Any) -> Tensor:
        return non_diffeomorphic_percent(y_pred)
