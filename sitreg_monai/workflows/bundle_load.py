"""``monai.bundle.load`` copies only the tensors of a model file, and silently skips those that do not fit.

It opens the training workflow, takes its ``network_def``, and loads the tensors into that. So when a program opens
that workflow, the network gets a hook that knows the file by its tensors.
"""

from copy import deepcopy
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

import torch
from monai.bundle import ConfigParser
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from ..errors import InputError
from ..io.models import mark_as_from_file, read_model
from .config import RunningConfig

_hooks: WeakKeyDictionary[ConfigParser, RemovableHandle] = WeakKeyDictionary()


def expect_bundled_weights(config: RunningConfig, is_expected: bool) -> None:
    """Have the network of a bundle's training config take on the model file that is loaded into it, or no longer."""
    if hook := _hooks.pop(config.parser, None):
        hook.remove()
    files = sorted(config.bundle.glob("models/*.pt")) if config.bundle else []
    if not is_expected or not files or "training" not in config.content():
        return
    is_planned = "@planner" in str(config.parser.get("network_def"))
    if is_planned and config.parser.get_parsed_content("planner").has_data:  # which is then trained on
        return
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config.parser.get_parsed_content("seed"))  # as it would be if training built it
        network = config.parser.get_parsed_content("network_def")
    if isinstance(network, torch.nn.Module):
        untrained = deepcopy(network.state_dict())
        _hooks[config.parser] = network.register_load_state_dict_post_hook(partial(_take_on, files, untrained))


def _take_on(files: list[Path], untrained: dict[str, Tensor], network: torch.nn.Module, _: object) -> None:
    loaded = {name: x.cpu() for name, x in network.state_dict().items() if not torch.equal(x.cpu(), untrained[name])}
    for file in files:
        try:
            stored = read_model(file)
        except InputError:  # plain weights, with nothing else to lose
            continue
        weights = stored.network.state_dict()
        if not all(name in weights and torch.equal(weights[name], x) for name, x in loaded.items()):
            continue
        if getattr(network, "architecture", None) != stored.network.architecture:
            raise InputError(f"{file}: is of another architecture than network_def; open it with load_model instead")
        if loaded:
            mark_as_from_file(network, stored)
            return
