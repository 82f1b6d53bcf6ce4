"""MONAI's ``MetaTensor``. One that a MONAI reader loaded means what its file means to our own readers."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import torch

from ...errors import InputError
from ...geometry import Grid
from ...geometry.fields import DenseMap
from ...geometry.grid import flip_lps_ras
from ...geometry.volume import Volume
from . import picture, tiff
from .header import Header, Kind, spatial_shape
from .nifti import default_placement, in_millimetres, space_code

# The axes that a space named in the metadata has opposite to RAS.
_OPPOSITE_AXES = MappingProxyType(
    {"lps": [0, 1], "left-posterior-superior": [0, 1], "las": [0], "left-anterior-superior": [0]}
)
_PICTURES = (*picture.SUFFIXES, *tiff.SUFFIXES)


def open_meta_tensor(tensor: Any, role: str) -> Header:
    meta = tensor.meta
    name = str(meta.get("filename_or_obj", role))
    if tensor.pending_operations:
        raise InputError(f"{name}: has pending lazy operations; put MONAI's ApplyPending after the lazy transforms")
    if tuple(tensor.affine.shape) not in ((3, 3), (4, 4)):
        raise InputError(f"{name}: expected one image, got a batch of shape {tuple(tensor.shape)}")
    values = tensor.as_tensor().detach().cpu()
    values = _channels_last(
        (values.float() if values.dtype in (torch.bfloat16, torch.float16) else values).numpy(), tensor, name
    )
    grid = Grid.from_3d(spatial_shape(values.shape[:-1], name), to_our_world(tensor) @ as_4x4(tensor.affine))
    grid = replace(grid, space_code=space_code(meta.get("sform_code", 0), meta.get("qform_code", 0)))
    return Header(name, grid, lambda: values, values.shape[-1], _kind(meta, values.shape[-1]))


def meta_tensor_of(volume: Volume) -> Any:
    """Channel-first, in the shape in which the volume was stored."""
    from monai.data import MetaTensor

    values = np.moveaxis(volume.values.reshape(*volume.grid.stored_shape, -1), -1, 0)
    meta = {"spatial_shape": np.array(volume.grid.stored_shape)}
    affine = torch.from_numpy(volume.grid.stored_affine.copy())
    return MetaTensor(torch.from_numpy(in_a_tensor_type(values)), affine=affine, meta=meta)


def meta_field_of(mapping: DenseMap) -> Any:
    """``(n, *spatial)`` in voxels, placed on the grid that it starts from."""
    from monai.data import MetaTensor

    return MetaTensor(mapping.field[0].contiguous(), affine=torch.from_numpy(mapping.source.stored_affine.copy()))


def in_a_tensor_type(values: np.ndarray) -> np.ndarray:
    """PyTorch can do little with unsigned types wider than a byte."""
    return values.astype(np.int64) if values.dtype.kind == "u" and values.itemsize > 1 else values


def as_4x4(affine: Any) -> np.ndarray:
    given = np.asarray(affine.cpu() if isinstance(affine, torch.Tensor) else affine)
    matrix = np.eye(4)
    n = len(given) - 1
    matrix[:n, :n], matrix[:n, 3] = given[:n, :n], given[:n, n]
    return matrix


def to_our_world(tensor: Any) -> np.ndarray:
    """The matrix from the world of a tensor's affine to RAS millimetres."""
    meta = tensor.meta
    to_ras = np.eye(4)
    opposite = _OPPOSITE_AXES.get(str(meta.get("space")).lower(), [])
    to_ras[opposite, opposite] = -1
    as_loaded = as_4x4(meta.get("original_affine", np.eye(4)))
    is_reoriented = tensor.applied_operations or meta.get("as_closest_canonical")
    if not is_reoriented and not np.allclose(as_4x4(tensor.affine), as_loaded):
        return to_ras  # its owner has placed it
    stated = _affine_in_file(meta, as_loaded)
    if stated is None or np.linalg.matrix_rank(as_loaded) < 4 or np.allclose(stated, to_ras @ as_loaded, 1e-4, 1e-4):
        return to_ras
    return stated @ np.linalg.inv(as_loaded)


def _affine_in_file(meta: dict[str, Any], as_loaded: np.ndarray) -> np.ndarray | None:
    """Where we would place the file, if the metadata shows that its reader may have done otherwise."""
    if "width" in meta and "original_affine" not in meta:  # PILReader places nothing
        with suppress(OSError, ValueError, KeyError):
            grid = (tiff.open_tiff if meta.get("format") == "TIFF" else picture.open_picture)(
                Path(meta["filename_or_obj"])
            ).grid
            if grid.shape == (meta["width"], meta["height"]):
                return grid.stored_affine
        return flip_lps_ras(np.eye(4))
    if "sform_code" not in meta:
        return None
    if not isinstance(meta["sform_code"], str):  # NibabelReader ignores the unit
        is_placed = int(meta["sform_code"]) or int(meta["qform_code"])
        pixdim = np.asarray(meta.get("original_pixdim", meta["pixdim"]))
        return in_millimetres(as_loaded if is_placed else default_placement(pixdim), meta["xyzt_units"])
    if int(meta["sform_code"]) and len(meta["original_affine"]) == 4:  # ITKReader may prefer the qform
        rows = [meta[f"srow_{axis}"].split() for axis in "xyz"]
        return in_millimetres(np.array([*rows, [0, 0, 0, 1]], dtype=float), meta["xyzt_units"])
    return None


def _channels_last(values: np.ndarray, tensor: Any, name: str) -> np.ndarray:
    """From channel-first, as in MONAI, or from the axes of the file, as ``LoadImage`` leaves them."""
    stored = tuple(int(size) for size in tensor.meta.get("spatial_shape", ()))
    rank = min(len(stored) or 3, len(tensor.affine) - 1)
    channel_axis = float(tensor.meta.get("original_channel_dim", 0)) if stored else 0
    if stored and values.shape[:rank] == stored and (values.ndim == rank or channel_axis == -1):
        return values.reshape(*stored, -1)
    if values.ndim > rank or (values.ndim == 3 and (len(values) == 1 or channel_axis == 0 < len(stored))):
        values = np.moveaxis(values, 0, -1)
    else:
        values = values[..., None]
    if math.prod(values.shape[3:-1]) > 1:
        raise InputError(f"{name}: expected one channel-first image, got shape {tuple(tensor.shape)}")
    return values.reshape(*values.shape[:-1][:3], -1)


def _kind(meta: dict[str, Any], channels: int) -> Kind:
    if channels == 1 or float(meta.get("original_channel_dim", 0)) != -1:
        return "channels"
    is_picture = str(meta.get("filename_or_obj")).lower().endswith(_PICTURES)
    return "colour" if channels <= 4 and (is_picture or "mode" in meta) else "series"
