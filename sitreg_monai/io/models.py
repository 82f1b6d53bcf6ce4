"""Model files: a plain state dict whose metadata holds the architecture and the preprocessing.

MONAI's ``bundle.load`` and ``ckpt_export`` expect nothing but tensors under the keys, so the rest rides in the
``_metadata`` attribute that every PyTorch state dict has.
"""

import hashlib
import io
import zipfile
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import InputError, check_choice, check_positive, warn
from ..networks.kinds import NETWORKS, OwnNetwork
from ..networks.wrapped import WrappedNetwork
from .bundle import shipped_model
from .claims import claimed_file
from .files import PathLike, reading, write_bytes

Network = OwnNetwork | WrappedNetwork
PREALIGNMENTS = ("none", "centre", "rigid", "affine")
_KEY = "sitreg_monai"
_VERSION = 2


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
    """

    network: Network
    preprocessing: Preprocessing
    terms: str = ""
    transforms: Sequence[str] = ()
    scores: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, network: torch.nn.Module) -> "Model":
        """With what the network's model file said of it, if it came from one."""
        while isinstance(network, torch.nn.parallel.DistributedDataParallel | torch.nn.DataParallel):
            network = network.module
        module: Any = getattr(network, "_orig_mod", network)  # under torch.compile
        usable = module if isinstance(module, Network) else WrappedNetwork(module)
        return (
            cls(usable, module.preprocessing, **module._recorded)
            if is_from_file(module)
            else cls(usable, Preprocessing())
        )

    @property
    def is_general(self) -> bool:
        """Whether it has learnt on generated scans, and so is bound to no spacing and to no kind of start."""
        return getattr(self.network, "searches", False) and self.preprocessing.spacing is None

    def digest(self) -> str:
        digest = hashlib.sha256(repr((self.network.architecture, self.preprocessing)).encode())
        for weights in self.network.state_dict().values():
            digest.update(weights.cpu().float().numpy().tobytes())
        return digest.hexdigest()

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


def save_model(
    network: torch.nn.Module | Model,
    path: PathLike,
    *,
    prealign: str | None = None,
    spacing: float | None = None,
    window: Sequence[float] | None = None,
    apply_mask: bool | None = None,
    terms: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a network as a model file, which the command line, the workflows and ``sitreg package`` take.

    The options say how scans must be prepared to look like those that the network learnt on. One that is left out
    stays as it was in the file that the network came from, if it came from one.

    Args:
        network: one of this package's networks, or a loaded model.
        path: the file to write, such as ``model.pt``.
        prealign: ``none``, ``centre``, ``rigid`` or ``affine``. The default is ``centre``.
        spacing: millimetres per voxel. By default each pair keeps its own.
        window: the intensities that become 0 and 1. By default each scan's own robust range does.
        apply_mask: blank each image outside its mask.
        terms: terms of use, which are added to any that the weights have already.
        overwrite: replace a file that exists.

    Example:
        >>> import tempfile
        >>> from sitreg_monai.networks import SITReg
        >>> path = Path(tempfile.mkdtemp(), "model.pt")
        >>> save_model(SITReg(spatial_dims=2), path, spacing=1.5)
        >>> load_model(path).preprocessing.spacing
        1.5
    """
    model = network if isinstance(network, Model) else Model.of(network)
    given = {"prealign": prealign, "spacing": spacing, "window": window, "apply_mask": apply_mask}
    # As Python's own numbers, since a file with NumPy's would not load as plain weights.
    changes: Any = {name: np.asarray(value).tolist() for name, value in given.items() if value is not None}
    preprocessing = replace(model.preprocessing, **changes)
    terms = joined_terms(model.terms, terms or "")
    scores = model.scores if isinstance(network, Model) else {}  # a bare network may have learnt since
    with claimed_file(path, overwrite):
        write_model(path, replace(model, preprocessing=preprocessing, terms=terms, scores=scores))


def write_model(path: PathLike, model: Model) -> None:
    check_storable(model.network)
    state: Any = OrderedDict((name, weights.cpu().contiguous()) for name, weights in model.network.state_dict().items())
    _check_finite(state, path)
    description = {
        # A release that knows nothing of added transforms must not run such a model.
        "version": _VERSION if model.transforms else 1,
        "network": type(model.network).__name__,
        "architecture": model.network.architecture,
        "preprocessing": asdict(model.preprocessing),
        "terms": model.terms,
        "transforms": list(model.transforms),
        "scores": dict(model.scores),
    }
    state._metadata = {_KEY: description}
    save_tensors(path, state)


def check_storable(network: torch.nn.Module) -> None:
    if type(network) not in NETWORKS.values():
        kind = type(getattr(network, "module", network)).__name__
        raise InputError(
            f"network: a model file can describe {', '.join(NETWORKS)}, but not {kind}; build it as a "
            "MonaiBaseline, or save it as TorchScript, which the workflows take as network_def"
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
        recorded = {name: description[name] for name in ("terms", "transforms", "scores") if name in description}
        vars(network).update(preprocessing=Preprocessing(**description["preprocessing"]), _recorded=recorded)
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
