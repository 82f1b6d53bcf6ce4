import json

import pytest


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def exchange(data):
    return data / "exchange"


@pytest.fixture(scope="session")
def expected(exchange):
    return json.loads((exchange / "expected.json").read_text())
