"""Make the manual's pictures by running the jobs on phantoms: ``python docs/pictures.py``. It needs Chromium."""

import base64
import io
import re
import shutil
import tempfile
import time
from pathlib import Path

from PIL import Image
from selenium import webdriver
from selenium.webdriver.support.select import Select

import sitreg_monai
from sitreg_monai.io.images import write_image
from sitreg_monai.report.pictures import captioned
from sitreg_monai.training.phantoms import phantom

IMAGES = Path(__file__).resolve().with_name("images")


def cut_out(page: Path, titles: list[str], name: str) -> None:
    found = re.findall(r'base64,([^"]+)" alt="([^"]+), axial" style', page.read_text())
    pictures = {title: Image.open(io.BytesIO(base64.b64decode(content))) for content, title in found}
    captioned({title: pictures[title] for title in titles}).save(IMAGES / name)


def photograph(report: Path) -> None:
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in ("headless", "no-sandbox", "hide-scrollbars", "window-size=1100,900"):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.get(report.as_uri())
        browser.execute_script("document.querySelector('.note').remove()")  # it names the scratch folder
        time.sleep(1)
        keep(browser.get_screenshot_as_png(), "report.png")
        Select(browser.find_element("id", "overlay")).select_by_value("jacobian")
        time.sleep(1)
        keep(browser.find_element("class name", "planes").screenshot_as_png, "jacobian.png")


def keep(screenshot: bytes, name: str) -> None:
    Image.open(io.BytesIO(screenshot)).quantize(256).save(IMAGES / name, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        scans = [(folder / f"{seed}.nii", folder / f"{seed}_label.nii") for seed in range(8)]
        for seed, paths in enumerate(scans):
            for path, volume in zip(paths, phantom(seed), strict=True):
                write_image(path, volume)
        sitreg_monai.save_result(sitreg_monai.register(scans[0][0], scans[1][0]), folder / "pair")
        photograph(folder / "pair/report.html")
        sitreg_monai.build_template(scans, folder / "template")
        cut_out(folder / "template/index.html", ["Round 0", "Round 2", "Template", "Majority labels"], "template.png")
        sitreg_monai.fuse_labels(scans[0][0], scans[1:6], folder / "labels.nii")
        cut_out(folder / "labels_report.html", ["Scan", "Labels", "Doubt"], "segment.png")
