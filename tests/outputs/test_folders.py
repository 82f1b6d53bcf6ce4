"""Folders that several lists have filled, and the commands that write no record."""

import csv
import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import pytest
from commands import COMMANDS, MODEL, QUICKLY, change_scan, snapshot
from helpers import FIXTURES, same, sitreg, train, weights, workflow

from sitreg_monai import InputError, register, save_result
from sitreg_monai.runs.locks import locked, locked_folder
from sitreg_monai.training import cache
from sitreg_monai.training.trainer import PairTrainer

REGISTER = "register", "--output-dir", "out", *QUICKLY.split(), "--pairs"
SEGMENT = "segment", "--atlases", "atlases.csv", "--output-dir", "out", *QUICKLY.split(), "--subjects"
APPLY = "apply", "--transform", "out", "--input", "scan.nii.gz", "--overwrite", "--output"


def listed(name, *lines):
    Path(name).write_text("".join(f"{line}\n" for line in lines))
    return name


def ids_in(table):
    return [row["id"] for row in csv.DictReader(Path(table).read_text().splitlines())]


def test_a_second_batch_and_a_part_of_a_list_keep_the_other_rows(capsys):
    assert sitreg(*REGISTER, "pairs.csv") == sitreg(*SEGMENT, "subjects.csv") == 0
    assert sitreg(*REGISTER, listed("more.csv", "id,fixed,moving", "third,b.nii.gz,c.nii.gz")) == 0
    assert sitreg(*SEGMENT, listed("more.csv", "id,image", "third,b.nii.gz")) == 0
    assert all(f"{name}/report.html" in Path("out/index.html").read_text() for name in ("first", "second", "third"))
    assert ids_in("out/volumes.csv") == ["third", "first", "second"]
    assert "other options" not in capsys.readouterr().err
    Path("out/first.nii.gz").unlink()
    assert sitreg(*SEGMENT, "more.csv", "--smoothness", 2, "--overwrite") == 0
    assert ids_in("out/volumes.csv") == ["third", "second"]
    assert "also lists results from other options or another version: second" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "header", "cells", "other"),
    [
        (SEGMENT, "id,image", "a.nii.gz", "x_confidence"),
        (SEGMENT, "id,image", "a.nii.gz", "X"),
        (REGISTER, "id,fixed,moving", "a.nii.gz,b.nii.gz", "X"),
    ],
)
def test_two_results_never_share_a_name(command, header, cells, other, capsys):
    assert sitreg(*command, listed("both.csv", header, f"x,{cells}", f"{other},{cells}")) == 1
    assert not Path("out").exists()
    assert sitreg(*command, listed("one.csv", header, f"x,{cells}")) == 0
    before = snapshot()
    assert sitreg(*command, listed("other.csv", header, f"{other},{cells}"), "--overwrite") == 1
    assert f"would be written for both 'x' and '{other}'" in capsys.readouterr().err
    assert snapshot() == before


def test_one_rows_result_does_not_replace_another_rows_scan(capsys):
    assert COMMANDS["list"]() == 0
    kept = Path("out/first/warped.nii.gz").read_bytes()
    rows = "id,fixed,moving", "first,b.nii.gz,c.nii.gz", "third,a.nii.gz,out/first/warped.nii.gz"
    assert sitreg(*REGISTER, listed("chain.csv", *rows), "--overwrite") == 1
    assert "1 of 2 pairs failed:\n  first: out/first/warped.nii.gz: is an input" in capsys.readouterr().err
    assert Path("out/first/warped.nii.gz").read_bytes() == kept


def test_lists_transforms_and_references_are_inputs_too(capsys):
    assert COMMANDS["pair"]() == 0
    shutil.copyfile("pairs.csv", "metrics.csv")
    shutil.copyfile("subjects.csv", "volumes.csv")
    shutil.copyfile(MODEL, "mine.zip")
    fields = "type: uint8", "dimension: 2", "sizes: 4 4", "encoding: raw", "data file: c.nii.gz"
    Path("scan.nhdr").write_text("\n".join(["NRRD0004", *fields, ""]))
    before = snapshot(".")
    pair = "--fixed", "a.nii.gz", "--moving", "b.nii.gz"
    commands = [
        (*APPLY, "scan.nii.gz"),
        (*APPLY, "out/forward.nii.gz"),
        (*APPLY, "a.nii.gz", "--reference", "a.nii.gz"),
        (*APPLY, "c.nii.gz", "--reference", "scan.nhdr"),
        ("register", *pair, "--initial", "out/affine.mat", "--output-dir", "out", "--overwrite"),
        ("evaluate", "--pairs", "metrics.csv", "--output-dir", ".", "--overwrite"),
        ("segment", "--atlases", "atlases.csv", "--subjects", "volumes.csv", "--output-dir", ".", "--overwrite"),
        ("segment", "--atlases", "atlases.csv", "--image", "a.nii.gz", "--output", "c_label.nii.gz", "--overwrite"),
        ("package", "--model", "mine.zip", "--name", "mine", "--output-dir", ".", "--overwrite"),
    ]
    assert [sitreg(*command) for command in commands] == [1] * len(commands)
    assert capsys.readouterr().err.count("is an input of this run") == len(commands)
    with pytest.raises(InputError, match="is an input"):
        workflow("evaluate", datalist="metrics.csv", checkpoint=str(MODEL), output_dir=".", overwrite=True)
    with pytest.raises(InputError, match="is an input"):
        save_result(register("a.nii.gz", "out/warped.nii.gz", preset="fast"), "out", overwrite=True)
    assert snapshot(".") == before
    assert sitreg(*APPLY, "out/again.nii.gz") == sitreg(*APPLY, "out/again.nii.gz") == 0


@pytest.mark.slow
def test_a_rebuilt_template_keeps_nothing_of_a_dropped_subject():
    build = "template", "--output-dir", "out", "--rounds", 1, "--jobs", 1, "--overwrite", "--subjects"
    assert sitreg(*build, "subjects.csv") == 0
    Path("out/first/notes.txt").write_text("mine")
    assert sitreg(*build, listed("others.csv", "image", "b.nii.gz", "c.nii.gz")) == 0
    names = {path.name for path in Path("out").iterdir()}
    assert names == {"b", "c", "first", "rounds", "template.nii.gz", "template.json", "recipe.json", "index.html"}
    assert [path.name for path in Path("out/first").iterdir()] == ["notes.txt"]
    assert sitreg(*REGISTER, listed("one.csv", "fixed,moving", "a.nii.gz,b.nii.gz")) == 1  # the page is the template's


def test_a_released_template_opens_and_is_replaced_whole(capsys):
    shutil.copytree(FIXTURES / "template_v1", "out")
    assert sitreg("apply", "--transform", "out/x", "--input", "a.nii.gz", "--output", "moved.nii.gz") == 0
    assert COMMANDS["template"]() == 1
    assert "holds a template from" in capsys.readouterr().err
    assert COMMANDS["template"](overwrite=True) == COMMANDS["template"]("fresh") == 0
    assert snapshot().keys() == snapshot("fresh").keys()


def test_scores_and_exports_of_a_replaced_result_go_with_it():
    assert sitreg(*REGISTER, "pairs.csv", "--export", "jacobian") == 0
    assert sitreg("evaluate", "--pairs", "pairs.csv", "--results", "out") == 0
    assert sitreg(*REGISTER, "pairs.csv", "--export", "jacobian", "--overwrite") == 0
    assert Path("out/metrics.csv").exists()
    assert sitreg(*REGISTER, "pairs.csv", "--overwrite") == 0
    assert not {"metrics.csv", "summary.json", "first/jacobian.nii.gz"} & snapshot().keys()


def test_scratch_files_go_unless_their_writer_is_alive():
    for name in ("gone", "alive"):
        Path(f"out/{name}").mkdir(parents=True)
        Path(f"out/{name}/.sitreg-metrics.json.lock").touch()
    with locked(Path("out/alive/metrics.json")):
        for name in ("", "gone/", "alive/"):
            Path(f"out/{name}.partial-01234567-metrics.json").mkdir()
        assert COMMANDS["list"]() == 0
        assert {path.parent.name for path in Path("out").rglob(".*")} == {"alive"}


def test_runs_on_other_files_of_a_folder_do_not_block_each_other():
    with locked(Path("out/other_metrics.json")):
        assert COMMANDS["segment"]() == 0


class TestScoring:
    @pytest.fixture(autouse=True)
    def results(self, scans):
        assert COMMANDS["list"]() == 0

    def evaluate(self, pairs="pairs.csv"):
        return sitreg("evaluate", "--pairs", pairs, "--results", "out", "--output-dir", "scores", "--overwrite")

    def forget_digests(self):
        for file in Path("out").glob("*/metrics.json"):
            record = json.loads(file.read_text())
            file.write_text(json.dumps({key: record[key] for key in record.keys() - {"scans", "checksums"}}))

    @pytest.mark.parametrize("is_released", [False, True])
    def test_another_pairs_result_is_refused(self, is_released, capsys):
        if is_released:
            self.forget_digests()
        assert self.evaluate() == 0
        assert capsys.readouterr().err == ""
        assert self.evaluate(listed("other.csv", "id,fixed,moving", "first,a.nii.gz,scan.nii.gz")) == 1
        assert "out/first: was made from a.nii.gz and c.nii.gz" in capsys.readouterr().err

    @pytest.mark.parametrize(("is_released", "status"), [(False, 1), (True, 0)])
    def test_a_changed_scan_is_named(self, is_released, status, capsys):
        if is_released:
            self.forget_digests()
        change_scan()
        assert self.evaluate() == status
        assert "out/second: was made from" in capsys.readouterr().err

    def test_a_scan_that_was_only_saved_anew_is_taken(self):
        nib.save(nib.load("c.nii.gz"), "c.nii")
        assert self.evaluate(listed("other.csv", "id,fixed,moving", "first,a.nii.gz,c.nii")) == 0

    def test_a_swapped_or_unfinished_transform_is_refused(self, capsys):
        shutil.copyfile("out/first/transform.npz", "out/second/transform.npz")
        Path("out/first/metrics.json").write_text('{"fingerprint": "0"}')
        assert self.evaluate() == 1
        assert "2 of 2 pairs failed" in capsys.readouterr().err

    def test_a_comparison_refuses_ids_that_stand_for_other_scans(self, capsys):
        assert self.evaluate() == 0
        change_scan()
        assert COMMANDS["evaluate"]("changed") == 0
        assert sitreg("compare", "scores", "changed") == 1
        error = capsys.readouterr().err
        assert "has other scans" in error
        assert "second" in error


class TestTraining:
    @pytest.mark.slow
    def test_with_overwrite_the_same_run_goes_on_and_any_other_starts_again(self, monkeypatch):
        steps, iteration = [], PairTrainer._iteration

        def counted(*arguments):
            steps.append(1)
            if len(steps) == 3:
                raise ZeroDivisionError
            return iteration(*arguments)

        unbroken = train(datalist="subjects.csv", output_dir="unbroken")
        train(datalist="subjects.csv", smoothness=1)
        monkeypatch.setattr(PairTrainer, "_iteration", counted)
        with pytest.raises(ZeroDivisionError):
            train(datalist="subjects.csv", overwrite=True)
        assert same(weights(train(datalist="subjects.csv", overwrite=True)), weights(unbroken))
        assert len(steps) == 3 + 2
        train(datalist="subjects.csv", epochs=3)
        train(datalist="subjects.csv", epochs=3, overwrite=True)  # a lengthened run had other learning rates
        assert len(steps) == 3 + 2 + 2 + 6

    def test_the_folder_is_locked_while_the_trainer_runs(self, monkeypatch):
        def intrude(*_):
            with locked_folder(Path("out")):
                pass

        monkeypatch.setattr(PairTrainer, "_iteration", intrude)
        with pytest.raises(InputError, match="another run is writing here"):
            train(datalist="subjects.csv")

    def test_a_run_that_was_overtaken_leaves_the_other_ones_weights(self, monkeypatch):
        run, finished = PairTrainer.run, {}

        def overtaken(trainer):
            monkeypatch.setattr(PairTrainer, "run", run)
            finished.update(snapshot(train(datalist="subjects.csv", smoothness=1)))
            run(trainer)

        monkeypatch.setattr(PairTrainer, "run", overtaken)
        with pytest.raises(InputError, match="another run has written here"):
            train(datalist="subjects.csv")
        assert snapshot() == finished

    @pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:200])])
    def test_a_damaged_cache_is_made_again(self, damage):
        options = {"datalist": "subjects.csv", "cache_dir": "cache", "dice_weight": 1}
        first = weights(train(output_dir="first", **options))
        damage(next(Path("cache").glob("*/labels.npy")))
        assert same(weights(train(**options)), first)

    def test_runs_that_share_a_cache_prepare_each_scan_once(self, monkeypatch):
        stored, store, both = [], cache.Cache._store, threading.Barrier(2)
        make_once = cache.make_once

        def together(*arguments):
            if not stored:
                both.wait(60)
            make_once(*arguments)

        monkeypatch.setattr(cache, "make_once", together)
        monkeypatch.setattr(cache.Cache, "_store", lambda *given: stored.append(given[-1]) or store(*given))
        options = {"datalist": "subjects.csv", "cache_dir": "cache", "epochs": 1}
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda name: train(output_dir=name, **options), ["one", "two"]))
        assert len(stored) == len(set(stored)) == 2
