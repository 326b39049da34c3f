"""`subject_to` with bad input, with JAX's transformations, and with optax's and Flax's tools."""

import os
import subprocess
import sys
from pathlib import Path

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jbarons
from jbarons import Status, subject_to
from tests.limits.runs import ON_DISC, ORIGIN, SGD, TARGET, distance, run, square

OPT = subject_to(optax.adam(0.1), 1.0)


@jax.jit
def step(x, state, in_gradient=0.0, in_value=0.0):
    grads = x - TARGET + in_gradient
    updates, state = OPT.update(grads, state, x, constraint_fn=lambda x: square(x) + in_value)
    return x + updates, state


def after(rounds, x=ORIGIN, state=None):
    state = OPT.init(x) if state is None else state
    for _ in range(rounds):
        x, state = step(x, state, 0.0, 0.0)
    return x, state


def update(opt=OPT, grads=ORIGIN, params=ORIGIN, fn=square, state=None):
    return opt.update(grads, opt.init(ORIGIN) if state is None else state, params, constraint_fn=fn)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: subject_to(optax.adam, 1.0), "optax transformation"),
        (lambda: subject_to(SGD, square), "real numbers"),
        (lambda: subject_to(SGD, None), "1 to 128 limits"),
        (lambda: subject_to(SGD, np.ones(129)), "1 to 128 limits"),
        (lambda: subject_to(SGD, np.nan), "free of NaN"),
        (lambda: subject_to(SGD, 0.0, 1.0), "in order"),
        (lambda: subject_to(SGD, 1.0, 1.0, strict=True), "strict=False"),
        (lambda: subject_to(SGD, [1, 2], [0, 0, 0]), "lower does not fit"),
        (lambda: subject_to(jbarons.constrain(SGD, jbarons.ball(2)), 1).init(ORIGIN), "write con"),
        (lambda: OPT.init(jnp.arange(2)), "floating-point parameters"),
        (lambda: update(fn=None), "constraint_fn="),
        (lambda: update(params=None), "needs params"),
        (lambda: update(fn=lambda x: x), "one entry for each value"),
        (lambda: update(fn=lambda x: (x > 0).sum()), "have a gradient"),
        (lambda: update(grads=np.zeros(3)), "gradients do not fit"),
        (lambda: update(state=SGD.init(ORIGIN)), "another optimizer"),
        (lambda: jbarons.limits(SGD.init(ORIGIN)), "holds 0 states"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("faults", [(np.nan, 0.0), (0.0, np.nan), (np.inf, 0.0), (0.0, np.inf)])
def test_a_nan_skips_the_round_and_loses_nothing(faults):
    x, state = step(*after(20), *faults)
    report = jbarons.diagnostics(state)
    assert (report.status, report.skipped) == (Status.NONFINITE_GRADIENT, 1)
    ours, plain = ((y, own._replace(diagnostics=())) for y, own in (after(5, x, state), after(25)))
    chex.assert_trees_all_equal(ours, plain)


def test_traced_sides_under_vmap_and_a_status_for_those_out_of_order():
    found = jax.vmap(lambda upper: run(subject_to(SGD, upper, 0.0)))(jnp.array([1, 4, 36, -1.0]))
    assert_allclose(found.points[:, -1], np.outer([1, 2, 5, 0], ON_DISC), atol=1e-4)
    assert_allclose(found.limits.price[:3, -1], [-2, -0.75, 0], atol=1e-3)
    assert found.statuses[:, -1].tolist() == [0, 0, 0, Status.BAD_HYPERPARAMETER]


@pytest.mark.slow
@pytest.mark.parametrize("strict", [False, True])
def test_without_jit_the_steps_are_the_same(strict):
    opt, x = subject_to(SGD, 1.0, strict=strict), jnp.zeros(2)
    state = opt.init(x)
    for _ in range(8):
        updates, state = opt.update(x - TARGET, state, x, constraint_fn=square)
        x = x + updates
    assert_allclose(x, run(opt, rounds=8).points[-1], atol=1e-5)


def test_a_step_compiles_once_keeps_its_dtypes_and_takes_donated_arrays():
    params = {"a": jnp.ones((2, 3), jnp.bfloat16), "b": [jnp.ones(()), jnp.ones(4)]}
    opt = subject_to(optax.sgd(0.1, 0.9), [1.0, 2.0])

    @chex.assert_max_traces(1)
    def advance(params, state):
        fn = lambda p: jnp.stack([square(p["a"]), p["b"][0] + p["b"][1].sum()])  # noqa: E731
        updates, state = opt.update(params, state, params, constraint_fn=fn)
        chex.assert_trees_all_equal_dtypes(updates, params)
        return optax.apply_updates(params, updates), state

    jitted, state = jax.jit(advance, donate_argnums=1), opt.init(params)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for _ in range(3):
            params, state = jitted(params, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, jax.eval_shape(opt.init, params))


def test_memory_grows_with_limits_times_weights():
    opt, x = subject_to(SGD, np.ones(4)), jax.ShapeDtypeStruct((10**6,), jnp.float32)

    def advance(x, state):
        return opt.update(x, state, x, constraint_fn=lambda x: jnp.sin(x).reshape(4, -1).sum(1))

    compiled = jax.jit(advance).lower(x, jax.eval_shape(opt.init, x)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * (4 * 10**6 * 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "opt",
    [
        optax.chain(optax.clip_by_global_norm(10), subject_to(SGD, 1.0)),
        optax.MultiSteps(subject_to(SGD, 1.0), 2),
        optax.apply_if_finite(subject_to(SGD, 1.0), 3),
        optax.inject_hyperparams(lambda upper: subject_to(SGD, upper))(lambda t: 1 + 0.9**t),
    ],
    ids=["chain", "MultiSteps", "apply_if_finite", "inject_hyperparams"],
)
def test_inside_the_wrappers_of_optax(opt):
    assert_allclose(run(opt).points[-1], ON_DISC, atol=1e-4)


@pytest.mark.slow
def test_a_partition_limits_some_leaves():
    opt = optax.partition({"a": subject_to(SGD, 1.0), "b": SGD}, {"a": "a", "b": "b"})
    start = {"a": ORIGIN, "b": ORIGIN}
    found = run(opt, lambda x, t: square(x["a"]), start, lambda x: sum(map(distance, x.values())))
    assert_allclose([found.points["a"][-1], found.points["b"][-1]], [ON_DISC, TARGET], atol=1e-4)


@pytest.mark.slow
def test_flax_nnx():
    from flax import nnx

    model = nnx.Linear(2, 1, use_bias=False, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, subject_to(SGD, 1.0), wrt=nnx.Param)

    @nnx.jit
    def advance(model, optimizer):
        graph, _, rest = nnx.split(model, nnx.Param, ...)
        grads = nnx.grad(lambda model: distance(model(jnp.eye(2))[:, 0]))(model)
        fn = lambda params: square(nnx.merge(graph, params, rest)(jnp.eye(2)))  # noqa: E731
        optimizer.update(model, grads, constraint_fn=fn)

    for _ in range(200):
        advance(model, optimizer)
    assert_allclose(model(jnp.eye(2))[:, 0], ON_DISC, atol=1e-4)
    assert jbarons.limits(optimizer.opt_state).price[...] == pytest.approx(-2, rel=1e-3)


def test_a_restored_run_goes_on_bit_for_bit():
    x, state = after(20)
    stored = flax.serialization.msgpack_restore(flax.serialization.to_bytes(state))
    chex.assert_trees_all_equal(after(5, x, jbarons.migrate(stored, OPT.init(x), None)), after(25))


def test_a_stored_state_of_format_1_opens():
    """The file holds `after(20)`."""
    stored = flax.serialization.msgpack_restore(
        Path(__file__).with_name("format1.msgpack").read_bytes()
    )
    x, state = after(300, *jbarons.migrate(stored, (ORIGIN, OPT.init(ORIGIN)), None))
    assert jbarons.diagnostics(state).rounds == 320
    assert_allclose(x, ON_DISC, atol=1e-3)


def test_a_state_of_another_format_is_refused():
    x, state = after(3)
    new, state = after(1, x, state._replace(format=state.format + 1))
    assert (new == x).all() and jbarons.diagnostics(state).status == Status.UNKNOWN_FORMAT


@pytest.mark.slow
def test_shards_and_meshes():
    command = [sys.executable, "-m", "tests.limits.sharded"]
    env, root = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, Path(__file__).parents[2]
    assert subprocess.run(command, env=env, cwd=root).returncode == 0
