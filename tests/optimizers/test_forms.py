"""Stored checkpoints of formats 2 to 4 open and play on, on every set of `forms.py`."""

import functools
from pathlib import Path

import chex
import flax.serialization as flax
import jax
import numpy as np
import pytest

import jbarons
from tests.optimizers.forms import EVERY, FORMS, OPTIMIZERS, ROUNDS, advance, target
from tests.support import slow_except, wide

QUICK = {"dense", "ball", "tree"}


@functools.cache
def stored(name):
    return flax.msgpack_restore(Path(__file__).with_name(f"{name}.msgpack").read_bytes())


def distance(params):
    return sum(np.sum((wide(x) - wide(target(x))) ** 2) for x in jax.tree.leaves(params))


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("form", slow_except(FORMS, QUICK))
@pytest.mark.slow
def test_a_checkpoint_of_format_2_opens_and_plays_on(form, optimizer):
    assert_opens("format2_forms", form, optimizer, ["point", "inner"])


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("form", slow_except(EVERY, {"dense", "definite"}))
def test_a_checkpoint_of_format_3_opens_and_plays_on(form, optimizer):
    assert_opens("format3_release", form, optimizer, ["point", "inner", "coordinates"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "optimizer"),
    [("dense", "barons"), ("sparse", "barons"), ("tree", "constrain"), ("definite", "constrain")],
)
def test_an_earlier_checkpoint_of_format_3_opens_and_plays_on(form, optimizer):
    assert_opens("format3_forms", form, optimizer, ["point", "inner", "coordinates"])


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("form", slow_except(EVERY, {"dense", "definite"}))
def test_a_checkpoint_of_format_4_opens_unchanged(form, optimizer):
    (sets, params), old = EVERY[form](), stored("format4_forms")[f"{form} {optimizer}"]
    blank = {"params": params, "state": OPTIMIZERS[optimizer](sets).init(params)}
    run = flax.from_state_dict(blank, old["run"])
    chex.assert_trees_all_equal_shapes_and_dtypes(run, blank)
    chex.assert_trees_all_equal(jbarons.migrate(old["run"], blank, sets), run)


def assert_opens(file, form, optimizer, unchanged):
    (sets, params), old = EVERY[form](), stored(file)[f"{form} {optimizer}"]
    opt = OPTIMIZERS[optimizer](sets)
    blank = {"params": params, "state": opt.init(params)}
    run = jbarons.migrate(old["run"], blank, sets)
    chex.assert_trees_all_equal_shapes_and_dtypes(run, blank)
    for name in unchanged:
        ours = flax.to_state_dict(getattr(run["state"], name))
        chex.assert_trees_all_equal(ours, old["run"]["state"][name])
    assert_plays_on(opt, sets, run, old["later"])


def assert_plays_on(opt, sets, run, later):
    end, points = advance(opt, run)
    report = jbarons.diagnostics(end["state"])
    assert (report.rounds, report.skipped, report.status) == (2 * ROUNDS, 0, 0)
    if isinstance(sets, jbarons.Domain):
        assert sets.contains(points).all()
    first = jax.tree.map(lambda x: x[0], points)
    chex.assert_trees_all_close(first, run["params"], atol=0.1)
    assert distance(end["params"]) < 1.02 * distance(later) + 0.003
