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
    "centred_matrix": Case(
        lambda: jbarons.spectral_ball((3, 2), 0.5, center=CUT[0].reshape(3, 2)),
        lambda x: [cp.sigma_max(x - CUT[0].reshape(3, 2)) <= 0.5],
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
# Shares of the centre's excess. float32 ends the path sooner at an eigensolver's margin, and where
# a sparse factor's shift outweighs its pivots at a degenerate vertex.
FLOORS = {"lmi": 2e-4, "sparse": 1.2e-3}
QUICK = "box", "simplex", "ball", "l1_ball", "spectraplex", "centred_matrix", "equalities"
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
            assert np.abs(products - (ends[0] - ends[1]) / (2 * step)).max() < 1e-4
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
    floors = [0, 0, 1e-5, 1e-4] * terms
    floors[2:] += FLOORS.get(name, 0) * (truth / shares.ravel())[2:]
    assert np.all(gaps <= 1.1 * truth + floors)
    for factor in (2.0**-90, 2.0**90):
        np.testing.assert_allclose(domain.gap(points, factor * costs), factor * gaps, 1e-6)
    costs[0], costs[1], points[2], costs[3] = 0, np.nan, np.nan, np.inf
    np.testing.assert_array_equal(domain.gap(points, costs), [0, np.inf, np.inf, np.inf])


@pytest.mark.slow
def test_derivatives_by_traced_sides_are_those_of_central_differences():
    polytope, y = domain_of("equalities"), np.array([2.0, -1, 0.5, 1])

    def points(t):
        sets = [
            polytope.replace(b_ub=SIDE + t * A[:, 0], b_eq=0.3 + t, bounds=(-1, 0.5 + t)),
            jbarons.ball(4, 1 + t, center=t),
            jbarons.box(t, 0.5 + 2 * t),
            jbarons.spectral_ball((2, 2), 1 + t, center=t * y.reshape(2, 2)),
        ]
        return jnp.hstack(
            [own.nearest(y.reshape(own.shape or 4), 0.03 + t).ravel() for own in sets]
        )

    with enable_x64(True):
        ends = jax.jit(jax.vmap(points))(jnp.array([1e-6, -1e-6]))
        slopes = jax.jit(jax.jacrev(points))(0.0)
        assert np.abs(slopes - (ends[0] - ends[1]) / 2e-6).max() < 1e-4


@pytest.mark.slow
def test_float32_gives_the_projections_own_derivative_on_a_curved_set():
    """Rounding ends the path early here, and the derivative must be that of where it ended."""
    disc = jbarons.intersect(jbarons.ball(2, 100.0), jbarons.polytope([[1, 0]], [90]))
    found = jax.jacrev(disc.nearest)(jnp.array([0.0, 400.0]))
    np.testing.assert_allclose(found, [[0.25, 0], [0, 0]], atol=0.02)


@pytest.mark.slow
def test_one_thin_direction_does_not_hold_the_others_at_the_centre():
    slab = jbarons.polytope([[1, -1], [-1, 1]], [1e-5, 1e-5], bounds=(1, 3))
    points = slab.nearest([[2.5, 2.5], [9.0, 0.0], [0.0, 2.6]])
    assert slab.contains(points).all()
    # The path may end at a smoothing of 0.1 here, which moves these points by its square.
    np.testing.assert_allclose(points, [[2.5, 2.5], [3, 3], [1.3, 1.3]], atol=0.01)


@pytest.mark.slow
def test_an_empty_set_gives_no_point_no_derivative_and_no_bound():
    y = jnp.array([2.0, -1, 0.5, 1])

    def answers(side):
        sets = domain_of("equalities").replace(b_ub=side), jbarons.ball(4, side)
        points = jnp.stack([own.nearest(y) for own in sets])
        return points, jnp.stack([own.gap(0 * y, y) for own in sets])

    points, gaps = jax.jit(jax.vmap(answers))(jnp.array([1.0, -1, np.nan]))
    assert np.isfinite(points[0]).all() and np.isnan(points[1:]).all()
    assert np.isfinite(gaps[0]).all() and np.all(gaps[1:] == np.inf)
    slopes = jax.jit(jax.grad(lambda y, r: jbarons.ball(4, r).nearest(y).sum()))(y, -1.0)
    assert np.isnan(slopes).all()


def test_an_unbounded_set_has_a_nearest_point_and_only_a_box_a_gap():
    orthant, cone = jbarons.box(0, None), jbarons.positive_definite(2)
    np.testing.assert_allclose(orthant.nearest([-3.0, 5.0]), [0, 5], atol=1e-6)
    np.testing.assert_allclose(cone.nearest(np.diag([-3.0, 5])), np.diag([0, 5]), atol=1e-4)
    assert orthant.gap([1.0, 2.0], [3.0, 0.0]) == pytest.approx(3, rel=1e-5)
    assert orthant.gap([1.0, 2.0], [3.0, -1.0]) == cone.gap(np.eye(2), -np.eye(2)) == np.inf


def test_the_gap_allows_for_rounding_where_a_ball_touches_the_origin():
    centers = np.random.default_rng(0).uniform(0.5, 1, (200, 2))
    radii = np.linalg.norm(centers, axis=1) + 1e-8
    gaps = jax.vmap(lambda c, r: jbarons.ball(2, r, center=c).gap(0 * c, c))(centers, radii)
    assert np.all(gaps >= 1e-8 * np.linalg.norm(centers, axis=1)) and np.all(gaps < 1e-5)


def test_rows_trees_and_narrow_dtypes():
    y = np.random.default_rng(0).normal(size=(3, 5)).astype(np.float32)
    columns, lengths = jbarons.per_row(jbarons.ball(3, 0.1), axis=0), np.linalg.norm(y, axis=0)
    np.testing.assert_allclose(columns.nearest(y), 0.1 * y / lengths, atol=1e-6)
    np.testing.assert_allclose(columns.gap(0 * y, y), 0.1 * lengths, rtol=1e-5)
    assert columns.gap({"a": 0 * y}, {"a": y}) == pytest.approx(0.1 * lengths.sum(), rel=1e-5)

    tree, whole = {"a": jnp.asarray(y, jnp.bfloat16), "b": jnp.ones(2)}, jbarons.ball(17)
    found, length = whole.nearest(tree), np.sqrt(np.sum(y * y) + 2)
    assert found["a"].dtype == jnp.bfloat16 and whole.contains(found)
    np.testing.assert_allclose(wide(found["a"]), y / length, rtol=0.03)
    boxes = jbarons.box({"a": 0, "b": -1}, {"a": 1, "b": 0.5})
    found = boxes.nearest(tree)
    assert boxes.contains(found) and np.allclose(found["b"], 0.5, atol=1e-5)


@pytest.mark.parametrize("name", ["simplex", "l1_ball", "ball"])
def test_a_long_vector_is_as_accurate(name):
    y = np.random.default_rng(0).standard_t(3, 100_000).astype(np.float32) / 100
    domain, sizes = getattr(jbarons, name)(y.size), wide(y if name == "simplex" else np.abs(y))
    level = np.max((np.cumsum(np.sort(sizes)[::-1]) - 1) / np.arange(1, y.size + 1))
    best = np.sign(y) * np.maximum(sizes - level, 0)
    best, least = (
        (y / np.linalg.norm(sizes), -np.linalg.norm(sizes))
        if name == "ball"
        else (best, -sizes.max())
    )
    point = domain.nearest(y)
    assert domain.contains(point) and np.linalg.norm(point - best) < 1e-4
    truth = -wide(y) @ wide(point) - least
    assert truth <= domain.gap(point, -y) <= truth - 1e-4 * least


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ball: ball.nearest([0, 0], smoothing=0), "smoothing must be one positive"),
        (lambda ball: ball.nearest([0, 0, 0]), "a point has shape"),
        (lambda ball: ball.nearest([0, 1j]), "complex"),
        (lambda ball: ball.gap([0, 0], [[1, 1]]), "they must agree"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(jbarons.ball(2))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["afiro", "share2b", "ecoli_core"])
def test_the_gap_on_a_real_polytope_is_highs(name, data):
    arrays = np.load(data / "polytopes" / f"{name}.npz")
    bounds = np.column_stack([arrays["lower"], arrays["upper"]])
    program = *(arrays[key] for key in ("A_ub", "b_ub", "A_eq", "b_eq")), bounds
    domain, cost = jbarons.polytope(*program), arrays["c"].astype(np.float32)
    best = linprog(wide(cost), *program)
    points = best.x + np.array([[1], [0.01], [0]]) * (domain.center - best.x)
    truth = wide(points.astype(np.float32)) @ wide(cost) - best.fun
    gaps = domain.gap(points, np.tile(cost, (3, 1)))
    assert np.all(gaps >= truth) and np.all(gaps[:2] <= 1.1 * truth[:2])
