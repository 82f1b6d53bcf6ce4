"""What concerns a GPU, as far as it shows without one."""

import threading

import pytest
import torch
from helpers import FIXTURES, sitreg

from sitreg_monai import InputError, register
from sitreg_monai.errors import noted_warnings, warn
from sitreg_monai.networks import SITReg
from sitreg_monai.registration.opening import open_settings
from sitreg_monai.workflows.prefetch import Prefetched

PAIR = "--fixed", "a.nii.gz", "--moving", "b.nii.gz", "--model", FIXTURES / "model_v1.pt"


@pytest.mark.parametrize(("available", "expected"), [(False, "cpu"), (True, "meta")])
def test_auto_takes_a_gpu_if_there_is_one(monkeypatch, available, expected):
    monkeypatch.setattr("sitreg_monai.ops.devices.available_gpu", lambda: "meta" if available else None)
    assert open_settings(device="auto").device == expected


def test_an_idle_gpu_is_pointed_out_unless_a_device_was_chosen(flat, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for folder, flags in (("default", ()), ("chosen", ("--device", "cpu"))):
        assert sitreg("register", *PAIR, "--output-dir", folder, *flags) == 0
        assert capsys.readouterr().out.count("--device auto") == (not flags)


def test_a_gpu_without_memory_left_gets_a_message_with_a_remedy(flat, monkeypatch):
    def exhausted(*_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")

    monkeypatch.setattr(SITReg, "predict", exhausted)
    with pytest.raises(
        InputError, match=r"a\.nii\.gz and b\.nii\.gz: the GPU ran out of memory; try a larger --spacing"
    ):
        register("a.nii.gz", "b.nii.gz", model=FIXTURES / "model_v1.pt")


def test_the_next_item_loads_unasked_but_its_warning_and_error_wait_for_it():
    started = {key: threading.Event() for key in "abc"}

    def load(key):
        started[key].set()
        warn(key, "is odd: very")
        if key == "b":
            raise InputError("b: is damaged")
        return key.upper()

    prefetched = Prefetched(load, "abc")
    with noted_warnings(logged=False) as notes:
        assert prefetched("a") == "A"
        assert started["b"].wait(10)
        assert notes == ["a: is odd: very"]
    with pytest.raises(InputError, match="b: is damaged"):
        prefetched("b")
    with pytest.warns(UserWarning, match="c: is odd: very"):
        assert prefetched("c") == "C"
