"""Each kind of registration from outside: its result is right, and is the one that this version stands for."""

import json
from functools import cache

import numpy as np
import pytest
from kinds import KINDS, PINNED, RECORDED

import sitreg_monai

each_kind = pytest.mark.parametrize("name", KINDS)


@cache
def found(name):
    return KINDS[name].found()


@each_kind
def test_the_true_deformation_is_found(name):
    assert KINDS[name].error(found(name)) < KINDS[name].mm


@pytest.mark.parametrize("name", [name for name in KINDS if name != "linear only"])
def test_no_affine_transform_would_pass(name):
    kind = KINDS[name]
    places = np.column_stack([kind.points, np.ones(len(kind.points))])
    best = places @ np.linalg.lstsq(places, kind.to_fixed(kind.points))[0]
    assert kind.error(best) > 1.5 * kind.mm


@pytest.mark.parametrize("name", PINNED)
def test_the_results_are_those_of_this_version(name):
    """A stored result counts as done only under its own version. If this fails, raise that, and run kinds.py."""
    recorded = json.loads(RECORDED.read_text())[sitreg_monai.__version__][name]
    np.testing.assert_allclose(found(name)[: len(recorded)], recorded, atol=0.03)
