"""What every first-order baseline owes to optax and to the runner."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbarons
from jbarons import baselines
from jbarons._compat import enable_x64

START = np.full(4, 0.25, np.float32)


@functools.cache
def capped():
    return jbarons.polytope([[1, 1, 0, 0]], [0.7], [[1, 1, 1, 1]], [1], (0, None))


FACTORIES = {
    "projected_ogd": lambda learning_rate: baselines.projected_ogd(capped(), learning_rate),
    "frank_wolfe": lambda learning_rate: baselines.frank_wolfe(capped(), learning_rate),
    "gauge_descent": lambda learning_rate: baselines.gauge_descent(capped(), learning_rate),
    "eg": baselines.exponentiated_gradient,
    "ons": baselines.online_newton_step,
    "soft_bayes": baselines.soft_bayes,
}


@pytest.fixture(params=FACTORIES)
def factory(request):
    capped()
    return FACTORIES[request.param]


def test_lanes_with_traced_rates_and_hostile_gradients(factory, drifting):
    @jax.jit
    def run(rate, gradients):
        def step(carry, gradient):
            w, state = carry
            updates, state = optimizer.update(gradient, state, w, value=0.0)
            return (w + updates, state), w + updates

        optimizer = factory(rate)
        (_, state), points = jax.lax.scan(step, (START, optimizer.init(START)), gradients)
        return points, state.count

    rates = jnp.array([0.3, 0.3, 0, 1e6, 0.3, 0.3, 0.3])
    gradients = drifting(20, 4) * np.array([1, 1, 1, 1, 0, 1e-20, 1e15])[:, None, None]
    gradients[1, 5, 2] = np.nan
    points, counts = jax.vmap(run)(rates, gradients)
    assert points.min() > -1e-6
    np.testing.assert_allclose(points.sum(axis=-1), 1, atol=1e-6)
    np.testing.assert_allclose(points[0], run(rates[0], gradients[0])[0], atol=2e-3)
    assert np.abs(points[0, -1] - START).max() > 0.01
    assert (points[1, 5] == points[1, 4]).all()
    assert counts[:2].tolist() == [20, 19]
    np.testing.assert_allclose(points[np.array([2, 4, 5])], 0.25, atol=1e-6)


def test_every_product_is_at_full_precision(factory):
    optimizer = factory(0.1)
    text = jax.jit(optimizer.update).lower(START, optimizer.init(START), START).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert all("HIGHEST, HIGHEST" in product for product in products)
    assert "f64" not in text


def test_dtypes_and_structure_are_kept(factory):
    optimizer = factory(optax.constant_schedule(0.1))
    with enable_x64(True):
        for dtype in (jnp.bfloat16, jnp.float32, jnp.float64):
            params = {"a": jnp.full((1, 3), 0.25, dtype), "b": jnp.array(0.25, dtype)}
            state = optimizer.init(params)
            result = jax.eval_shape(optimizer.update, params, state, params)
            layout = functools.partial(jax.tree.map, lambda leaf: (leaf.shape, leaf.dtype))
            assert layout(result) == layout((params, state))


def test_a_schedule_sees_the_round_and_hyperparameters_can_be_injected(play):
    box, gradients = jbarons.box(-9, 9), np.ones((3, 2, 2))
    injected = optax.inject_hyperparams(baselines.projected_ogd, static_args="domain")
    for factory in (baselines.projected_ogd, injected):
        points = play(factory(box, lambda count: count * 1.0), np.zeros((2, 2)), gradients)
        assert points[:, 0, 0].tolist() == [0, 0, -1, -3]


def test_misuse_is_named():
    optimizer = baselines.exponentiated_gradient(0.1)
    state = optimizer.init(START)
    with pytest.raises(ValueError, match="needs the parameters"):
        optimizer.update(START, state)
    with pytest.raises(ValueError, match="gradient has 3 entries"):
        optimizer.update(START[:3], state, START)
    with pytest.raises(ValueError, match="real floats"):
        optimizer.init(START + 1j)
