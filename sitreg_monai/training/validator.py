"""The engine that scores a network while it trains."""

from collections.abc import Sequence
from operator import gt, itemgetter, lt
from typing import Any

import torch
from ignite.metrics import Average
from monai.data import DataLoader
from monai.engines import Evaluator
from monai.handlers import IgniteMetricHandler

from ..geometry import Deformation
from ..io.models import Network
from ..losses import LocalCorrelationLoss
from ..metrics.cumulative import ConsistencyMetric, FoldingMetric, LabelDiceMetric, LandmarkErrorMetric
from ..ops.sampling import identity_grid, sample_nearest, warp
from .datasets import Item
from .objective import PredictionInferer


class PairValidator(Evaluator):
    """Scores validation pairs on their working grid.

    The key metric is Dice if all pairs have labels, else the landmark error if all have landmarks, else the
    local correlation.
    """

    def __init__(
        self,
        *,
        device: str | torch.device,
        val_data_loader: DataLoader,
        network: Network,
        inferer: PredictionInferer,
        val_handlers: Sequence | None = None,
    ) -> None:
        self.network, self.inferer = network, inferer
        pairs: Any = val_data_loader.dataset
        metrics: dict[str, Any] = {}
        if pairs.has_labels:
            metrics["val_dice"] = IgniteMetricHandler(LabelDiceMetric(), output_transform=itemgetter("labels"))
        if pairs.has_landmarks:
            error = LandmarkErrorMetric(spacing=pairs.spacing)
            metrics["val_tre_mm"] = IgniteMetricHandler(error, output_transform=itemgetter("landmarks"))
        metrics["val_similarity_loss"] = Average(itemgetter("similarity"))
        metrics["val_folding_percent"] = IgniteMetricHandler(FoldingMetric(), output_transform=itemgetter("fields"))
        consistency = ConsistencyMetric(spacing=pairs.spacing)
        metrics["val_inverse_error_mm2"] = IgniteMetricHandler(consistency, output_transform=itemgetter("fields"))
        key = next(iter(metrics))
        super().__init__(
            device,
            val_data_loader,
            key_val_metric={key: metrics.pop(key)},
            additional_metrics=metrics,
            metric_cmp_fn=gt if key == "val_dice" else lt,
            val_handlers=val_handlers,
            decollate=False,
        )

    def _iteration(self, engine: Any, batchdata: Item) -> dict[str, Any]:
        batch = {key: value.to(self.state.device) for key, value in batchdata.items()}
        with self.mode(self.network):
            prediction = self.inferer(batch["images"], self.network)
        field, (moving, fixed) = prediction.forward, batch["images"].chunk(2, dim=1)
        output: dict[str, Any] = {
            "fields": (field, prediction.inverse),
            "similarity": LocalCorrelationLoss()(warp(moving, field), fixed, batch["masks"][:, 1:]).item(),
        }
        if "labels" in batch:
            points = field + identity_grid(list(field.shape[2:]), field)
            output["labels"] = sample_nearest(batch["labels"][:, :1], points), batch["labels"][:, 1:]
        if "landmarks" in batch:
            goal, start = batch["landmarks"][0].cpu()
            reached = torch.from_numpy(Deformation.from_fields(field).map_points(start.numpy()))
            output["landmarks"] = reached[None].to(field), goal[None].to(field)
        return output
