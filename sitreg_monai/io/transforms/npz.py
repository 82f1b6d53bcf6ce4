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
from ...geometry.volume import Volume
from ..files import PathLike, reading, write_bytes
from .transform import StoredTransform

FILE_NAME = "transform.npz"
_FORMAT = "sitreg-transform"
_VERSION = 2

Assessment = tuple[dict[str, Any], dict[str, np.ndarray]]  # what a result says of its quality, and its maps
_MAPS = ("error", "coverage")


def write_transform(path: PathLike, transform: StoredTransform, assessment: Assessment | None = None) -> None:
    write_bytes(path, packed(transform, assessment))


def read_assessment(path: Path) -> Assessment | None:
    """From our file or a result folder, if it has one."""
    path = path / FILE_NAME if path.is_dir() else path
    if path.suffix.lower() != ".npz" or not path.exists():
        return None
    with reading(path, "a SITReg transform"), np.load(path, allow_pickle=False) as archive:
        quality = json.loads(archive["description"].tobytes()).get("quality")
        return quality and (quality, {name: archive[name] for name in _MAPS if name in archive})


def read_transform(path: Path) -> StoredTransform:
    with reading(path, "a SITReg transform"):
        return unpacked(path.read_bytes())


def packed(transform: StoredTransform, assessment: Assessment | None = None) -> bytes:
    deformation, fixed, moving = transform.deformation, transform.fixed, transform.moving
    assert fixed is not None and moving is not None  # noqa: PT018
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
        assert isinstance(step, Spline)
        settings = {"level": step.level, "shape": step.shape, "sign": step.sign, "inverted": step.inverted}
        return {"kind": "spline", "array": stored(step.control_points), **settings}

    steps = *deformation.steps, *deformation.inverse().steps
    description: dict[str, Any] = {
        "format": _FORMAT,
        "version": 2 if any(isinstance(step, ThinPlate | Solved) for step in steps) else 1,
        "fixed": _described_grid(fixed),
        "moving": _described_grid(moving),
        "forward": [described(step) for step in deformation.steps],
        "inverse": [described(step) for step in deformation.inverse().steps],
    }
    if transform.signal:
        description["signal"] = transform.signal
    if assessment:
        description["quality"], maps = assessment
        arrays |= maps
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
    quality = description.get("quality", {})
    return StoredTransform(
        Deformation(forward, inverse),
        _grid(description["fixed"]),
        _grid(description["moving"]),
        signal=description.get("signal"),
        doubts=quality.get("reasons", ()),
        coverage=Volume(archive["coverage"], _grid(quality)) if "coverage" in archive else None,
    )


def _described_grid(grid: Grid) -> dict[str, Any]:
    described = {
        "shape": grid.stored_shape,
        "affine": grid.stored_affine.tolist(),
        "space": grid.space_code,
        "frame_of_reference": grid.frame_of_reference,
        "in_itk": grid.in_itk and _described_grid(grid.in_itk),
        "fsl_steps": grid.fsl_steps,
    }
    return {name: value for name, value in described.items() if value is not None}


def _grid(described: dict[str, Any]) -> Grid:
    return replace(
        Grid.from_3d(described["shape"], np.array(described["affine"])),
        space_code=described.get("space", 1),
        frame_of_reference=described.get("frame_of_reference"),
        in_itk=_grid(described["in_itk"]) if "in_itk" in described else None,
        fsl_steps=tuple(described["fsl_steps"]) if "fsl_steps" in described else None,
    )
