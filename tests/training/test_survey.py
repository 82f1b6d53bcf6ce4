"""Training takes data as it lies."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import curve, items_in, load, save, train

from sitreg_monai import InputError, InputWarning
from sitreg_monai.io.images import read_image, read_labels
from sitreg_monai.io.lists import read_training_list
from sitreg_monai.training.phantoms import phantom
from sitreg_monai.workflows import survey_scans

pytestmark = pytest.mark.usefixtures("flat")
GRID = phantom(0, 2)[0].grid.stored_affine


def surveyed(*rows, **options):
    return survey_scans(data=list(rows), output_dir="out", **options)


def laid_out(*names):
    """What a folder with these files offers for training, as paths from that folder."""
    for name in names:
        Path("scans", name).parent.mkdir(parents=True, exist_ok=True)
        Path("scans", name).write_bytes(Path("a.nii.gz").read_bytes())
    scans = read_training_list("scans")
    return [tuple(file.relative_to("scans").as_posix() for file in scan.files) for scan in scans], scans


def series(name, count, source="a.nii.gz"):
    frames = np.stack([np.roll(load(source).reshape(40, 48), index, axis=0) for index in range(count)], axis=-1)
    return str(save(name, frames[:, :, None], GRID))


@pytest.mark.parametrize("text", ["a.nii.gz\nb.nii.gz\n", '# mine\r\n"a.nii.gz"\r\n\r\n.\\b.nii.gz'])
def test_a_plain_list_of_paths(text):
    Path("list.txt").write_text(text)
    assert [Path(row["image"]).name for row in items_in("list.txt")] == ["a.nii.gz", "b.nii.gz"]


def test_two_paths_on_a_line_need_a_header():
    Path("list.txt").write_text("a.nii.gz b.nii.gz\n")
    with pytest.raises(InputError, match=r"list\.txt: has no header row"):
        items_in("list.txt")


@pytest.mark.parametrize("label", ["case{}_seg.nii.gz", "seg_case{}.nii.gz", "case{}-label.nii.gz", "case{}_gt.nii.gz"])
def test_a_label_map_beside_its_scan(label):
    expected = [(f"case{number}.nii.gz", label.format(number)) for number in (1, 10)]
    assert laid_out(*(name for row in expected for name in row))[0] == expected


def test_a_label_map_of_no_scan_is_left_out_and_named():
    with pytest.warns(InputWarning, match=r"other_seg\.nii\.gz: is named as a label map"):
        assert laid_out("case.nii.gz", "other_seg.nii.gz")[0] == [("case.nii.gz",)]


def test_a_folder_for_each_subject():
    rows, scans = laid_out(
        "p1/imaging.nii.gz", "p1/segmentation.nii.gz", "p2/anat/p2_T1.nii.gz", "p2/anat/p2_T2.nii.gz"
    )
    assert rows == [
        ("p1/imaging.nii.gz", "p1/segmentation.nii.gz"),
        ("p2/anat/p2_T1.nii.gz",),
        ("p2/anat/p2_T2.nii.gz",),
    ]
    assert [tuple(scan.others.values()) for scan in scans[1:]] == [("p2", "T1"), ("p2", "T2")]


@pytest.mark.parametrize("first", [0, 1], ids=["with the background", "without"])
def test_labels_as_channels(first):
    labels = load("a_label.nii.gz").reshape(40, 48)
    save("channels.nii.gz", np.stack([labels == value for value in range(first, 7)], -1)[:, :, None].astype("u1"), GRID)
    np.testing.assert_array_equal(read_labels("channels.nii.gz").values, labels)


def test_a_number_chooses_a_volume():
    series("cine.nii.gz", 3)
    np.testing.assert_array_equal(read_image("cine.nii.gz#2").values, load("cine.nii.gz")[:, :, 0, 2])
    with pytest.raises(InputError, match=r"cine\.nii\.gz.*has no volume 3"):
        read_image("cine.nii.gz#3")


def test_frames_are_paired_within_their_file_and_a_held_out_one_by_its_key_frames():
    rows = [{"image": series(f"{n}.nii.gz", 30), "label": series(f"{n}l.nii", 30, "a_label.nii.gz")} for n in range(5)]
    survey = surveyed(*rows)
    training, validation = survey.rows
    assert (survey.pairing.subjects, len(training)) == ("within", 4 * 12)
    assert {str(scan.image).partition("#")[2] == str(scan.label).partition("#")[2] for scan in training} == {True}
    held = str(validation[0].fixed.image).partition("#")[0]
    assert [(str(x.fixed.image), str(x.moving.image)) for x in validation] == [
        (f"{held}#0", f"{held}#15"),
        (f"{held}#15", f"{held}#0"),
    ]
    assert not [scan for scan in training if str(scan.image).startswith(held)]


def test_one_4d_file_trains():
    folder = train(planning=True, epochs=1, **{"train#dataset#data": [{"image": series("cine.nii.gz", 4)}]})
    assert len(curve(folder, "val_loss")) == 2


def test_volumes_are_channels_if_their_number_is_given_and_ambiguous_beside_one_label_map():
    rows = [{"image": series(f"{name}4.nii.gz", 3), "label": f"{name}_label.nii.gz"} for name in "ab"]
    with pytest.raises(InputError, match=r"(?s)a4\.nii\.gz: has 3 volumes.*in_channels 3.*b4\.nii\.gz"):
        surveyed(*rows)
    assert [look.channels for look in surveyed(*rows, in_channels=3).looks.values()] == [3, 3]


def test_blank_scans_and_empty_label_maps_are_left_out_and_counted(caplog):
    for name, value in (("zero", 0), ("grey", 7)):
        save(f"{name}.nii.gz", np.full((40, 48), value, "u1"), nib.load("a.nii.gz").affine)
    rows = [{"image": "a.nii.gz", "label": "zero.nii.gz"}, {"image": "b.nii.gz", "label": "b_label.nii.gz"}]
    rows += [{"image": "zero.nii.gz"}, {"image": "grey.nii.gz"}, {"image": "c.nii.gz", "mask": "zero.nii.gz"}]
    training = surveyed(*rows).rows.training
    assert [(scan.image.name, bool(scan.label)) for scan in training] == [("a.nii.gz", False), ("b.nii.gz", True)]
    assert "Left out: 3 blank scans, such as zero.nii.gz" in caplog.text
    assert "Left out: 1 empty label maps" in caplog.text
    pairs = [{"fixed": "a.nii.gz", "moving": name} for name in ("zero.nii.gz", "b.nii.gz")]
    assert [pair.moving.image.name for pair in surveyed(*pairs).rows.training] == ["b.nii.gz"]


def test_all_unusable_files_are_named_at_once():
    Path("cut.nii.gz").write_bytes(Path("a.nii.gz").read_bytes()[:900])
    Path("text.nii").write_text("no image")
    Path("points.csv").write_text("r,a\nx,y\n")
    save("solid.nii", np.random.default_rng(0).random((9, 9, 9)))
    rows = [
        {"fixed": "cut.nii.gz", "moving": "text.nii"},
        {"fixed": "a.nii.gz", "moving": "gone.nii"},
        {"fixed": "a.nii.gz", "moving": "solid.nii"},
        {"fixed": "b.nii.gz", "moving": "c.nii.gz", "moving_label": "a.nii.gz"},
    ]
    validation = [
        {"fixed": "b.nii.gz", "moving": "c.nii.gz", "fixed_points": "points.csv", "moving_points": "points.csv"}
    ]
    with pytest.raises(InputError, match="6 files cannot be used") as refusal:
        surveyed(*rows, val_data=validation)
    named = {line.strip().split(":")[0].split(",")[0] for line in str(refusal.value).splitlines()[1:]}
    assert named == {"cut.nii.gz", "text.nii", "gone.nii", "solid.nii", "a.nii.gz", "points.csv"}


def test_a_changed_file_is_looked_at_again():
    rows = [{"image": f"{name}.nii.gz"} for name in "abc"]
    assert len(surveyed(*rows).looks) == 3
    save("c.nii.gz", np.zeros((40, 48), "f4"))
    assert len(surveyed(*rows).looks) == 2
