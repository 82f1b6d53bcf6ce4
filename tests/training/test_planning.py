"""A run chooses its settings from its scans, and any that are given win."""

import math
import traceback
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, affine, architecture, curve, pair_rows, same, save, train, weights
from hypothesis import given
from hypothesis import strategies as st
from monai.bundle import create_workflow
from scipy import ndimage

from sitreg_monai import InputError, load_model, register
from sitreg_monai.io.checkpoint_file import read_checkpoint
from sitreg_monai.losses import CorrelationMINDLoss, MINDLoss, RegistrationLoss
from sitreg_monai.networks import SITReg
from sitreg_monai.runs.memory import Limit
from sitreg_monai.training.planning import machine, rules
from sitreg_monai.training.planning.facts import Facts
from sitreg_monai.training.planning.probe import Misalignment
from sitreg_monai.workflows import planner

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("flat")]
LABELLED = pair_rows("ab", "bc")
UNLABELLED = [{"fixed": row["fixed"], "moving": row["moving"]} for row in LABELLED]


def parser_for(rows, *overlays, **ids):
    files = [str(ROOT / f"configs/{name}.json") for name in ("train", *overlays)]
    ids = {"train#dataset#data": rows, "output_dir": "out", "epochs": 1} | ids
    return create_workflow(config_file=files, logging_file=False, **ids).parser


def plan_for(rows, *overlays, **ids):
    return parser_for(rows, *overlays, **ids).get_parsed_content("plan")


def texture(seed, shape=(96, 120), grain=2.5):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), grain).astype("f4")


def pairs_made_by(change):
    """``change`` takes a texture, and gives the fixed scan and its header. The moving scan is the texture."""
    for seed in range(2):
        save(f"m{seed}.nii", texture(seed), np.eye(4))
        save(f"f{seed}.nii", *change(texture(seed)))
    return [{"fixed": f"f{seed}.nii", "moving": f"m{seed}.nii"} for seed in range(2)]


def at(*origin):
    matrix = np.eye(4)
    matrix[:2, 3] = origin
    return matrix


def facts(voxel, extent, is_paired=False):
    return Facts(1, voxel, extent, extent, (), is_paired=is_paired)


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("none", lambda x: (x[:, 40:], at(0, 40))),
        ("centre", lambda x: (x[8:-8, 4:-4], at(300, -70))),
        ("rigid", lambda x: (ndimage.rotate(x, 14, reshape=False, mode="nearest"), at(0, 0))),
        ("affine", lambda x: (x, np.diag([1.25, 0.85, 1, 1]))),
    ],
)
def test_the_alignment_is_the_simplest_that_serves(kind, change):
    plan = plan_for(pairs_made_by(change))
    assert (plan["spatial_dims"], plan["preprocessing#prealign"]) == (2, kind)


def test_pairs_that_their_headers_align_start_aligned():
    rows = pairs_made_by(lambda x: (x[:, 40:], at(0, 40)))
    folder = train(planning=True, epochs=1, **{"train#dataset#data": rows})
    assert curve(folder, "val_similarity_loss")[0] < -0.8


def test_headers_are_not_kept_if_an_untried_pair_contradicts_them():
    rows = pairs_made_by(lambda x: (x, at(0, 0))) * 4
    save("far.nii", texture(0), at(500, 0))
    rows.insert(1, {"fixed": "far.nii", "moving": "m0.nii"})
    assert plan_for(rows, **{"validate#dataset#data": UNLABELLED})["preprocessing#prealign"] == "centre"


def test_the_levels_follow_the_motion_that_the_alignment_leaves():
    rows = pairs_made_by(lambda x: (x[:, 50:], at(0, 50)))
    aligned, apart = (plan_for(rows, **{"preprocessing#prealign": kind}) for kind in ("none", "centre"))
    assert [len(plan["network_def#channels"]) for plan in (aligned, apart)] == [4, 5]  # 25 voxels need cells of 16


def test_thick_slices_are_not_upsampled_without_bound():
    thick = facts((1.0, 1.0, 10.0), (200, 200, 100))
    assert rules.spacing(thick, motion=4, patch=64, most_voxels=5e6) == 2
    assert rules.spacing(facts((1.0, 1.0, 3.0), (100, 100, 90)), motion=4, patch=64, most_voxels=5e6) == 1


def test_the_spacing_grows_with_the_motion_and_where_memory_is_short():
    body = facts((1.0, 1.0, 1.0), (160, 160, 160))
    assert rules.spacing(body, motion=16, patch=64, most_voxels=5e6) == 1.5
    assert rules.spacing(body, motion=90, patch=64, most_voxels=5e6) == 2.5  # at which the whole scan is one patch
    assert rules.spacing(body, motion=2, patch=64, most_voxels=80**3) == 2


@given(st.lists(st.integers(24, 400), min_size=2, max_size=3), st.integers(24**3, 10**7))
def test_a_patch_fits_the_memory_and_is_no_smaller_than_it_must_be(shape, most):
    side = rules.CPU_PATCH[len(shape)]
    size = rules.patch_size(shape, side, most)
    assert np.minimum(shape, size or max(shape)).prod() <= most
    if size:
        assert np.minimum(shape, size + 8).prod() > min(most, side ** len(shape))


@given(st.floats(0, 500), st.floats(4, 2000))
def test_the_coarsest_cells_fit_the_scan_and_reach_the_motion_where_they_can(motion, side):
    coarsest = 2 ** (rules.levels(motion, side) - 1)
    assert coarsest <= side / 2
    assert coarsest >= min(motion / 2, side / 4, 64)


def test_a_small_gain_is_not_worth_a_fitted_alignment():
    def chosen(centre, affine):
        left = {"none": 50, "centre": centre, "rigid": centre, "affine": affine}
        return rules.prealign(facts((1.0, 1.0), (90, 90)), Misalignment(left, left))

    assert [chosen(3, 1), chosen(20, 15), chosen(9, 3)] == ["centre", "centre", "affine"]


def test_the_headers_of_different_people_must_be_clearly_better_than_their_centres():
    def chosen(none, is_paired):
        left = {"none": none, "centre": 4, "rigid": 3, "affine": 3}
        return rules.prealign(facts((1.0, 1.0), (90, 90), is_paired), Misalignment(left, left))

    assert [chosen(x, True) for x in (3, 3.8, 4, 4.3, 5)] == ["none", "none", "none", "none", "centre"]
    assert [chosen(x, False) for x in (3, 3.8, 4, 4.3, 5)] == ["none", "centre", "none", "centre", "centre"]


def test_labels_are_learnt_from_unless_their_weight_is_0():
    labelled, refused, without = plan_for(LABELLED), plan_for(LABELLED, dice_weight=0), plan_for(UNLABELLED)
    assert labelled["dice_weight"] > 0
    assert labelled["network_def#segmented_labels"] == [1, 2, 3, 4, 5, 6]
    assert refused == without
    assert "network_def#segmented_labels" not in without


def test_keypoints_are_learnt_from_unless_their_weight_is_0():
    Path("points.csv").write_text("r,a\n3,4\n")
    rows = [row | {"fixed_points": "points.csv", "moving_points": "points.csv"} for row in UNLABELLED]
    parsers = parser_for(rows), parser_for(rows, keypoint_weight=0), parser_for(UNLABELLED)
    assert [x.get_parsed_content("loss").keypoint_weight > 0 for x in parsers] == [True, False, False]
    assert [x.get_parsed_content("train#dataset").has_landmarks for x in parsers] == [True, False, False]


def test_what_is_given_wins_and_the_rest_is_planned_around_it(caplog):
    caplog.set_level("INFO")
    ids = {"network_def#head_channels": [0, 8], "dice_weight": 2, "preprocessing#spacing": 1.0, "patch_size": 48}
    plan = plan_for(LABELLED, **ids)
    assert {id_: plan[id_] for id_ in ids} == ids
    assert (len(plan["network_def#channels"]), plan["bending_weight"]) == (2, 6)
    assert "network_def#head_channels     [0, 8]" in caplog.text


def test_another_similarity_or_optimiser_gets_nothing_that_was_planned_for_ours():
    others = {"loss#similarity#_target_": "sitreg_monai.losses.MINDLoss", "optimizer#_target_": "torch.optim.Adam"}
    parsers = parser_for(UNLABELLED), parser_for(UNLABELLED, **others)
    assert [type(x.get_parsed_content("loss").similarity) for x in parsers] == [CorrelationMINDLoss, MINDLoss]
    assert [x.get_parsed_content("optimizer").defaults["weight_decay"] for x in parsers] == [0.1, 0]
    with pytest.raises(RuntimeError) as raised:
        plan_for(UNLABELLED, **{"loss#similarity#windw": 9})
    assert "did you mean window" in "".join(traceback.format_exception(raised.value))


def test_an_id_that_another_has_cut_off_is_not_shown():
    assert "learning_rate" not in plan_for(LABELLED, **{"optimizer#lr": 0.5})


def test_the_paper_is_one_overlay_away():
    parser = parser_for(LABELLED, "paper")
    loss = parser.get_parsed_content("loss")
    network = parser.get_parsed_content("network")
    assert (type(network), network.architecture) == (SITReg, SITReg(2).architecture)
    assert repr(loss) == repr(RegistrationLoss())
    assert {name: x for name, x in vars(loss).items() if name[0] != "_"}.items() <= vars(RegistrationLoss()).items()


def test_a_config_without_data_builds_its_network_without_writing():
    assert architecture("multimodal")["guided"]
    assert not Path("runs").exists()


def test_patches_are_planned_for_the_memory(monkeypatch):
    ids = {"preprocessing#spacing": 1.0}
    assert plan_for(LABELLED, **ids)["patch_size"] is None
    monkeypatch.setattr(machine, "memory_of", lambda _: Limit(4e7, "the test"))
    parser = parser_for(LABELLED, **ids)
    assert 24 < parser.get_parsed_content("plan")["patch_size"] < 140
    assert sorted(parser.get_parsed_content("loss").label_volumes) == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(("size", "advice"), [(4e7, "a training step .* --patch_size"), (5e6, "#spacing 1.[0-9] or")])
def test_a_run_that_cannot_fit_says_what_to_change_before_it_starts(monkeypatch, size, advice):
    monkeypatch.setattr(machine, "memory_of", lambda _: Limit(size, "the test"))
    with pytest.raises(InputError, match=advice):
        train(tiny=False, **{"preprocessing#spacing": 1.0})
    assert not Path("out/checkpoint.pt").exists()


def test_memory_that_runs_out_all_the_same_gives_advice(monkeypatch):
    def exhausted(*_):
        raise RuntimeError("DefaultCPUAllocator: can't allocate memory")

    monkeypatch.setattr(RegistrationLoss, "forward", exhausted)
    with pytest.raises(InputError, match=r"memory ran out.*--patch_size"):
        train()


def test_patches_on_labels_find_a_small_structure():
    labels = np.zeros((200, 200), "u1")
    labels[150:153, 20:23] = 1
    for seed in range(2):
        save(f"big{seed}.nii", texture(seed, labels.shape), affine((-1, 1, 1)))
    save("dot.nii", labels, affine((-1, 1, 1)))
    rows = [{"image": f"big{seed}.nii", "label": "dot.nii"} for seed in range(2)]
    ids = {"planning": False, "spatial_dims": 2, "patch_size": 24}
    found = []
    for share in (0, 0.5, 1):
        pairs = parser_for(rows, **ids, **{"train#dataset#patches_on_labels": share}).get_parsed_content(
            "train#dataset"
        )
        found.append(sum(bool(pairs[index]["labels"].any()) for index in range(30)))
    assert found[0] < 4 < 9 < found[1] < 22 < found[2] == 30


def test_the_length_follows_the_minutes_and_the_speed(monkeypatch):
    def epochs(seconds, minutes):
        monkeypatch.setattr(machine, "seconds_per_step", lambda *_: seconds)
        return plan_for(LABELLED, minutes=minutes, epochs="$@planner.epochs(@minutes)")["epochs"]

    assert epochs(1.2, 100) == pytest.approx(100, abs=2)
    assert epochs(2.4, 100) == pytest.approx(50, abs=2)
    assert epochs(1.2, None) == pytest.approx(22, abs=1)
    assert epochs(0.001, None) == 200


def test_timing_a_step_leaves_the_run_as_it_would_be():
    ids = {"planning": True, "train#dataset#data": LABELLED}
    timed = train(output_dir="timed", minutes=1e-6, epochs="$@planner.epochs(@minutes)", **ids)
    assert 0 < read_checkpoint(timed / "checkpoint.pt")["plan"]["timing"]["step"] < math.inf
    assert same(weights(timed), weights(train(epochs=1, **ids)))


def test_a_resumed_run_keeps_its_plan_but_other_scans_do_not_inherit_it(monkeypatch):
    ids = {"planning": True, "tiny": False, "train#dataset#data": LABELLED, "decay_steps": 4}
    unbroken = weights(train(output_dir="unbroken", **ids))
    train(epochs=1, **ids)
    with monkeypatch.context() as changed:
        changed.delattr(planner, "probe")
        changed.delattr(planner.rules, "channels")
        assert same(weights(train(**ids)), unbroken)
    with pytest.raises(InputError, match="holds a run with other settings"):
        train(**ids | {"train#dataset#data": UNLABELLED})


def test_a_model_of_thick_slices_does_not_warn_of_its_own_scans(recwarn):
    for seed in range(2):
        save(f"{seed}.nii", texture(seed, (60, 12)), np.diag([1.0, 8, 1, 1]))
    model = train(planning=True, epochs=1, **{"train#dataset#data": [{"fixed": "0.nii", "moving": "1.nii"}]})
    assert load_model(model / "model.pt").voxel_size == [1, 8]
    register("0.nii", "1.nii", model=model / "model.pt")
    assert not [x for x in recwarn if "learnt on" in str(x.message)]


def test_fine_tuning_the_general_model_starts_exactly_where_that_is(data):
    scans = [data / f"hippocampus/imagesTr/hippocampus_{x}.nii.gz" for x in (327, 376)]
    ids = {"train#dataset#data": [{"image": str(scan)} for scan in scans], "spatial_dims": 3, "steps_per_epoch": 1}
    folder = train(tiny=False, planning=True, pretrained="general", epochs=1, learning_rate=1e-12, **ids)
    before, after = (register(*scans, model=x).forward.displacements for x in ("general", folder / "model.pt"))
    np.testing.assert_allclose(after, before, atol=1e-3)
    assert read_checkpoint(folder / "checkpoint.pt")["plan"]["spacing"] < 0.7
