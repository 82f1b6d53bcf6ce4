"""Prepared scans and their pre-alignments, kept on disk and mapped into memory only while they are used."""

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from monai.data import MetaTensor

from ..errors import InputError
from ..geometry import Deformation, Grid
from ..geometry.volume import Volume
from ..io.files import is_filled, read_json_object, replacing, settings_digest, write_json
from ..io.images import open_image, read_image, read_labels, read_mask
from ..io.models import Preprocessing
from ..io.subjects import SIDES, Item, Pair, Subject
from ..registration.pair.halves import Halves
from ..registration.pair.preparation import prepare_scan
from ..registration.pair.scan import Scan
from ..registration.planner.start import prealignment
from ..runs.locks import make_once
from ..transforms.pipeline import Pipeline, run_steps

_SIZES = "sizes.json"
_VERSION = 1  # part of every key: raise it when preparation changes
_ALIGNMENT = 2  # likewise for pre-alignments. A run is known by its scans' keys alone, so it still resumes.


@dataclass(frozen=True)
class CachedScan:
    name: str
    folder: Path

    def scan(self) -> Scan:
        image, mask = (self._mapped(name) for name in ("image", "mask"))
        assert image is not None
        grid = Grid(image.shape[2:], np.load(self.folder / "affine.npy"))
        outline, centroid = (np.load(self.folder / f"{name}.npy") for name in ("outline", "centroid"))
        return Scan(torch.from_numpy(image), None if mask is None else torch.from_numpy(mask), grid, outline, centroid)

    @property
    def has_labels(self) -> bool:
        return (self.folder / "labels.npy").exists()

    def labels(self) -> Volume | None:
        values = self._mapped("labels")
        return None if values is None else Volume(values, Grid(values.shape, np.load(self.folder / "label_affine.npy")))

    def scored(self) -> Volume:
        """The voxels in which a result is scored, on the grid that it is exported on."""
        values = self._mapped("scored")
        assert values is not None
        return Volume(values, Grid(values.shape, np.load(self.folder / "scored_affine.npy")))

    def _mapped(self, name: str) -> np.ndarray | None:
        path = self.folder / f"{name}.npy"
        return np.asarray(np.load(path, mmap_mode="c")) if path.exists() else None


@dataclass(frozen=True)
class Cache:
    """Takes scans through a pipeline's deterministic steps and the model's preprocessing, once."""

    folder: Path
    pipeline: Pipeline
    preprocessing: Preprocessing
    spatial_dims: int
    channels: int

    def scans(self, row: Pair | Subject) -> tuple[CachedScan, CachedScan]:
        """The moving and the fixed scan. A subject takes both parts, which a user's transforms may treat apart."""
        pair = as_pair(row)
        moving, fixed = folders = [self.folder / key for key in self.keys(pair)]
        is_shared = isinstance(row, Subject) and not fixed.exists()
        if not (_is_whole(moving) and (is_shared or _is_whole(fixed))):
            item = run_steps(self.pipeline.deterministic, pair.item())
            # The moving scan's folder comes last, since it says that a subject is done.
            if fixed != moving and not (isinstance(row, Subject) and _sides_are_equal(item)):
                make_once(fixed, partial(self._store, item, "fixed", fixed), _is_whole)
            make_once(moving, partial(self._store, item, "moving", moving), _is_whole)
        folders = folders if fixed.exists() else [moving, moving]
        return CachedScan(str(pair.moving.files[0]), folders[0]), CachedScan(str(pair.fixed.files[0]), folders[1])

    def keys(self, pair: Pair) -> list[str]:
        """The names of the moving and the fixed scan's folder."""
        settings = [_VERSION, self.preprocessing.spacing, self.preprocessing.window, self.preprocessing.apply_mask]
        settings += [self.channels] if self.channels > 1 else []
        # Landmarks are not cached.
        scans = [replace(x, points=None).digest() for x in (pair.moving, pair.fixed)]
        scans = [digest[:3] + digest[5:] for digest in scans]
        if steps := self.pipeline.digests(self.pipeline.deterministic):  # one scan may then depend on the other
            return [settings_digest([scans, settings, steps, pair.fixed.others_digest(), side]) for side in SIDES]
        return [settings_digest([scan, settings]) for scan in scans]

    def _store(self, item: Item, side: str, folder: Path) -> None:
        assert self.preprocessing.spacing is not None
        header = open_image(item[side], f"the {side} image", self.channels)
        check_dimensions(header.name, header.grid, self.spatial_dims)
        mask = read_mask(item[f"{side}_mask"], header) if f"{side}_mask" in item else None
        excluded = read_mask(item[f"{side}_exclude"], header, may_be_empty=True) if f"{side}_exclude" in item else None
        scan = prepare_scan(read_image(header), mask, self.preprocessing, excluded)
        scan = scan.at_spacing(self.preprocessing.spacing)
        arrays = {"image": scan.image, "mask": scan.mask, "outline": scan.outline, "centroid": scan.centroid}
        arrays["affine"] = scan.grid.affine
        labels = read_labels(item[f"{side}_label"], header) if f"{side}_label" in item else None
        outline = labels or mask or Volume(np.ones(header.grid.shape, bool), header.grid)
        arrays |= {"scored": outline.values != 0, "scored_affine": header.grid.affine}
        if labels:
            labels = labels.canonical()
            arrays |= {"labels": _narrowed(labels.values), "label_affine": labels.grid.affine}
        with replacing(folder) as scratch:
            scratch.mkdir()
            for name, array in arrays.items():
                if array is not None:
                    np.save(scratch / f"{name}.npy", np.asarray(array))
            write_json(scratch / _SIZES, {file.name: file.stat().st_size for file in scratch.iterdir()})


def _is_whole(folder: Path) -> bool:
    """Clusters purge old files one by one, and a scan without its mask or labels would still train."""
    sizes = read_json_object(folder / _SIZES)
    files = ((folder / name, size) for name, size in sizes.items())
    return "scored.npy" in sizes and all(is_filled(file) and file.stat().st_size == size for file, size in files)


def as_pair(row: Pair | Subject) -> Pair:
    return row if isinstance(row, Pair) else Pair("", row, row)


def check_dimensions(name: str, grid: Grid, spatial_dims: int) -> None:
    if grid.ndim != spatial_dims:
        raise InputError(f"{name}: is {grid.ndim}D, but --spatial_dims is {spatial_dims}")


def cached_placements(moving: CachedScan, fixed: CachedScan, kind: str) -> Halves:
    path = moving.folder.with_name(f"{moving.folder.name}-{fixed.folder.name}-{kind}-{_ALIGNMENT}.json")

    def align() -> None:
        halves = prealignment(moving.scan(), fixed.scan(), kind)
        write_json(path, [half_way.matrix.tolist() for half_way in halves])

    make_once(path, align)
    return Halves(*map(Deformation.from_matrix, json.loads(path.read_text())))


def _sides_are_equal(item: Item) -> bool:
    def equal(first: object, second: object) -> bool:
        if isinstance(first, MetaTensor) and isinstance(second, MetaTensor):
            return torch.equal(first.affine, second.affine) and np.array_equal(first.numpy(), second.numpy(), True)
        return not isinstance(first, torch.Tensor | np.ndarray) and first == second

    return all(equal(item.get(f"moving{part}"), item.get(f"fixed{part}")) for part in ("", "_label", "_mask"))


def _narrowed(labels: np.ndarray) -> np.ndarray:
    return labels.astype(np.promote_types(np.min_scalar_type(labels.min()), np.min_scalar_type(labels.max())))
