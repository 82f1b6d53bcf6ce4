"""A training run's folder: the best model, and the checkpoint from which a killed run goes on."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ignite.engine import Engine, Events
from monai.engines import Evaluator
from monai.utils import is_scalar

from ..batch.ranks import gather, is_main_rank
from ..errors import InputError, check_choice
from ..io.checkpoint_file import read_checkpoint, write_checkpoint
from ..io.describing import described, flattened
from ..io.files import PathLike, remove_leftovers, settings_digest
from ..io.models import (
    Model,
    Network,
    Preprocessing,
    load_weights,
    write_model,
)
from .datasets import TrainingPairs
from .pretrained import inherited_terms

_REMEDY = "choose another --output_dir, or pass --overwrite True to start again"
_logger = logging.getLogger(__name__)


class RunFolder:
    """Claims the folder of a run, and refuses one that holds another run's work unless ``overwrite`` is set.

    A run is known by its network, its data and its ``settings``. Without ``output_dir`` they name its folder.

    Args:
        output_dir: the folder.
        network: what is trained.
        dataset: what it is trained on.
        settings: whatever else must stay the same when a run goes on.
        overwrite: start again in a folder that holds another run.
        pretrained: the model that the run starts from, which must not be in the folder.
        bundle_root: a folder that is named after its run goes under ``runs`` here.
    """

    def __init__(
        self,
        *,
        output_dir: PathLike | None,
        network: Network,
        dataset: TrainingPairs,
        settings: dict,
        overwrite: bool,
        pretrained: PathLike | None = None,
        bundle_root: PathLike = ".",
    ) -> None:
        check_choice("overwrite", overwrite, (False, True))
        known_by = {"network": network.architecture, "data": dataset.recipe(), **settings}
        self.settings = {name: settings_digest(value) for name, value in known_by.items()}
        self.path = Path(str(output_dir or Path(bundle_root, "runs", f"train-{settings_digest(self.settings)[:8]}")))
        self.model, self.checkpoint = self.path / "model.pt", self.path / "checkpoint.pt"
        if pretrained is not None and Path(str(pretrained)).resolve() in (self.path.resolve(), self.model.resolve()):
            raise InputError(f"{self.path}: holds the weights that this run starts from; choose another --output_dir")
        self.saved = None if overwrite else self._earlier_state()
        gather(None)  # no rank writes before all have looked
        if overwrite and is_main_rank():
            for curve in (self.path / "tensorboard").glob("events.out.tfevents.*"):
                curve.unlink()

    def add_settings(self, settings: dict[str, Any]) -> None:
        """Also know the run by ``settings``. One that an earlier release did not record is not held against a run."""
        self.settings |= {name: settings_digest(value) for name, value in settings.items()}
        if self.saved is not None:
            self._check_settings(self.saved)

    def _check_settings(self, saved: dict[str, Any]) -> None:
        if changed := [name for name, value in saved["settings"].items() if self.settings.get(name, value) != value]:
            raise InputError(f"{self.path}: holds a run with other settings ({', '.join(changed)}); {_REMEDY}")

    def _earlier_state(self) -> dict[str, Any] | None:
        if not self.checkpoint.exists():
            if self.model.exists():
                raise InputError(f"{self.model}: exists already; {_REMEDY}")
            return None
        saved = read_checkpoint(self.checkpoint)
        self._check_settings(saved)
        return saved


class Checkpointer:
    """Saves the trainer's state after each epoch, and restores it when attached.

    MONAI's ``CheckpointSaver`` and ``CheckpointLoader`` keep neither the best score nor what the run was.

    Args:
        folder: the run's folder.
        validator: the engine whose best score is kept.
    """

    def __init__(self, folder: RunFolder, validator: Evaluator) -> None:
        self.folder, self.validator = folder, validator

    def attach(self, trainer: Any) -> None:
        """Restore ``trainer``, unless its objects differ from those of the run in the folder."""
        self.folder.add_settings(_settings_of(trainer, self.validator))
        if (saved := self.folder.saved) is not None:
            load_weights(trainer.network, saved["network"], self.folder.checkpoint)
            trainer.optimizer.load_state_dict(saved["optimizer"])
            trainer.state.epoch, trainer.state.iteration = saved["epoch"], saved["iteration"]
            self.validator.state.best_metric, self.validator.state.best_metric_epoch = saved["best"]
            _logger.info(f"Resuming from {self.folder.checkpoint} after epoch {saved['epoch']}.")
        if is_main_rank():
            for file in (self.folder.checkpoint, self.folder.model):
                remove_leftovers(file)
            if saved is None:  # a model that is overwritten must not pass for this run's
                trainer.add_event_handler(Events.STARTED, self._clear_model)
            trainer.add_event_handler(Events.STARTED | Events.EPOCH_COMPLETED, self)

    def _clear_model(self, trainer: Any) -> None:
        if trainer.state.iteration == 0:  # a federated client starts the same trainer in every round
            self.folder.model.unlink(missing_ok=True)

    def __call__(self, trainer: Any) -> None:
        state = {
            "settings": self.folder.settings,
            "network": trainer.network.state_dict(),
            "optimizer": trainer.optimizer.state_dict(),
            "epoch": trainer.state.epoch,
            "iteration": trainer.state.iteration,
            "best": [float(self.validator.state.best_metric), self.validator.state.best_metric_epoch],
        }
        write_checkpoint(self.folder.checkpoint, state)


class BestModelSaver:
    """Writes ``model.pt``, with its architecture and preprocessing, whenever validation reaches a new best.

    Args:
        folder: the run's folder.
        network: what is saved.
        preprocessing: how its scans were prepared.
        terms: its terms of use.
        pretrained: the model that it started from, whose terms it keeps.
        transforms: what a user added to the loading of its scans.
    """

    def __init__(
        self,
        folder: RunFolder,
        network: Network,
        preprocessing: Preprocessing,
        terms: str = "",
        pretrained: PathLike | None = None,
        transforms: Sequence[str] = (),
    ) -> None:
        self.path = folder.model
        self.model = Model(network, preprocessing, inherited_terms(str(terms), pretrained), transforms)

    def attach(self, validator: Engine) -> None:
        """Watch the epochs of ``validator``."""
        validator.add_event_handler(Events.EPOCH_COMPLETED, self)

    def __call__(self, validator: Any) -> None:
        state = validator.state
        if state.epoch == 0:
            state.best_metric_epoch = -1  # the score before training is shown, but does not compete
        elif state.best_metric_epoch == state.epoch and is_main_rank():
            scores = {name: float(value) for name, value in state.metrics.items() if is_scalar(value)}
            write_model(self.path, replace(self.model, scores=scores))
            _logger.info(f"Saved the best model so far as {self.path}.")


def _settings_of(trainer: Any, validator: Evaluator) -> dict[str, Any]:
    """Read off the objects themselves, since an override may reach past the ids that they usually come from."""
    optimizer, loader = trainer.optimizer, trainer.data_loader
    rates = {"class": type(optimizer).__name__, "lr": [group["lr"] for group in optimizer.param_groups]}
    return {
        **flattened(described(trainer.loss_function), "loss"),
        **flattened(described({**optimizer.defaults, **rates}), "optimizer"),
        "train#dataloader#batch_size": getattr(loader, "batch_size", None),
        "train#trainer#epoch_length": trainer.state.epoch_length,
        "train#trainer#group_weight": float(trainer.group_weight),
        "validate#key_metric": validator.state.key_metric_name,
    }
