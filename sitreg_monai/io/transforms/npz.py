"""The exact transform: a NumPy archive of one JSON description and the arrays that it names, without pickle."""

import io
import json
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...geometry import Deformation, Grid
from ...geometry.steps import Affine, Dense, Solved, Spline, Step, ThinPlate
from ..files import PathLike, reading, replacing
from .transform import StoredTransform

FILE_NAME = "transform.npz"
_FORMAT = "sitreg-transform"
_VERSION = 2

Assessment = tuple[dict[str, Any], np.ndarray]  # what a result says of its quality, and its error map


def write_transform(
    path: PathLike, deformation: Deformation, fixed: Grid, moving: Grid, assessment: Assessment | None = None
) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(packed(deformation, fixed, moving, assessment))


def read_assessment(path: Path) -> Assessment | None:
    """From our file or a result folder, if it has one."""
    path = path / FILE_NAME if path.is_dir() else path
    if path.suffix.lower() != ".npz" or not path.exists():
        return None
    with reading(path, "a SITReg transform"), np.load(path, allow_pickle=False) as archive:
        quality = json.loads(archive["description"].tobytes()).get("quality")
        return quality and (quality, archive["error"])


def read_transform(path: Path) -> StoredTransform:
    with reading(path, "a SITReg transform"):
        return unpacked(path.read_bytes())


def packed(deformation: Deformation, fixed: Grid, moving: Grid, assessment: Assessment | None = None) -> bytes:
    names: dict[int, str] = {}
    arrays: dict[str, Any] = {}

    def stored(tensor: torch.Tensor) -> str:
        name = names.setdefault(id(tensor), f"array{len(names)}")
        arrays[name] = tensor[0].cpu().numpy()
        return name

    def described(step: Step) -> dict[str, Any]:
        if isinstance(step, Affine):
            return {"kind": "affine", "matrix": step.matrix.tolist()}
        if isinstance(step, Dense):
            return {"kind": "dense", "array": stored(step.field)}
        if isinstance(step, ThinPlate):
            return {"kind": "thin_plate", "sources": step.sources.tolist(), "targets": step.targets.tolist()}
        if isinstance(step, Solved):
            return {"kind": "solved", "of": described(step.step), "name": step.name}
        settings = {"level": step.level, "shape": step.shape, "sign": step.sign, "inverted": step.inverted}
        return {"kind": "spline", "array": stored(step.control_points), **settings}

    steps = *deformation.steps, *deformation.inverse().steps
    description = {
        "format": _FORMAT,
        "version": 2 if any(isinstance(step, ThinPlate | Solved) for step in steps) else 1,
        "fixed": _described_grid(fixed),
        "moving": _described_grid(moving),
        "forward": [described(step) for step in deformation.steps],
        "inverse": [described(step) for step in deformation.inverse().steps],
    }
    if assessment:
        description["quality"], arrays["error"] = assessment
    file = io.BytesIO()
    # As np.savez_compressed would, at a quarter of its time.
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in {"description": np.frombuffer(json.dumps(description).encode(), np.uint8), **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array), allow_pickle=False)
    return file.getvalue()


def unpacked(content: bytes) -> StoredTransform:
    if not content.startswith(b"PK"):
        raise ValueError("it is not a NumPy archive")
    archive = np.load(io.BytesIO(content), allow_pickle=False)
    if "description" not in archive:
        raise ValueError(f"it is a NumPy archive of another tool, with the arrays {', '.join(archive)}")
    description = json.loads(archive["description"].tobytes())
    if description["format"] != _FORMAT or description["version"] > _VERSION:
        raise ValueError(
            f"it is {description['format']} version {description['version']}; this release reads {_FORMAT} up to "
            f"version {_VERSION}"
        )
    arrays = {name: torch.from_numpy(archive[name])[None] for name in archive if name != "description"}

    def built(step: dict[str, Any]) -> Any:
        if step["kind"] == "affine":
            return Affine(np.array(step["matrix"], dtype=np.float64))
        if step["kind"] == "dense":
            return Dense(arrays[step["array"]])
        if step["kind"] == "thin_plate":
            return ThinPlate(np.array(step["sources"]), np.array(step["targets"]))
        if step["kind"] == "solved":
            return Solved(built(step["of"]), step["name"])
        return Spline(arrays[step["array"]], step["level"], tuple(step["shape"]), step["sign"], step["inverted"])

    forward, inverse = (tuple(map(built, description[way])) for way in ("forward", "inverse"))
    return StoredTransform(Deformation(forward, inverse), _grid(description["fixed"]), _grid(description["moving"]))


def _described_grid(grid: Grid) -> dict[str, Any]:
    described = {"shape": grid.stored_shape, "affine": grid.stored_affine.tolist(), "space": grid.space_code}
    return described | ({"frame_of_reference": grid.frame_of_reference} if grid.frame_of_reference else {})


def _grid(described: dict[str, Any]) -> Grid:
    grid = Grid.from_3d(described["shape"], np.array(described["affine"]))
    return replace(grid, space_code=described.get("space", 1), frame_of_reference=described.get("frame_of_reference"))
