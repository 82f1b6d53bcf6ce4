"""The network that the inference and evaluation workflows run, and the way that they register with it."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from monai.inferers import Inferer

from ..errors import InputError
from ..io.bundle import INSTALLED_BUNDLE, bundle_file
from ..io.files import PathLike, write_text
from ..io.models import AnyNetwork, Model, is_from_file, read_model
from ..io.subjects import Item, Subject
from ..ops.devices import autocast
from ..registration.opening import open_settings
from ..registration.register import register_subjects
from ..registration.settings import DEFAULTS, OPTIONS, Settings
from ..transforms.meta import like, plain
from .config import RunningConfig

_NO_MODEL = (None, "null", "none", "None")  # the command line leaves JSON's spelling as text
_LATEST = "runs/latest_model.txt"
OPTION_IDS = tuple(name for name in OPTIONS if name != "model")  # which is given as checkpoint or network_def
_logger = logging.getLogger(__name__)


def find_model(
    checkpoint: PathLike | None, bundle_root: PathLike | None = None, config: RunningConfig | None = None
) -> str | None:
    """The path or name of a model, or ``None`` if none is wanted.

    Args:
        checkpoint: ``default`` stands for the bundle's own ``models/model.pt``. Anything else stays as it is.
        bundle_root: the bundle's folder.
        config: the running config. If ``bundle_root`` is ``.``, the bundle that this is in comes first.
    """
    if checkpoint in _NO_MODEL:
        return None
    if checkpoint != "default":
        return str(checkpoint)
    root = Path(str(bundle_root or "."))
    places = [root / "models/model.pt", root / "bundle/models/model.pt"]
    if root == Path():
        shipped = bundle_file("models", "model.pt")
        places = [places[0], shipped]
        if config and config.bundle and config.bundle / "models/model.pt" != shipped:
            places.insert(0, config.bundle / "models/model.pt")
    found = next((place for place in places if place.is_file()), None)
    if found is None:
        raise InputError(f"bundle_root: {root} has no models/model.pt; name a model file with --checkpoint")
    return str(found)


def remember_model(model: Path, bundle_root: PathLike, config: RunningConfig | None) -> None:
    """Make ``model`` the default of the bundle in which it was trained, whose own weights stay as they are."""
    if (bundle := _own_bundle(bundle_root, config)) is None:
        return
    path = model.resolve()
    if path.is_relative_to(bundle.resolve()):  # it then moves with the bundle
        path = path.relative_to(bundle.resolve())
    try:
        write_text(bundle / _LATEST, f"{path}\n")
    except (InputError, OSError) as error:
        _logger.warning(f"{error}. So inference needs --checkpoint {model} to use this model.")


def _default_or(checkpoint: PathLike | None, bundle_root: PathLike | None, config: RunningConfig | None) -> str | None:
    """Like :func:`find_model`, but the model that was last trained in the bundle comes before its own."""
    bundle = _own_bundle(bundle_root, config) if checkpoint == "default" else None
    if bundle is None or not (bundle / _LATEST).is_file():
        return find_model(checkpoint, bundle_root, config)
    latest = bundle / (bundle / _LATEST).read_text(encoding="utf-8").strip()
    if not latest.is_file():
        raise InputError(f"{bundle / _LATEST}: names {latest}, which is gone; delete it, or give a --checkpoint")
    _logger.info(f"Using {latest}, which was trained here last. The bundle's own is --checkpoint models/model.pt.")
    return str(latest)


def _own_bundle(bundle_root: PathLike | None, config: RunningConfig | None) -> Path | None:
    """The unpacked bundle that the workflow runs in. An installed package or a clone is none."""
    root = Path(str(bundle_root or "."))
    if root == Path() and config and config.bundle and config.bundle != INSTALLED_BUNDLE:
        root = config.bundle
    return root if (root / "models/model.pt").is_file() else None


def load_network(
    checkpoint: PathLike | None, bundle_root: PathLike | None = None, config: RunningConfig | None = None
) -> AnyNetwork | None:
    """The trained network of a model file.

    Args:
        checkpoint: a model file, or ``None`` for no network. ``default`` is the model that was last trained in the
            bundle, or else the bundle's own.
        bundle_root: the bundle's folder.
        config: the running config.
    """
    path = _default_or(checkpoint, bundle_root, config)
    return None if path is None else read_model(path).network


def options_in(config: RunningConfig) -> dict[str, Any]:
    """The options of :func:`sitreg_monai.register` that are given as ids.

    Args:
        config: the running config.
    """
    return {id_: config.parser.get_parsed_content(id_) for id_ in OPTION_IDS if id_ in config.content()}


class PairInferer(Inferer):
    """Registers a pair as :func:`sitreg_monai.register` does.

    Called on the tensor that ``metadata.json`` describes, as by MONAI Label and Deploy, it gives the network's fields.

    Args:
        network: any module that maps a pair to its fields, a TorchScript one included. With ``None`` each pair is
            optimised.
        options: those of :func:`sitreg_monai.register`.
        checkpoint: the model file that says how scans are prepared, if ``network`` came from none.
        bundle_root: the bundle's folder.
        config: the running config.
    """

    def __init__(
        self,
        network: torch.nn.Module | str | None,
        options: Mapping[str, Any],
        checkpoint: PathLike | None = "default",
        bundle_root: PathLike | None = None,
        config: RunningConfig | None = None,
    ) -> None:
        if isinstance(network, str) and network not in _NO_MODEL:
            raise InputError(f'network_def: expected a network, got {network!r}; try "$torch.jit.load({network!r})"')
        self.network = None if isinstance(network, str) else network
        self.options = dict(options)
        self.is_named = checkpoint != "default"
        self.checkpoint = None
        if self.network is not None and not is_from_file(self.network):
            self.checkpoint = find_model(checkpoint, bundle_root, config)

    def __call__(self, inputs: Item | torch.Tensor, network: Any = None, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(inputs, torch.Tensor):
            fixed, moving = (Subject.from_item(inputs, side) for side in ("fixed", "moving"))
            return register_subjects(fixed, moving, self.settings())
        network = self.network if network is None else network
        if network is None:
            raise InputError("checkpoint: a tensor needs a network; without one, give the fixed and the moving scan")
        if any(value != DEFAULTS[name] for name, value in self.options.items() if name not in ("precision", "device")):
            raise InputError("inferer: a tensor goes straight through the network, so only precision applies to it")
        channels = 2 * getattr(network, "in_channels", 1)
        if (
            getattr(inputs, "meta", {}).get("original_channel_dim") == -1
            and inputs.shape[-1] == channels != inputs.shape[1]
        ):
            inputs = plain(inputs).movedim(-1, 1)  # as MONAI Deploy hands it over
        if inputs.min() < -1 or inputs.max() > 2:
            raise InputError(f"inferer: expected intensities in [0, 1], got {inputs.min():.3g} to {inputs.max():.3g}")
        with autocast(self.options.get("precision", DEFAULTS["precision"]), inputs.device):
            return like(network(plain(inputs).float()), inputs)

    def settings(self, applied: Sequence[str] = ()) -> Settings:
        """The settings with the network's weights as they are now. ``applied`` are the scans' transforms."""
        if self.network is None:
            return open_settings(**self.options)
        model = self._model_of(self.network)
        missing = [step for step in model.transforms if step not in applied]
        return open_settings(model=replace(model, transforms=missing), **self.options)

    def _model_of(self, network: torch.nn.Module) -> Model:
        """The network, with what is known of how it was trained."""
        model = Model.of(network)
        if is_from_file(network):
            return model
        stored = None if self.checkpoint is None else read_model(self.checkpoint)
        if stored and _same_weights(stored.network, network):
            return replace(stored, network=model.network)
        source = "an untrained network"
        if stored and self.is_named:
            source = str(self.checkpoint)
            model = replace(stored, network=model.network)
        _logger.warning(f"network_def: runs with its own weights, and with the preprocessing of {source}.")
        return model


def _same_weights(first: torch.nn.Module, second: torch.nn.Module) -> bool:
    ours = first.state_dict()
    theirs = second.state_dict()
    return ours.keys() == theirs.keys() and all(torch.equal(ours[name], theirs[name].cpu()) for name in ours)
