"""Images of vectors and tensors: what a file holds, and how each format keeps it."""

from pathlib import Path

import numpy as np

from ...errors import InputError, check_choice
from ...geometry.directions import Directions
from ...geometry.volume import Volume
from . import metaimage, nifti, nrrd, write_image
from .header import Header

CONVENTIONS = ("fsl", "mrtrix", "none")
_LIKE_VOLUMES = 0.5  # the volumes of a series correlate more than this, and the components of a vector less
_BOTH_SIGNS = 0.05  # the least share of a component's energy on each side of 0


def directions_of(header: Header, convention: str | None) -> Directions | None:
    """What the file declares, unless a ``convention`` is named for it."""
    check_choice("directions", convention, (None, *CONVENTIONS))
    if convention in (None, "none"):
        return None if convention else header.directions
    if header.directions or header.kind != "series":
        raise InputError(f"{header.name}: says itself what it holds, so --directions {convention} cannot apply")
    layout, frame = ("upper", "fsl") if convention == "fsl" else ("diagonal first", "ras")
    if header.channels == 6:
        return Directions(layout, 6, frame)
    if header.channels % 3:
        raise InputError(f"{header.name}: has {header.channels} values in a voxel, which are no vectors and no tensor")
    return Directions("vectors", header.channels, frame)


def seems_directed(header: Header) -> bool:
    """FSL and MRtrix do not mark their vectors and tensors. Those have both signs, and components that are unalike."""
    if header.kind != "series" or header.channels not in (3, 6, 9):
        return False
    rows = np.nan_to_num(header.load().reshape(-1, header.channels)).astype(np.float32)
    rows = rows[rows.any(axis=1)]
    if len(rows) < 2 or not rows.min() < 0:
        return False
    if header.channels == 3 and np.allclose(np.linalg.norm(rows, axis=1), 1, atol=0.01):
        return True
    energy = np.square(rows).sum(axis=0)
    negative = np.square(rows.clip(max=0)).sum(axis=0)
    is_signed = np.minimum(negative, energy - negative) > _BOTH_SIGNS * energy
    with np.errstate(invalid="ignore", divide="ignore"):
        likeness = np.nan_to_num(np.corrcoef(rows.T))
    return bool(is_signed.any() and np.abs(likeness).min() < _LIKE_VOLUMES)


def directions_for(path: Path, source: Header, directions: Directions) -> Directions:
    """How the file ``path`` has to keep the ``directions`` of ``source``."""
    name = path.name.lower()
    if source.directions is None:  # they stay a plain series, in the convention that was named
        return directions
    if nifti.is_nifti(path) and nifti.is_nifti(source.name):
        return directions
    if not name.endswith((*nifti.SUFFIXES, ".nrrd", ".mha")):
        raise InputError(f"{path}: cannot say that it holds vectors or tensors; use NIfTI, NRRD or MetaImage")
    if not directions.is_tensor:
        return Directions("vectors", directions.channels, "lps")
    if name.endswith(".nrrd") and directions.layout != "lower":
        return Directions(directions.layout, directions.channels, "lps")
    channels = directions.size * (directions.size + 1) // 2
    return Directions("lower", channels, "voxel") if nifti.is_nifti(path) else Directions("upper", channels, "lps")


def write_directed(path: Path, volume: Volume, source: Header, directions: Directions) -> None:
    """``directions`` are those that :func:`directions_for` gave."""
    if source.directions is None:
        write_image(path, volume, source)
    elif nifti.is_nifti(path):
        (intent,) = (code for code, meant in nifti.DIRECTED.items() if meant == (directions.layout, directions.frame))
        shape = (*volume.grid.stored_shape, 1)[:3] + (1, volume.channels)
        nifti.write_nifti(path, volume.values.reshape(shape), volume.grid, intent)
    elif path.suffix.lower() == ".nrrd":
        words = {"upper": "symmetric-", "masked": "masked-symmetric-"}.get(directions.layout, "")
        nrrd.write_nrrd(path, volume, f"{directions.size}D-{words}matrix" if directions.is_tensor else "vector")
    else:
        metaimage.write_metaimage(path, volume)
