"""The pages, as Chromium shows them."""

import base64
import csv
import io
import json
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import affine, grid_of, save, sitreg
from PIL import Image
from scipy import ndimage
from selenium.webdriver import ActionChains
from selenium.webdriver.support.ui import Select, WebDriverWait

from sitreg_monai import Registration
from sitreg_monai.io.points import read_points
from sitreg_monai.report.pages import write_index

SPOT = np.array([18.0, 12, -8])  # right, in front and below
SHIFT = np.array([30.0, -8, 5])
ODD = "it's <b>& </script>"


def head(path, grid, shift=0, hole=False):
    world = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1)) - shift
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(50, 50, 50)), 1.5)
    values = 100 + 300 * ndimage.map_coordinates(texture, np.moveaxis(world / 2 + 25, -1, 0), order=1)
    spot = np.linalg.norm(world - SPOT, axis=-1) < 7
    values = np.where(hole & (np.linalg.norm(world + SPOT, axis=-1) < 13), 60, values)
    save(path, ((values + 300 * spot) * (np.linalg.norm(world / [40, 44, 32], axis=-1) < 1)).astype("f4"), grid.affine)
    return path, save(path.with_name(f"label {path.name}"), 300 * spot.astype("i2"), grid.affine)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    fixed = head(folder / f"{ODD.replace('/', '')}.nii", grid_of("LPS", (44, 48, 28), (2, 2, 2.5)))
    moving = head(folder / "moving.nii", grid_of("oblique", (46, 48, 40), (2, 2.1, 2), SHIFT), SHIFT, hole=True)
    flags = "--fixed", fixed[0], "--fixed-label", fixed[1], "--moving", moving[0], "--moving-label", moving[1]
    assert sitreg("register", *flags, "--preset", "fast", "--output-dir", folder / "out") == 0
    return folder / "out"


class Page:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(Path(path).absolute().as_uri())

    def __getitem__(self, selector):
        return self.browser.find_element("css selector", selector)

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def until(self, condition):
        return WebDriverWait(self.browser, 60, 0.05).until(lambda _: condition())

    def choose(self, name, value):
        Select(self[f"#{name}"]).select_by_value(value)

    def slide(self, selector, value):
        script = "arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('input'))"
        self.browser.execute_script(script, self[selector], value)

    def picture(self, plane=0):
        url = self.browser.execute_script("return arguments[0].toDataURL()", self.all("canvas")[plane])
        return np.array(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))).convert("RGB"), int)

    def click(self, plane, right, down):
        """At shares of the canvas's width from its centre."""
        canvas = self.all("canvas")[plane]
        offsets = (round(share * canvas.size["width"]) for share in (right, down))
        ActionChains(self.browser, 0).move_to_element_with_offset(canvas, *offsets).click().perform()

    @property
    def point(self):
        return np.array(self["#readout"].text.removeprefix("RAS ").partition(" mm")[0].split(", "), float)


def opened(browser, folder):
    page = Page(browser, folder / "report.html")
    page.until(lambda: page.all("body[data-ready]"))
    return page


@pytest.fixture
def page(browser, result):
    return opened(browser, result)


def bright_spot(picture):
    """As shares of the width from the centre."""
    return np.argwhere(picture.min(axis=-1) > 180).mean(axis=0)[::-1] / len(picture) - 0.5


@pytest.mark.parametrize("mode", ["fixed", "warped"])
def test_the_planes_are_radiological_true_to_scale_and_linked(page, mode):
    page.choose("mode", mode)
    page.slide(f"#{mode}-high", 255)
    np.testing.assert_allclose(page.point, SPOT, atol=1.5)
    assert "fixed label 300 · warped label 300" in page["#readout"].text
    for plane, axes in enumerate(([0, 1], [0, 2], [1, 2])):
        np.testing.assert_allclose(bright_spot(page.picture(plane)), -SPOT[axes] / 96, atol=0.02)
    page.click(1, 0.25, -0.125)
    np.testing.assert_allclose(page.point, [-24, SPOT[1], 12], atol=1.5)
    assert page.picture(0).min(axis=-1).max() < 150 > page.picture(2).min(axis=-1).max()


def test_each_control_changes_what_it_should(page):
    page.choose("mode", "fixed")
    page.click(0, -0.1, 0.1)
    fixed = page.picture()
    page.choose("mode", "warped")
    warped = page.picture()
    page.choose("mode", "checkerboard")
    board = page.picture()
    assert ((board == fixed) | (board == warped)).mean() > 0.8  # all but the tiles' blurred borders
    assert 0.3 < (board == fixed)[fixed != warped].mean() < 0.7
    page.choose("mode", "flicker")
    for shown in (warped, fixed):
        page.until(lambda shown=shown: (page.picture() == shown).all())

    def coloured(colour):
        return (np.abs(page.picture() - colour).max(axis=-1) < 60).sum()

    page.choose("mode", "edges")
    assert coloured((255, 122, 26)) > 500
    page.choose("mode", "fixed")
    assert not coloured((0, 200, 255))
    page["#outlines"].click()
    assert coloured((0, 200, 255)) > 100
    page["#outlines"].click()
    for overlay, words in (("error", "mm or more"), ("jacobian", "without the affine part")):
        page.choose("overlay", overlay)
        assert (page.picture() != fixed).mean() > 0.05
        assert words in page["#legend"].text
    page.choose("overlay", "")
    page.slide("#fixed-high", 60)
    assert page.picture().mean() > 1.5 * fixed.mean()
    page.slide("#zoom", 2)
    assert (page.picture() > 0).mean() > 0.95 > 0.7 > (fixed > 0).mean()


def test_a_click_on_a_doubtful_region_goes_to_the_hole_that_only_one_scan_has(page, result):
    record = json.loads((result / "metrics.json").read_text())
    page["#regions button"].click()
    np.testing.assert_allclose(page.point, record["regions"][0]["centre_ras"], atol=0.06)
    assert np.linalg.norm(page.point + SPOT) < 13
    shown = float(page["#readout"].text.partition("expected error ")[2].split()[0])
    error = nib.load(result / "error.nii.gz")
    voxel = np.round(nib.affines.apply_affine(np.linalg.inv(error.affine), page.point)).astype(int)
    assert shown == pytest.approx(error.get_fdata()[tuple(voxel)], rel=0.03)
    assert page[".structures"].text.splitlines()[1].split()[0] == "300"


@pytest.mark.slow
def test_landmarks_are_saved_and_the_copied_command_follows_them(page, result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clicked = []
    for first, second in (((0.1, 0.1), (0.16, 0.1)), ((0, 0), (0.3, 0)), ((-0.2, 0.1), (-0.2, 0.1))):
        page["#add-pair"].click()
        for place in (first, second):
            page.click(0, *place)
            clicked.append(page.point)
    page.all("#landmarks button")[1].click()
    for side in ("fixed", "moving"):
        page[f"#save-{side}"].click()
        page.until(Path(f"{side}_points.fcsv").exists)
    registration = Registration.load(result)
    start = read_points("fixed_points.fcsv", registration.forward.source).positions
    goal = read_points("moving_points.fcsv", registration.forward.target).positions
    np.testing.assert_allclose(start, [clicked[0], clicked[4]], atol=0.06)
    np.testing.assert_allclose(goal, registration.deformation.map_points([clicked[1], clicked[5]]), atol=0.3)

    page["#copy-command"].click()
    _, *arguments = shlex.split(page.browser.execute_script("return getSelection().toString()"))
    assert arguments[arguments.index("--preset") + 1] == "fast"
    assert sitreg(*arguments) == 0
    corrected = Registration.load(f"{result}_corrected")
    assert np.linalg.norm(corrected.deformation.map_points(start) - goal, axis=1).max() < 1


def test_a_slice_has_one_plane_with_coordinates_in_its_place_in_the_patient(browser, flat):
    for name in "ab":
        scan = nib.load(f"{name}.nii.gz")
        save(f"{name}.nii", scan.get_fdata(dtype="f4")[..., None], affine((4, 4, 1), (90, 0, 0), (0, 33, 0)))
    assert sitreg("register", "--fixed", "a.nii", "--moving", "b.nii", "--output-dir", "out") == 0
    page = opened(browser, flat / "out")
    assert [x.get_attribute("aria-label") for x in page.all("canvas")] == ["Coronal"]
    assert nib.load("out/error.nii.gz").affine[1].tolist() == pytest.approx([0, 0, -1, 33], abs=1e-6)
    before = page.point
    page.click(0, -0.2, -0.3)
    assert page.point[1] == before[1] == 33
    assert (page.point > before + 10)[[0, 2]].all()


@pytest.mark.slow
def test_a_long_list_is_sorted_filtered_and_marked(browser, tmp_path):
    records = [
        {
            "id": f"p{i}",
            "verdict": "check" if i % 100 == 7 else "good",
            "expected_error_mm": i % 977,
            "dice": 1 - i / 2e3,
        }
        for i in range(1998)
    ]
    records += [{"id": "=" + ODD + '"', "verdict": "good", "expected_error_mm": 0.5}, {"id": "bad", "error": "unread"}]
    write_index(tmp_path / "index.html", records)
    page = Page(browser, tmp_path / "index.html")

    def ids():
        return browser.execute_script(
            "return [...document.querySelectorAll('tbody tr:not([hidden])')].map(x => x.dataset.id)"
        )

    assert page["#counts"].text.split() == ["failed", "1", "check", "20", "good", "1979"]
    assert ids()[:3] == ["bad", "p1907", "p907"]
    page.all("th button")[2].click()
    assert ids()[:2] == ["p1997", "p1996"]
    page.all("th button")[2].click()
    assert ids()[:2] == ["p0", "p1"]
    Select(page["#only"]).select_by_visible_text("check")
    page["#search"].send_keys("p19")
    assert ids() == ["p1907"]
    Select(page["tbody tr:not([hidden]) select"]).select_by_visible_text("reject")
    browser.refresh()
    assert page["#tally"].text == "2000 shown; 0 accepted, 1 rejected"
    page["#save"].click()
    page.until((tmp_path / "review.csv").exists)
    rows = {row["id"]: row for row in csv.DictReader((tmp_path / "review.csv").read_text().splitlines())}
    assert rows["p1907"] == {"id": "p1907", "verdict": "check", "mark": "reject"}
    assert rows["'=" + ODD + '"']["mark"] == ""
