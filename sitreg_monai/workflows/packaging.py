"""A model, the workflows and this library as one Model Zoo bundle."""

import filecmp
import hashlib
import json
import math
import re
import zipfile
from dataclasses import asdict
from pathlib import Path
from string import Template
from typing import Any

from ..errors import InputError
from ..io.bundle import SHIPPED_TASKS, bundle_file, shipped_model
from ..io.files import PathLike, replacing
from ..io.models import Model, model_path, read_model
from ..networks.kinds import NAMES
from ..runs.claims import claimed_file
from ..runs.inputs import Inputs
from .reach import library_files

_CONFIGS = (
    "metadata.json",
    "logging.conf",
    "train.json",
    "inference.json",
    "evaluate.json",
    "multi_gpu_train.json",
    "multi_gpu_evaluate.json",
)


def package(model: PathLike, output_dir: Path, name: str | None = None, overwrite: bool = False) -> Path:
    """Write ``<output_dir>/<name>.zip``, which holds the one folder ``<name>``, and return its path."""
    weights = model_path(model)
    loaded = read_model(model)
    shipped = _shipped_name(weights)
    name = name or f"sitreg_{shipped or 'model'}"
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"name: expected letters, digits, '_', '-' and '.', got {name!r}")
    archive_path = output_dir / f"{name}.zip"

    sources = {"LICENSE": bundle_file("LICENSE"), "models/model.pt": weights}
    sources["tests/test_bundle.py"] = bundle_file("tests", "test_bundle.py")
    recipe = [f"{shipped}.json"] if shipped else []
    sources |= {f"configs/{name}": bundle_file("configs", name) for name in (*_CONFIGS, *recipe)}
    sources |= library_files()
    contents = {path: file.read_bytes() for path, file in sources.items()}
    contents |= {path: _json(json.loads(text)) for path, text in contents.items() if path.endswith(".json")}
    contents["configs/train.json"] = _json(_training_config(json.loads(contents["configs/train.json"]), loaded))
    contents["large_files.yml"] = _large_files(contents["models/model.pt"]).encode()
    contents |= _description(loaded, shipped, name, json.loads(contents["configs/metadata.json"]))
    with (
        claimed_file(archive_path, overwrite, Inputs([weights])),
        replacing(archive_path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for path, content in sorted(contents.items()):
            archive.writestr(f"{name}/{path}", content)
    return archive_path


def _shipped_name(weights: Path) -> str | None:
    """Weights are known by their content, so that a copy of a shipped model keeps its card."""
    for name in SHIPPED_TASKS:
        file = shipped_model(name)
        if file and file.is_file() and filecmp.cmp(file, weights, shallow=False):
            return name
    return None


def _description(model: Model, shipped: str | None, name: str, metadata: dict[str, Any]) -> dict[str, bytes]:
    """The files that say what the model is: its card, its terms of use and the metadata."""
    if shipped == "hippocampus":
        return {f"docs/{file.name}": file.read_bytes() for file in bundle_file("docs", "README.md").parent.iterdir()}
    metadata = _metadata(metadata, model, name)
    if shipped == "general":
        card = bundle_file("general", "README.md").read_bytes()
        metadata |= json.loads(bundle_file("general", "metadata.json").read_bytes())
    else:
        card = _model_card(model, name).encode()
    terms = model.terms or "The model file states no terms of use."
    return {
        "docs/README.md": card,
        "docs/data_license.txt": f"{terms}\n".encode(),
        "configs/metadata.json": _json(metadata),
    }


def _training_config(config: dict[str, Any], model: Model) -> dict[str, Any]:
    """``bundle.load`` builds its network from here, and silently skips weights that do not fit it."""
    architecture = dict(model.network.architecture)
    config["spatial_dims"] = architecture.pop("spatial_dims")
    network = {"_target_": f"sitreg_monai.networks.{NAMES[type(model.network)]}", "spatial_dims": "@spatial_dims"}
    config["network_def"] = network | architecture | {"checkpointing": "@checkpointing"}
    kept = ["window", "apply_mask"]
    if not model.is_general:  # which has no spacing and no kind of start of its own
        kept += ["prealign", "spacing"]
    config["preprocessing"] |= {key: getattr(model.preprocessing, key) for key in kept}
    return config


def _metadata(metadata: dict[str, Any], model: Model, name: str) -> dict[str, Any]:
    n = model.network.spatial_dims
    del metadata["data_source"]
    metadata["eval_metrics"] = {
        figure: round(value, 4) for figure, value in model.scores.items() if math.isfinite(value)
    }
    metadata |= {"name": name, "task": f"Deformable registration of {n}D images", "authors": "Not stated"}
    image = metadata["network_data_format"]["inputs"]["image"]
    pred = metadata["network_data_format"]["outputs"]["pred"]
    image["spatial_shape"] = pred["spatial_shape"] = pred["spatial_shape"][:n]
    each = model.network.in_channels
    inputs = [side + (f", channel {i}" if each > 1 else "") for side in ("moving", "fixed") for i in range(each)]
    image |= {"num_channels": 2 * each, "channel_def": dict(enumerate(inputs))}
    channels = [f"{way}, axis {axis}" for way in ("forward", "inverse") for axis in range(n)]
    pred |= {"num_channels": 2 * n, "channel_def": dict(enumerate(channels))}
    return metadata


def _large_files(weights: bytes) -> str:
    """The Model Zoo keeps weights outside its repository, and fetches them by this list."""
    return (
        "large_files:\n"
        '  - path: "models/model.pt"\n'
        '    url: ""  # where you publish the file\n'
        f"    hash_val: {hashlib.sha256(weights).hexdigest()!r}\n"
        '    hash_type: "sha256"\n'
    )


def _model_card(model: Model, name: str) -> str:
    added = ", ".join(transform.partition(" ")[0] for transform in model.transforms)
    return Template(bundle_file("card_template.md").read_text(encoding="utf-8")).substitute(
        name=name,
        network=NAMES[type(model.network)],
        settings=_table(model.network.architecture | asdict(model.preprocessing)),
        transforms=f"Training added these transforms, which `preprocessing` needs too: {added}.\n\n" if added else "",
        figures=_table({figure: f"{value:.4g}" for figure, value in model.scores.items()}) or "None are recorded.\n",
    )


def _table(facts: dict[str, Any]) -> str:
    rows = "".join(f"| `{key}` | {value} |\n" for key, value in facts.items())
    return rows and f"| Name | Value |\n| --- | --- |\n{rows}"


def _json(content: dict[str, Any]) -> bytes:
    """As the Zoo's formatter leaves it."""
    return f"{json.dumps(content, indent=4)}\n".encode()
