"""Runs end at the optimum that a conic solver finds, whatever the optimizer and the scale."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbarons
from jbarons import Status
from tests.support import play, status, unit_rows, wide

DIM, ROUNDS = 8, 600
A, AXES = unit_rows(20, DIM), np.logspace(-0.5, 0.5, DIM)
SETS = {
    "box": (lambda: jbarons.box(-np.ones(DIM), 1), lambda z: [cp.abs(z) <= 1]),
    "ball": (lambda: jbarons.ball(DIM), lambda z: [cp.norm(z) <= 1]),
    "simplex": (lambda: jbarons.simplex(DIM), lambda z: [z >= 0, cp.sum(z) == 1]),
    "l1 ball": (lambda: jbarons.l1_ball(DIM), lambda z: [cp.norm1(z) <= 1]),
    "ellipsoid": (
        lambda: jbarons.ellipsoid(AXES**2),
        lambda z: [cp.norm(cp.multiply(AXES, z)) <= 1],
    ),
    "ball in a box": (
        lambda: jbarons.intersect(jbarons.ball(DIM), jbarons.box(0, 0.6)),
        lambda z: [cp.norm(z) <= 1, z >= 0, z <= 0.6],
    ),
    "polytope": (lambda: jbarons.polytope(A, np.ones(20)), lambda z: [A @ z <= 1]),
}
DECAY = optax.cosine_decay_schedule(0.05, ROUNDS)
# Each is made for gradients of the scale s.
OPTIMIZERS = {
    "adam": lambda s: optax.adam(DECAY, eps=1e-8 * s),
    "momentum": lambda s: optax.sgd(0.1 / s, 0.9),
    "lbfgs": lambda s: optax.lbfgs(),
    "adagrad": lambda s: optax.adagrad(0.3, 0.0, 1e-12 * s * s),
    "lion": lambda s: optax.lion(DECAY, weight_decay=0),
    "rate that jumps": lambda s: optax.sgd(lambda t: jnp.where(t // 100 % 2, 0.3, 3e-5) / s),
    "rmsprop": lambda s: optax.rmsprop(DECAY, eps=1e-8 * s * s),
}
RNG = np.random.default_rng(7)
SCALES = np.tile([1e-6, 1, 1e6], 3)
TARGETS = RNG.normal(size=(9, DIM)) * np.repeat([0.3, 1, 5], 3)[:, None]
ROOTS = np.linalg.qr(RNG.normal(size=(9, DIM, DIM)))[0] * np.logspace(-0.5, 0, DIM)[:, None]


@functools.cache
def least(name):
    z = cp.Variable(DIM)
    losses = (cp.sum_squares(root @ (z - t)) for root, t in zip(ROOTS, TARGETS, strict=True))
    return np.array(
        [cp.Problem(cp.Minimize(f), SETS[name][1](z)).solve("CLARABEL") for f in losses]
    )


def search(opt, start, loss, rounds):
    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return (x + updates, state), x + updates

    (_, state), points = jax.lax.scan(step, (start, opt.init(start)), length=rounds)
    return points, state


@pytest.mark.parametrize(
    ("name", "optimizer"),
    [
        pytest.param(name, optimizer, marks=() if i == j else pytest.mark.slow)
        for i, name in enumerate(SETS)
        for j, optimizer in enumerate(OPTIMIZERS)
    ],
)
def test_a_run_ends_at_the_optimum(name, optimizer):
    domain = SETS[name][0]()

    def run(root, target, scale):
        def loss(x):
            return scale * (root @ x) @ (root @ (x / 2 - target))

        opt = jbarons.constrain(OPTIMIZERS[optimizer](scale), domain)
        return search(opt, domain.center, loss, ROUNDS)

    def gap(x):
        return np.sum(np.matvec(ROOTS, wide(x) - TARGETS) ** 2, axis=1) - least(name)

    points, state = jax.jit(jax.vmap(run))(ROOTS, TARGETS, SCALES)
    assert domain.contains(points).all() and not jbarons.diagnostics(state).status.any()
    assert np.all(gap(points[:, -1]) < 2e-3 * gap(domain.center))


@pytest.mark.parametrize("sets", [jbarons.box(-0.5, 0.5), jbarons.per_row(jbarons.ball(4))])
def test_a_noisy_leaf_or_row_does_not_drown_a_quiet_one(sets):
    target = jnp.array([2.0, -1, 0.2, 0.1])

    def gradient(x, t):
        noise = jax.random.normal(jax.random.key(t), (4,))
        return (x - target) * jnp.array([[1], [1e-4]]) + jnp.array([[1], [0]]) * noise

    opt = jbarons.constrain(optax.adam(0.02, eps=1e-12), sets)
    quiet = play(opt, jnp.zeros((2, 4)), gradient, 600)[0][-1, 1]
    best = target / np.linalg.norm(target) if sets.shape else np.clip(target, -0.5, 0.5)
    np.testing.assert_allclose(quiet, best, atol=2e-6)


def test_rows_that_seldom_have_a_gradient_end_at_their_optima():
    curvature, z = np.logspace(-1, 1, DIM), cp.Variable(DIM)

    def gradient(x, t):
        return (jax.random.uniform(jax.random.key(t), (9, 1)) < 0.05) * curvature * (x - TARGETS)

    adam = optax.adam(optax.cosine_decay_schedule(0.03, 10_000))
    opt = jbarons.constrain(adam, jbarons.per_row(jbarons.ball(DIM)))
    ends = wide(play(opt, jnp.zeros((9, DIM)), gradient, 10_000)[0][-1])
    for end, target in zip(ends, TARGETS, strict=True):
        best = cp.Problem(cp.Minimize(curvature @ (z - target) ** 2), [cp.norm(z) <= 1]).solve()
        assert curvature @ (end - target) ** 2 - best < 5e-3 * (curvature @ target**2 - best)


def test_a_lone_long_gradient_does_not_throw_the_point_off_its_vertex():
    def run(factor):
        opt = jbarons.constrain(optax.sgd(0.05), jbarons.simplex(3))
        slope = jnp.array([2.0, 1, 3])
        return play(opt, jnp.ones(3) / 3, lambda _, t: slope * jnp.where(t == 200, factor, 1), 500)

    points = jax.vmap(run)(jnp.array([1e3, 1e6, 1e12, 1e18, 1e22]))[0]
    assert points[:, 150:, 1].min() > 0.99 and points[:, -1, 1].min() > 0.9999


def test_lbfgs_reaches_the_vertex_of_a_linear_loss():
    domain = jbarons.polytope([[1, 1], [1, 2]], [1, 1.5], bounds=(0, None))
    opt = jbarons.constrain(optax.lbfgs(), domain)
    points, state = search(opt, domain.center, lambda x: x @ jnp.array([-2.0, -3.0]), 200)
    np.testing.assert_allclose(points[-1], 0.5, atol=1e-3)
    assert status(state) == Status.OK


def test_a_line_search_that_finds_no_step_says_so():
    backtracking = optax.scale_by_backtracking_linesearch(20)
    opt = jbarons.constrain(optax.chain(optax.sgd(1.0), backtracking), jbarons.ball(2))

    @jax.custom_jvp
    def loss(x):
        return x @ x

    loss.defjvp(lambda x, dx: (x[0] @ x[0], -2 * x[0] @ dx[0]))  # The wrong sign.
    assert status(search(opt, jnp.full(2, 0.5), loss, 20)[1]) == Status.STALLED


def test_each_long_filter_of_a_convolution_ends_at_norm_1():
    target = RNG.normal(size=(3, 3, 2, 4)) * [0.1, 0.2, 1, 5]
    opt = jbarons.constrain(optax.sgd(0.3), jbarons.per_row(jbarons.ball(18), axis=(0, 1, 2)))
    end = play(opt, jnp.zeros(target.shape), lambda x, _: x - target, 200)[0][-1]
    norms = np.sqrt(np.sum(target**2, axis=(0, 1, 2)))
    np.testing.assert_allclose(end, target / np.maximum(norms, 1), atol=1e-5)


def test_a_free_leaf_takes_exactly_the_wrapped_optimizers_steps():
    base, start = optax.adamw(0.1), {"free": jnp.arange(3.0), "held": jnp.zeros(3)}
    opt = jbarons.constrain(base, {"free": None, "held": jbarons.ball(3)})
    state, plain = opt.init(start), base.init(start)
    for t in range(5):
        grads = jax.tree.map(lambda x, t=t: jnp.cos(x + t), start)
        (steps, state), (own, plain) = (
            opt.update(grads, state, start),
            base.update(grads, plain, start),
        )
        np.testing.assert_array_equal(steps["free"], own["free"])
        start = optax.apply_updates(start, steps)
