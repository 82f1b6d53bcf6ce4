"""Accuracy, time and memory of `sitreg motion`, beside AFNI's 3dvolreg and ANTsPy's motion_correction.

    python benchmarks/motion.py VOLUME [--volumes 200] [--ants-python PYTHON]

VOLUME is a real scan, or a series whose last volume is taken. It is moved by known amounts, and gets noise.
3dvolreg runs if it is on the PATH, and ANTsPy if an interpreter that has it is named.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from sitreg_monai import Registration
from sitreg_monai.geometry.grid import nearest_orthonormal, transform_points

MOST_MILLIMETRES = MOST_DEGREES = 1.5
NOISE = 0.02  # of the mean inside the head
ANTS = (
    "import ants; ants.image_write(ants.motion_correction(ants.image_read('series.nii'))['motion_corrected'], 'a.nii')"
)


def write_series(path, volume, affine, count):
    """Returns each volume's matrix from the first volume's world to its own."""
    random = np.random.default_rng(0)
    centre = transform_points(affine, (np.array(volume.shape) - 1) / 2)
    poses = np.array([np.eye(4)] * count)
    for pose in poses[1:]:
        angles = random.uniform(-MOST_DEGREES, MOST_DEGREES, 3)
        pose[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        pose[:3, 3] = centre - pose[:3, :3] @ centre + random.uniform(-MOST_MILLIMETRES, MOST_MILLIMETRES, 3)
    series = np.empty((*volume.shape, count), np.float32)
    for index, pose in enumerate(poses):
        moved = ndimage.affine_transform(volume, np.linalg.inv(pose @ affine) @ affine, mode="nearest")
        series[..., index] = moved + random.normal(0, NOISE * volume[volume > volume.mean()].mean(), volume.shape)
    nib.save(nib.Nifti1Image(series, affine), path)
    return poses


def timed(command, folder):
    """Seconds, and the peak gigabytes of its largest process."""
    start = time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command[0]} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1e6


def our_poses(folder):
    return [Registration.load(file).deformation.matrix for file in sorted(folder.glob("transforms/*.npz"))]


def afni_poses(path, affine):
    """AFNI's matrices are in LPS, and treat an oblique grid as if it were not."""
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    upright = affine.copy()
    upright[:3, :3] = nearest_orthonormal(affine[:3, :3] / steps).round() * steps
    to_afni = np.diag([-1, -1, 1, 1]) @ upright @ np.linalg.inv(affine)
    return [np.linalg.inv(to_afni) @ np.append(row, [0, 0, 0, 1]).reshape(4, 4) @ to_afni for row in np.loadtxt(path)]


def mean_error(found, true, points):
    """Of the motion since the first volume, in millimetres."""
    since_first = [pose @ np.linalg.inv(found[0]) for pose in found[1:]]
    misses = [
        transform_points(a, points) - transform_points(b, points) for a, b in zip(since_first, true[1:], strict=True)
    ]
    return np.linalg.norm(misses, axis=-1).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volume")
    parser.add_argument("--volumes", type=int, default=200)
    parser.add_argument("--ants-python")
    arguments = parser.parse_args()
    image = nib.load(arguments.volume)
    volume = image.get_fdata().reshape(*image.shape[:3], -1)[..., -1]
    points = transform_points(image.affine, np.argwhere(volume > volume.mean())[::20])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        true = write_series(folder / "series.nii", volume, image.affine, arguments.volumes)
        ours = [sys.executable, "-m", "sitreg_monai.cli", "motion", "--input", "series.nii", "--output-dir", "ours"]
        tools = {"sitreg motion": (ours, lambda: our_poses(folder / "ours"))}
        if shutil.which("3dvolreg"):
            afni = ["3dvolreg", "-1Dmatrix_save", "afni.1D", "-prefix", "afni.nii", "series.nii"]
            tools["3dvolreg"] = afni, lambda: afni_poses(folder / "afni.1D", image.affine)
        if arguments.ants_python:
            tools["ANTsPy"] = [arguments.ants_python, "-c", ANTS], None
        for name, (command, poses) in tools.items():
            seconds, gigabytes = timed(command, folder)
            error = f", mean error {mean_error(poses(), true, points):.3f} mm" if poses else ""
            print(f"{name}: {seconds:.1f} s, {gigabytes:.2f} GB{error}", flush=True)


if __name__ == "__main__":
    main()
