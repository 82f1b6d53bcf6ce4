"""The exact transform: a NumPy archive of one JSON description and the arrays that it names, without pickle."""

import io
import json
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ...geometry import Deformation, Grid
from ...geometry.steps import Affine, Dense, Spline, Step
from ..files import PathLike, reading, replacing

FILE_NAME = "transform.npz"
_FORMAT, _VERSION = "sitreg-transform", 1

Assessment = tuple[dict[str, Any], np.ndarray]  # what a result says of its quality, and its error map


class Transform(NamedTuple):
    """``deformation`` takes RAS points of the fixed image to the moving one. Other tools may not record the grids."""

    deformation: Deformation
    fixed: Grid | None
    moving: Grid | None


def both_ways(forward: Transform, inverse: Transform | None) -> Transform:
    if inverse is None:
        return forward
    return Transform(Deformation(forward.deformation.steps, inverse.deformation.steps), forward.fixed, inverse.fixed)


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


def read_transform(path: Path) -> Transform:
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
        settings = {"level": step.level, "shape": step.shape, "sign": step.sign, "inverted": step.inverted}
        return {"kind": "spline", "array": stored(step.control_points), **settings}

    description = {
        "format": _FORMAT,
        "version": _VERSION,
        "fixed": {"shape": fixed.stored_shape, "affine": fixed.stored_affine.tolist(), "space": fixed.space_code},
        "moving": {"shape": moving.stored_shape, "affine": moving.stored_affine.tolist(), "space": moving.space_code},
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


def unpacked(content: bytes) -> Transform:
    if not content.startswith(b"PK"):
        raise ValueError("it is not a NumPy archive")
    archive = np.load(io.BytesIO(content), allow_pickle=False)
    description = json.loads(archive["description"].tobytes())
    if description["format"] != _FORMAT or description["version"] > _VERSION:
        raise ValueError(
            f"it is {description['format']} version {description['version']}; this release reads {_FORMAT} up to "
            f"version {_VERSION}"
        )
    arrays = {name: torch.from_numpy(archive[name])[None] for name in archive if name != "description"}

    def built(step: dict[str, Any]) -> Step:
        if step["kind"] == "affine":
            return Affine(np.array(step["matrix"], dtype=np.float64))
        if step["kind"] == "dense":
            return Dense(arrays[step["array"]])
        return Spline(arrays[step["array"]], step["level"], tuple(step["shape"]), step["sign"], step["inverted"])

    forward, inverse = (tuple(map(built, description[way])) for way in ("forward", "inverse"))
    grids = (description[side] for side in ("fixed", "moving"))
    return Transform(
        Deformation(forward, inverse),
        *(replace(Grid.from_3d(x["shape"], np.array(x["affine"])), space_code=x.get("space", 1)) for x in grids),
    )
