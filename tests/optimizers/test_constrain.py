"""Other optimizers, kept inside a set."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbarons
from benchmarks.panel import wrapping
from jbarons import Status
from jbarons._compat import enable_x64
from tests.support import play, status, unit_rows, wide

A, ROUNDS = unit_rows(40, 8), 2000
POLYTOPE = jbarons.polytope(A, np.ones(40))
RNG = np.random.default_rng(0)
X = RNG.normal(size=(512, 8)) * np.logspace(-1, 1, 8)
Y = X @ (3 * RNG.normal(size=8)) + RNG.normal(size=512)


def loss(w, rows=slice(None)):
    return 0.5 * jnp.mean((jnp.asarray(X)[rows] @ w - jnp.asarray(Y)[rows]) ** 2)


def gap_left(w, constraints=lambda z: [A @ z <= 1]):
    z, root = cp.Variable(8), np.linalg.qr(np.c_[X, Y])[1] / np.sqrt(512)
    objective = cp.Minimize(cp.sum_squares(root[:, :-1] @ z - root[:, -1]) / 2)
    least = cp.Problem(objective, constraints(z)).solve(solver="CLARABEL")
    return (np.mean((X @ wide(w) - Y) ** 2) / 2 - least) / (np.mean(Y**2) / 2 - least)


def cosine(rate):
    return optax.cosine_decay_schedule(rate, ROUNDS)


@pytest.mark.parametrize(("x64", "batch", "most"), [(False, 64, 1e-3), (True, None, 1e-6)])
def test_adam_reaches_the_constrained_optimum(x64, batch, most):
    def gradient(w, t):
        rows = jax.random.randint(jax.random.key(t), (batch,), 0, 512) if batch else slice(None)
        return jax.grad(loss)(w, rows)

    with enable_x64(x64):
        opt = jbarons.constrain(optax.adam(cosine(0.03)), POLYTOPE)
        points, state = play(opt, jnp.zeros(8), gradient, ROUNDS)
    assert np.all(wide(points) @ A.T < 1) and status(state) == Status.OK
    assert -1e-7 < gap_left(points[-1]) < most


OPTIMIZERS = {
    "sgd": optax.sgd(0.01),
    "momentum": optax.sgd(0.003, momentum=0.9),
    "adam": optax.adam(cosine(0.03)),
    "adamw": optax.adamw(cosine(0.03)),
    "adagrad": optax.adagrad(0.5),
    "rmsprop": optax.rmsprop(cosine(0.03)),
    "lion": optax.lion(cosine(0.01), weight_decay=0.0),
    "adafactor": optax.adafactor(cosine(0.1)),
    "chain": optax.chain(optax.clip_by_global_norm(1.0), optax.adam(1), optax.scale(0.01)),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_each_optimizer_reaches_the_optimum_of_a_ball(name):
    opt = jbarons.constrain(OPTIMIZERS[name], jbarons.ball(8, 2.0))
    points = play(opt, jnp.full(8, 0.1), lambda w, _: jax.grad(loss)(w), ROUNDS)[0]
    assert np.all(np.linalg.norm(wide(points), axis=1) < 2)
    assert gap_left(points[-1], lambda z: [cp.norm(z) <= 2]) < 1e-3


@pytest.mark.parametrize(
    "domain",
    [jbarons.box(-100, 1e8), jbarons.ball(8, 1e3), jbarons.polytope(A, np.full(40, 100.0))],
    ids=["box", "ball", "polytope"],
)
def test_far_from_the_facets_it_takes_the_optimizers_own_path(domain):
    base = optax.adamw(0.01)
    own, held = (
        wide(play(opt, jnp.ones(8), lambda w, _: jax.grad(loss)(w), 500)[0])
        for opt in (base, jbarons.constrain(base, domain))
    )
    assert np.all(np.linalg.norm(held - own, axis=1) < 0.01 * np.linalg.norm(own - 1, axis=1))


@pytest.mark.parametrize("domain", [jbarons.box(-10, 10), jbarons.per_row(jbarons.ball(4, 10.0))])
def test_it_does_so_where_most_gradients_are_zero_or_faint_as_in_an_embedding(domain):
    base, rng = optax.adam(0.01), np.random.default_rng(0)
    sizes = rng.choice([0, 1e-9, 1], (300, 5, 1), p=[0.6, 0.2, 0.2])
    gradients = jnp.asarray(sizes * rng.normal(size=(300, 5, 4)))
    own, held = (
        play(opt, jnp.ones((5, 4)), lambda _, t: gradients[t], 300)[0]
        for opt in (base, jbarons.constrain(base, domain))
    )
    np.testing.assert_allclose(held, own, atol=1e-3)


def test_a_box_is_solved_alike_in_any_units():
    lower, upper = np.array([-1, 0, -np.inf, -9]), np.array([1, np.inf, 2, 9])
    target = np.array([3.0, -2, 5, 4])

    def end(length, slope):
        base = optax.sgd(0.1 * length / slope, 0.5)
        opt = jbarons.constrain(base, jbarons.box(lower * length, upper * length))
        start = jnp.full(4, 0.5) * length
        return play(opt, start, lambda x, _: slope * (x / length - target), 300)[0][-1] / length

    units = np.meshgrid([1e-6, 1, 1e12], [1e-20, 1, 1e17])
    ends = jax.jit(jax.vmap(end))(*(jnp.ravel(unit) for unit in units))
    np.testing.assert_allclose(ends, np.tile(target.clip(lower, upper), (9, 1)), atol=1e-4)


def test_weight_decay_acts_without_a_gradient_and_convergence_to_zero_stays_finite():
    for base, slope in [(optax.adamw(0.1, weight_decay=1.0), 0), (optax.sgd(0.5), 1)]:
        opt = jbarons.constrain(base, jbarons.box(-1, 3))
        points, state = play(opt, jnp.full(2, 0.5), lambda x, _, k=slope: k * x, 1000)
        np.testing.assert_allclose(points[500:], 0, atol=1e-6)
        assert status(state) == Status.OK


def test_a_nonfinite_gradient_leaves_the_wrapped_optimizer_as_it_was():
    opt, params = jbarons.constrain(optax.adam(0.1), jbarons.box(-1, 1)), jnp.zeros(2)
    updates, state = opt.update(jnp.ones(2), opt.init(params), params)
    updates, after = opt.update(jnp.array([1, jnp.nan]), state, params + updates)
    chex.assert_trees_all_equal(after.inner, state.inner)
    assert status(after) == Status.NONFINITE_GRADIENT and not updates.any()


def test_extra_arguments_reach_the_optimizer():
    opt = jbarons.constrain(optax.polyak_sgd(), jbarons.box(-10, 10))
    updates, _ = opt.update(jnp.ones(1), opt.init(jnp.ones(1)), jnp.ones(1), value=jnp.array(0.5))
    np.testing.assert_allclose(updates, -0.5, rtol=1e-2)


@pytest.mark.parametrize("search", ["backtracking", "lbfgs"])
def test_a_line_search_reaches_the_optimum(search):
    backtracking = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20))
    base = optax.lbfgs() if search == "lbfgs" else backtracking
    opt = jbarons.constrain(base, jbarons.box(-1, 1))

    def step(carry, _):
        w, state = carry
        value, grad = jax.value_and_grad(loss)(w)
        updates, state = opt.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        return (w + updates, state), w

    points = jax.lax.scan(step, (jnp.zeros(8), opt.init(jnp.zeros(8))), length=ROUNDS)[1]
    assert np.all(np.abs(points) < 1)
    assert gap_left(points[-1], lambda z: [cp.abs(z) <= 1]) < 1e-3


def test_weight_decay_inside_the_optimizer_does_not_bias_the_answer():
    assert wrapping.decayed_monotone(200) < 1e-3


def test_a_set_that_shifts_does_not_turn_its_move_into_force():
    assert wrapping.shifted(100.0, 60, 200) < 1000


@pytest.mark.parametrize(("share", "held"), [(0.003, True), (0.5, False)])
def test_a_ball_that_bfloat16_cannot_move_in_says_so(share, held):
    weights, cost = jnp.asarray(np.random.default_rng(0).normal(size=(2, 256)), jnp.bfloat16)
    radius = share * np.linalg.norm(wide(weights))
    opt = jbarons.constrain(optax.adam(0.01), jbarons.ball(256, radius, center=wide(weights)))
    points, state = play(opt, weights, lambda *_: cost, 300)
    gain = (wide(weights) - wide(points[-1])) @ wide(cost) / np.linalg.norm(wide(cost))
    assert (gain < 0.9 * radius) == held
    assert status(state) == (Status.HELD_BY_ROUNDING if held else Status.OK)


@pytest.mark.slow
def test_a_recurrent_network_trains_as_well_as_under_clipping():
    # One draw's ratio varies by about 5%.
    assert np.median([wrapping.network("recurrent", "Adam", n) for n in (200, 201, 202)]) < 1.02


def test_arguments_in_the_wrong_order_are_refused():
    with pytest.raises(ValueError, match=r"constrain\(optimizer, domain\)"):
        jbarons.constrain(POLYTOPE, optax.adam(0.1))
