import shutil
from pathlib import Path

import pytest
from commands import write_lists


@pytest.fixture(autouse=True)
def scans(flat):
    """The 2D phantoms, a copy of b that a test may change, and the lists that the commands take."""
    shutil.copyfile("b.nii.gz", "scan.nii.gz")
    write_lists()
    return Path()
