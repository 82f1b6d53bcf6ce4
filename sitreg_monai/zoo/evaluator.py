"""The engine of the inference and evaluation workflows."""

from collections.abc import Sequence
from typing import Any

import torch
from monai.data import Dataset
from monai.engines import Evaluator
from monai.inferers import Inferer

from ..batch.ranks import gather, is_main_rank, own_share
from ..batch.tasks import Method, Record, Task, attempt, raise_failures
from ..errors import InputError
from ..io.files import PathLike
from ..io.lists import find_list, read_pairs
from ..io.lists.cases import Pair
from ..io.models import Network, load_model
from ..registration.options import Options
from ..registration.result import Registration


def load_pairs(datalist: PathLike | None, dataset_dir: PathLike | None) -> list[Pair]:
    """Empty without a list: MONAI's ``check_properties`` builds the config as it stands."""
    return [] if datalist is None and dataset_dir is None else read_pairs(find_list(datalist, dataset_dir))


def load_network(checkpoint: PathLike) -> Network:
    return load_model(str(checkpoint)).network


class PairInferer(Method, Inferer):
    """Registers a pair as :func:`sitreg_monai.register` does. With no ``checkpoint`` the pair is optimised."""

    def __init__(self, checkpoint: PathLike | None, options: Options) -> None:
        # The command line turns `None` into Python's, but leaves JSON's spelling as text.
        super().__init__(options, None if checkpoint in (None, "null", "none") else load_model(str(checkpoint)))

    def __call__(self, inputs: Pair, *args: Any, **kwargs: Any) -> Registration:  # type: ignore[override]
        return self.register(inputs)


class PairEvaluator(Evaluator):
    """Runs a task on each pair of ``dataset``. Ranks share the pairs, and the first writes what concerns all."""

    def __init__(
        self, *, device: str | torch.device, dataset: Dataset, task: Task, val_handlers: Sequence | None = None
    ) -> None:
        self.pairs, self.task = [dataset[index] for index in range(len(dataset))], task
        self.records: list[Record] = []
        super().__init__(device, own_share(self.pairs), val_handlers=val_handlers, decollate=False)

    def run(self, global_epoch: int = 1) -> None:  # type: ignore[override]
        if not self.pairs:
            raise InputError("--datalist: give a list of pairs, with the columns 'fixed' and 'moving'")
        self.task.start(self.pairs)
        gather(None)  # no rank writes before all have looked
        self.records = []
        if self.state.epoch_length:
            super().run(global_epoch)
        by_id = {record["id"]: record for share in gather(self.records) for record in share}
        records = [by_id[pair.id] for pair in self.pairs]
        if is_main_rank():
            self.task.finish(records)
            raise_failures(records)

    def _iteration(self, engine: Any, batchdata: Any) -> Record:
        self.records.append(attempt(self.task, batchdata, f"{self.state.iteration}/{self.state.epoch_length}"))
        return self.records[-1]
