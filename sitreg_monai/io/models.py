"""Model files: a plain state dict whose metadata holds the architecture and the preprocessing.

MONAI's ``bundle.load`` and ``ckpt_export`` expect nothing but tensors under the keys, so the rest rides in the
``_metadata`` attribute that every PyTorch state dict has.
"""

import hashlib
import io
import zipfile
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..errors import InputError, check_choice, check_positive, warn
from ..networks.kinds import NAMES, NETWORKS, OwnNetwork
from ..networks.wrapped import WrappedNetwork
from .bundle import shipped_model
from .files import PathLike, reading, write_bytes

AnyNetwork = OwnNetwork | WrappedNetwork
PREALIGNMENTS = ("none", "centre", "rigid", "affine")
_KEY = "sitreg_monai"
_VERSION = 3


@dataclass(frozen=True, kw_only=True)
class Preprocessing:
    """How scans are brought to a network, in training and in inference alike.

    Attributes:
        prealign: ``none``, ``centre``, ``rigid`` or ``affine``.
        spacing: millimetres per voxel of the working grid. Training fills in its scans' median.
        window: the intensities that become 0 and 1; each scan's own robust range by default.
        apply_mask: blank each image outside its mask.
        field_of_view: typical extent of the training scans in millimetres. Training fills it in.
    """

    prealign: str = "centre"
    spacing: float | None = None
    window: Sequence[float] | None = None
    apply_mask: bool = False
    field_of_view: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_choice("prealign", self.prealign, PREALIGNMENTS)
        check_positive("spacing", self.spacing)
        if self.window is not None and (len(self.window) != 2 or self.window[0] >= self.window[1]):
            raise InputError(f"window: expected a low and a higher intensity, got {self.window!r}")


@dataclass(frozen=True)
class Model:
    """A trained network with what inference needs to know.

    Attributes:
        terms: the weights' terms of use.
        transforms: what a user added to the loading of its training scans, each as a name and a digest.
        scores: its validation figures.
        is_general: it began on generated scans, and so is bound to no spacing and to no kind of start.
        voxel_size: the usual one of its training scans, in millimetres along the canonical axes.
        files: the file that it was read from, if any.
    """

    network: AnyNetwork
    preprocessing: Preprocessing
    terms: str = ""
    transforms: Sequence[str] = ()
    scores: Mapping[str, float] = field(default_factory=dict)
    is_general: bool = False
    voxel_size: Sequence[float] = ()
    files: Sequence[Path] = ()

    @classmethod
    def of(cls, network: torch.nn.Module) -> "Model":
        """With what the network's model file said of it, if it came from one."""
        while isinstance(network, torch.nn.parallel.DistributedDataParallel | torch.nn.DataParallel):
            network = network.module
        module: Any = getattr(network, "_orig_mod", network)  # under torch.compile
        usable = module if isinstance(module, AnyNetwork) else WrappedNetwork(module)
        if is_from_file(module):
            return cls(usable, module.preprocessing, **module._recorded)
        return cls(usable, Preprocessing())

    @property
    def stiffness_range(self) -> tuple[float, float] | None:
        """The least and the greatest stiffness that its network has learnt, if it takes one."""
        return getattr(self.network, "stiffness_range", None)

    def digest(self) -> str:
        digest = hashlib.sha256(repr((self.network.architecture, self.preprocessing)).encode())
        for weights in self.network.state_dict().values():
            digest.update(weights.cpu().float().numpy().tobytes())
        return digest.hexdigest()[:16]

    def check_transforms(self, name: str = "model", applied: Sequence[str] = ()) -> None:
        """Refuse scans that have not been through the transforms that it was trained with."""
        if missing := [transform for transform in self.transforms if transform not in applied]:
            raise InputError(
                f"{name}: {_trained_with(missing)}. That is not done here with the same settings; add it to the "
                "workflow's preprocessing. If the scans have been through it already, save a copy of the model whose "
                "`transforms` are empty"
            )


def _trained_with(transforms: Sequence[str]) -> str:
    return f"was trained on scans that had been through {', '.join(x.partition(' ')[0] for x in transforms)}"


def is_from_file(network: torch.nn.Module) -> bool:
    return isinstance(getattr(network, "preprocessing", None), Preprocessing) and hasattr(network, "_recorded")


def write_model(path: PathLike, model: Model) -> None:
    check_storable(model.network)
    state: Any = OrderedDict((name, weights.cpu().contiguous()) for name, weights in model.network.state_dict().items())
    _check_finite(state, path)
    state._metadata = {_KEY: _description(model)}
    save_tensors(path, state)


def described_network(network: AnyNetwork, **preprocessing: Any) -> AnyNetwork:
    """Have the network's ``state_dict`` describe it, so that what MONAI's ``CheckpointSaver`` writes is a model file.

    Args:
        network: one of this package's networks. It is returned.
        **preprocessing: how its training scans are prepared, as :class:`Preprocessing` takes it.
    """
    check_storable(network)
    description = _description(Model(network, Preprocessing(**preprocessing)))
    network.register_state_dict_post_hook(partial(_add_description, description))
    return network


def _add_description(description: dict[str, Any], network: torch.nn.Module, state: Any, *_: Any) -> None:
    state._metadata[_KEY] = description


def _description(model: Model) -> dict[str, Any]:
    return {
        "version": _version_of(model),
        "network": NAMES[type(model.network)],
        "architecture": model.network.architecture,
        "preprocessing": asdict(model.preprocessing),
        "terms": model.terms,
        "transforms": list(model.transforms),
        "scores": dict(model.scores),
        "is_general": model.is_general,
        "voxel_size": list(model.voxel_size),
    }


def _version_of(model: Model) -> int:
    """The first that has all that the model needs, so that no earlier release runs it wrongly."""
    if "encoder" in model.network.architecture:
        return 3
    return 2 if model.transforms else 1


def is_storable(network: torch.nn.Module) -> bool:
    return type(network) in NAMES


def check_storable(network: torch.nn.Module) -> None:
    if not is_storable(network):
        kind = type(getattr(network, "module", network)).__name__
        raise InputError(
            f"network: a model file can describe {', '.join(NETWORKS)}, but not {kind}; build it as a "
            "MonaiBaseline, or save it as TorchScript, which the workflows take as network_def"
        )
    own: Any = network
    try:
        with torch.random.fork_rng(devices=[]):
            rebuilt = NETWORKS[NAMES[type(own)]](**own.architecture)
    except ValueError as error:
        raise InputError(f"network: {error}") from error
    described, found = ({name: x.shape for name, x in each.state_dict().items()} for each in (rebuilt, network))
    if differing := described.items() ^ found.items():
        raise InputError(
            f"network: differs from the arguments that it was made with, as at {min(differing)[0]}, so its file would "
            "not open; give another encoder as SITReg(encoder=...)"
        )


def joined_terms(inherited: str, terms: str) -> str:
    """Fine-tuning does not shed terms of use."""
    return terms if inherited in terms else inherited if terms in inherited else f"{inherited} {terms}"


def model_path(name_or_path: PathLike) -> Path:
    path = Path(name_or_path)
    if not path.is_file():
        path = shipped_model(str(name_or_path)) or path
    if not path.is_file():
        raise InputError(f"{name_or_path}: no such model file, and not the name of a model that is shipped here")
    return path


def load_model(name_or_path: PathLike) -> Model:
    """A trained model, with its ``network``, its ``preprocessing`` and its ``terms`` of use.

    Args:
        name_or_path: a model file, or a shipped model's name: ``general`` or ``hippocampus``.

    Raises:
        InputError: if the file is damaged, or its weights do not fit the architecture that it describes.
    """
    model = read_model(name_or_path)
    if model.transforms:
        warn(str(name_or_path), f"{_trained_with(model.transforms)}, which its network expects of all scans")
    return model


def read_model(name_or_path: PathLike) -> Model:
    path = model_path(name_or_path)
    state = load_tensors(path, "a model")
    with reading(path, "a model"):
        description = getattr(state, "_metadata", {}).get(_KEY)
        if description is None:
            raise ValueError("it does not describe its architecture; write it with sitreg_monai.save_model")
        if description["version"] > _VERSION:
            raise ValueError(f"it has format version {description['version']}; this release reads up to {_VERSION}")
        with torch.random.fork_rng(devices=[]):
            network = NETWORKS[description["network"]](**description["architecture"])
        load_weights(network, state, path)
        preprocessing = Preprocessing(**description["preprocessing"])
        optional = ("terms", "transforms", "scores", "voxel_size")
        recorded = {name: description[name] for name in optional if name in description}
        # Files from before 0.8 do not say so. Only the general recipe gave a searching network no spacing.
        was_general = "search_radii" in description["architecture"] and preprocessing.spacing is None
        recorded |= {"is_general": description.get("is_general", was_general), "files": [path]}
        vars(network).update(preprocessing=preprocessing, _recorded=recorded)
        return Model.of(network.eval())


def mark_as_from_file(network: torch.nn.Module, stored: Model) -> None:
    """For a network that is about to get the weights of ``stored`` by other means."""
    vars(network).update(preprocessing=stored.preprocessing, _recorded=vars(stored.network)["_recorded"])


def load_weights(network: torch.nn.Module, state: dict[str, Any], path: PathLike) -> None:
    try:
        network.load_state_dict(state)
    except RuntimeError as error:
        raise InputError(f"{path}: its weights do not fit the network: {str(error).splitlines()[1].strip()}") from error
    _check_finite(state, path)


def _check_finite(state: Mapping[str, Any], path: PathLike) -> None:
    if not all(weights.isfinite().all() for weights in state.values()):
        raise InputError(f"{path}: has weights that are not finite")


def save_tensors(path: PathLike, content: Any) -> None:
    file = io.BytesIO()  # PyTorch would report a full disk as an internal error
    torch.save(content, file)
    write_bytes(path, file.getbuffer())


def load_tensors(path: Path, what: str) -> Any:
    with reading(path, what):
        if not zipfile.is_zipfile(path):
            raise ValueError("it is truncated, or not a PyTorch file")
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load does not look at the checksums
                raise ValueError("it is damaged")
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError("it holds something other than plain weights") from error
