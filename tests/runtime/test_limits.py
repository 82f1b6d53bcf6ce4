import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import affine, load, run, save, sitreg, train

from sitreg_monai import InputError, register
from sitreg_monai.runs import memory

V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("groups", "root", "kind", "limits"),
    [
        (
            "0::/slurm/job/step",
            "/",
            "cgroup2",
            {f"slurm/job/step/{V2}": "max", f"slurm/job/{V2}": 7e8, f"slurm/{V2}": 9e8},
        ),
        (
            "5:cpu:/x\n4:cpuset,memory:/job/step\n0::/",
            "/",
            "cgroup",
            {f"job/step/{V1}": 2**62, f"job/{V1}": 7e8, f"x/{V1}": 1},
        ),
        ("4:memory:/docker/abc", "/docker/abc", "cgroup", {V1: 7e8}),
        ("0::/", "/", "cgroup2", {V2: 7e8}),
    ],
    ids=["Slurm, version 2", "Slurm, version 1", "a container, version 1", "a container, version 2"],
)
def test_the_least_limit_of_the_groups_above_the_process_counts(tmp_path, monkeypatch, groups, root, kind, limits):
    for name, limit in limits.items():
        (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / name).write_text(f"{limit if limit == 'max' else int(limit)}\n")
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(
        f"1 0 0:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {root} {tmp_path}/fs rw shared:9 - {kind} x rw\n"
    )
    monkeypatch.setattr(memory, "_OWN_PROCESS", tmp_path)
    scan = save(tmp_path / "scan.nii", np.zeros((150, 150, 150), "u1"))
    with pytest.raises(InputError, match=r"above the 0\.7 GB of this job or container"):
        register(scan, scan)


def test_without_cgroups_the_machine_is_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_OWN_PROCESS", tmp_path)
    monkeypatch.setattr(sys, "platform", "win32")
    assert memory.process_limit() == (memory.psutil.virtual_memory().total, "this machine")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_ulimit_counts(tmp_path):
    save(tmp_path / "scan.nii.gz", np.zeros((400, 400, 400), "u1"))
    command = f"{sys.executable} -m sitreg_monai.cli register --fixed scan.nii.gz --moving scan.nii.gz --output-dir out"
    assert "GB of ulimit -v" in run(["sh", "-c", f"ulimit -v 6000000; {command}"], tmp_path, check=False).stderr


def test_a_failed_allocation_is_one_line(flat, monkeypatch, capsys):
    monkeypatch.setattr(
        "sitreg_monai.tools.register.register_subjects", lambda *_: torch.empty(2**60, dtype=torch.uint8)
    )
    assert sitreg("register", "--fixed", "a.nii.gz", "--moving", "b.nii.gz", "--output-dir", "out") == 1
    assert capsys.readouterr().err.startswith("error: out of memory")


@pytest.mark.parametrize("prealign", ["affine", "none"])
def test_scans_in_unlike_units_are_refused(flat, prealign):
    save("small.nii.gz", load("b.nii.gz"), affine((0.04, 0.04, 1)))
    for pair in (("a.nii.gz", "small.nii.gz"), ("small.nii.gz", "a.nii.gz")):
        with pytest.raises(InputError, match=r"differs 100-fold\. Do their units differ, as with µm and mm"):
            register(*pair, prealign=prealign)
    Path("subjects.csv").write_text("image\na.nii.gz\nc.nii.gz\nsmall.nii.gz\n")
    with pytest.raises(InputError, match="units"):
        train(datalist="subjects.csv", **{"preprocessing#prealign": prealign})


def test_a_given_pose_may_bridge_any_units(flat):
    save("small.nii.gz", load("a.nii.gz"), affine((0.04, 0.04, 1), origin=(-0.78, -0.94, 0)))
    assert register("a.nii.gz", "small.nii.gz", initial=np.diag([0.01, 0.01, 1])).verdict == "good"
