import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sitreg_monai import InputError
from sitreg_monai.io.lists import read_pairs, read_training_list
from sitreg_monai.io.subjects import Pair, Subject

PLAIN = "id,fixed,moving,fixed_mask\n007,scans/müller.nii,b b.nii,\n"
ROW = {"id": "007", "fixed": "scans/müller.nii", "moving": "b b.nii", "fixed_mask": None}
SPELLINGS = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "windows": PLAIN.replace("\n", "\r\n").replace("/", "\\").encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r").encode("mac_roman"),
    "semicolons": ("sep=;\n" + PLAIN.replace(",", ";")).encode(),
    "title and blanks": ("My study, 2026,,\n\n" + PLAIN + ",,,\n\n").encode(),
    "header case": PLAIN.replace("id,fixed,moving,fixed_mask", 'ID, Fixed ,"MOVING",Fixed Mask').encode(),
    "json": json.dumps([ROW]).encode(),
    "json object": json.dumps({"pairs": [ROW]}).encode("utf-16"),
}


@pytest.mark.filterwarnings("ignore:.*is not Unicode")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_pair(tmp_path, spelling):
    (tmp_path / "scans").mkdir()
    (tmp_path / "scans/müller.nii").touch()
    path = tmp_path / ("list.json" if "json" in spelling else "list.csv")
    path.write_bytes(SPELLINGS[spelling])
    assert read_pairs(path) == [Pair("007", Subject(tmp_path / "scans/müller.nii"), Subject(tmp_path / "b b.nii"))]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("", "lists nothing"),
        ("x,a,\n", "line 2: has no 'moving'"),
        ("x,a,b,c\n", "more cells"),
        ("x,a,b\nX,a,b\n", "line 3: the id 'X' collides"),
        ("index.html,a,b\n", "written beside"),
        *[(f"{name},a,b\n", "cannot name a folder") for name in ("..", "../x", "/x", "a\\b", "C:x", "x" * 300)],
    ],
)
def test_refusals(tmp_path, rows, cause):
    (tmp_path / "l.csv").write_text("id,fixed,moving\n" + rows)
    with pytest.raises(InputError, match=rf"l\.csv.*{cause}"):
        read_pairs(tmp_path / "l.csv")


def test_a_mistyped_column_is_refused(tmp_path):
    (tmp_path / "l.csv").write_text("fixed,moving,fixed_lable,age\na,b,c,40\n")
    with pytest.raises(InputError, match="did you mean 'fixed_label'"):
        read_pairs(tmp_path / "l.csv")
    (tmp_path / "l.csv").write_text("fixed,moving,fixed_label,fixed_label2\na,b,c,d\n")
    assert read_pairs(tmp_path / "l.csv")[0].fixed.label.name == "c"


def test_missing_ids_are_made_unique(tmp_path):
    (tmp_path / "l.csv").write_text("fixed,moving\n1/t1.nii.gz,m.mha\n2/t1.nii.gz,m.mha\na.nii,b.nii\n")
    assert [pair.id for pair in read_pairs(tmp_path / "l.csv")] == ["t1_m_1", "t1_m_2", "a_b"]


def test_folders_and_the_decathlon_layout(tmp_path):
    for name in ("imagesTr/a.nii.gz", "imagesTr/._a.nii.gz", "imagesTr/b.nii.gz", "labelsTr/a.nii.gz"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    a, b = (
        Subject(tmp_path / "imagesTr/a.nii.gz", tmp_path / "labelsTr/a.nii.gz"),
        Subject(tmp_path / "imagesTr/b.nii.gz"),
    )
    assert read_training_list(tmp_path) == [a, b]
    assert read_training_list(tmp_path / "imagesTr") == [Subject(a.image), b]
    training = [{"image": "./imagesTr/a.nii.gz", "label": "./labelsTr/a.nii.gz"}]
    (tmp_path / "dataset.json").write_text(json.dumps({"training": training, "test": ["./imagesTs/c.nii.gz"]}))
    assert read_training_list(tmp_path) == [a]


def test_real_learn2reg_lists_keep_validation_out_of_training(data):
    nlst, oasis = data / "learn2reg/NLST_dataset.json", data / "learn2reg/OASIS_dataset.json"
    assert [len(read(path)) for path in (nlst, oasis) for read in (read_pairs, read_training_list)] == [
        10,
        100,
        19,
        394,
    ]
    fixed = read_training_list(nlst)[0].fixed
    assert (fixed.points.name, fixed.mask.parent.name, fixed.points_space) == ("NLST_0001_0000.csv", "masksTr", "voxel")


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=200)
@given(name=st.sampled_from(list(SPELLINGS)), at=st.integers(0, 90), cut=st.integers(0, 5), junk=st.binary(max_size=4))
def test_damaged_lists_give_pairs_or_a_refusal(tmp_path, name, at, cut, junk):
    (tmp_path / "list").write_bytes(SPELLINGS[name][:at] + junk + SPELLINGS[name][at + cut :])
    try:
        outcome = all((tmp_path / pair.id).resolve().parent == tmp_path for pair in read_pairs(tmp_path / "list"))
    except InputError as error:
        outcome = str(tmp_path) in str(error)
    assert outcome


@pytest.mark.parametrize(
    "described",
    [
        {"channel_names": {"0": "T1", "1": "T2"}},
        {"modality": {"0": "T1", "1": "T2"}, "training": [{"image": "./imagesTr/case_001.nii.gz"}]},
        None,
    ],
    ids=["version 2", "version 1", "no description"],
)
def test_an_nnunet_folder_gives_cases_with_their_channels(tmp_path, described):
    names = [f"imagesTr/case_00{case}_000{channel}.nii.gz" for case in (1, 2) for channel in (0, 1)]
    for name in (*names, "labelsTr/case_001.nii.gz", "labelsTr/case_002.nii.gz"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    if described:
        (tmp_path / "dataset.json").write_text(json.dumps(described))
    expected = Subject((tmp_path / names[2], tmp_path / names[3]), tmp_path / "labelsTr/case_002.nii.gz")
    assert read_training_list(tmp_path)[1:] == [expected]
    (tmp_path / names[2]).unlink()
    with pytest.raises(InputError, match="expected channels 0000 to 0001 of case_002"):
        read_training_list(tmp_path)


def test_a_cell_lists_channels_unless_it_names_one_file(tmp_path):
    (tmp_path / "a;b.nii").touch()
    (tmp_path / "list.csv").write_text("fixed,moving\na;b.nii,t1.nii; t2.nii\n")
    (pair,) = read_pairs(tmp_path / "list.csv")
    assert (pair.fixed.image, pair.moving.image) == (tmp_path / "a;b.nii", (tmp_path / "t1.nii", tmp_path / "t2.nii"))


def test_a_file_that_is_missing_under_a_guessed_code_page_blames_the_encoding(tmp_path):
    (tmp_path / "pairs.csv").write_text("fixed,moving\nBjørn.nii.gz,Zoë.nii.gz\n", "cp850")
    with pytest.raises(InputError, match=r"pairs\.csv: names .* The likely cause is its encoding"):
        read_pairs(tmp_path / "pairs.csv")
