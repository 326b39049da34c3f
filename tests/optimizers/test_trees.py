"""Bounds that are trees, and sets with a centre of their own."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbarons
from tests.support import follow, play, repeat

PARAMS = {"w": jnp.zeros((2, 2)), "b": jnp.zeros(2), "head": [jnp.zeros(3), jnp.zeros(())]}


def test_each_leaf_gets_the_bounds_of_its_own_path():
    lower = {"w": -2, "head": -0.5, "b": np.array([-3, -4])}
    domain = jbarons.box(lower, {"w": None, "head": [jnp.ones(3), jnp.ones(())], "b": 1})
    ones = jax.tree.map(jnp.ones_like, PARAMS)
    points = play(jbarons.barons(domain), PARAMS, lambda *_: ones, 2000)[0]
    last = jax.tree.map(lambda x: x[-1], points)
    expected = {"w": -2 * ones["w"], "b": lower["b"], "head": [-0.5 * ones["head"][0], -0.5]}
    chex.assert_trees_all_close(last, expected, atol=0.02)
    assert domain.contains(last) and domain.contains(domain.center)
    assert not domain.contains(last | {"b": last["b"][::-1]})


def test_trees_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="trees of one structure"):
        jbarons.box({"w": 0}, {"b": 1})
    with pytest.raises(ValueError, match=r"params\['b'\] has no domain"):
        jbarons.barons(jbarons.box({"w": 0, "head": 0}, 1)).init(PARAMS)


def test_a_set_of_vectors_judges_a_tree_as_one_point():
    ball = jbarons.ball(3)
    assert ball.contains({"a": 0.5, "b": jnp.full(2, 0.5)})
    assert not ball.contains({"a": 0.8, "b": jnp.full(2, 0.5)})
    with pytest.raises(ValueError, match="complex"):
        jbarons.ball(2).contains([0.1 + 9j, 0])


def test_an_l1_ball_takes_a_centre():
    domain = jbarons.l1_ball(3, 2.0, center=[5, -5, 0])
    points = follow(domain, domain.center, repeat([1, -3, 2], 2000))[0]
    assert np.all(np.abs(np.array(points, float) - [5, -5, 0]).sum(axis=1) < 2)
    np.testing.assert_allclose(points[-1], [5, -3, 0], atol=0.02)
