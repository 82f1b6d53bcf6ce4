"""Templates and atlas labels, ours beside those of ANTsPy.

    python benchmarks/atlases.py template {ours,ants} SUBJECTS.csv OUTPUT_DIR
    python benchmarks/atlases.py segment {ours,ants} SUBJECTS.csv OUTPUT_DIR ATLASES.csv

The lists have the columns ``image`` and ``label``. ``ants`` needs ``antspyx``, and not sitreg-monai. A template's
figure is the mean Dice between all pairs of subjects in its space. ANTsPy's time for a template leaves out the further
registration of each subject that takes its labels there, and ours includes it.
"""

import csv
import itertools
import subprocess
import sys
import time
from pathlib import Path

import numpy as np


def listed(path):
    rows = csv.DictReader(Path(path).read_text().splitlines())
    return [(str(Path(path).parent / row["image"]), str(Path(path).parent / row["label"])) for row in rows]


def dice(first, second):
    """Over the labels of the first."""
    a, b = (x.astype(np.int64).ravel() for x in (first, second))
    in_a, in_b, in_both = (np.bincount(x, minlength=max(a.max(), b.max()) + 1)[1:] for x in (a, b, a[a == b]))
    return np.mean(2 * in_both[in_a > 0] / (in_a + in_b)[in_a > 0])


def ours(job, subjects, folder, atlases):
    import nibabel as nib

    Path(folder).mkdir(parents=True)  # a new one, since finished work would be skipped
    start, flags = time.perf_counter(), ["--subjects", subjects, "--output-dir", folder, "--quiet"]
    subprocess.run(
        [sys.executable, "-m", "sitreg_monai.cli", job, *flags, *(["--atlases", atlases] if atlases else [])],
        check=True,
    )
    seconds, pairs = time.perf_counter() - start, [(Path(image).name.split(".")[0], x) for image, x in listed(subjects)]
    if job == "template":
        return seconds, [nib.load(f"{folder}/{name}/warped_label.nii.gz").get_fdata() for name, _ in pairs]
    return seconds, [
        (nib.load(truth).get_fdata(), nib.load(f"{folder}/{name}.nii.gz").get_fdata()) for name, truth in pairs
    ]


def with_ants(job, subjects, folder, atlases):
    import ants

    def onto(fixed, image, labels):
        found = ants.registration(fixed, image, "SyN")
        return found["warpedmovout"], ants.apply_transforms(fixed, labels, found["fwdtransforms"], "nearestNeighbor")

    start, scans = time.perf_counter(), [tuple(map(ants.image_read, row)) for row in listed(subjects)]
    if job == "template":
        template = ants.build_template(image_list=[image for image, _ in scans])
        return time.perf_counter() - start, [onto(template, *scan)[1].numpy() for scan in scans]
    sources, results = [tuple(map(ants.image_read, row)) for row in listed(atlases)], []
    # Its patches are compared by their differences, so the scans must share a scale.
    scans, sources = ([(x / float(np.percentile(x.numpy(), 99)), labels) for x, labels in y] for y in (scans, sources))
    for image, truth in scans:
        images, labels = zip(*(onto(image, *source) for source in sources), strict=True)
        mask = ants.iMath(image.new_image_like((sum(x.numpy() for x in labels) > 0).astype("f4")), "MD", 1)
        fused = ants.joint_label_fusion(
            image, mask, list(images), label_list=list(labels), rad=[2] * 3, max_lab_plus_one=True
        )
        results.append((truth.numpy(), fused["segmentation"].numpy()))
    return time.perf_counter() - start, results


def main(job, tool, subjects, folder, atlases=None):
    seconds, results = (ours if tool == "ours" else with_ants)(job, subjects, folder, atlases)
    pairs = itertools.combinations(results, 2) if job == "template" else results
    print(f"{job} by {tool}: Dice {np.mean([dice(*pair) for pair in pairs]):.4f}, {seconds:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
