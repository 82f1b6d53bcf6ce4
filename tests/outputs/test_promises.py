"""What every command and workflow promises about its folder."""

import os
import shutil
from pathlib import Path

import pytest
from commands import COMMANDS, change_scan, files_in, snapshot, substance
from helpers import same, slow, weights

from sitreg_monai import load_model
from sitreg_monai.runs import claims
from sitreg_monai.runs.locks import locked, locked_folder

# These share their handling of output with the commands that are left.
_SLOW = ("segment", "evaluation workflow")
each_command = pytest.mark.parametrize(
    "command", [slow(x, name=name) if name in _SLOW else pytest.param(x, id=name) for name, x in COMMANDS.items()]
)
with_images = pytest.mark.parametrize(
    "command", [pytest.param(x, id=name) for name, x in COMMANDS.items() if x.output.endswith(".nii.gz")]
)


def said(capsys):
    return "".join(capsys.readouterr())


def stamps():
    return {name: x.stat().st_mtime_ns for name, x in files_in("out").items() if x.suffix in (".gz", ".npz", ".pt")}


@each_command
@pytest.mark.slow
def test_work_is_done_once_and_replaced_only_when_it_is_out_of_date_and_that_is_allowed(command, capsys):
    assert command() == 0
    first, written = substance(), stamps()
    assert command() == command(overwrite=True) == 0
    assert (substance(), stamps()) == (first, written)

    change_scan()
    assert command() == 1
    assert "--overwrite" in said(capsys)
    assert stamps() == written
    assert substance()[command.output] == first[command.output]

    assert command(overwrite=True) == command("fresh") == 0
    assert substance() == substance("fresh") != first
    if "first/transform.npz" in written and "template.nii.gz" not in written:
        assert stamps()["first/transform.npz"] == written["first/transform.npz"]


@with_images
@pytest.mark.parametrize("way", ["itself", "symbolic link", "hard link", "linked folder"])
def test_an_input_is_never_replaced(command, way, capsys):
    output = Path("out", command.output)
    output.parent.mkdir(parents=True)
    shutil.copyfile("scan.nii.gz", output)
    Path("symbolic.nii.gz").symlink_to(output)
    Path("alias").symlink_to("out")
    os.link(output, "hard.nii.gz")
    names = {"itself": output, "symbolic link": "symbolic.nii.gz", "hard link": "hard.nii.gz"}
    assert command(scan=names.get(way, f"alias/{command.output}"), overwrite=True) == 1
    assert "is an input of this run" in said(capsys)
    assert output.read_bytes() == Path("scan.nii.gz").read_bytes()


@each_command
def test_a_file_of_the_user_is_not_replaced_unasked(command, capsys):
    output = Path("out", command.output)
    output.parent.mkdir(parents=True)
    output.write_text("mine")
    assert command() == 1
    assert "exists already" in said(capsys)
    assert output.read_text() == "mine"


@each_command
@pytest.mark.parametrize("damage", [slow("deleted"), slow("emptied"), "cut short"])
def test_a_damaged_result_is_made_again(command, damage):
    assert command() == 0
    whole, output = substance(), Path("out", command.output)
    content = output.read_bytes()
    output.unlink()
    if damage != "deleted":
        output.write_bytes(content[: len(content) // 2] if damage == "cut short" and output.suffix != ".csv" else b"")
    assert command() == 0
    if output.name == "model.pt":  # the best weights are gone, and the last ones take their place
        assert same(load_model(output).network.state_dict(), weights(Path("out")))
    else:
        assert substance() == whole


@with_images
def test_a_result_that_the_user_has_edited_is_kept(command, capsys):
    assert command() == 0
    whole, output = substance(), Path("out", command.output)
    shutil.copyfile("a_label.nii.gz", output)
    assert command() == 1
    assert f"{output}: was changed after" in said(capsys)
    assert output.read_bytes() == Path("a_label.nii.gz").read_bytes()
    assert command(overwrite=True) == 0
    assert substance() == whole


@with_images
def test_a_result_of_another_version_is_out_of_date(command, monkeypatch, capsys):
    assert command() == 0
    before = snapshot()
    monkeypatch.setattr(claims, "__version__", "99")
    assert command() == 1
    assert "(this is 99)" in said(capsys)
    assert snapshot() == before


@with_images
def test_an_input_that_changes_during_the_work_gives_no_result(command, monkeypatch, capsys):
    stage, shifts = claims.Claim.stage, iter(range(1, 99))
    monkeypatch.setattr(claims.Claim, "stage", lambda claim: change_scan(next(shifts)) or stage(claim))
    assert command() == 1
    assert "scan.nii.gz: was changed while" in said(capsys)
    assert not Path("out", command.output).exists()


@each_command
def test_a_second_run_is_refused_at_once(command, capsys):
    records = {"warped.nii.gz": "out", "corrected.nii.gz": "out", "labels.nii.gz": "out/labels_metrics.json"}
    with locked(Path(records[command.output])) if command.output in records else locked_folder(Path("out")):
        assert command() == 1
        assert "another run is writing here" in said(capsys)
        assert not [name for name in files_in("out") if not name.endswith(".lock")]
    assert command() == 0
