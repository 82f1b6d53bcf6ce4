import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import affine
from hypothesis import given, settings
from hypothesis import strategies as st

from sitreg_monai import InputError, InputWarning
from sitreg_monai.geometry import Grid
from sitreg_monai.io.points import read_points, write_points

GRID = Grid((50, 50, 50), affine((2, 2, 2), origin=(-50, -50, -50)))
RAS = [[1.5, -2, 4], [10, 20, 30]]
MARKUPS = {"coordinateSystem": "LPS", "controlPoints": [{"position": [-1.5, 2, 4]}, {"position": [-10, -20, 30]}]}
FILES = {
    "new.fcsv": ('# Markups fiducial file version = 4.11\n# CoordinateSystem = LPS\n# columns = id,x,y,z,label\n'
                 '1,-1.5,2,4,"a, b"\n2,-10,-20,30,c\n', None),
    "numbered.fcsv": ("# CoordinateSystem = 0\nA,1.5,-2,4,0,0,0,1\nB,10,20,30,0,0,0,1\n", "lps"),
    "old.fcsv": ("# Fiducial List file a\n# columns = label,x,y,z,sel,vis\nA,1.5,-2,4,1,1\nB,10,20,30,1,1\n", None),
    "a.mrk.json": (json.dumps({"markups": [MARKUPS]}), None),
    "point.txt": ("point\n2\n-1.5 2 4\n-1e1 -20 30\n", None),
    "index.txt": ("index\n2\n25.75 24 27\n30 35 40\n", None),
    "learn2reg.csv": ("25.75,24,27\n30,35,40\n", "voxel"),
    "dirlab.txt": (" 26.75\t 25\t 28\t\n31\t36\t41\t\n", "voxel1"),
    "slicer.csv": ("label,l,p,s\nA,-1.5,2,4\nB,-10,-20,30\n", None),
    "german.csv": ("Punkte\n\nX;Y;Z\n1,5;-2;4\n;;\n10;20;30\n", "ras"),
}  # fmt: skip


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_same_points_and_survives_writing(tmp_path, name, encoding):
    text, space = FILES[name]
    (tmp_path / name).write_text(text, encoding, newline="\r\n")
    points = read_points(tmp_path / name, GRID, space)
    np.testing.assert_allclose(points.positions, RAS)
    for suffix in (".fcsv", ".json", ".csv", ".txt"):
        write_points(tmp_path / f"out{suffix}", points, GRID)
        np.testing.assert_allclose(read_points(tmp_path / f"out{suffix}", GRID, points.table.space).positions, RAS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n", "does not state its space; give --points-space"),
        ("# columns = id,x,y,z\n1,1,2,3\n", "does not state its space"),
        ("", "no points"),
        ("point\n3\n1 2 3\n", "number of its points, which is 1"),
        ("1,x,3\n1,2,3\n", "line 1: expected a number, got 'x'"),
        ("#DIV/0!,2,3\n1,2,3\n", "line 1: expected a number"),
        ("1,2,3\n1,,3\n", "line 2"),
        ("point\n1\n1 nan 3\n", "line 3"),
        ("1,2,3,4\n", "two or three"),
        ("point\n1\n1 2\n", "2D points"),
        ("{}", "no 'markups'"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "p.txt").write_text(text)
    with pytest.raises(InputError, match=rf"p\.txt: .*{cause}"):
        read_points(tmp_path / "p.txt", GRID)


def test_a_code_page_with_backslash_bytes_is_read_or_named_as_the_cause(tmp_path):
    def write(name):
        text = json.dumps({"markups": [MARKUPS | {"name": name}]}, ensure_ascii=False)
        (tmp_path / "p.json").write_text(text, "cp932")

    write("表x")  # one letter does not tell its code page
    with pytest.raises(InputError, match=r"p\.json: .*is not Unicode and was taken for .*save it as UTF-8"):
        read_points(tmp_path / "p.json", GRID)
    write("肺の表面にある目印の一覧です")
    np.testing.assert_allclose(read_points(tmp_path / "p.json", GRID).positions, RAS)


def test_points_in_the_wrong_space_cause_a_warning(tmp_path):
    (tmp_path / "p.csv").write_text("-20,-20,4\n")
    with pytest.warns(InputWarning, match="read as voxel, lie outside"):
        read_points(tmp_path / "p.csv", GRID, "voxel")


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=200)
@given(name=st.sampled_from(list(FILES)), at=st.integers(0, 120), cut=st.integers(0, 5), junk=st.binary(max_size=4))
def test_damaged_files_give_points_or_a_refusal(tmp_path, name, at, cut, junk):
    content = FILES[name][0].encode()
    (tmp_path / name).write_bytes(content[:at] + junk + content[at + cut :])
    try:
        outcome = np.isfinite(read_points(tmp_path / name, GRID, "ras").positions).all(axis=1).any()
    except InputError as error:
        outcome = name in str(error)
    assert outcome


@pytest.mark.filterwarnings("ignore")
def test_real_files(data):
    def first(name, space=None):
        return read_points(data / "points" / name, Grid.of_indices((9, 9, 9)), space).positions[0].tolist()

    assert first("Gorilla_template_LM1.fcsv") == first("Gorilla_template_LM1.json") == [111.987, 312.757, -148.078]
    assert first("midsag.fcsv") == [12.5, -93.5, 7.5]
    assert first("elastix_small.txt") == [94, 92, 114]
    assert first("LungCT_0001_0000.csv", "voxel") == [56, 66, 95]
    assert first("copd1_300_eBH_xyz_r1.txt", "voxel1") == [193, 256, 6]


def shifted(tmp_path, text, name="p.csv", space="ras", encoding="utf-8", grid=GRID):
    """The file's text after its points have moved by 1 along each RAS axis."""
    (tmp_path / name).write_text(text, encoding)
    points = read_points(tmp_path / name, grid, space)
    write_points(tmp_path / f"out{name}", replace(points, positions=points.positions + 1), grid)
    return (tmp_path / f"out{name}").read_text(encoding)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x,y,z,t,label,comment\n5,6,7,0,1,apex\n", "x,y,z,t,label,comment\n6.0,7.0,8.0,0,1,apex\n"),
        ("# by hand\nName;Z;Y;X;n\n=a;1,5;2;3;-4\n", "# by hand\nName;Z;Y;X;n\n'=a;2,5;3,0;4,0;-4\n"),
        ('id,x (cm),y (cm),z (cm),note\n1,1,2,3,"a\nb"\n', 'id,x (cm),y (cm),z (cm),note\n1,1.1,2.1,3.1,"a\nb"\n'),
        ("1,5,6,7\n2,8,9,1\n", "1,6.0,7.0,8.0\n2,9.0,10.0,2.0\n"),
        ("apex 5 6 7\nbase 8 9 1\n", "apex 6.0 7.0 8.0\nbase 9.0 10.0 2.0\n"),
    ],
)
def test_a_table_keeps_its_names_columns_and_layout(tmp_path, text, expected):
    assert shifted(tmp_path, text) == expected


def test_a_running_index_beside_2d_points_is_no_coordinate(tmp_path):
    assert shifted(tmp_path, "0,5,6\n1,8,9\n", grid=Grid.of_indices((20, 20))) == "0,6.0,7.0\n1,9.0,10.0\n"


@pytest.mark.parametrize("encoding", ["cp1250", "cp1251", "cp932"])
def test_names_survive_a_legacy_code_page(tmp_path, encoding):
    name = {"cp1250": "Łódź", "cp1251": "мост", "cp932": "海馬"}[encoding]
    assert shifted(tmp_path, f"name,x,y,z\n{name},1,2,3\n", encoding=encoding) == f"name,x,y,z\n{name},2.0,3.0,4.0\n"


def test_a_total_is_no_point(tmp_path):
    with pytest.warns(InputWarning, match="'Total', is no point"):
        assert shifted(tmp_path, "name,x,y,z\na,1,2,3\nTotal,1,2,3\n") == "name,x,y,z\na,2.0,3.0,4.0\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.csv", "label,r,a,s,defined\nF-1,5,6,7,1\nF-2,0,0,0,0\n"),
        ("p.csv", "label,r,a,s\nF-1,5,6,7\nF-2,,,\n"),
        ("p.fcsv", "# CoordinateSystem = RAS\n# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,node\n"
                   "1,5,6,7,0,0,0,1,1,1,0,F-1,,,2,0\n2,0,0,0,0,0,0,1,1,1,0,F-2,,,0,0\n"),
        ("p.json", json.dumps({"markups": [{"coordinateSystem": "RAS", "controlPoints": [
            {"label": "F-1", "position": [5, 6, 7]}, {"label": "F-2", "positionStatus": "undefined"}]}]})),
    ],
)  # fmt: skip
def test_a_point_that_was_not_placed_stays_so(tmp_path, name, text):
    with pytest.warns(InputWarning, match="not placed.*F-2"):
        shifted(tmp_path, text, name)
    with pytest.warns(InputWarning, match="not placed.*F-2"):
        np.testing.assert_array_equal(read_points(tmp_path / f"out{name}", GRID).positions, [[6, 7, 8], [np.nan] * 3])
