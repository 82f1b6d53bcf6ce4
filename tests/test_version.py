"""The bundle's metadata against the package's."""

import configparser
import json
import re

from helpers import ROOT
from packaging.version import Version

import sitreg_monai

METADATA = json.loads((ROOT / "configs/metadata.json").read_text())


def test_the_bundle_has_the_packages_version():
    assert METADATA["version"] == next(iter(METADATA["changelog"])) == sitreg_monai.__version__


def test_the_bundle_pins_each_dependency_at_a_version_that_the_package_admits():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    oldest = dict(re.findall(r"([\w-]+)>=(\S+)", setup["options"]["install_requires"]))
    pinned = METADATA["required_packages_version"]
    elsewhere = {"monai", "torch", "numpy"}  # in fields of their own
    elsewhere |= {"contourpy", "fslpy", "highdicom", "matplotlib", "nitransforms"}  # for the command line
    assert set(pinned) == set(oldest) - elsewhere
    assert all(Version(version) >= Version(oldest[name]) for name, version in pinned.items())
