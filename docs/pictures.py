"""Make the manual's pictures of the jobs, by running them on phantoms: ``python docs/pictures.py``."""

import base64
import io
import re
import tempfile
from pathlib import Path

from PIL import Image

import sitreg_monai
from sitreg_monai.io.images import write_image
from sitreg_monai.report.pictures import captioned
from sitreg_monai.training.phantoms import phantom


def cut_out(page: Path, titles: list[str], name: str) -> None:
    found = re.findall(r'base64,([^"]+)" alt="([^"]+), axial" style', page.read_text())
    pictures = {title: Image.open(io.BytesIO(base64.b64decode(content))) for content, title in found}
    captioned({title: pictures[title] for title in titles}).save(Path(__file__).with_name("images") / name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        scans = [(folder / f"{seed}.nii", folder / f"{seed}_label.nii") for seed in range(8)]
        for seed, paths in enumerate(scans):
            for path, volume in zip(paths, phantom(seed), strict=True):
                write_image(path, volume)
        sitreg_monai.save_result(sitreg_monai.register(scans[0][0], scans[1][0]), folder / "pair")
        cut_out(folder / "pair/report.html", ["Fixed", "Moving before", "Moving after", "Jacobian"], "jacobian.png")
        sitreg_monai.build_template(scans, folder / "template")
        cut_out(folder / "template/index.html", ["Round 0", "Round 2", "Template", "Majority labels"], "template.png")
        sitreg_monai.fuse_labels(scans[0][0], scans[1:6], folder / "labels.nii")
        cut_out(folder / "labels_report.html", ["Scan", "Labels", "Doubt"], "segment.png")
