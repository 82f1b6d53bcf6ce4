"""Model files: a plain state dict whose metadata holds the architecture and the preprocessing.

MONAI's ``bundle.load`` and ``ckpt_export`` expect nothing but tensors under the keys, so the rest rides in the
``_metadata`` attribute that every PyTorch state dict has.
"""

import hashlib
import zipfile
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from ..errors import InputError, check_choice, check_positive
from ..networks import SITReg, VoxelMorphBaseline
from .bundle import bundle_file
from .files import PathLike, reading, replacing

Network = SITReg | VoxelMorphBaseline
PREALIGNMENTS = ("none", "centre", "rigid", "affine")
_NETWORKS = {kind.__name__: kind for kind in (SITReg, VoxelMorphBaseline)}
_KEY, _VERSION = "sitreg_monai", 1
_SHIPPED = ("hippocampus", "default")  # both are the bundle's models/model.pt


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
    """A trained network with what inference needs to know. ``terms`` are the weights' terms of use."""

    network: Network
    preprocessing: Preprocessing
    terms: str = ""

    def digest(self) -> str:
        digest = hashlib.sha256(repr((self.network.architecture, self.preprocessing)).encode())
        for weights in self.network.state_dict().values():
            digest.update(weights.cpu().numpy().tobytes())
        return digest.hexdigest()


def save_model(path: PathLike, model: Model) -> None:
    state: Any = OrderedDict((name, weights.cpu().contiguous()) for name, weights in model.network.state_dict().items())
    description = {
        "version": _VERSION,
        "network": type(model.network).__name__,
        "architecture": model.network.architecture,
        "preprocessing": asdict(model.preprocessing),
        "terms": model.terms,
    }
    state._metadata = {_KEY: description}
    save_tensors(path, state)


def model_path(name_or_path: PathLike) -> Path:
    path = Path(name_or_path)
    if str(name_or_path) in _SHIPPED and not path.is_file():
        path = bundle_file("models", "model.pt")
    if not path.is_file():
        raise InputError(f"{name_or_path}: no such model file, and not the name of a shipped model ({_SHIPPED[0]})")
    return path


def load_model(name_or_path: PathLike) -> Model:
    """A model file, or the shipped model of that name. Weights that do not fit their architecture are an error."""
    path = model_path(name_or_path)
    state = load_tensors(path, "a model")
    with reading(path, "a model"):
        description = getattr(state, "_metadata", {}).get(_KEY)
        if description is None:
            raise ValueError(
                "it does not describe its architecture, so it is not a model.pt from this training workflow"
            )
        if description["version"] > _VERSION:
            raise ValueError(f"it has format version {description['version']}; this release reads up to {_VERSION}")
        with torch.random.fork_rng(devices=[]):
            network = _NETWORKS[description["network"]](**description["architecture"])
        load_weights(network, state, path)
        return Model(network.eval(), Preprocessing(**description["preprocessing"]), description["terms"])


def load_weights(network: torch.nn.Module, state: dict[str, Any], path: PathLike) -> None:
    try:
        network.load_state_dict(state)
    except RuntimeError as error:
        raise InputError(f"{path}: its weights do not fit the network: {str(error).splitlines()[1].strip()}") from error
    if not all(weights.isfinite().all() for weights in state.values()):
        raise InputError(f"{path}: has weights that are not finite")


def save_tensors(path: PathLike, content: Any) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        torch.save(content, file)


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
