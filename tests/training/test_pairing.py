"""Which scans meet in training, and which are held out."""

from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from helpers import cohort_of, curve, items_in, load, save, save_phantom, train
from hypothesis import given
from hypothesis import strategies as st

from sitreg_monai import InputError, load_model
from sitreg_monai.io.subjects import Pair, Subject
from sitreg_monai.training.pairing import Pairing, identity_of
from sitreg_monai.training.splits import split_by_rows, split_by_subjects
from sitreg_monai.workflows import TrainingPairs
from sitreg_monai.workflows.evaluator import pair_items

pytestmark = pytest.mark.usefixtures("flat")


def scans_of(counts):
    return [
        Subject(Path(f"{subject}_{scan}.nii"), others={"Subject": subject, "modality": ("ct", "mr")[scan % 2]})
        for subject, count in enumerate(counts)
        for scan in range(count)
    ]


def write_list(subjects=5):
    rows = ["image,subject,modality"]
    for subject in range(subjects):
        scan = save_phantom(Path(), f"{subject}_t1", subject, spatial_dims=2)
        values = load(scan)
        save(
            f"{subject}_t2.nii.gz",
            np.where(values > 0.1 * values.max(), 1.2 * values.max() - values, 0),
            np.diag([4, 4, 4, 1]),
        )
        rows += [f"{subject}_{modality}.nii.gz,s{subject},{modality}" for modality in ("t1", "t2")]
    Path("scans.csv").write_text("\n".join(rows))


@given(
    st.lists(st.integers(2, 4), min_size=10, max_size=16),
    st.sampled_from(["any", "within", "between"]),
    st.sampled_from([None, "different", ["mr", "ct"]]),
)
def test_no_subject_is_on_both_sides_and_every_validation_pair_is_one_that_was_asked_for(counts, subjects, modalities):
    pairing = Pairing(subjects, modalities)
    training, validation = split_by_subjects(scans_of(counts), 12, pairing)
    held = {identity_of(scan).subject for pair in validation for scan in (pair.fixed, pair.moving)}
    assert len(held) == len(counts) // 5
    assert {identity_of(scan).subject for scan in training} == set(map(str, range(len(counts)))) - held
    for moving, fixed in ((identity_of(pair.moving), identity_of(pair.fixed)) for pair in validation):
        assert subjects == "any" or (moving.subject == fixed.subject) == (subjects == "within")
        assert modalities is None or moving.modality != fixed.modality
        assert modalities != ["mr", "ct"] or moving.modality == "mr"


def test_a_held_out_pair_is_not_trained_on_the_other_way_round_nor_is_its_subject(caplog):
    scans = [Subject(Path(f"{number}.nii")) for number in range(5)]
    pairs = [Pair("", *two) for two in permutations(scans, 2)]
    training, validation = split_by_subjects(pairs, 12, Pairing())
    held = [{pair.fixed, pair.moving} for pair in validation]
    assert validation == split_by_rows(pairs, 12).validation
    assert training == [pair for pair in pairs if {pair.fixed, pair.moving} not in held]

    visits = scans_of([4] * 3)
    training, (pair,) = split_by_subjects(
        [Pair("", *two) for two in zip(visits[::2], visits[1::2], strict=True)], 12, Pairing()
    )
    assert len(training) == 4
    assert identity_of(pair.fixed).subject not in {identity_of(row.fixed).subject for row in training}
    assert not caplog.text


@pytest.mark.parametrize(("pairing", "modalities"), [("within", None), ("between", "same"), ("any", ["t2", "t1"])])
def test_pairs_are_drawn_as_asked(pairing, modalities):
    write_list()
    cohort = cohort_of(items_in("scans.csv"), held_out=0, pairing=pairing, modalities=modalities)
    pairs = TrainingPairs([], spacing=4.0, cohort=cohort)
    drawn = [[member.cached.name[:4] for member in pairs._draw(np.random.default_rng(seed))[0]] for seed in range(60)]
    assert {moving[0] == fixed[0] for moving, fixed in drawn} == {"within": {True}, "between": {False}}.get(
        pairing, {True, False}
    )
    expected = {"within": {"12", "21"}, "between": {"11", "22"}, "any": {"21"}}[pairing]
    assert {moving[3] + fixed[3] for moving, fixed in drawn} == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairing": "inside"}, "pairing: expected one of"),
        ({"modalities": ["ct", "mr"]}, "leave no pair among the scans, whose modalities are t1, t2"),
        ({"pairing": "within", "datalist": None}, "has no 'subject' in the list"),
        ({"pairing": "within", "group_weight": 1}, "group_weight"),
    ],
)
def test_a_pairing_that_cannot_be_had_is_refused(options, message):
    write_list(2)
    with pytest.raises(InputError, match=message):
        train(**{"datalist": "scans.csv"} | options)


def test_a_validation_list_of_trained_subjects_is_pointed_out(caplog):
    write_list(2)
    Path("val.csv").write_text("fixed,moving,subject\na.nii.gz,b.nii.gz,s1\n")
    cohort_of(items_in("scans.csv"), val_data=pair_items("val.csv", None))
    assert "val_datalist: has subjects or pairs that are also trained on" in caplog.text


@pytest.mark.slow
def test_the_multimodal_overlay_learns_across_contrasts():
    write_list(3)
    options = {"datalist": "scans.csv", "epochs": 1, "steps_per_epoch": 30, "warmup_steps": 2, "learning_rate": 0.02}
    before, after = curve(train("multimodal", pairing="between", **options), "val_similarity_loss")
    assert after < before - 0.02


def test_a_similarity_is_chosen_by_its_target_and_fine_tuning_takes_a_new_spacing():
    first = train(epochs=1, output_dir="first", **{"loss#similarity#_target_": "sitreg_monai.losses.MINDLoss"})
    assert min(curve(first, "loss")) > 0
    tuned = train(epochs=1, pretrained="first/model.pt", **{"preprocessing#spacing": 6})
    assert [load_model(folder / "model.pt").preprocessing.spacing for folder in (first, tuned)] == [4, 6]
