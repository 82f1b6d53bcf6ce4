"""The network that the inference and evaluation workflows run, and the way that they register with it."""

import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from monai.inferers import Inferer

from ..batch.tasks import Method
from ..errors import InputError
from ..io.bundle import bundle_file
from ..io.files import PathLike
from ..io.lists.cases import Item, Pair
from ..io.models import Model, Network, is_from_file, read_model
from ..registration import Options
from ..runtime.config import running_config
from ..runtime.devices import autocast
from ..transforms.meta import like, plain

_NO_MODEL = (None, "null", "none", "None")  # the command line leaves JSON's spelling as text
_logger = logging.getLogger(__name__)


def find_model(checkpoint: PathLike | None, bundle_root: PathLike | None = None) -> str | None:
    """The path or name of a model, or ``None`` if none is wanted.

    Args:
        checkpoint: ``default`` stands for the bundle's own ``models/model.pt``. Anything else stays as it is.
        bundle_root: the bundle's folder. If that is ``.``, the bundle that the running config is in comes first.
    """
    if checkpoint != "default":
        return None if checkpoint in _NO_MODEL else str(checkpoint)
    running = running_config()
    shipped = bundle_file("models", "model.pt")
    if bundle_root is None and running.parser is not None:
        bundle_root = running.parser.get_parsed_content("bundle_root", default=".")
    root = Path(str(bundle_root or "."))
    places = [root / "models/model.pt", root / "bundle/models/model.pt"]
    if root == Path():
        beside_config = running.workflow and running.workflow.config_root_path.resolve().parent / "models/model.pt"
        places = [*([beside_config] if beside_config and beside_config != shipped else []), places[0], shipped]
    found = next((place for place in places if place.is_file()), None)
    if found is None:
        raise InputError(f"bundle_root: {root} has no models/model.pt; name a model file with --checkpoint")
    return str(found)


def load_network(checkpoint: PathLike | None, bundle_root: PathLike | None = None) -> Network | None:
    """The trained network of a model file.

    Args:
        checkpoint: a model file, ``default`` for the bundle's own, or ``None`` for no network.
        bundle_root: the bundle's folder.
    """
    path = find_model(checkpoint, bundle_root)
    return None if path is None else read_model(path).network


class PairInferer(Method, Inferer):
    """Registers a pair as :func:`sitreg_monai.register` does.

    Called on the tensor that ``metadata.json`` describes, as by MONAI Label and Deploy, it gives the network's fields.

    Args:
        checkpoint: the model file that says how scans are prepared, or ``default`` for the bundle's own.
        options: those of the registration.
        network: any module that maps a pair to its fields, a TorchScript one included. By default it is that of
            ``checkpoint``. With ``None`` each pair is optimised.
        bundle_root: the bundle's folder.
    """

    def __init__(
        self,
        checkpoint: PathLike | None,
        options: Options,
        network: torch.nn.Module | str | None = "checkpoint",
        bundle_root: PathLike | None = None,
    ) -> None:
        network = load_network(checkpoint, bundle_root) if network == "checkpoint" else network
        if isinstance(network, str) and network not in _NO_MODEL:
            raise InputError(f'network_def: expected a network, got {network!r}; try "$torch.jit.load({network!r})"')
        self.options = options
        self.network = None if isinstance(network, str) else network
        self.is_named = checkpoint != "default"
        self.applied = tuple[str, ...]()
        needs_file = self.network is not None and not is_from_file(self.network)
        self.checkpoint = find_model(checkpoint, bundle_root) if needs_file else None

    def __call__(self, inputs: Pair | Item | torch.Tensor, network: Any = None, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(inputs, torch.Tensor):
            return self.register(inputs)
        network = self.network if network is None else network
        if network is None:
            raise InputError("checkpoint: a tensor needs a network; without one, give the fixed and the moving scan")
        if self.options != Options(precision=self.options.precision, device=self.options.device):
            raise InputError("inferer: a tensor goes straight through the network, so only precision applies to it")
        channels = 2 * getattr(network, "in_channels", 1)
        if (
            getattr(inputs, "meta", {}).get("original_channel_dim") == -1
            and inputs.shape[-1] == channels != inputs.shape[1]
        ):
            inputs = plain(inputs).movedim(-1, 1)  # as MONAI Deploy hands it over
        if inputs.min() < -1 or inputs.max() > 2:
            raise InputError(f"inferer: expected intensities in [0, 1], got {inputs.min():.3g} to {inputs.max():.3g}")
        with autocast(self.options.precision, inputs.device):
            return like(network(plain(inputs).float()), inputs)

    def begin(self, applied: list[str]) -> None:
        """Look at the weights anew, since handlers may have changed them. ``applied`` are the scans' transforms."""
        self.applied = tuple(applied)
        for name in ("model", "description"):
            vars(self).pop(name, None)

    @cached_property
    def model(self) -> Model | None:  # type: ignore[override]
        """The network, with what is known of how it was trained."""
        if self.network is None:
            return None
        model = Model.of(self.network)
        if not is_from_file(self.network):
            stored = None if self.checkpoint is None else read_model(self.checkpoint)
            is_stored = stored is not None and _same_weights(stored.network, self.network)
            if stored is not None and (is_stored or self.is_named):
                model = replace(stored, network=model.network)
            if not is_stored:
                source = self.checkpoint if stored is not None and self.is_named else "an untrained network"
                _logger.warning(f"network_def: runs with its own weights, and with the preprocessing of {source}.")
        return replace(model, transforms=[step for step in model.transforms if step not in self.applied])


def _same_weights(first: torch.nn.Module, second: torch.nn.Module) -> bool:
    ours = first.state_dict()
    theirs = second.state_dict()
    return ours.keys() == theirs.keys() and all(torch.equal(ours[name], theirs[name].cpu()) for name in ours)
