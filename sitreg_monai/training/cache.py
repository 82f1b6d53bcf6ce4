"""Prepared scans and their pre-alignments, kept on disk and mapped into memory only while they are used."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from ..geometry import Deformation, Grid
from ..geometry.volume import Volume
from ..io.files import replacing, settings_digest, write_json
from ..io.images import open_image, read_image, read_labels, read_mask
from ..io.lists.cases import Subject
from ..io.models import Preprocessing
from ..registration.prealign import Placements, prealign
from ..registration.scan import Scan, prepare_scan
from ..registration.similarity import CORRELATION

_VERSION = 1  # part of every key: raise it when preparation changes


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

    def _mapped(self, name: str) -> np.ndarray | None:
        path = self.folder / f"{name}.npy"
        return np.asarray(np.load(path, mmap_mode="c")) if path.exists() else None


def cached_scan(subject: Subject, preprocessing: Preprocessing, cache: Path) -> CachedScan:
    assert preprocessing.spacing is not None
    settings = [_VERSION, preprocessing.spacing, preprocessing.window, preprocessing.apply_mask]
    folder = cache / settings_digest([subject.digest()[:3], settings])
    if not folder.exists():
        header = open_image(subject.image)
        mask = None if subject.mask is None else read_mask(subject.mask, header)
        scan = prepare_scan(read_image(header), mask, preprocessing).at_spacing(preprocessing.spacing)
        arrays = {"image": scan.image, "mask": scan.mask, "outline": scan.outline, "centroid": scan.centroid}
        arrays["affine"] = scan.grid.affine
        if subject.label is not None:
            labels = read_labels(subject.label, header).canonical()
            arrays |= {"labels": labels.values, "label_affine": labels.grid.affine}
        with replacing(folder) as scratch:
            scratch.mkdir()
            for name, array in arrays.items():
                if array is not None:
                    np.save(scratch / f"{name}.npy", np.asarray(array))
    return CachedScan(str(subject.image), folder)


def cached_placements(moving: CachedScan, fixed: CachedScan, kind: str) -> Placements:
    path = moving.folder.with_name(f"{moving.folder.name}-{fixed.folder.name}-{kind}.json")
    if not path.exists():
        placements = prealign(moving.scan(), fixed.scan(), kind, CORRELATION)
        write_json(path, [placement.matrix.tolist() for placement in placements])
    to_moving, to_fixed = map(Deformation.from_matrix, json.loads(path.read_text()))
    return to_moving, to_fixed
