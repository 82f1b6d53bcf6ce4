"""The network that the training workflow starts or goes on with."""

import json
from pathlib import Path
from typing import Any

from monai.bundle import ConfigParser

from ..errors import InputError
from ..io.files import PathLike
from ..io.models import AnyNetwork, check_storable, is_storable
from ..networks import MonaiBaseline
from ..training.pretrained import load_pretrained, network_to_tune
from .config import RunningConfig


def starting_network(
    untrained: AnyNetwork,
    pretrained: PathLike | None,
    checkpointing: bool = False,
    output_dir: PathLike | None = None,
    overwrite: bool = False,
    config: RunningConfig | None = None,
) -> AnyNetwork:
    """The network of ``pretrained``, whatever its architecture, or else ``untrained``.

    A run that is resumed keeps its architecture, even if ``pretrained`` has been replaced since it began.

    Args:
        untrained: a new network: one of ours, or any that maps a pair to a field.
            If it has ``segmented_labels``, a pretrained decoder learns those in place of its own.
        pretrained: a model file, a shipped model's name, or a run's folder for its last weights.
        checkpointing: have the pretrained network recompute its activations in the backward pass.
        output_dir: the run's folder.
        overwrite: the run starts again there.
        config: the running config, whose ``network_def`` describes a network that is not one of ours.
    """
    if untrained is None:
        raise InputError("network_def: there is no network to train or validate")
    if config and not is_storable(untrained):
        untrained = _described(untrained, config.parser, checkpointing)
    check_storable(untrained)
    if pretrained is None:
        return untrained
    resumed = None if overwrite else _run_in(output_dir)
    if resumed and load_pretrained(resumed).network.architecture != load_pretrained(pretrained).network.architecture:
        pretrained = resumed
    return network_to_tune(untrained, pretrained, checkpointing)


def _described(network: Any, parser: ConfigParser, checkpointing: bool) -> Any:
    """Another network than ours, with the arguments that the config gave it, if it did."""
    if not _is_component(parser.get("network_def")):
        return network
    description = _description(parser, "network_def")
    spatial_dims = description.get("spatial_dims", parser.get_parsed_content("spatial_dims"))
    channels = description.get("backbone", description).get("in_channels", 2)
    try:
        described = MonaiBaseline(spatial_dims, max(channels // 2, 1), network=description, checkpointing=checkpointing)
    except ValueError as error:
        raise InputError(f"network_def: {error}") from error
    for own, given in zip(described.state_dict().values(), network.state_dict().values(), strict=True):
        own.copy_(given)
    return described


def _description(parser: ConfigParser, id_: str) -> Any:
    value = parser.get_parsed_content(id_)
    if _is_component(config := parser.get(id_)):
        # The weights come from the model file, so nothing needs to be fetched again.
        names = [name for name in config if not name.startswith("_") and name != "pretrained"]
        arguments = {name: _description(parser, f"{id_}#{name}") for name in names}
        return {"class": f"{type(value).__module__}.{type(value).__name__}", **arguments}
    try:
        return json.loads(json.dumps(value))
    except TypeError as error:
        raise InputError(f"{id_}: a model file cannot describe a {type(value).__name__}; define it in place") from error


def _is_component(config: Any) -> bool:
    return isinstance(config, dict) and "_target_" in config


def _run_in(output_dir: PathLike | None) -> Path | None:
    """The folder, if it holds a run to go on with."""
    if output_dir is None:
        return None
    folder = Path(str(output_dir))
    return folder if all((folder / name).is_file() for name in ("checkpoint.pt", "model.pt")) else None
