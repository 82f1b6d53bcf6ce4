import contextlib
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from sitreg_monai import ops

settings.register_profile(
    "quick", max_examples=20, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(params=["fused", "plain"])
def each_path(request):
    with ops.plain_pytorch() if request.param == "plain" else contextlib.nullcontext():
        yield


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("SITREG_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real scans: set SITREG_TEST_DATA")
    return Path(folder).resolve()
