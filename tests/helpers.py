import json
import subprocess
import sys
from pathlib import Path

import monai.bundle
import nibabel as nib
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sitreg_monai.cli import main
from sitreg_monai.errors import InputError, causes_of
from sitreg_monai.geometry import Grid
from sitreg_monai.io.checkpoint_file import read_checkpoint
from sitreg_monai.metrics.overlap import dice_scores
from sitreg_monai.training.lists import training_items
from sitreg_monai.training.phantoms import phantom
from sitreg_monai.workflows import Preprocessing, load_cohort, survey_scans

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
PHANTOM_PAIRS = 3  # on which a run without data is validated here
TORCHRUN = sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc_per_node=2"
ORIENTATIONS = {
    "RAS": ((1, 1, 1), (0, 0, 0), (0, 1, 2)),
    "LAS": ((-1, 1, 1), (0, 0, 0), (0, 1, 2)),
    "LPS": ((-1, -1, 1), (0, 0, 0), (0, 1, 2)),
    "oblique": ((1, -1, 1), (14, -9, 21), (2, 0, 1)),
}
TINY = {"network_def#channels": [6, 8, 8], "network_def#head_channels": [0, 8, 8]}


def slow(*values, name=None):
    """A case that is left to ``make test-slow``."""
    return pytest.param(*values, marks=pytest.mark.slow, id=name)


def smooth(channels, shape, amplitude=1.0, batch=1, seed=0, dtype=torch.float32):
    """Random values within ±amplitude that vary over about five voxels."""
    coarse = [size // 5 + 2 for size in shape]
    noise = torch.rand(batch, channels, *coarse, generator=torch.Generator().manual_seed(seed), dtype=dtype)
    mode = "trilinear" if len(shape) == 3 else "bilinear"
    return F.interpolate(amplitude * (2 * noise - 1), shape, mode=mode, align_corners=True)


def randomise(network, gain=1.0, seed=0):
    """Give every convolution large random weights, the ones that start near zero included."""
    torch.manual_seed(seed)
    for weight in network.parameters():
        if weight.ndim > 1:
            torch.nn.init.kaiming_uniform_(weight, a=1)
            weight.data *= gain
        else:
            torch.nn.init.uniform_(weight, -0.5, 1)
    return network.eval()


def affine(spacing=(1, 1, 1), degrees=(0, 0, 0), origin=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * spacing
    matrix[:3, 3] = origin
    return matrix


def grid_of(orientation, shape, spacing, centre=(0, 0, 0)):
    """A grid around ``centre`` in one of the ``ORIENTATIONS``. ``shape`` and ``spacing`` count along R, A and S."""
    signs, degrees, order = ORIENTATIONS[orientation]
    matrix = affine(np.multiply(signs, spacing), degrees)[:, [*order, 3]]
    shape = tuple(np.take(shape, order))
    matrix[:3, 3] = centre - Grid(shape, matrix).centre
    return Grid(shape, matrix)


@st.composite
def affines(draw):
    """Any orientation, spacing, obliquity and origin."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    matrix = affine(random.uniform(0.4, 4, 3), random.uniform(-20, 20, 3), random.uniform(-300, 300, 3))
    matrix[:3, :3] = matrix[:3, random.permutation(3)] * random.choice([-1, 1], 3)
    return matrix


def save(path, values, matrix=None):
    values = np.asarray(values)
    nib.save(nib.Nifti1Image(values, np.eye(4) if matrix is None else matrix, dtype=values.dtype), path)
    return path


def load(path):
    return np.asanyarray(nib.load(path).dataobj)


def save_phantom(folder, name, seed, shape=None, matrix=None, spatial_dims=3):
    """``<name>.nii.gz`` and ``<name>_label.nii.gz``, perhaps resampled onto another grid around the same centre."""
    image, labels = phantom(seed, spatial_dims)
    if shape is not None:
        matrix[:3, 3] -= Grid(shape, matrix).centre - matrix[:3, 3]
        image, labels = image.resampled(Grid(shape, matrix)), labels.resampled(Grid(shape, matrix), nearest=True)
    save(folder / f"{name}_label.nii.gz", labels.values, labels.grid.stored_affine)
    return save(folder / f"{name}.nii.gz", image.values, image.grid.stored_affine)


def dice(registration, fixed_label, moving_label):
    warped = registration.apply(moving_label, labels=True)[0].numpy()
    labels = np.unique(warped)[1:].tolist()
    return dice_scores(np.asanyarray(fixed_label.dataobj), warped, labels).mean()


def sitreg(*arguments):
    """The command line, in this process; returns its exit status."""
    try:
        return main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return stop.code


def workflow(name, *overlays, configs=ROOT / "configs", **overrides):
    """Run a config in this process, as ``monai.bundle run`` does, and raise the cause of any failure."""
    files = [str(x if isinstance(x, Path) else configs / f"{x}.json") for x in (name, *overlays)]
    try:
        created = monai.bundle.create_workflow(config_file=files, logging_file=False, **overrides)
        created.run()
    except RuntimeError as wrapped:
        causes = causes_of(wrapped)
        raise next((cause for cause in causes if isinstance(cause, InputError)), causes[-1]) from None
    return created


def architecture(overlay, root=ROOT):
    files = [root / "configs/train.json", ROOT / f"configs/{overlay}.json"]
    parser = monai.bundle.ConfigParser(monai.bundle.ConfigParser.load_config_files(files))
    return parser.get_parsed_content("network_def").architecture


def train(*overlays, tiny=True, planning=False, **overrides):
    """A very short run. Without ``planning``, which takes time, it has the paper's network and loss."""
    overrides |= {} if planning else {"planning": False}
    settings = {"spatial_dims": 2, "epochs": 2, "steps_per_epoch": 2, "output_dir": "out", "compare": False}
    settings |= TINY if tiny else {}
    workflow("train", *overlays, **(settings | overrides))
    return Path(overrides.get("output_dir") or "out")


def items_in(datalist):
    return training_items(dataset_dir=None, datalist=datalist, spatial_dims=2, output_dir=None)


def cohort_of(data, preprocessing=None, needs_landmarks=False, **options):
    survey = survey_scans(data=data, output_dir="out", uses_landmarks=needs_landmarks, **options)
    preprocessing = preprocessing or Preprocessing()
    return load_cohort(survey=survey, preprocessing=preprocessing, spatial_dims=2, needs_landmarks=needs_landmarks)


def weights(folder):
    return read_checkpoint(folder / "checkpoint.pt")["network"]


def same(first, second):
    return all(torch.equal(first[name], second[name]) for name in first)


def curve(folder, name):
    return [event.value for event in EventAccumulator(str(folder / "tensorboard")).Reload().Scalars(name)]


def overlay(content, name="overlay.json"):
    Path(name).write_text(json.dumps(content))
    return Path(name)


def pair_rows(*names):
    """Rows for the scans of the ``flat`` fixture: ``"ab"`` has a as fixed and b as moving."""
    return [
        {"id": name, "fixed": f"{name[0]}.nii.gz", "moving": f"{name[1]}.nii.gz"}
        | {"fixed_label": f"{name[0]}_label.nii.gz", "moving_label": f"{name[1]}_label.nii.gz"}
        for name in names
    ]


def bundle_command(run_id, *configs, ranks=1, **overrides):
    launcher = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", f"--nproc_per_node={ranks}"]
    files = [f"configs/{name}.json" for name in configs]
    flags = [part for name, value in overrides.items() for part in (f"--{name}", str(value))]
    run = ["-m", "monai.bundle", "run", run_id, "--config_file", files[0] if len(files) == 1 else str(files), *flags]
    return [sys.executable, *(launcher if ranks > 1 else []), *run]


def run(command, cwd=ROOT, check=True, **options):
    done = subprocess.run(
        [str(part) for part in command], cwd=cwd, capture_output=True, text=True, timeout=600, **options
    )
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done
