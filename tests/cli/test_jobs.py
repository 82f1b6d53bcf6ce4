import logging
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import load, sitreg

from sitreg_monai import InputError
from sitreg_monai.batch.jobs import in_processes, suitable_jobs


@pytest.mark.parametrize("threads", [1, 4], ids=["forked", "spawned"])
def test_several_jobs_give_the_results_and_messages_of_one(flat, capsys, monkeypatch, threads):
    Path("pairs.csv").write_text("id,fixed,moving\nab,a.nii.gz,b.nii.gz\nbad,a.nii.gz,gone.nii\ncb,c.nii.gz,b.nii.gz\n")
    assert sitreg("register", "--pairs", "pairs.csv", "--output-dir", "one", "--jobs", 1) == 1
    capsys.readouterr()
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    assert sitreg("register", "--pairs", "pairs.csv", "--output-dir", "two", "--jobs", 2) == 1
    said = capsys.readouterr()
    assert [line[:7] for line in said.out.splitlines() if "/3" in line] == ["1/3 ab:", "2/3 bad", "3/3 cb:"]
    assert "1 of 3 pairs failed" in said.err
    for name in ("ab", "cb"):
        np.testing.assert_array_equal(load(f"one/{name}/forward.nii.gz"), load(f"two/{name}/forward.nii.gz"))


def test_work_is_shared_among_other_processes_and_comes_back_in_order(caplog, monkeypatch):
    def work(item):
        logging.getLogger("sitreg_monai.test").warning(f"item {item}")
        return item, os.getpid()

    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    items, processes = zip(*in_processes(work, range(20), 2), strict=True)
    assert (items, caplog.messages) == (tuple(range(20)), [f"item {item}" for item in range(20)])
    assert os.getpid() not in processes
    with pytest.raises(InputError, match="a process was killed"):
        list(in_processes(lambda _: os.kill(os.getpid(), signal.SIGKILL), range(3), 2))


def test_jobs_are_limited_by_threads_items_and_memory(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    assert [suitable_jobs(*case) for case in ((9, 1), (3, 1), (9, 1e15))] == [4, 3, 1]


def test_jobs_that_could_have_no_effect_are_refused(flat, capsys):
    assert sitreg("register", "--fixed", "a.nii.gz", "--moving", "b.nii.gz", "--output-dir", "out", "--jobs", 2) == 1
    assert "needs --pairs" in capsys.readouterr().err
