"""What `sitreg measure` finds where a change of volume is known, and where there is none.

    python benchmarks/atrophy.py BRAIN_FOLDER

The folder has the MICCAI 2012 multi-atlas challenge's images/ and labels/. Five of its people were scanned twice.
"""

import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from sitreg_monai import measure_volumes, register

RESCANS = ("1003", "1023"), ("1004", "1024"), ("1005", "1025"), ("1018", "1038"), ("1019", "1039")
STRUCTURES = {"hippocampus": (47, 48), "thalamus": (59, 60), "lateral ventricle": (51, 52)}
SHRINKAGE = 0.02
NOISE = 0.02  # of the brain's mean intensity


def changes(fixed, moving, labels):
    """By label, its row of volumes.csv."""
    with tempfile.TemporaryDirectory() as scratch:
        register(fixed, moving).save(Path(scratch, "transform.npz"))
        rows = measure_volumes(Path(scratch, "transform.npz"), Path(scratch, "measures"), labels=labels)
    return {row["label"]: row for row in rows}


def shrunken(image, region):
    """With the ``region`` smaller, by a scaling that fades out around it, and with noise."""
    voxels = np.indices(image.shape, np.float32)
    arms = voxels - np.reshape(ndimage.center_of_mass(region), (3, 1, 1, 1))
    fading = np.exp(-((ndimage.distance_transform_edt(~region) / 8) ** 2))
    values = image.get_fdata()
    moved = ndimage.map_coordinates(values, voxels + ((1 - SHRINKAGE) ** (-1 / 3) - 1) * fading * arms)
    noise = np.random.default_rng(0).normal(0, NOISE * values[values > 0].mean(), values.shape)
    return nib.Nifti1Image(((moved + noise) * (values > 0)).astype(np.float32), image.affine)


def known_change(folder):
    image = nib.load(folder / "images/1001.nii.gz")
    labels = folder / "labels/1001.nii.gz"
    label = STRUCTURES["hippocampus"][0]
    later = shrunken(image, np.asanyarray(nib.load(labels).dataobj) == label)
    there = changes(image, later, labels)[label]
    back = changes(later, image, labels)[label]  # so small a change moves no voxel to another label
    print(f"A hippocampus {SHRINKAGE:.0%} smaller: {there['change_percent']:.2f}%", end="; ")
    print(f"log change {there['log_change']:.4f}, and {back['log_change']:.4f} with the scans swapped")


def noise_floor(folder):
    found = {name: [] for name in (*STRUCTURES, "whole brain", "any label of 1 ml or more")}
    for first, second in RESCANS:
        rows = changes(
            *(folder / f"images/{name}.nii.gz" for name in (first, second)), folder / f"labels/{first}.nii.gz"
        )
        for name, labels in STRUCTURES.items():
            found[name] += [rows[label]["change_percent"] for label in labels]
        fixed, moving = (sum(row[column] for row in rows.values()) for column in ("fixed_ml", "moving_ml"))
        found["whole brain"].append(100 * (moving / fixed - 1))
        found["any label of 1 ml or more"] += [row["change_percent"] for row in rows.values() if row["fixed_ml"] >= 1]
    for name, values in found.items():
        sizes = np.abs(values)
        print(
            f"Rescans, {name}: mean {np.mean(values):.2f}%, mean size {sizes.mean():.2f}%, greatest {sizes.max():.2f}%"
        )


if __name__ == "__main__":
    known_change(Path(sys.argv[1]))
    noise_floor(Path(sys.argv[1]))
