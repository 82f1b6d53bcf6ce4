"""Every command and workflow that fills a folder, in one form, so that each promise is tested once for all."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from helpers import FIXTURES, load, save, sitreg, train, workflow

from sitreg_monai import InputError

MODEL = FIXTURES / "model_v1.pt"


@dataclass
class Command:
    """``run(folder, scan, overwrite)`` gives an exit status. ``scan`` is one of its inputs, and decides ``output``."""

    run: Callable[[str, str, bool], int]
    output: str

    def __call__(self, folder="out", scan="scan.nii.gz", overwrite=False):
        write_lists(scan)
        return self.run(folder, scan, overwrite)


def write_lists(scan="scan.nii.gz"):
    lists = {
        "pairs.csv": "id,fixed,moving,fixed_label,moving_label\n"
        f"first,a.nii.gz,c.nii.gz,a_label.nii.gz,c_label.nii.gz\nsecond,a.nii.gz,{scan},a_label.nii.gz,b_label.nii.gz\n",
        "subjects.csv": f"id,image,label\nfirst,a.nii.gz,a_label.nii.gz\nsecond,{scan},b_label.nii.gz\n",
        "atlases.csv": "image,label\nc.nii.gz,c_label.nii.gz\n",
    }
    for name, text in lists.items():
        if not Path(name).exists() or Path(name).read_text() != text:
            Path(name).write_text(text)


def command_line(words):
    def run(folder, scan, overwrite):
        return sitreg(*words.format(folder=folder, scan=scan, model=MODEL).split(), *["--overwrite"] * overwrite)

    return run


def bundle(name):
    def run(folder, _, overwrite):
        options = {"output_dir": folder, "overwrite": overwrite}
        try:
            if name == "train":
                train(datalist="subjects.csv", **options)
            else:
                workflow(name, datalist="pairs.csv", checkpoint=str(MODEL), precision="float32", **options)
        except InputError as error:
            print(error)
            return 1
        return 0

    return run


QUICKLY = "--jobs 1 --preset fast --prealign centre"
COMMANDS = {
    "pair": Command(
        command_line(f"register --fixed a.nii.gz --moving {{scan}} --output-dir {{folder}} {QUICKLY}"), "warped.nii.gz"
    ),
    "list": Command(
        command_line(f"register --pairs pairs.csv --output-dir {{folder}} {QUICKLY}"), "second/warped.nii.gz"
    ),
    "evaluate": Command(command_line(f"evaluate --pairs pairs.csv --output-dir {{folder}} {QUICKLY}"), "metrics.csv"),
    "template": Command(
        command_line("template --subjects subjects.csv --output-dir {folder} --rounds 1 --jobs 1 --preset fast"),
        "template.nii.gz",
    ),
    "segment": Command(
        command_line(f"segment --atlases atlases.csv --image {{scan}} --output {{folder}}/labels.nii.gz {QUICKLY}"),
        "labels.nii.gz",
    ),
    "segment list": Command(
        command_line(f"segment --atlases atlases.csv --subjects subjects.csv --output-dir {{folder}} {QUICKLY}"),
        "second.nii.gz",
    ),
    "motion": Command(
        command_line("motion --input b.nii.gz {scan} --reference 0 --output-dir {folder} --jobs 1"), "corrected.nii.gz"
    ),
    "inference workflow": Command(bundle("inference"), "second/warped.nii.gz"),
    "evaluation workflow": Command(bundle("evaluate"), "metrics.csv"),
    "training workflow": Command(bundle("train"), "model.pt"),
}


def change_scan(shift=2):
    """From b, so that a shift of 0 gives the first scan again."""
    save("scan.nii.gz", np.roll(load("b.nii.gz"), shift, axis=0), nib.load("b.nii.gz").affine)


def files_in(folder):
    """Without the training's cache and curves, which are no results."""
    files = (file for file in Path(folder).rglob("*") if file.is_file())
    return {x.relative_to(folder).as_posix(): x for x in files if not {"cache", "tensorboard"} & set(x.parts)}


def snapshot(folder="out"):
    return {name: hashlib.sha256(file.read_bytes()).hexdigest() for name, file in files_in(folder).items()}


def substance(folder="out"):
    """Each file's name, and the content of those that record neither a time nor a path."""

    def content(file):
        if file.name == "metrics.csv":
            header, *rows = (line.split(",") for line in file.read_text().splitlines())
            return [row[header.index("dice")] for row in rows]
        if file.name.endswith(".nii.gz"):
            return hashlib.sha256(load(file).tobytes()).hexdigest()
        return (
            hashlib.sha256(file.read_bytes()).hexdigest()
            if file.suffix in (".csv", ".mat") or file.name == "model.pt"
            else None
        )

    return {name: content(file) for name, file in files_in(folder).items()}
