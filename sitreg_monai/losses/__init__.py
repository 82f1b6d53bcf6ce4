"""Losses. Each takes batch-first tensors and returns their mean as a scalar."""

from .correspondence import CorrespondenceLoss
from .keypoints import KeypointLoss
from .overlap import WarpedDiceLoss
from .registration import RegistrationLoss
from .regularity import BendingPenaltyLoss, GradientPenaltyLoss, GroupConsistencyLoss, NonDiffeomorphicVolumeLoss
from .similarity import CorrelationMINDLoss, LocalCorrelationLoss, MINDLoss, MutualInformationLoss

__all__ = [
    "BendingPenaltyLoss",
    "CorrelationMINDLoss",
    "CorrespondenceLoss",
    "GradientPenaltyLoss",
    "GroupConsistencyLoss",
    "KeypointLoss",
    "LocalCorrelationLoss",
    "MINDLoss",
    "MutualInformationLoss",
    "NonDiffeomorphicVolumeLoss",
    "RegistrationLoss",
    "WarpedDiceLoss",
]
