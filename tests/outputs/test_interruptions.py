"""Real kills and double starts, at seeded moments between two changes of the file system."""

import itertools
import os
import random
import shutil
import signal
import sys
from pathlib import Path

import pytest
import torch
from commands import COMMANDS, change_scan, substance

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="forks, to spare each run its imports"),
]


def start(command, moment, stop):
    """Run in a child, which sends itself ``stop`` before its ``moment``-th rename or deletion."""
    if child := os.fork():
        return child
    changes = itertools.count()

    def watch(event, arguments):
        if event in ("os.rename", "os.remove") and "out" in Path(arguments[0]).parts and next(changes) == moment:
            os.kill(os.getpid(), stop)

    status = 2
    try:
        torch.set_num_threads(1)
        sys.addaudithook(watch)
        status = command(overwrite=True)
    finally:
        os._exit(status)


def interrupted(command, moment, stop):
    """The child, if it got as far as that moment."""
    child = start(command, moment, stop)
    status = os.waitpid(child, os.WUNTRACED)[1]
    assert not os.WIFEXITED(status) or os.WEXITSTATUS(status) == 0
    return None if os.WIFEXITED(status) else child


@pytest.fixture(autouse=True)
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.mark.parametrize("name", COMMANDS)
def test_kills_double_starts_and_changed_inputs_lose_nothing(name, capsys):
    command, chance, expected = COMMANDS[name], random.Random(name), {}
    for shift in (0, 2):
        change_scan(shift)
        assert command(f"fresh{shift}") == 0
        expected[shift] = substance(f"fresh{shift}")
    moments, hits = 2 * len(expected[0]) + 4, 0
    for shift in (0, 2, 0, 2):
        change_scan(shift)
        hits += bool(interrupted(command, chance.randrange(moments), signal.SIGKILL))
        if child := interrupted(command, chance.randrange(moments // 2), signal.SIGSTOP):
            hits += 1
            capsys.readouterr()
            try:
                assert command(overwrite=True) == 0 or "another run" in "".join(capsys.readouterr())
            finally:
                os.kill(child, chance.choice([signal.SIGCONT, signal.SIGKILL]))
                os.waitpid(child, 0)
        assert command(overwrite=True) == 0
        assert substance() == expected[shift]
        assert not list(Path().rglob(".*"))
    assert hits >= 2


@pytest.mark.parametrize("name", ["pair", "segment"])
def test_a_kill_at_any_moment_of_a_replacement_leaves_no_record_that_lies(name):
    command = COMMANDS[name]
    record = Path("out", "metrics.json" if name == "pair" else "labels_metrics.json")
    assert command("old") == 0
    change_scan()
    assert command("new") == 0
    for moment in itertools.count():
        shutil.rmtree("out", ignore_errors=True)
        shutil.copytree("old", "out")
        if not interrupted(command, moment, signal.SIGKILL):
            break
        visible = {key: value for key, value in substance().items() if not key.startswith(".")}
        if "verdict" in record.read_text():
            assert visible in (substance("old"), substance("new"))
        else:
            assert command() == 0
            assert substance() == substance("new")
    assert moment > 10
