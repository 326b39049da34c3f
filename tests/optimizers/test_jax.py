"""Shards, meshes, derivatives, and what a round launches."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbarons
from jbarons._compat import enable_x64
from jbarons._optimizers import update
from tests.support import play, unit_rows

A = unit_rows(12, 3)
SETS = {
    "box": jbarons.box(-1, 1),
    "polytope": jbarons.polytope(A, np.ones(12), [[1, 1, 1]], [0]),
    "ball": jbarons.ball(3),
}
MAKERS = {
    "barons": jbarons.barons,
    "constrain": lambda domain, rate: jbarons.constrain(optax.adam(0.1 * rate), domain),
}


def in_a_new_process(module, **environment):
    command, root = [sys.executable, "-m", module], Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, env=os.environ | environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-3000:]


@pytest.mark.slow
def test_shards_and_meshes():
    in_a_new_process("tests.optimizers.sharded", JAX_NUM_CPU_DEVICES="2")


def derivatives(make, domain, modes):
    """Of a run's end, by its target, rate and start: in each mode, and by central differences."""

    def final(theta):
        opt, start = make(domain, theta[3]), theta[4] * jnp.array([1, -2, 1.0])
        points = play(opt, start, lambda x, t: x - theta[:3] + 0.3 * jnp.sin(t + x), 30)[0]
        return jnp.sum(points[-1] * jnp.array([1, 2, -0.5]))

    with enable_x64(True):
        theta, value = jnp.array([1.5, -0.4, 0.2, 1.0, 0.1]), jax.jit(final)
        slopes = [(value(theta + h) - value(theta - h)) / 2e-6 for h in 1e-6 * jnp.eye(5)]
        return [np.array(jax.jit(mode(final))(theta)) for mode in modes], np.array(slopes)


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.slow
def test_in_a_box_both_modes_match_finite_differences(make):
    found, slopes = derivatives(make, SETS["box"], [jax.grad, jax.jacfwd])
    np.testing.assert_allclose(found, [slopes, slopes], atol=1e-5 * np.abs(slopes).max())


def test_in_a_ball_they_match_too():
    (found,), slopes = derivatives(MAKERS["constrain"], SETS["ball"], [jax.jacfwd])
    np.testing.assert_allclose(found, slopes, atol=1e-4 * np.abs(slopes).max())


@pytest.mark.slow
@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_derivatives_stay_finite_from_outside_and_through_zero_gradients(make):
    def final(slope):
        sets, start = list(SETS.values()), [jnp.full(3, 2.0)] * 3
        opt = make(sets, 1.0) if make is jbarons.barons else jbarons.constrain(optax.sgd(0.1), sets)
        return play(opt, start, lambda _, t: [slope * (t % 3 == 2) * jnp.arange(3.0)] * 3, 9)[0]

    slopes = jax.jit(jax.grad(lambda slope: optax.tree.sum(final(slope))))(1.0)
    assert np.isfinite(slopes)


def test_what_has_no_derivative_raises():
    start, domain = jnp.zeros(3), SETS["polytope"]

    def step(opt, gradient):
        return opt.update(gradient + jnp.arange(3), opt.init(start), start)[0].sum()

    for fn, argument, words in [
        (lambda d: step(jbarons.barons(d), 1.0), domain, "A domain"),
        (lambda g: step(jbarons.algorithm1(domain, 0.1), g), 1.0, "algorithm1"),
        (jax.grad(lambda g: step(jbarons.barons(domain), g)), 1.0, "first derivative"),
    ]:
        with pytest.raises(NotImplementedError, match=words):
            jax.eval_shape(jax.grad(fn, allow_int=True), argument)


def test_without_jit_the_matrices_go_to_the_device_once(monkeypatch):
    seen, compiled = [], update.update

    def spy(layout, barriers, *rest):
        seen.append(jax.tree.leaves(barriers))
        return compiled(layout, barriers, *rest)

    monkeypatch.setattr(update, "update", spy)
    opt, params = jbarons.barons(SETS["polytope"]), jnp.zeros(3)
    opt.update(params, opt.update(params, opt.init(params), params)[1], params)
    assert all(a is b and isinstance(a, jax.Array) for a, b in zip(*seen, strict=True))


def test_a_box_keeps_at_most_six_times_its_parameters():
    params = jax.ShapeDtypeStruct((10**6,), jnp.float32)
    for make in MAKERS.values():
        state = jax.eval_shape(make(SETS["box"], 1.0).init, params)
        assert sum(leaf.size for leaf in jax.tree.leaves(state)) <= 6 * 10**6


@pytest.mark.slow
def test_a_round_launches_little():
    in_a_new_process("tests.optimizers.launches", XLA_FLAGS="")
