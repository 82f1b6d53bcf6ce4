"""What any job gets from the runner."""

from dataclasses import dataclass, field
from pathlib import Path

import pytest

from sitreg_monai import InputError
from sitreg_monai.runs.claims import Place
from sitreg_monai.runs.inputs import Inputs
from sitreg_monai.runs.runner import Job, Runner

pytestmark = pytest.mark.usefixtures("flat")


@dataclass
class Note(Job):
    text: str
    fails: bool = False
    calls: list = field(default_factory=list)

    def place(self):
        return Place(Path("out"), ["note.txt", "record.json"], "record.json")

    def made_from(self):
        return self.text

    def compute(self, runner):
        self.calls.append("compute")

    def write(self, folder, runner):
        (folder / "note.txt").write_text(self.text)
        if self.fails:
            raise InputError("half done")
        return {"letters": len(self.text)}

    def conclude(self, record):
        self.calls.append("conclude")


def test_a_job_that_is_done_is_not_computed_again_but_still_concludes():
    first, again = Note("one"), Note("one")
    assert "skipped" not in Runner().run(first)
    assert Runner(overwrite=True).run(again).items() >= {"skipped": True, "letters": 3}.items()
    assert (first.calls, again.calls) == (["compute", "conclude"], ["conclude"])


def test_another_result_is_replaced_only_when_asked_and_only_by_a_whole_one():
    Runner().run(Note("one"))
    refused = Note("two")
    with pytest.raises(InputError, match="--overwrite"):
        Runner().run(refused)
    with pytest.raises(InputError, match="half done"):
        Runner(overwrite=True).run(Note("two", fails=True))
    assert (refused.calls, Path("out/note.txt").read_text()) == ([], "one")
    Runner(overwrite=True).run(Note("two"))
    assert Path("out/note.txt").read_text() == "two"


def test_no_job_replaces_an_input_of_its_runner():
    Runner().run(Note("one"))
    with pytest.raises(InputError, match="input"):
        Runner(overwrite=True).protecting(Inputs([Path("out/note.txt")])).run(Note("two"))
