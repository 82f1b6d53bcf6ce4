"""A stored result counts as done only under the version that made it, so the version must follow the results."""

import configparser
import json
import re

import numpy as np
from helpers import FIXTURES, ROOT
from packaging.version import Version

import sitreg_monai

METADATA = json.loads((ROOT / "configs/metadata.json").read_text())
POINTS = [[-40, -30], [0, 0], [25, 50], [45, -20]]


def test_the_results_are_those_of_this_version(flat):
    """If this fails, raise the version, and add a line for it to the fixture."""
    found = sitreg_monai.register("a.nii.gz", "b.nii.gz").apply_to_points(POINTS)
    recorded = json.loads((FIXTURES / "results_by_version.json").read_text())
    np.testing.assert_allclose(found, recorded[sitreg_monai.__version__], atol=0.03)


def test_the_bundle_has_the_packages_version():
    assert METADATA["version"] == next(iter(METADATA["changelog"])) == sitreg_monai.__version__


def test_the_bundle_pins_each_dependency_at_a_version_that_the_package_admits():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    oldest = dict(re.findall(r"([\w-]+)>=(\S+)", setup["options"]["install_requires"]))
    pinned = METADATA["required_packages_version"]
    elsewhere = {"monai", "torch", "numpy"}  # in fields of their own
    elsewhere |= {"contourpy", "fslpy", "highdicom", "matplotlib", "nitransforms", "vtk"}  # for the command line
    assert set(pinned) == set(oldest) - elsewhere
    assert all(Version(version) >= Version(oldest[name]) for name, version in pinned.items())
