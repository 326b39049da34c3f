"""Bounds that are trees, and sets with a centre of their own."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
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


OPTIMIZERS = {
    "barons": jbarons.barons,
    "constrain": lambda sets: jbarons.constrain(optax.sgd(0.3), sets),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("keys", ["z", "n", "e", "znef"])
@pytest.mark.slow
def test_a_free_leaf_may_be_complex_whole_or_empty(name, keys):
    free = {"z": jnp.zeros(2, jnp.complex64), "n": jnp.int32(7), "e": jnp.zeros((0, 3))}
    start = {"w": jnp.zeros(2), **{key: free.get(key, jnp.ones(1)) for key in keys}}
    target = {"w": jnp.array([3, 4.0]), "z": jnp.array([1 + 2j, -3j]), "n": 7, "e": 0, "f": 2}
    opt = OPTIMIZERS[name]({"w": jbarons.ball(2), **dict.fromkeys(keys)})
    points, state = play(opt, start, lambda x, _: {k: x[k] - target[k] for k in x}, 300)
    assert jbarons.diagnostics(state).status == jbarons.Status.OK
    for key, expected in (target | {"w": [0.6, 0.8]}).items():
        if key in start:
            assert points[key].dtype == start[key].dtype
            np.testing.assert_allclose(points[key][-1], expected, atol=0.01)
    updates, state = opt.update(start, state, start, grad=start, value=1.0)
    chex.assert_trees_all_equal_shapes(updates, start)
    assert jbarons.prices(state, {"w": jbarons.ball(2), **dict.fromkeys(keys)})["w"].ineqlin < 0


def test_an_integer_leaf_may_have_jax_s_empty_gradient():
    params = {"w": jnp.zeros(2), "n": jnp.arange(3)}
    grads = jax.grad(lambda p: p["w"].sum(), allow_int=True)(params)
    opt = jbarons.barons({"w": jbarons.ball(2), "n": None})
    new = optax.apply_updates(params, opt.update(grads, opt.init(params), params)[0])
    assert new["n"].tolist() == [0, 1, 2] and (new["w"] < 0).all()


def test_a_complex_matrix_is_told_that_hermitian_sets_are_not_offered():
    with pytest.raises(ValueError, match=r"Hermitian .* not offered"):
        jbarons.barons(jbarons.spectraplex(2)).init(jnp.eye(2, dtype=jnp.complex64) / 2)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_set_under_a_key_that_the_parameters_lack_is_named(name):
    make, ball, w = OPTIMIZERS[name], jbarons.ball(2), jnp.zeros(2)
    for sets in ({"a": {"w": None, "v": ball}}, jbarons.box({"a": {"w": -1, "v": -1}}, 1)):
        with pytest.warns(UserWarning, match=r"no params\['a'\]\['v'\]"):
            make(sets).init({"a": {"w": w}})
    # Parameters that are masked or filtered out are meant to be absent, and any warning would fail.
    sets = {"a": {"w": ball}, "b": ball}
    optax.masked(make(sets), {"a": False, "b": True}).init({"a": {"w": w}, "b": w})
    make(sets).init({"a": {"w": None}, "b": w})
