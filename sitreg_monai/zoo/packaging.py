"""A model, the workflows and this library as one Model Zoo bundle."""

import json
import re
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.bundle import bundle_file
from ..io.files import PathLike, refuse_existing, replacing
from ..io.models import Model, load_model, model_path

_LIBRARY = Path(__file__).resolve().parents[1]


def package(model: PathLike, output_dir: Path, name: str | None = None, overwrite: bool = False) -> Path:
    """Write ``<output_dir>/<name>.zip``, which holds the one folder ``<name>``, and return its path."""
    weights, loaded = model_path(model), load_model(model)
    shipped = weights.read_bytes() == bundle_file("models", "model.pt").read_bytes()
    name = name or ("sitreg_hippocampus" if shipped else "sitreg_model")
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"name: expected letters, digits, '_', '-' and '.', got {name!r}")
    archive_path = output_dir / f"{name}.zip"
    refuse_existing(archive_path, overwrite)

    sources = {"LICENSE": bundle_file("LICENSE"), "models/model.pt": weights}
    sources |= {f"configs/{file.name}": file for file in bundle_file("configs").iterdir() if file.is_file()}
    sources |= {f"docs/{file.name}": file for file in bundle_file("docs", "README.md").parent.iterdir() if shipped}
    for file in _LIBRARY.rglob("*"):
        if file.suffix in (".py", ".html") and "_bundle" not in file.relative_to(_LIBRARY).parts:
            sources[file.relative_to(_LIBRARY.parent).as_posix()] = file
    contents = {path: file.read_bytes() for path, file in sources.items()}
    contents["configs/train.json"] = _json(_training_config(json.loads(contents["configs/train.json"]), loaded))
    if not shipped:
        contents["configs/metadata.json"] = _json(
            _metadata(json.loads(contents["configs/metadata.json"]), loaded, name)
        )
        contents["docs/README.md"] = _model_card(loaded, name).encode()
        contents["docs/data_license.txt"] = f"{loaded.terms or 'The model file states no terms of use.'}\n".encode()
    with replacing(archive_path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, content in sorted(contents.items()):
            archive.writestr(f"{name}/{path}", content)
    return archive_path


def _training_config(config: dict[str, Any], model: Model) -> dict[str, Any]:
    """``bundle.load`` builds its network from here, and silently skips weights that do not fit it."""
    architecture = dict(model.network.architecture)
    config["spatial_dims"] = architecture.pop("spatial_dims")
    config["network_def"] |= {"_target_": f"sitreg_monai.networks.{type(model.network).__name__}", **architecture}
    config["preprocessing"] |= {key: getattr(model.preprocessing, key) for key in ("prealign", "window", "apply_mask")}
    return config


def _metadata(metadata: dict[str, Any], model: Model, name: str) -> dict[str, Any]:
    n = model.network.spatial_dims
    for key in ("data_source", "eval_metrics"):
        metadata.pop(key, None)
    metadata |= {"name": name, "task": f"Deformable registration of {n}D images", "authors": "Not stated"}
    image, pred = metadata["network_data_format"]["inputs"]["image"], metadata["network_data_format"]["outputs"]["pred"]
    image["spatial_shape"] = pred["spatial_shape"] = pred["spatial_shape"][:n]
    channels = [f"{way}, axis {axis}" for way in ("forward", "inverse") for axis in range(n)]
    pred |= {"num_channels": 2 * n, "channel_def": dict(enumerate(channels))}
    return metadata


def _model_card(model: Model, name: str) -> str:
    facts = model.network.architecture | asdict(model.preprocessing)
    table = "".join(f"| `{key}` | {value} |\n" for key, value in facts.items())
    return (
        f"# {name}\n\nA {type(model.network).__name__} registration model, packaged by sitreg-monai. The SITReg method "
        "is by Honkamaa and Marttinen (MELBA 2024:026).\n\n"
        "Its training data and accuracy are not recorded here; add them before you share it. "
        "For research; not for clinical use.\n\n"
        f"## Architecture and preprocessing\n\n| Setting | Value |\n| --- | --- |\n{table}\n"
        "## Inputs and outputs\n\nThe network takes the moving and the fixed image as two channels in [0, 1], and "
        "returns the forward and the inverse field in voxels. From files, with a CSV list that has the columns `fixed` "
        "and `moving`:\n\n```sh\npython -m monai.bundle run inference --config_file configs/inference.json "
        "--datalist pairs.csv --output_dir results\n```\n"
    )


def _json(content: dict[str, Any]) -> bytes:
    return json.dumps(content, indent=4).encode()
