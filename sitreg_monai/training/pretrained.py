"""Where fine-tuning starts."""

import logging
from pathlib import Path

from ..io.checkpoint_file import read_checkpoint
from ..io.files import PathLike
from ..io.models import Model, Network, load_model, load_weights

_logger = logging.getLogger(__name__)


def load_pretrained(source: PathLike) -> Model:
    """A model file, or the last weights of the run in a folder."""
    folder = Path(str(source))
    if not (folder / "checkpoint.pt").is_file():
        return load_model(str(source))
    model = load_model(folder / "model.pt")
    load_weights(model.network, read_checkpoint(folder / "checkpoint.pt")["network"], folder / "checkpoint.pt")
    return model


def starting_network(untrained: Network, pretrained: PathLike | None, checkpointing: bool = False) -> Network:
    """The network of ``pretrained``, whatever its architecture, or else ``untrained``.

    A pretrained decoder takes on any ``segmented_labels`` of ``untrained``.
    """
    if pretrained is None:
        return untrained
    trained = load_pretrained(pretrained).network
    architecture = dict(trained.architecture)
    if labels := untrained.architecture.get("segmented_labels"):
        if "segmented_labels" in architecture:
            architecture["segmented_labels"] = labels
        else:
            _logger.warning(f"segmented_labels: are left out, since {pretrained} has no decoder.")
    network = type(trained)(**architecture, checkpointing=checkpointing)
    fresh = network.state_dict()
    kept = {name: weights for name, weights in trained.state_dict().items() if weights.shape == fresh[name].shape}
    if len(kept) < len(fresh):
        _logger.warning(f"segmented_labels: {pretrained} has another number of them, so some layers start afresh.")
    network.load_state_dict(fresh | kept)
    return network


def inherited_terms(terms: str, pretrained: PathLike | None) -> str:
    """``terms``, after those of ``pretrained``, which fine-tuning does not shed."""
    inherited = "" if pretrained is None else load_pretrained(pretrained).terms
    return terms if inherited in terms else inherited if terms in inherited else f"{inherited} {terms}"
