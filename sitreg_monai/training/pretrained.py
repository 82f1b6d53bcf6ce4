"""Where fine-tuning starts."""

import inspect
import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ..errors import warn
from ..io.bundle import SHIPPED_TASKS
from ..io.checkpoint_file import read_checkpoint
from ..io.files import PathLike
from ..io.models import AnyNetwork, Model, Preprocessing, joined_terms, load_weights, read_model
from ..networks.kinds import NAMES, NETWORKS
from ..networks.sitreg import CHANNELS, HEAD_CHANNELS, SITReg

_logger = logging.getLogger(__name__)


def load_pretrained(source: PathLike) -> Model:
    """A model file, or the last weights of the run in a folder."""
    folder = Path(str(source))
    if not (folder / "checkpoint.pt").is_file():
        return read_model(str(source))
    if str(source) in SHIPPED_TASKS:
        warn(f"pretrained {source}", "is taken as the run in the folder of that name, and not as the shipped model")
    model = read_model(folder / "model.pt")
    load_weights(model.network, read_checkpoint(folder / "checkpoint.pt")["network"], folder / "checkpoint.pt")
    return model


def network_to_tune(untrained: AnyNetwork, pretrained: PathLike, checkpointing: bool) -> AnyNetwork:
    """The network of ``pretrained``, with any ``segmented_labels`` of ``untrained``."""
    trained: Any = load_pretrained(pretrained).network
    architecture = dict(trained.architecture)
    if labels := untrained.architecture.get("segmented_labels"):
        if "segmented_labels" in architecture:
            architecture["segmented_labels"] = labels
        else:
            _logger.warning(f"segmented_labels: are left out, since {pretrained} has no decoder.")
    given = {key: value for key, value in untrained.architecture.items() if key != "segmented_labels"}
    _point_out_unused("network_def", given, _defaults(untrained), architecture)
    network = NETWORKS[NAMES[type(trained)]](**architecture, checkpointing=checkpointing)
    fresh = network.state_dict()
    kept = {name: weights for name, weights in trained.state_dict().items() if weights.shape == fresh[name].shape}
    if len(kept) < len(fresh):
        _logger.warning(f"segmented_labels: {pretrained} has another number of them, so some layers start afresh.")
    network.load_state_dict(fresh | kept)
    return network


def inherited_terms(terms: str, pretrained: PathLike | None) -> str:
    return joined_terms("" if pretrained is None else load_pretrained(pretrained).terms, terms)


def inherited_preprocessing(given: Preprocessing, pretrained: PathLike | None, added: Sequence[str]) -> Preprocessing:
    """That of any ``pretrained`` model, at any spacing that is ``given``. ``added`` are this run's transforms."""
    if pretrained is None:
        return given
    model = load_pretrained(pretrained)
    model.check_transforms(str(pretrained), added)
    if model.is_general:
        return given
    inherited = replace(model.preprocessing, spacing=given.spacing or model.preprocessing.spacing)
    _point_out_unused("preprocessing", asdict(given), asdict(Preprocessing()), asdict(inherited))
    return inherited


def _point_out_unused(id_: str, given: dict[str, Any], default: dict[str, Any], inherited: dict[str, Any]) -> None:
    if unused := [
        f"{id_}#{key}" for key, value in given.items() if value not in (default.get(key), inherited.get(key))
    ]:
        _logger.warning(f"{', '.join(unused)}: has no effect, since the pretrained model brings its own.")


def _defaults(network: AnyNetwork) -> dict[str, Any]:
    parameters = inspect.signature(NETWORKS[NAMES[type(network)]]).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    if isinstance(network, SITReg):
        defaults |= {"channels": CHANNELS, "head_channels": HEAD_CHANNELS}
    return {name: list(value) if isinstance(value, tuple) else value for name, value in defaults.items()}
