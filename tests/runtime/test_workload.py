import logging
import os
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import TORCHRUN, load, run, sitreg, slow

from sitreg_monai import InputError
from sitreg_monai.runs import workload
from sitreg_monai.runs.memory import Limit
from sitreg_monai.runs.processes import in_processes, suitable_jobs


@pytest.mark.parametrize("threads", [pytest.param(1, id="forked"), slow(4, name="spawned")])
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


def test_jobs_are_limited_by_threads_and_by_the_memory_of_a_rank(monkeypatch):
    monkeypatch.setattr("sitreg_monai.runs.processes.shared_limit", lambda: Limit(12e9, ""))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    assert [suitable_jobs(need) for need in (1, 2e9, 1e15)] == [4, 3, 1]
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "3")
    assert suitable_jobs(1e9) == 2


def test_jobs_that_could_have_no_effect_are_refused(flat, capsys):
    assert sitreg("register", "--fixed", "a.nii.gz", "--moving", "b.nii.gz", "--output-dir", "out", "--jobs", 2) == 1
    assert "needs --pairs" in capsys.readouterr().err


@pytest.mark.parametrize(("command", "summary"), [("register", "index.html"), slow("evaluate", "metrics.csv")])
@pytest.mark.slow
def test_ranks_share_a_list_and_one_bad_pair_leaves_none_waiting(flat, command, summary):
    Path("pairs.csv").write_text("id,fixed,moving\nab,a.nii.gz,b.nii.gz\nbad,a.nii.gz,gone.nii\ncb,c.nii.gz,b.nii.gz\n")
    done = run(
        [*TORCHRUN, "-m", "sitreg_monai.cli", command, "--pairs", "pairs.csv", "--output-dir", "two"], flat, False
    )
    assert sorted(re.findall(r"\d/3 \w+", done.stdout)) == ["1/3 ab", "2/3 bad", "3/3 cb"]
    assert "1 of 3 pairs failed" in done.stderr
    assert all(name in Path("two", summary).read_text() for name in ("ab", "bad", "cb"))
    assert not list(Path("two").rglob(".*"))


def test_ranks_with_different_lists_are_refused(monkeypatch):
    monkeypatch.setattr(workload, "gather", lambda own: [own, ["other"]])
    with pytest.raises(InputError, match="different ones"):
        workload.Workload(print, {"own": 1}).run()


def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    (tmp_path / "script.py").write_text(
        "import functools, torch\nfrom sitreg_monai.runs.processes import in_processes\ntorch.set_num_threads(4)\n"
        "list(in_processes(functools.partial(max, 'large' * 10**6), 'ab', 2))\n"
    )
    said = run([sys.executable, "script.py"], tmp_path, check=False).stderr
    assert 'under `if __name__ == "__main__":`' in said.splitlines()[-1]
