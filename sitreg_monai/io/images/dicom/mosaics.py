"""Volumes whose slices are tiled into one picture, as Siemens and United Imaging store them."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from pydicom.values import convert_SQ


class Mosaic(NamedTuple):
    """The ``size`` of a tile, and the LPS ``positions`` of those that hold a slice."""

    size: tuple[int, int]
    positions: np.ndarray


def is_mosaic(tags: Any) -> bool:
    return bool({"MOSAIC", "VFRAME", "GRID"} & set(tags.get("ImageType", ())))


def mosaic_of(tags: Any, corner: np.ndarray, axes: np.ndarray) -> Mosaic:
    """``corner`` and ``axes`` are those that the whole picture states."""
    mosaic = _of_siemens(tags, corner, axes) if "MOSAIC" in tags.ImageType else _of_united_imaging(tags)
    if mosaic is None:
        raise ValueError(
            "it is a mosaic of slices, without the maker's private header that gives their number and order; "
            "convert the original with dcm2niix"
        )
    return mosaic


def untiled(picture: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """``(tiles, rows, columns)``."""
    columns, rows = size
    return picture.reshape(len(picture) // rows, rows, -1, columns).swapaxes(1, 2).reshape(-1, rows, columns)


def _of_siemens(tags: Any, corner: np.ndarray, axes: np.ndarray) -> Mosaic | None:
    """The picture's position is that of a slice as large as the picture."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on import, that these readers are experimental
        from nibabel.nicom import csareader

    private = csareader.get_csa_header(tags) or {"tags": {}}
    count = csareader.get_n_mosaic(private)
    normal = csareader.get_slice_normal(private)
    if not count or normal is None:
        return None
    whole = np.array([tags.Columns, tags.Rows])
    size = whole // math.ceil(math.sqrt(count))
    first = corner + axes[:, :2] @ (whole - size) / 2
    step = axes[:, 2] * np.sign(axes[:, 2] @ normal)
    return Mosaic(tuple(size.tolist()), first + np.arange(count)[:, None] * step)


def _of_united_imaging(tags: Any) -> Mosaic | None:
    """Each slice has a position of its own, and there is no empty row of tiles."""
    try:
        slices = tags.private_block(0x0065, "Image Private Header")[0x51].value
    except KeyError:
        return None
    slices = convert_SQ(slices, is_implicit_VR=True, is_little_endian=True) if isinstance(slices, bytes) else slices
    across = math.ceil(math.sqrt(len(slices)))
    down = math.ceil(len(slices) / across)
    if tags.Columns % across or tags.Rows % down:
        raise ValueError(f"it is a mosaic whose {len(slices)} slices do not fill it in rows of {across}; use dcm2niix")
    positions = np.array([one.ImagePositionPatient for one in slices], float)
    return Mosaic((tags.Columns // across, tags.Rows // down), positions)
