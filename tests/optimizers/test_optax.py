"""The optax contract, its wrappers, and parameters as they come."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbarons
from jbarons import Status
from jbarons._compat import enable_x64
from tests.support import play, status, unit_rows, wide

BOX = jbarons.box(-1, 1)
TARGET = jnp.array([2.0, -0.5, 0.25])
MAKERS = {
    "barons": jbarons.barons,
    "constrain": lambda domain: jbarons.constrain(optax.sgd(0.1, momentum=0.9), domain),
    "paper": lambda domain: jbarons.algorithm1(domain, 0.1),
}


def pull(x, _):
    return x - TARGET.astype(x.dtype)


def assert_solved(points):
    assert np.all(np.abs(wide(points)) < 1)
    np.testing.assert_allclose(wide(points[-1]), [1, -0.5, 0.25], atol=2e-2)


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_the_contract(make):
    opt = make(jbarons.polytope(unit_rows(12, 3), np.ones(12)))
    assert isinstance(opt, optax.GradientTransformationExtraArgs)
    params, traces = jnp.zeros(3), []
    state = first = jax.jit(opt.init)(params)
    with pytest.raises(ValueError, match="params"):
        opt.update(params, state)

    @jax.jit
    def step(params, state):
        traces.append(1)
        updates, state = opt.update(pull(params, 0), state, params, value=1.0, unknown="word")
        return optax.apply_updates(params, updates), state

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for _ in range(3):
            params, state = step(params, state)
    assert len(traces) == 1
    assert isinstance(state, tuple) and hasattr(state, "_fields")
    chex.assert_trees_all_equal_shapes_and_dtypes(state, first)
    chex.assert_trees_all_equal(opt.init(jax.ShapeDtypeStruct((3,), jnp.float32)), opt.init(params))
    assert optax.tree.get(state, "rounds") == 3
    cleared = optax.tree.map_params(opt, jnp.zeros_like, state)
    assert state.point.all() and not cleared.point.any()
    chex.assert_trees_all_equal(cleared.blocks, state.blocks)
    assert all(leaf.shape != (12, 3) for leaf in jax.tree.leaves(state))


def test_float32_parameters_keep_a_float32_state_under_x64():
    with enable_x64(True):
        domain = jbarons.polytope(unit_rows(12, 3), np.ones(12), [[1, 1, 1]], [0])
        for opt in (make(domain) for make in MAKERS.values()):
            result = jax.eval_shape(
                lambda x, opt=opt: play(opt, x, pull, 2), jnp.zeros(3, "float32")
            )
            dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(result)}
            assert dtypes - {"bool"} == {"float32", "int32"}


def test_a_constant_schedule_equals_the_scalar():
    runs = [
        play(jbarons.barons(BOX, rate), jnp.zeros(3), pull, 100)[0]
        for rate in (0.5, optax.constant_schedule(0.5))
    ]
    np.testing.assert_array_equal(*runs)


def test_a_rate_of_zero_stays_put():
    points = play(jbarons.barons(BOX, 0.0), jnp.full(3, 0.3), pull, 20)[0]
    np.testing.assert_allclose(points, 0.3, atol=1e-6)


def test_a_schedule_can_start_and_end_at_zero():
    schedule = optax.warmup_cosine_decay_schedule(0.0, 1.0, 50, 1000)
    points = play(jbarons.barons(BOX, schedule), jnp.zeros(3), pull, 1200)[0]
    assert_solved(points)
    np.testing.assert_allclose(points[-1], points[1010], atol=1e-5)


def test_bad_hyperparameters_are_refused_or_skip_the_round():
    for options in ({"learning_rate": -1}, {"forgetting": 2}, {"radius": 0}, {"radius": np.nan}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            jbarons.barons(BOX, **options)
    points, state = play(jbarons.barons(BOX, lambda t: jnp.sqrt(5.0 - t)), jnp.zeros(3), pull, 9)
    assert (status(state), jbarons.diagnostics(state).skipped) == (Status.BAD_HYPERPARAMETER, 3)
    np.testing.assert_array_equal(points[-1], points[5])


@pytest.mark.parametrize(
    "opt",
    [
        optax.chain(optax.clip_by_global_norm(0.5), jbarons.barons(BOX)),
        optax.inject_hyperparams(jbarons.barons)(BOX, optax.linear_schedule(0, 1, 10), radius=9.0),
        optax.inject_hyperparams(jbarons.algorithm1)(BOX, 0.1, newton_steps=3),
        optax.MultiSteps(jbarons.barons(BOX), 3),
        optax.apply_if_finite(jbarons.barons(BOX), 2),
        optax.inject_hyperparams(lambda rate: jbarons.constrain(optax.sgd(rate), BOX))(0.01),
        optax.MultiSteps(jbarons.constrain(optax.sgd(0.01), BOX), 3),
    ],
    ids=["chain", "inject", "inject_paper", "MultiSteps", "apply_if_finite", "inject_sgd", "sgd"],
)
def test_wrappers(opt):
    def spoiled(x, t):
        burst = (t > 20) & (t < 30) & (not isinstance(opt, optax.MultiSteps))
        return jnp.where(burst, jnp.nan, pull(x, t))

    points, state = play(opt, jnp.zeros(3), spoiled, 3000)
    assert_solved(points)
    assert status(state) == Status.OK


def test_injected_hyperparameters_in_bfloat16():
    opt = optax.inject_hyperparams(jbarons.barons)(BOX, 1.0, forgetting=0.001)
    assert_solved(play(opt, jnp.zeros(3, jnp.bfloat16), pull, 1000)[0])


def test_a_later_stage_of_a_chain_is_reported():
    opt = optax.chain(jbarons.barons(BOX), optax.scale(0.5))
    points, state = play(opt, jnp.zeros(3), pull, 10)
    assert status(state) == Status.PARAMS_MOVED and "last" in status(state).message
    assert np.all(np.abs(points) < 1)


@pytest.mark.parametrize("evidence", ["grad", "value"])
def test_another_optimizer_before_barons_is_reported(evidence):
    def statuses(opt):
        def step(carry, _):
            x, state = carry
            value, grad = jax.value_and_grad(lambda x: jnp.sum((x - TARGET) ** 2))(x)
            extra = {evidence: {"grad": grad, "value": value}[evidence]}
            updates, state = opt.update(grad, state, x, **extra)
            return (x + updates, state), jbarons.diagnostics(state).status

        return jax.lax.scan(step, (jnp.zeros(3), opt.init(jnp.zeros(3))), length=50)[1]

    assert not statuses(jbarons.barons(BOX)).any()
    assert statuses(optax.chain(optax.adam(0.01), jbarons.barons(BOX)))[-1] == Status.NOT_A_GRADIENT
    assert "constrain" in Status.NOT_A_GRADIENT.message


def test_a_state_of_an_unknown_format_is_refused():
    opt, params = jbarons.barons(BOX), jnp.zeros(3)
    state = opt.init(params)._replace(format=jnp.int32(99))
    with pytest.raises(ValueError, match=r"format 99.*migrate.*newer release"):
        opt.update(TARGET, state, params)
    updates, state = jax.jit(opt.update)(TARGET, state, params)
    assert status(state) == Status.UNKNOWN_FORMAT and not updates.any()


def test_partition_constrains_one_layer():
    labels = {"held": "barons", "free": "adam"}
    opt = optax.partition(
        {"barons": jbarons.barons(jbarons.simplex(3)), "adam": optax.adam(0.05)}, labels
    )
    start = {"held": jnp.zeros(3), "free": jnp.zeros(3)}
    points, state = play(opt, start, lambda p, t: jax.tree.map(lambda x: pull(x, t), p), 1000)
    np.testing.assert_allclose(points["held"][-1], [1, 0, 0], atol=1e-2)
    np.testing.assert_allclose(points["free"][-1], TARGET, atol=1e-2)
    assert jbarons.diagnostics(state).rounds == 1000


def test_one_domain_covers_a_tree_of_mixed_dtypes():
    start = {"a": jnp.zeros((2, 2)), "b": (jnp.zeros((), jnp.bfloat16), jnp.zeros(4, jnp.float16))}
    ones = jax.tree.map(jnp.ones_like, start)
    points = play(jbarons.barons(jbarons.ball(9, 3)), start, lambda *_: ones, 500)[0]
    flat = np.hstack([wide(leaf).reshape(500, -1) for leaf in jax.tree.leaves(points)])
    assert np.all(np.linalg.norm(flat, axis=1) < 3)
    np.testing.assert_allclose(flat[-1], -1, atol=2e-2)


def test_a_tree_of_domains_covers_leaves_subtrees_and_rows():
    domains = {
        "rows": jbarons.per_row(jbarons.simplex(3)),
        "columns": jbarons.per_row(jbarons.ball(4), axis=0),
        "rest": BOX,
    }
    rng = np.random.default_rng(0)
    cost = {
        "rows": np.eye(3)[[2, 0]] * -1,
        "columns": rng.normal(size=(4, 2)),
        "rest": [1.0, -np.ones((2, 1, 2))],
    }
    cost = jax.tree.map(jnp.asarray, cost)
    opt, start = jbarons.barons(domains), jax.tree.map(jnp.zeros_like, cost)
    points, state = play(opt, start, lambda *_: cost, 1000)
    assert domains["rows"].contains(points["rows"]).all()
    assert np.all(np.linalg.norm(wide(points["columns"]), axis=1) < 1)
    columns = -cost["columns"] / jnp.linalg.norm(cost["columns"], axis=0)
    expected = {"rows": -cost["rows"], "columns": columns, "rest": [-1.0, -cost["rest"][1]]}
    chex.assert_trees_all_close(jax.tree.map(lambda x: x[-1], points), expected, atol=1e-2)
    cleared = optax.tree.map_params(opt, jnp.zeros_like, state)
    chex.assert_trees_all_equal(cleared.point, start)


@pytest.mark.parametrize(
    ("domain", "params", "message"),
    [
        (BOX, jnp.zeros(2, jnp.complex64), "complex64.*not offered"),
        (BOX, jnp.zeros(2, jnp.int32), "int32"),
        (jbarons.simplex(3), jnp.zeros((2, 3)), "per_row"),
        (jbarons.ball((2, 3)), jnp.zeros((3, 2)), "does not fit"),
        (jbarons.per_row(jbarons.ball(3)), jnp.zeros((3, 2)), "does not fit"),
        ({"a": BOX}, {"a": jnp.zeros(2), "b": jnp.zeros(2)}, r"params\['b'\] has no domain"),
        (1e-3, jnp.zeros(2), "domain must be a set"),
    ],
)
def test_parameters_that_do_not_fit_are_refused(domain, params, message):
    with pytest.raises(ValueError, match=message):
        jbarons.barons(domain).init(params)


def parabola(x):
    return jnp.sum((x - jnp.array([1.0, -1.0, 1.0])) ** 2)


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


@pytest.mark.parametrize(
    ("loss", "start", "end", "size"),
    [
        (parabola, [-1.0, 10.0, 1.0], [1, -1, 1], 20),
        (rosenbrock, [0.0, 0.0], [1, 1], 2),
        (rosenbrock, [0.0, 0.0], [1, 1], 20),
    ],
)
def test_optaxs_own_problems_are_solved(loss, start, end, size):
    opt = jbarons.barons(jbarons.box(-size, size))
    points = play(opt, jnp.array(start), lambda x, _: jax.grad(loss)(x), 30_000)[0]
    np.testing.assert_allclose(points[-1], end, atol=3e-2)


def test_a_partition_may_leave_it_nothing():
    opt = optax.partition({"held": jbarons.barons(BOX), "free": optax.sgd(1.0)}, {"a": "free"})
    params = {"a": jnp.zeros(2)}
    updates, _ = opt.update({"a": jnp.ones(2)}, opt.init(params), params)
    np.testing.assert_array_equal(updates["a"], -1)
