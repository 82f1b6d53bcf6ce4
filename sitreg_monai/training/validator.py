"""The engine that scores a network while it trains."""

from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any

import torch
from monai.data import DataLoader
from monai.engines import IterationEvents, SupervisedEvaluator

from ..errors import InputError
from ..geometry import Deformation
from ..io.models import AnyNetwork
from ..io.subjects import Item
from ..losses import LocalCorrelationLoss, RegistrationLoss
from ..ops.devices import usable_device
from ..ops.tensors import converted_like
from .best import direction_of, past_nan
from .exported import Exported
from .objective import PredictionInferer, conditions, loss_of, under_amp
from .outputs import Outputs, key_and_additional, postprocess
from .samples import pair_outputs

_OF_EXPORTED_FIELDS = ("folding_percent", "inverse_error_mm2")


class PairValidator(SupervisedEvaluator):
    """Scores validation pairs: accuracy on their working grid, and regularity in the fields that would be exported.

    Args:
        device: where the network runs.
        val_data_loader: gives batches of ``images``, ``masks``, and perhaps ``labels`` and ``landmarks``.
        network: what is scored.
        inferer: runs the network.
        val_handlers: MONAI's handlers, or any object with an ``attach`` method.
        postprocessing: a transform of each pair's output, before the metrics.
        key_val_metric: names and Ignite metrics, of which the first chooses the best model.
        additional_metrics: further ones.
        metric_cmp_fn: whether a first value of the key metric is better than a second. By default that follows from
            the metric's class or name.
        loss_function: gives each output a ``loss``, if the pairs have neither labels nor landmarks.
        amp: ``True`` for mixed precision, and ``False`` for none. By default the inferer's precision holds.
    """

    def __init__(
        self,
        *,
        device: str | torch.device,
        val_data_loader: DataLoader,
        network: AnyNetwork,
        inferer: PredictionInferer,
        val_handlers: Sequence | None = None,
        postprocessing: Any = None,
        key_val_metric: dict | None = None,
        additional_metrics: dict | None = None,
        metric_cmp_fn: Callable | None = None,
        loss_function: RegistrationLoss | None = None,
        amp: bool | None = None,
    ) -> None:
        dataset: Any = val_data_loader.dataset
        self.pairs = dataset
        key, additional = key_and_additional(key_val_metric, additional_metrics)
        if key is None:
            raise InputError("validate#key_metric: is empty, so nothing could choose the best model")
        super().__init__(
            usable_device(device),
            val_data_loader,
            network,
            inferer=under_amp(inferer, amp),
            postprocessing=postprocessing,
            key_val_metric=key,
            additional_metrics=additional,
            metric_cmp_fn=past_nan(metric_cmp_fn or direction_of(*next(iter(key.items())))),
            decollate=False,
        )
        self.loss_function = None if dataset.has_labels or dataset.has_landmarks else loss_function
        self._register_handlers(val_handlers or ())

    def _iteration(self, engine: Any, batchdata: Item) -> Any:
        batch = {key: value.to(self.state.device) for key, value in batchdata.items()}
        with self.mode(self.network.to(self.state.device)):
            prediction: Any = self.inferer(batch["images"], self.network, **conditions(self.network, batch))
        items = pair_outputs(batch, prediction.forward, prediction.inverse, self.pairs.has_labels)

        def stacked(key: str) -> torch.Tensor:
            return torch.stack([item[key] for item in items])

        similarity = LocalCorrelationLoss()(stacked("warped"), stacked("fixed"), stacked("fixed_mask")).item()
        whole: Item = {"similarity": similarity}
        if self.loss_function is not None:
            whole["loss"] = loss_of(prediction, self.loss_function, batch["images"], batch["masks"]).item()
        for number, item in enumerate(items):
            if "index" in batch:
                exported = self.pairs.as_exported(int(batch["index"][number]), prediction.chain(number))
            else:
                exported = Exported.on_working_grid(prediction.chain(number), item, self.pairs.spacing)
            item |= exported.figures()
        whole |= {name: fmean(item[name] for item in items) for name in _OF_EXPORTED_FIELDS}
        if "landmarks" in batch:
            for item, (goal, start) in zip(items, batch["landmarks"], strict=True):
                reached = Deformation.from_fields(item["forward"][None]).map_points(start.cpu().numpy())
                item |= {"mapped_points": converted_like(torch.from_numpy(reached), goal), "moving_points": goal}
        self.state.output = Outputs(items, whole)
        self.fire_event(IterationEvents.FORWARD_COMPLETED)
        postprocess(self)
        return self.state.output
