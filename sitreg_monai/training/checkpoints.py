"""A training run's folder: the best model, and the checkpoint from which a killed run goes on."""

import logging
from pathlib import Path
from typing import Any

from ignite.engine import Engine, Events
from monai.engines import Evaluator

from ..batch.ranks import gather, is_main_rank
from ..errors import InputError, check_choice
from ..io.checkpoint_file import read_checkpoint, write_checkpoint
from ..io.files import PathLike, remove_leftovers, settings_digest
from ..io.models import (
    Model,
    Network,
    Preprocessing,
    load_weights,
    save_model,
)
from .datasets import TrainingPairs
from .pretrained import inherited_terms

_logger = logging.getLogger(__name__)


class RunFolder:
    """Claims the folder of a run, and refuses one that holds another run's work unless ``overwrite`` is set.

    A run is known by its network, its data and its ``settings``. Without ``output_dir`` they name its folder.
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
    ) -> None:
        check_choice("overwrite", overwrite, (False, True))
        described = {"network": network.architecture, "data": dataset.recipe(), **settings}
        self.settings = {name: settings_digest(value) for name, value in described.items()}
        self.path = Path(str(output_dir or f"runs/train-{settings_digest(self.settings)[:8]}"))
        self.model, self.checkpoint = self.path / "model.pt", self.path / "checkpoint.pt"
        if pretrained is not None and Path(str(pretrained)).resolve() in (self.path.resolve(), self.model.resolve()):
            raise InputError(f"{self.path}: holds the weights that this run starts from; choose another --output_dir")
        self.saved = None if overwrite else self._earlier_state()
        gather(None)  # no rank writes before all have looked
        if overwrite and is_main_rank():
            for curve in (self.path / "tensorboard").glob("events.out.tfevents.*"):
                curve.unlink()

    def _earlier_state(self) -> dict[str, Any] | None:
        remedy = "choose another --output_dir, or pass --overwrite True to start again"
        if not self.checkpoint.exists():
            if self.model.exists():
                raise InputError(f"{self.model}: exists already; {remedy}")
            return None
        saved = read_checkpoint(self.checkpoint)
        if changed := [name for name, value in saved["settings"].items() if self.settings.get(name, value) != value]:
            raise InputError(f"{self.path}: holds a run with other settings ({', '.join(changed)}); {remedy}")
        return saved


class Checkpointer:
    """Saves the trainer's state after each epoch, and restores it when attached.

    MONAI's ``CheckpointSaver`` and ``CheckpointLoader`` keep neither the best score nor what the run was.
    """

    def __init__(self, folder: RunFolder, validator: Evaluator) -> None:
        self.folder, self.validator = folder, validator

    def attach(self, trainer: Any) -> None:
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
                trainer.add_event_handler(Events.STARTED, lambda: self.folder.model.unlink(missing_ok=True))
            trainer.add_event_handler(Events.STARTED | Events.EPOCH_COMPLETED, self)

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
    """Writes ``model.pt``, with its architecture and preprocessing, whenever validation reaches a new best."""

    def __init__(
        self,
        folder: RunFolder,
        network: Network,
        preprocessing: Preprocessing,
        terms: str = "",
        pretrained: PathLike | None = None,
    ) -> None:
        self.path, self.model = folder.model, Model(network, preprocessing, inherited_terms(str(terms), pretrained))

    def attach(self, validator: Engine) -> None:
        validator.add_event_handler(Events.EPOCH_COMPLETED, self)

    def __call__(self, validator: Any) -> None:
        state = validator.state
        if state.epoch == 0:
            state.best_metric_epoch = -1  # the score before training is shown, but does not compete
        elif state.best_metric_epoch == state.epoch and is_main_rank():
            save_model(self.path, self.model)
            _logger.info(f"Saved the best model so far as {self.path}.")
