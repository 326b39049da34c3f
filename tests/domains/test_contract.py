"""What every domain owes, judged by constraints written out again here."""

import functools
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbarons
from jbarons._compat import enable_x64
from jbarons._numerics.arrays import cast
from jbarons._sets.linear import linear_part
from tests import support
from tests.support import drifting, repeat, seeded, slow_except, total_loss, unit_rows, wide

ROUNDS = 2000
follow = support.optimised(support.follow)
A, SIDE = unit_rows(14, 4), np.ones(14)
Q = np.array([[3.0, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
ROOT, MIDDLE = np.linalg.cholesky(Q).T, np.array([1.0, -2, 0.5])
PENCIL = np.random.default_rng(0).normal(size=(3, 3, 3))
PENCIL += PENCIL.transpose(0, 2, 1)
PENCIL -= np.trace(PENCIL, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
EDGES = np.array([(0, 1), (0, 2), (1, 2), (2, 1), (1, 3), (2, 3)])
NODES = (EDGES[:, 0] == np.arange(4)[:, None]) * 1.0 - (EDGES[:, 1] == np.arange(4)[:, None])
SUPPLY = np.array([1.0, 0, 0, -1])


class Case(NamedTuple):
    make: object
    constraints: object


def pencil(x):
    return np.eye(3) + sum(x[i] * PENCIL[i] for i in range(3))


CASES = {
    "polytope": Case(lambda: jbarons.polytope(A, SIDE), lambda x: [A @ x <= 1]),
    "equalities": Case(
        lambda: jbarons.polytope(A, SIDE, [[1, 2, 0, 1]], [0.3], (-1, 1)),
        lambda x: [A @ x <= 1, x[0] + 2 * x[1] + x[3] == 0.3, x >= -1, x <= 1],
    ),
    "few_rows": Case(
        lambda: jbarons.polytope([np.arange(9)], [3], [np.ones(9)], [1], (0, 0.4)),
        lambda x: [np.arange(9) @ x <= 3, cp.sum(x) == 1, x >= 0, x <= 0.4],
    ),
    "lee_sidford": Case(
        lambda: jbarons.polytope(A, SIDE, barrier="lee_sidford"), lambda x: [A @ x <= 1]
    ),
    "box": Case(
        lambda: jbarons.box([-1, 100, 0], [1, 101, 1e-3]),
        lambda x: [x >= [-1, 100, 0], x <= [1, 101, 1e-3]],
    ),
    "simplex": Case(lambda: jbarons.simplex(5), lambda x: [x >= 0, cp.sum(x) == 1]),
    "ball": Case(lambda: jbarons.ball(3, 2, center=MIDDLE), lambda x: [cp.norm(x - MIDDLE) <= 2]),
    "ellipsoid": Case(
        lambda: jbarons.ellipsoid(Q, MIDDLE), lambda x: [cp.norm(ROOT @ (x - MIDDLE)) <= 1]
    ),
    "diagonal_ellipsoid": Case(
        lambda: jbarons.ellipsoid([1, 100]), lambda x: [cp.norm(cp.multiply([1, 10], x)) <= 1]
    ),
    "l1_ball": Case(lambda: jbarons.l1_ball(4, 3), lambda x: [cp.norm1(x) <= 3]),
    "cone": Case(
        lambda: jbarons.second_order_cone(ROOT, MIDDLE, [0.3, 0, 0.2], 2),
        lambda x: [cp.norm(ROOT @ x + MIDDLE) <= 0.3 * x[0] + 0.2 * x[2] + 2],
    ),
    "spectraplex": Case(
        lambda: jbarons.spectraplex(3),
        lambda x: [cp.lambda_min((x + x.T) / 2) >= 0, cp.trace(x) == 1, x == x.T],
    ),
    "spectral_ball": Case(
        lambda: jbarons.spectral_ball((3, 2), 2), lambda x: [cp.sigma_max(x) <= 2]
    ),
    "positive_definite": Case(
        lambda: jbarons.positive_definite(3, 0.5, 2),
        lambda x: [cp.sigma_max(x - 1.25 * np.eye(3)) <= 0.75, x == x.T],
    ),
    "correlation_matrices": Case(
        lambda: jbarons.correlation_matrices(3),
        lambda x: [cp.lambda_min((x + x.T) / 2) >= 0, cp.diag(x) == 1, x == x.T],
    ),
    "lmi": Case(
        lambda: jbarons.linear_matrix_inequality(np.eye(3), PENCIL),
        lambda x: [cp.lambda_min(pencil(x)) >= 0],
    ),
    "doubly_stochastic": Case(
        lambda: jbarons.doubly_stochastic(4),
        lambda x: [x >= 0, cp.sum(x, 0) == 1, cp.sum(x, 1) == 1],
    ),
    "flows": Case(
        lambda: jbarons.flows(EDGES, SUPPLY, 0.8), lambda x: [x >= 0, x <= 0.8, NODES @ x == SUPPLY]
    ),
    "from_barrier": Case(
        lambda: jbarons.from_barrier(
            lambda x: -jnp.log(x[1] - x[0] ** 2) - jnp.log(1 - x[1]), [0.1, 0.9], nu=2
        ),
        lambda x: [cp.square(x[0]) <= x[1], x[1] <= 1],
    ),
    "ball_and_polytope": Case(
        lambda: jbarons.intersect(
            jbarons.polytope(A, SIDE), jbarons.ball(4, center=np.ones(4) / 2)
        ),
        lambda x: [A @ x <= 1, cp.norm(x - 0.5) <= 1],
    ),
    "simplex_and_ball": Case(
        lambda: jbarons.intersect(jbarons.simplex(9), jbarons.ball(9, 0.5)),
        lambda x: [x >= 0, cp.sum(x) == 1, cp.norm(x) <= 0.5],
    ),
}
SLOW = (  # Each is built of the same parts as a set that the quick tests keep.
    *("ball_and_polytope", "diagonal_ellipsoid", "doubly_stochastic", "correlation_matrices"),
    *("positive_definite", "flows", "ellipsoid", "lee_sidford"),
)
every_domain = pytest.mark.parametrize("name", slow_except(CASES, CASES.keys() - SLOW))


@functools.cache
def domain_of(name):
    return CASES[name].make()


def residual(name, point):
    """In the stated equalities' own units, which `Domain.residual` rescales."""
    x = cp.Variable(point.shape, value=wide(point))
    equalities = [c for c in CASES[name].constraints(x) if isinstance(c, cp.constraints.Equality)]
    return max((np.abs(own.expr.value).max() for own in equalities), default=0)


def assert_inside(name, points):
    x = cp.Variable(points.shape[1:])
    constraints = CASES[name].constraints(x)
    assert domain_of(name).contains(points).all()
    order = np.argsort(domain_of(name).violation(points))
    for point in wide(points)[[*order[-10:], *range(0, len(points), 200)]]:
        x.value = point
        for constraint in constraints:
            if isinstance(constraint, cp.constraints.Equality):
                assert np.abs(constraint.expr.value).max() < 2e-6
            else:
                assert np.max(constraint.expr.value) < 0


def minimum(name, cost):
    x, size = cp.Variable(cost.shape), np.abs(cost).max() or 1
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(cost / size, x))), CASES[name].constraints(x)
    )
    return size * problem.solve(solver="CLARABEL")


@every_domain
def test_the_optimum_matches_cvxpy(name):
    domain = domain_of(name)
    cost = np.random.default_rng(1).normal(size=domain.shape)
    points, state = follow(domain, domain.center, repeat(cost, ROUNDS), learning_rate=1.0)
    assert points.dtype == jnp.float32
    assert_inside(name, points)
    best = minimum(name, cost)
    assert np.sum(cost * wide(points[-1])) - best < 5e-3 * (np.sum(cost * domain.center) - best)
    regret = total_loss(domain.center, points, repeat(cost, ROUNDS)) - ROUNDS * best
    assert regret <= jbarons.diagnostics(state).regret_bound <= 10 * regret


@every_domain
@pytest.mark.slow
def test_noisy_gradients_take_about_one_step_a_round(name):
    domain = domain_of(name)
    gradients = drifting(ROUNDS, domain.center.size).reshape(ROUNDS, *domain.shape)
    state = follow(domain, domain.center, jnp.asarray(gradients), learning_rate=1.0)[1]
    # A unit diagonal takes one decomposition at the old multipliers, and one at the new.
    steps = 2 if name == "correlation_matrices" else 1
    assert jbarons.diagnostics(state).newton_steps < 1.1 * steps * ROUNDS


@every_domain
@seeded(
    6,
    period=[1, 7, 500],
    exponents=[0, 3, 25],
    offset=[0.0, 0.3, 100.0],
    rate=[1e-3, 1.0, 1e3, 1e30],
)
def test_hostile_gradients_never_leave(name, seed, period, exponents, offset, rate):
    domain, rng = domain_of(name), np.random.default_rng(seed)
    gradients = rng.normal(size=(ROUNDS // period + 1, *domain.shape))
    gradients *= 10 ** rng.uniform(-exponents, exponents, gradients.shape)
    gradients = jnp.asarray(np.repeat(gradients, period, axis=0)[:ROUNDS], float)
    start = domain.center + offset * rng.normal(size=domain.shape).astype(np.float32)
    points, state = follow(domain, start, gradients, learning_rate=rate)
    assert_inside(name, points[1:])
    # An update from far away meets the equalities only to the rounding of that start.
    assert domain.violation(points[0]) < 0
    assert residual(name, points[0]) < 1e-6 * (1 + np.abs(start).max())
    total = wide(gradients).sum(axis=0)
    regret = total_loss(start, points, gradients) - minimum(name, total)
    assert regret - 1e-6 * np.abs(total).sum() <= jbarons.diagnostics(state).regret_bound


@every_domain
def test_derivatives_match_autodiff(name):
    if name == "lee_sidford":
        pytest.skip("its weights need their own reference, in test_lee_sidford.py")
    domain, rng = domain_of(name), np.random.default_rng(2)

    @jax.jit
    def measure(barrier, direction, covector):
        def value(x):
            return sum(term.value(x, None) for term in barrier.terms)

        step = barrier.restore(barrier.center + direction) - barrier.center
        x = barrier.center + 0.7 * barrier.longest_step(barrier.center, step) * step
        point = barrier.evaluate(x, barrier.weights)
        landmark = barrier.landmark(point, jnp.zeros_like(x))
        solved = barrier.unwhiten(landmark, barrier.whiten(landmark, covector))
        at_center = barrier.evaluate(barrier.center, barrier.weights).gradient
        return point.gradient, jax.grad(value)(x), jax.hessian(value)(x), solved, at_center

    direction, covector = rng.normal(size=(2, domain.center.size))
    with enable_x64(True):
        barrier = cast(domain._barrier, np.float64)
        ours, gradient, hessian, solved, at_center = map(
            wide, measure(barrier, direction, covector)
        )
    np.testing.assert_allclose(ours, gradient, rtol=1e-8, atol=1e-9)
    equalities = linear_part(domain).A_eq.toarray()
    null = np.linalg.svd(equalities)[2][covector.size - domain.dim :].T
    expected = null @ np.linalg.solve(null.T @ hessian @ null, null.T @ covector)
    np.testing.assert_allclose(solved, expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(null.T @ at_center, 0, atol=1e-7)


def test_the_regret_bound_outlasts_the_rounding_of_a_start_far_outside():
    case = {"seed": 2**31 - 1, "period": 7, "exponents": 3, "offset": 100.0, "rate": 1.0}
    test_hostile_gradients_never_leave.__wrapped__("diagonal_ellipsoid", **case)
