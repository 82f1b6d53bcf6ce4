"""A training run's folder, and the checkpoint from which a killed run goes on."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from ignite.engine import Events
from monai.engines import Evaluator

from .. import __version__
from ..errors import InputError, check_choice
from ..io.checkpoint_file import read_checkpoint, write_checkpoint
from ..io.describing import described, flattened
from ..io.files import PathLike, settings_digest
from ..io.models import AnyNetwork, load_weights, read_model
from ..runs.inputs import is_same_file, stamp_of
from ..runs.locks import check_unlocked, locked_folder
from ..runs.ranks import held_by_main_rank, is_main_rank, on_main_rank, world_size
from .datasets import TrainingPairs
from .migration import KEY_METRIC, is_scored_alike, settings_of_version_1
from .summary import remove_conclusion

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
        overwrite: start again in a folder that holds another run. A run whose config is unchanged is still resumed.
        pretrained: the model that the run starts from, which must not be in the folder.
        bundle_root: a folder that is named after its run goes under ``runs`` here.
        config: the content of the running config, by which a run is known again under ``overwrite``.
        plan: what the planner has decided, which the checkpoint stores.
    """

    def __init__(
        self,
        *,
        output_dir: PathLike | None,
        network: AnyNetwork,
        dataset: TrainingPairs,
        settings: dict,
        overwrite: bool,
        pretrained: PathLike | None = None,
        bundle_root: PathLike = ".",
        config: Mapping[str, Any] | None = None,
        plan: Mapping[str, Any] | None = None,
    ) -> None:
        check_choice("overwrite", overwrite, (False, True))
        known_by = {"network": network.architecture, "data": dataset.description(), **settings}
        self.settings = {name: settings_digest(value) for name, value in known_by.items()}
        self._as_in_version_1 = partial(settings_of_version_1, known_by, dataset)
        self.path = Path(str(output_dir or Path(bundle_root, "runs", f"train-{settings_digest(self.settings)[:8]}")))
        self.model = self.path / "model.pt"
        self.checkpoint = self.path / "checkpoint.pt"
        self.plan = {"planning": False} if plan is None else plan
        if pretrained is not None:
            start = Path(str(pretrained))
            if any(is_same_file(x, self.model) for x in (start, start / "model.pt")) or is_same_file(start, self.path):
                raise InputError(
                    f"{self.path}: holds the weights that this run starts from; choose another --output_dir"
                )
        on_main_rank(lambda: check_unlocked(self.path))
        self.seen = stamp_of(self.checkpoint)
        self.origin = _origin(config, network, self.settings) if config else None
        self.saved = self._state_of_this_very_run() if overwrite else self._earlier_state()
        if self.saved is not None and self.saved.get("origin") != self.origin:  # as when a run is lengthened
            self.origin = None
        self.old_curves = list(self.path.glob("tensorboard/events.out.tfevents.*")) if overwrite else []

    @contextmanager
    def _claimed(self) -> Iterator[None]:
        """The folder is locked only while the trainer runs, since a config may be built and never run."""
        with locked_folder(self.path):
            if stamp_of(self.checkpoint) != self.seen:
                raise InputError(f"{self.path}: another run has written here since this one started; start it again")
            try:
                yield
            finally:
                self.seen = stamp_of(self.checkpoint)

    def _state_of_this_very_run(self) -> dict[str, Any] | None:
        with suppress(InputError):
            saved = read_checkpoint(self.checkpoint)
            if self.origin is not None and saved.get("origin") == self.origin:
                return saved
        return None

    def add_settings(self, settings: dict[str, Any]) -> None:
        """Also know the run by ``settings``. One that an earlier release did not record is not held against a run."""
        self.settings |= {name: settings_digest(value) for name, value in settings.items()}
        if self.saved is not None:
            self._check_settings(self.saved)

    def _check_settings(self, saved: dict[str, Any]) -> None:
        settings = self.settings
        if saved["version"] == 1:
            settings = settings | self._as_in_version_1()
        if saved["version"] < 3:  # see is_scored_alike
            settings = {name: value for name, value in settings.items() if name != KEY_METRIC}
        if changed := [name for name, value in saved["settings"].items() if settings.get(name, value) != value]:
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
    """Saves the trainer's state after each epoch, and restores it when attached. It has the last epoch validated.

    MONAI's ``CheckpointSaver`` and ``CheckpointLoader`` keep neither the best score nor what the run was.

    Args:
        folder: the run's folder.
        validator: the engine whose best score is kept.
    """

    def __init__(self, folder: RunFolder, validator: Evaluator) -> None:
        self.folder = folder
        self.validator = validator

    def attach(self, trainer: Any) -> None:
        """Restore ``trainer``, unless its objects differ from those of the run in the folder."""
        self.folder.add_settings(_settings_of(trainer, self.validator))
        if (saved := self.folder.saved) is not None:
            load_weights(trainer.network, saved["network"], self.folder.checkpoint)
            trainer.optimizer.load_state_dict(saved["optimizer"])
            trainer.state.epoch = saved["epoch"]
            trainer.state.iteration = saved["iteration"]
            self._restore_best(saved)
            _logger.info(f"Resuming from {self.folder.checkpoint} after epoch {saved['epoch']}.")
        trainer.run_contexts.append(partial(self._running, trainer))
        trainer.add_event_handler(Events.EPOCH_COMPLETED, self._validate_the_last)
        if is_main_rank():
            trainer.add_event_handler(Events.STARTED | Events.EPOCH_COMPLETED, self)

    def _restore_best(self, saved: dict[str, Any]) -> None:
        if not is_scored_alike(saved, self.folder.settings):
            _logger.warning(
                f"{self.folder.model}: was chosen by another rule, so the best is chosen anew from here on."
            )
        elif self._has_model() or saved["best"][1] < 0:
            self.validator.state.best_metric, self.validator.state.best_metric_epoch = saved["best"]
        else:
            _logger.warning(f"{self.folder.model}: is missing or damaged, so the best is chosen anew from here on.")

    def _validate_the_last(self, trainer: Any) -> None:
        """MONAI's ``ValidationHandler`` keeps to its interval."""
        if trainer.state.epoch == trainer.state.max_epochs != self.validator.state.epoch:
            self.validator.run(trainer.state.epoch)

    @contextmanager
    def _running(self, trainer: Any) -> Iterator[None]:
        folder = self.folder
        with held_by_main_rank(folder._claimed()):
            # A federated client starts the same trainer in every round.
            if is_main_rank() and folder.saved is None and trainer.state.iteration == 0:
                for file in (folder.model, *folder.old_curves):  # they must not pass for this run's
                    file.unlink(missing_ok=True)
            is_finished = trainer.state.epoch >= trainer.state.max_epochs
            if is_main_rank() and not is_finished:
                remove_conclusion(folder.path)
            if is_finished and folder.saved is not None and not on_main_rank(self._has_model):
                self.validator.run(trainer.state.epoch)
                on_main_rank(partial(self, trainer))
            yield

    def _has_model(self) -> bool:
        with suppress(InputError):
            return bool(read_model(self.folder.model))
        return False

    def __call__(self, trainer: Any) -> None:
        state = {
            "settings": self.folder.settings,
            "origin": self.folder.origin,
            "plan": dict(self.folder.plan),
            "network": trainer.network.state_dict(),
            "optimizer": trainer.optimizer.state_dict(),
            "epoch": trainer.state.epoch,
            "iteration": trainer.state.iteration,
            "best": [float(self.validator.state.best_metric), self.validator.state.best_metric_epoch],
        }
        write_checkpoint(self.folder.checkpoint, state)


def _origin(config: Mapping[str, Any], network: AnyNetwork, settings: dict[str, str]) -> str:
    """All that decides a run. Under ``overwrite``, one goes on only if starting again would give the same."""
    config = {id_: value for id_, value in config.items() if id_ not in ("overwrite", "output_dir", "cache_dir")}
    return settings_digest([repr(config), settings, described(network.state_dict()), world_size(), __version__])


def _settings_of(trainer: Any, validator: Evaluator) -> dict[str, Any]:
    """Read off the objects themselves, since an override may reach past the ids that they usually come from."""
    optimizer = trainer.optimizer
    loader = trainer.data_loader
    rates = {"class": type(optimizer).__name__, "lr": [group["lr"] for group in optimizer.param_groups]}
    return {
        **flattened(described(trainer.loss_function), "loss"),
        **flattened(described({**optimizer.defaults, **rates}), "optimizer"),
        "train#dataloader#batch_size": getattr(loader, "batch_size", None),
        "train#trainer#epoch_length": trainer.state.epoch_length,
        "train#trainer#group_weight": float(trainer.group_weight),
        KEY_METRIC: validator.state.key_metric_name,
    }
