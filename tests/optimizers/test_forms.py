"""Checkpoints of release f48b08d, on every form of set, open and play on. See `forms.py`."""

import functools
from pathlib import Path

import chex
import flax.serialization as flax
import jax
import numpy as np
import pytest

import jbarons
from tests.optimizers.forms import FORMS, OPTIMIZERS, ROUNDS, advance, target
from tests.support import wide

QUICK = {"dense", "ball", "tree"}


@functools.cache
def stored():
    return flax.msgpack_restore(Path(__file__).with_name("format2_forms.msgpack").read_bytes())


def distance(params):
    return sum(np.sum((wide(x) - wide(target(x))) ** 2) for x in jax.tree.leaves(params))


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize(
    "form", [pytest.param(form, marks=() if form in QUICK else pytest.mark.slow) for form in FORMS]
)
def test_a_checkpoint_of_format_2_opens_and_plays_on(form, optimizer):
    (sets, params), old = FORMS[form](), stored()[f"{form} {optimizer}"]
    opt = OPTIMIZERS[optimizer](sets)
    blank = {"params": params, "state": opt.init(params)}
    run = jbarons.migrate(old["run"], blank, sets)
    chex.assert_trees_all_equal_shapes_and_dtypes(run, blank)
    for name in ("point", "inner"):
        ours = flax.to_state_dict(getattr(run["state"], name))
        chex.assert_trees_all_equal(ours, old["run"]["state"][name])

    end, points = advance(opt, run)
    report = jbarons.diagnostics(end["state"])
    assert (report.rounds, report.skipped, report.status) == (2 * ROUNDS, 0, 0)
    if form != "tree":
        assert sets.contains(points).all()
    first = jax.tree.map(lambda x: x[0], points)
    chex.assert_trees_all_close(first, run["params"], atol=0.1)
    assert distance(end["params"]) < 1.02 * distance(old["later"]) + 0.003
