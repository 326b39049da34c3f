"""`nearest` and `gap`, against CVXPY, HiGHS, closed forms and central differences."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jbarons
from jbarons._compat import enable_x64
from tests.domains import test_contract
from tests.domains.test_contract import SIDE, A, Case
from tests.support import slow_except, wide

CUT = np.array([[1.0, 0, 2, -1, 0, 1], [0, 1, 1, 0, -1, 0]])
CASES = test_contract.CASES | {
    "ball_and_box": Case(
        lambda: jbarons.intersect(jbarons.ball(4), jbarons.box(-0.2, 0.7)),
        lambda x: [cp.norm(x) <= 1, x >= -0.2, x <= 0.7],
    ),
    "l1_and_rows": Case(
        lambda: jbarons.intersect(jbarons.l1_ball(4, 2), jbarons.polytope(A, SIDE)),
        lambda x: [cp.norm1(x) <= 2, A @ x <= 1],
    ),
    "cut_matrix": Case(
        lambda: jbarons.intersect(
            jbarons.spectral_ball((3, 2)), jbarons.polytope(CUT[:1], [0.1], CUT[1:], [0.2])
        ),
        lambda x: [
            cp.sigma_max(x) <= 1,
            CUT[0] @ cp.vec(x, "C") <= 0.1,
            CUT[1] @ cp.vec(x, "C") == 0.2,
        ],
    ),
    "sparse": Case(
        lambda: jbarons.doubly_stochastic(40),
        lambda x: [x >= 0, cp.sum(x, 0) == 1, cp.sum(x, 1) == 1],
    ),
    "tall": Case(
        lambda: jbarons.monotone((24, 24), -0.5, 0.5),
        lambda x: [cp.diff(x, axis=0) >= 0, cp.diff(x, axis=1) >= 0, x >= -0.5, x <= 0.5],
    ),
    "moved": Case(
        lambda: jbarons.polytope(A, SIDE).replace(b_ub=0.3 * SIDE + A @ np.full(4, 2.0)),
        lambda x: [A @ (x - 2) <= 0.3],
    ),
}
QUICK = "box", "simplex", "ball", "l1_ball", "spectraplex", "spectral_ball", "equalities"
every_domain = pytest.mark.parametrize("name", slow_except(CASES, QUICK))


@functools.cache
def domain_of(name):
    return CASES[name].make()


def solved(name, objective):
    """The best point and its value."""
    x = cp.Variable(domain_of(name).shape)
    problem = cp.Problem(cp.Minimize(objective(x)), CASES[name].constraints(x))
    value = problem.solve(solver="CLARABEL")
    return x.value, value


def around(domain, distances, seed=0):
    noise = np.random.default_rng(seed).normal(size=(*domain.shape, len(distances)))
    return domain.center + np.moveaxis(noise * distances, -1, 0).astype(np.float32)


@every_domain
def test_the_nearest_point_is_inside_and_close_to_the_projection(name):
    domain = domain_of(name)
    ys = around(domain, [0, 0.01, 0.3, 1, 3, 1000, np.nan])
    *points, bad = found = domain.nearest(ys)
    assert found.dtype == jnp.float32 and found.shape == ys.shape and np.isnan(bad).all()
    assert domain.contains(np.array(points)).all()
    for y, point in zip(wide(ys[:5]), points, strict=False):
        projection, _ = solved(name, lambda x, y=y: cp.sum_squares(x - y))
        assert np.linalg.norm(point - projection) < 2e-3 * float(domain.nu) ** 0.5


@every_domain
def test_the_jacobian_is_that_of_central_differences_and_never_stretches(name):
    domain, step = domain_of(name), 1e-5
    with enable_x64(True):
        for y in wide(around(domain, [0.3, 2])):
            ways = np.linalg.qr(np.random.default_rng(0).normal(size=(y.size, min(y.size, 9))))[0]
            ways = ways.T.reshape(-1, *y.shape)
            ends = domain.nearest(y + step * np.stack([ways, -ways]), 0.03)
            # The Jacobian is symmetric, so reverse mode must give the same products.
            pull = jax.vjp(lambda y: domain.nearest(y, 0.03), jnp.asarray(y))[1]
            (products,) = jax.vmap(pull)(jnp.asarray(ways))
            np.testing.assert_allclose(products, (ends[0] - ends[1]) / (2 * step), atol=1e-4)
            assert np.linalg.norm(products.reshape(len(ways), -1), 2) <= 1 + 1e-9


@every_domain
def test_the_gap_is_never_under_the_truth_and_close_to_it(name):
    domain = domain_of(name)
    costs = wide(around(domain, [1, 1, 1, 1], seed=1) - domain.center)
    best, least = zip(*(solved(name, lambda x, c=c: cp.vdot(c, x)) for c in costs), strict=True)
    shares = np.array([1, 0.1, 0.01, 1e-5]).reshape(-1, *[1] * len(domain.shape))
    points = (best + shares * (wide(domain.center) - best)).astype(np.float32)
    truth = np.sum((costs * points).reshape(4, -1), axis=1) - least
    gaps = wide(domain.gap(points, costs))
    assert np.all(gaps >= truth - 1e-7)  # Clarabel's own tolerance.
    terms = np.sum(np.abs(costs * points).reshape(4, -1), axis=1)
    assert np.all(gaps <= 1.1 * truth + [0, 0, 1e-5, 1e-4] * terms)
    for factor in (2.0**-90, 2.0**90):
        np.testing.assert_allclose(domain.gap(points, factor * costs), factor * gaps, 1e-6)
    costs[0], costs[1], points[2], costs[3] = 0, np.nan, np.nan, np.inf
    np.testing.assert_array_equal(domain.gap(points, costs), [0, np.inf, np.inf, np.inf])
