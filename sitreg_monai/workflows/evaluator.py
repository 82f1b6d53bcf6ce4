"""The engine of the inference and evaluation workflows."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from operator import gt
from typing import Any

import torch
from monai.data import Dataset
from monai.engines import IterationEvents, SupervisedEvaluator
from monai.utils import is_scalar

from ..errors import InputError, noted_warnings
from ..geometry.fields import DenseMap
from ..io.files import PathLike
from ..io.images import open_as_stored, read_image
from ..io.images.label_pairs import read_label_pair
from ..io.images.meta_tensor import meta_field_of, meta_tensor_of
from ..io.lists import find_list, read_pairs
from ..io.subjects import Item
from ..ops.devices import usable_device
from ..runs.claims import Record
from ..runs.inputs import Inputs
from ..runs.ranks import gather
from ..runs.runner import Runner
from ..tools.evaluate import EvaluateList
from ..tools.pairs import Maps, PairList
from ..training.outputs import Outputs, key_and_additional, postprocess, with_pred_and_label
from ..transforms.pipeline import steps_of
from .loader import PairLoader
from .models import PairInferer

_logger = logging.getLogger(__name__)


def pair_items(datalist: PathLike | None, dataset_dir: PathLike | None) -> list[Item]:
    """The pairs of a list, as dictionaries whose keys are its columns.

    There are none without a list, since MONAI's checks build a config as it stands.

    Args:
        datalist: the list.
        dataset_dir: the folder in which it is, or one with a Learn2Reg ``dataset.json``.
    """
    if datalist is None and dataset_dir is None:
        return []
    return [pair.item() for pair in read_pairs(find_list(datalist, dataset_dir))]


class PairEvaluator(SupervisedEvaluator):
    """Runs a job on the pairs of a data set. Ranks share the pairs, and the first writes what concerns all.

    A pair that fails does not stop the others, and makes no iteration, so metrics and handlers never see it.

    Args:
        device: where the inferer runs.
        dataset: its ``data`` are dictionaries of paths, and its ``transform`` loads them.
        inferer: says how each pair is registered.
        job: makes a :class:`RegisterList` or an :class:`EvaluateList`, once it is given the pairs and the settings.
        overwrite: replace results that are out of date. Those that are up to date are skipped all the same.
        datalist: the list that the data came from, which no output may replace.
        dataset_dir: the folder in which that is.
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
        inferer: PairInferer,
        job: Callable[..., PairList],
        overwrite: bool = False,
        datalist: PathLike | None = None,
        dataset_dir: PathLike | None = None,
        val_handlers: Sequence | None = None,
        postprocessing: Any = None,
        key_val_metric: dict | None = None,
        additional_metrics: dict | None = None,
        metric_cmp_fn: Callable = gt,
    ) -> None:
        device = usable_device(device)
        if (inferers := usable_device(inferer.options.get("device", "cpu"))).type != device.type:
            raise InputError(f"device: the evaluator has {device}, but the inferer {inferers}; use --device")
        key, additional = key_and_additional(key_val_metric, additional_metrics)
        super().__init__(
            device,
            _Restarting(self._finished_pairs),
            inferer.network,  # type: ignore[arg-type]
            inferer=inferer,
            postprocessing=postprocessing,
            key_val_metric=key,
            additional_metrics=additional,
            metric_cmp_fn=metric_cmp_fn,
            decollate=False,
        )
        listed = find_list(datalist, dataset_dir)
        self.records: Sequence[Record] = ()
        self._runner = Runner(overwrite=overwrite, inputs=Inputs([listed, listed / "dataset.json"]))
        self._loader = PairLoader(dataset, prefetches=device.type != "cpu")
        self._settings = inferer.settings
        self._make_job = job
        self._attached = {**(key or {}), **additional}
        self._is_watched = bool(key or val_handlers or steps_of(postprocessing))
        self._register_handlers(val_handlers or ())

    def run(self, global_epoch: int = 1) -> None:  # type: ignore[override]
        """Do the job. ``global_epoch`` is the number that handlers see."""
        if not self._loader.pairs:
            raise InputError("--datalist: give a list of pairs, with the columns 'fixed' and 'moving'")
        self.state.epoch_length = None
        self._refusal: Exception | None = None
        with ExitStack() as self._held:
            super().run(global_epoch)
            if self._refusal:
                raise self._refusal
            if isinstance(self._job, EvaluateList):
                self._job.metrics = {name: float(x) for name, x in self.state.metrics.items() if is_scalar(x)}
            record = self._runner.commit(self._job, self._claim)
        self._job.conclude(record)

    def _finished_pairs(self) -> Iterator[tuple[Record, Callable[[], Maps]]]:
        """This rank's pairs that succeed. The job starts here, after handlers have had the chance to load weights."""
        loader = self._loader
        try:
            settings = self._settings(loader.pipeline.added)
            self._job = self._make_job(pairs=loader.pairs, settings=settings, load=loader, transforms=loader.digests)
            self._claim = self._held.enter_context(self._runner.claimed(self._job))
            workload = self._job.workload(self._runner, self._job.work)
            yield from workload
        except InputError as refusal:  # raised outside the engine, which would log a traceback
            self._refusal = refusal
            self._drop_metrics()
            return
        self.records = self._job.records = workload.records
        loader.forget()
        if self._attached and not all(gather(bool(workload.finished))):
            _logger.warning(f"{', '.join(self._attached)}: left out, since a process has finished no pair.")
            self._drop_metrics()

    def _drop_metrics(self) -> None:
        """MONAI's metrics raise if they have seen nothing, or wait for ever for a rank that has not."""
        for metric in self._attached.values():
            metric.detach(self)
        self.state.key_metric_name = None

    def _iteration(self, engine: Any, batchdata: Any) -> Any:
        record, maps = batchdata
        if not self._is_watched:
            return record
        with noted_warnings(logged=False):
            item = self._loader.item(record["id"])
            output = with_pred_and_label(record | item | _results(item, *maps()), self._loader.has_labels)
        self.state.batch = item
        self.state.output = Outputs([output], record)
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
