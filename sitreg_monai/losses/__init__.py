"""Losses. Each takes batch-first tensors and returns their mean as a scalar."""

from .overlap import WarpedDiceLoss
from .registration import RegistrationLoss
from .regularity import GradientPenaltyLoss, GroupConsistencyLoss, NonDiffeomorphicVolumeLoss
from .similarity import LocalCorrelationLoss, MindLoss

__all__ = [
    "GradientPenaltyLoss",
    "GroupConsistencyLoss",
    "LocalCorrelationLoss",
    "MindLoss",
    "NonDiffeomorphicVolumeLoss",
    "RegistrationLoss",
    "WarpedDiceLoss",
]
