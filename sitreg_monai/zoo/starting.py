"""The network that the training workflow starts or goes on with."""

from pathlib import Path

from ..errors import InputError
from ..io.files import PathLike
from ..io.models import Network, check_storable
from ..runtime.config import configured
from ..training.pretrained import load_pretrained, network_to_tune


def starting_network(untrained: Network, pretrained: PathLike | None, checkpointing: bool = False) -> Network:
    """The network of ``pretrained``, whatever its architecture, or else ``untrained``.

    A run that is resumed keeps its architecture, even if ``pretrained`` has been replaced since it began.

    Args:
        untrained: a new network. If it has ``segmented_labels``, a pretrained decoder learns those in place of its own.
        pretrained: a model file, a shipped model's name, or a run's folder for its last weights.
        checkpointing: have the pretrained network recompute its activations in the backward pass.
    """
    if untrained is None:
        raise InputError("network_def: there is no network to train or validate")
    check_storable(untrained)
    if pretrained is None:
        return untrained
    resumed = _resumed_folder()
    if resumed and load_pretrained(resumed).network.architecture != load_pretrained(pretrained).network.architecture:
        pretrained = resumed
    return network_to_tune(untrained, pretrained, checkpointing)


def _resumed_folder() -> Path | None:
    folder = configured("output_dir")
    if folder is None or configured("overwrite"):
        return None
    folder = Path(str(folder))
    return folder if all((folder / name).is_file() for name in ("checkpoint.pt", "model.pt")) else None
