"""The engine of the inference and evaluation workflows."""

import logging
from collections.abc import Callable, Iterator, Sequence
from operator import gt
from typing import Any

import torch
from monai.data import Dataset
from monai.engines import IterationEvents, SupervisedEvaluator
from monai.utils import is_scalar

from ..batch.evaluation import Evaluation
from ..batch.outputs import Outputs, key_and_additional, postprocess, with_pred_and_label
from ..batch.tasks import Loading, Outcome, Record, Task, claimed_folder, headline
from ..errors import InputError, noted_warnings
from ..geometry.fields import DenseMap
from ..io.files import PathLike
from ..io.images import open_as_stored, read_image
from ..io.images.label_pairs import has_structures, read_label_pair
from ..io.images.meta_tensor import meta_field_of, meta_tensor_of
from ..io.lists import find_list, pairs_of, read_pairs
from ..io.lists.cases import Item, Pair
from ..runtime.config import configured
from ..runtime.devices import usable_device
from ..runtime.prefetch import Prefetched
from ..runtime.ranks import gather, on_every_rank, on_main_rank, own_share
from ..runtime.workload import Workload, raise_failures
from ..transforms.pipeline import Pipeline, run_steps, steps_of
from .models import PairInferer

_logger = logging.getLogger(__name__)


def load_pairs(datalist: PathLike | None, dataset_dir: PathLike | None) -> list[Pair]:
    """The pairs of a list. There are none without a list, since MONAI's checks build a config as it stands.

    Args:
        datalist: the list.
        dataset_dir: the folder in which it is, or one with a Learn2Reg ``dataset.json``.
    """
    return [] if datalist is None and dataset_dir is None else read_pairs(find_list(datalist, dataset_dir))


def pair_items(datalist: PathLike | None, dataset_dir: PathLike | None) -> list[Item]:
    """Like :func:`load_pairs`, as dictionaries whose keys are the list's columns.

    Args:
        datalist: the list.
        dataset_dir: the folder in which it is, or one with a Learn2Reg ``dataset.json``.
    """
    return [pair.item() for pair in load_pairs(datalist, dataset_dir)]


class PairEvaluator(SupervisedEvaluator):
    """Runs a task on each pair of a data set. Ranks share the pairs, and the first writes what concerns all.

    A pair that fails does not stop the others, and makes no iteration, so metrics and handlers never see it.

    Args:
        device: where the task's method runs.
        dataset: its ``data`` are dictionaries of paths, and its ``transform`` loads them.
        task: an :class:`Inference` or an :class:`Evaluation`.
        val_handlers: MONAI's handlers, or any object with an ``attach`` method.
        postprocessing: a transform of each pair's output, before the metrics.
        key_val_metric: a name and an Ignite metric.
        additional_metrics: further ones.
        metric_cmp_fn: whether a first value of the key metric is better than a second.
    """

    def __init__(
        self,
        *,
        device: str | torch.device,
        dataset: Dataset,
        task: Task,
        val_handlers: Sequence | None = None,
        postprocessing: Any = None,
        key_val_metric: dict | None = None,
        additional_metrics: dict | None = None,
        metric_cmp_fn: Callable = gt,
    ) -> None:
        self.dataset, self.task, self.pairs = dataset, task, pairs_of(dataset.data, "dataset#data")
        self.pipeline = Pipeline(dataset.transform)
        self.records = list[Record]()
        self.has_labels = all(pair.fixed.label and pair.moving.label for pair in self.pairs)
        self.indices = {pair.id: index for index, pair in enumerate(self.pairs)}
        self.latest: tuple[Pair, Item] | None = None
        self._load: Callable[[int], Any] = self._item
        self.refusal: Exception | None = None
        device = usable_device(device)
        method: Any = getattr(task, "method", None)
        if method is not None and torch.device(method.options.device).type != device.type:
            raise InputError(
                f"device: the evaluator has {device}, but the inferer {method.options.device}; use --device"
            )
        key, additional = key_and_additional(key_val_metric, additional_metrics)
        self.attached = {**(key or {}), **additional}
        super().__init__(
            device,
            _Restarting(self._outcomes),
            getattr(method, "network", None),  # type: ignore[arg-type]
            inferer=method,
            postprocessing=postprocessing,
            key_val_metric=key,
            additional_metrics=additional,
            metric_cmp_fn=metric_cmp_fn,
            decollate=False,
        )
        self.is_watched = bool(key or val_handlers or steps_of(postprocessing))
        self._register_handlers(val_handlers or ())

    def run(self, global_epoch: int = 1) -> None:  # type: ignore[override]
        """Do the task for all pairs. ``global_epoch`` is the number that handlers see."""
        if not self.pairs:
            raise InputError("--datalist: give a list of pairs, with the columns 'fixed' and 'moving'")
        self.state.epoch_length = None
        self.refusal = None
        listed = find_list(configured("datalist"), configured("dataset_dir"))
        with claimed_folder(self.task, [listed, listed / "dataset.json", *map(configured, ("checkpoint", "recipe"))]):
            super().run(global_epoch)
            if self.refusal is not None:
                raise self.refusal
            metrics = {name: float(value) for name, value in self.state.metrics.items() if is_scalar(value)}
            on_main_rank(
                lambda: self.task.finish(self.records, *([metrics] if isinstance(self.task, Evaluation) else []))
            )
        raise_failures(self.records)

    def _outcomes(self) -> Iterator[tuple[Record, tuple[Pair, Outcome]]]:
        """This rank's pairs that succeed. The task starts here, after handlers have had the chance to load weights."""
        workload = Workload(self._outcome, {pair.id: pair for pair in self.pairs}, headline=headline)
        try:
            on_every_rank(self._start_task)
            yield from workload
        except InputError as refusal:  # raised outside the engine, which would log a traceback
            self.refusal = refusal
            self._drop_metrics()
            return
        self.records = workload.records
        self.latest = None
        if self.attached and not all(gather(bool(workload.finished))):
            _logger.warning(f"{', '.join(self.attached)}: left out, since a process has finished no pair.")
            self._drop_metrics()

    def _outcome(self, pair: Pair) -> tuple[Record, tuple[Pair, Outcome]]:
        outcome = self.task.outcome(pair) if isinstance(self.task, Task) else Outcome(self.task(pair))
        return outcome.record, (pair, outcome)

    def _start_task(self) -> None:
        if isinstance(self.inferer, PairInferer):
            self.inferer.begin(self.pipeline.added)
        own = own_share(list(range(len(self.pairs))))
        self._load = self._item if torch.device(self.state.device).type == "cpu" else Prefetched(self._item, own)
        self.task.loading = Loading(self._loaded, self.pipeline.digests(self.pipeline.steps))
        self.task.start(self.pairs)

    def _drop_metrics(self) -> None:
        """MONAI's metrics raise if they have seen nothing, or wait for ever for a rank that has not."""
        for metric in self.attached.values():
            metric.detach(self)
        self.state.key_metric_name = None

    def _loaded(self, pair: Pair) -> Item:
        if self.latest is None or self.latest[0] is not pair:
            files = pair.item()
            # A tensor has lost the structures' names, by which those of two scans are matched.
            named = {key: files[key] for key in ("fixed_label", "moving_label") if has_structures(files.get(key))}
            self.latest = pair, files | self._load(self.indices[pair.id]) | ({} if self.pipeline.added else named)
        return self.latest[1]

    def _item(self, index: int) -> Any:
        if type(self.dataset) is Dataset:
            return run_steps(self.pipeline.steps, self.pairs[index].item())
        return self.dataset[index]

    def _iteration(self, engine: Any, batchdata: Any) -> Any:
        record, (pair, (_, forward, inverse)) = batchdata
        if not self.is_watched or forward is None:
            return record
        with noted_warnings(logged=False):
            item = self._loaded(pair)
            output = with_pred_and_label(record | item | _results(item, forward, inverse), self.has_labels)
        # As in training, a scan without labels has background throughout.
        blank = torch.zeros(1, *forward.source.stored_shape)
        keys = ("warped_label", "fixed_label")
        labels = tuple((output[key] if all(key in output for key in keys) else blank)[None] for key in keys)
        self.state.batch = item
        self.state.output = Outputs([output], record | {"labels": labels})
        self.fire_event(IterationEvents.FORWARD_COMPLETED)
        postprocess(self)
        return self.state.output


class _Restarting:
    """An iterable of unknown length that can be gone through again."""

    def __init__(self, start: Callable[[], Iterator]) -> None:
        self.start = start

    def __iter__(self) -> Iterator:
        return self.start()


def _results(item: Item, forward: DenseMap, inverse: DenseMap | None) -> Item:
    """Channel-first tensors on the fixed grid, and the inverse field on the moving one."""
    fixed, moving = (open_as_stored(item[side]) for side in ("fixed", "moving"))
    image = read_image(moving)
    volumes = {"fixed": read_image(fixed), "warped": forward.resample(image, fill=image.background)}
    maps = read_label_pair([item.get("fixed_label"), item.get("moving_label")], [fixed, moving])
    if maps.fixed:
        volumes["fixed_label"] = maps.fixed
    if maps.moving:
        volumes["warped_label"] = forward.resample(maps.moving, nearest=True)
    results = {key: meta_tensor_of(volume) for key, volume in volumes.items()}
    for key, mapping in (("forward", forward), ("inverse", inverse)):
        if mapping is not None:
            results[key] = meta_field_of(mapping)
    for key, tensor in results.items():  # which is what MONAI's SaveImaged names its files after
        tensor.meta["filename_or_obj"] = f"{item['id']}_{key}.nii.gz"
    return results
