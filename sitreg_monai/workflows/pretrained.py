"""Where fine-tuning starts."""

from pathlib import Path

from ..io.checkpoint_file import read_checkpoint
from ..io.files import PathLike
from ..io.models import Model, Network, load_model, load_weights


def load_pretrained(source: PathLike) -> Model:
    """A model file, or the last weights of the run in a folder."""
    folder = Path(str(source))
    if not (folder / "checkpoint.pt").is_file():
        return load_model(str(source))
    model = load_model(folder / "model.pt")
    load_weights(model.network, read_checkpoint(folder / "checkpoint.pt")["network"], folder / "checkpoint.pt")
    return model


def starting_network(untrained: Network, pretrained: PathLike | None, checkpointing: bool = False) -> Network:
    """The network of ``pretrained``, whatever its architecture, or else ``untrained``."""
    if pretrained is None:
        return untrained
    trained = load_pretrained(pretrained).network
    network = type(trained)(**trained.architecture, checkpointing=checkpointing)
    network.load_state_dict(trained.state_dict())
    return network
