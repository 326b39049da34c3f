"""Projected OGD, Frank–Wolfe and gauge descent, against references and their own bounds."""

import sys
from types import SimpleNamespace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qpax
from scipy.optimize import linprog

import jbarons
from jbarons._compat import enable_x64
from jbarons.baselines import _euclidean, _polytope, frank_wolfe, gauge_descent, projected_ogd
from tests.support import play, wide

RNG = np.random.default_rng(0)
A = RNG.normal(size=(20, 4))
A /= np.linalg.norm(A, axis=1, keepdims=True)
LOWER, UPPER = np.array([-1, 0, 0.5, -2]), np.array([1, 3, 0.5, 0])

# Each set, and the same set stated to CVXPY.
SETS = {
    "box": (lambda: jbarons.box(LOWER, UPPER), lambda x: [x >= LOWER, x <= UPPER]),
    "simplex": (lambda: jbarons.simplex(4), lambda x: [x >= 0, cp.sum(x) == 1]),
    "ball": (lambda: jbarons.ball(4, 2.0, center=1.0), lambda x: [cp.norm(x - 1) <= 2]),
    "l1_ball": (lambda: jbarons.l1_ball(4, 2.0), lambda x: [cp.norm1(x) <= 2]),
    "spectraplex": (
        lambda: jbarons.spectraplex(2),
        lambda x: [x[1] == x[2], x[0] + x[3] == 1, cp.norm(cp.hstack([x[0] - 0.5, x[1]])) <= 0.5],
    ),
    "polytope": (lambda: jbarons.polytope(A, np.ones(20)), lambda x: [A @ x <= 1]),
    "equalities": (
        lambda: jbarons.polytope(A, np.ones(20), [[1, 1, 1, 1]], [0.3], np.c_[LOWER, UPPER]),
        lambda x: [A @ x <= 1, cp.sum(x) == 0.3, x >= LOWER, x <= UPPER],
    ),
}


def solve(name, objective):
    x = cp.Variable(4)
    cp.Problem(cp.Minimize(objective(x)), SETS[name][1](x)).solve(cp.CLARABEL)
    return x.value


def assert_inside(domain, points):
    assert domain.violation(points).max() < 1e-5
    assert domain.residual(points).max() < 1e-5


@pytest.mark.parametrize("name", SETS)
def test_projected_ogd_projects(name, play, drifting):
    domain = SETS[name][0]()
    gradients = drifting(8, domain.shape)
    points = play(projected_ogd(domain, 1.5), domain.center + 3, gradients)  # From outside.
    assert_inside(domain, points[1:])
    for target, point in zip(points[:-1] - 1.5 * gradients, points[1:], strict=True):
        expected = solve(name, lambda x, y=target: cp.sum_squares(x - y.ravel()))
        np.testing.assert_allclose(point.ravel(), expected, atol=5e-3)


@pytest.mark.parametrize(("solver", "error"), [("daqp", 1e-4), ("osqp", 5e-3)])
@pytest.mark.parametrize("name", ["polytope", "equalities"])
def test_the_hosts_solvers_project_each_lane(name, solver, error, drifting):
    domain = SETS[name][0]()
    optimizer = projected_ogd(domain, 1.5, solver=solver)
    step = jax.jit(jax.vmap(optimizer.update))
    points = jnp.tile(domain.center, (3, 1))
    state = jax.vmap(optimizer.init)(points)
    for gradients in drifting(3, (3, 4)) * np.array([[0.01], [3], [10]]):
        updates, state = step(jnp.asarray(gradients), state, points)
        for target, point in zip(points - 1.5 * gradients, points + updates, strict=True):
            expected = solve(name, lambda x, y=target: cp.sum_squares(x - np.asarray(y)))
            np.testing.assert_allclose(point, expected, atol=error)
        points += updates


def test_a_solver_must_be_known_and_able_to_run(monkeypatch):
    with pytest.raises(ValueError, match="solver must be one of"):
        projected_ogd(jbarons.simplex(2), 1.0, solver="simplex")
    monkeypatch.setattr(_euclidean, "host_device", lambda: SimpleNamespace(platform="gpu"))
    with pytest.raises(ValueError, match="add cpu to JAX_PLATFORMS"):
        projected_ogd(jbarons.simplex(2), 1.0, solver="daqp")


@pytest.mark.parametrize("name", SETS)
def test_frank_wolfe_matches_a_transcription(name, play, drifting):
    domain = SETS[name][0]()
    gradients = drifting(5, domain.shape)
    # A line search leaves vertices nearly tied, closer than an LP solve in float32 can tell.
    with enable_x64(domain.kind == "polytope"):
        points = play(frank_wolfe(domain, 0.7), domain.center, gradients)
    assert_inside(domain, points)
    points, totals = points.reshape(-1, 4), np.cumsum(gradients.reshape(-1, 4), axis=0)
    for x, new, total in zip(points[:-1], points[1:], totals, strict=True):
        slope = 0.7 * total + x - points[0]
        way = solve(name, lambda v, slope=slope: slope @ v) - x
        expected = x + np.clip(-slope @ way / (way @ way), 0, 1) * way
        np.testing.assert_allclose(new, expected, atol=2e-3)


def test_gauge_descent_matches_a_transcription(dtype, play, drifting):
    domain, gradients = SETS["polytope"][0](), drifting(60, 4)
    points = play(gauge_descent(domain, 0.3), domain.center, gradients)
    center, u = points[0], np.zeros(4)
    rows = A / (1 - A @ center)[:, None]
    for gradient, point in zip(gradients, points, strict=False):
        gauge = max(1, np.max(rows @ u))
        np.testing.assert_allclose(point, center + u / gauge, atol=1e3 * np.finfo(dtype).eps)
        if gauge > 1 and gradient @ u < 0:
            gradient = gradient - gradient @ u / gauge * rows[np.argmax(rows @ u)]
        u -= 0.3 * gradient
    assert domain.violation(points).max() > -1e-6


@pytest.mark.parametrize("name", SETS)
def test_gauge_descent_closes_the_gap(name, play, drifting):
    domain = SETS[name][0]()
    gradients = np.repeat(drifting(1, domain.shape, seed=1), 3000, axis=0)
    points = play(gauge_descent(domain, lambda t: 0.3 / jnp.sqrt(t + 1)), domain.center, gradients)
    assert_inside(domain, points)
    cost = gradients[0].ravel()
    gaps = (points.reshape(-1, 4) - solve(name, lambda x: cost @ x)) @ cost
    assert gaps[-100:].mean() < 0.03 * gaps[0]


@pytest.mark.parametrize("method", [projected_ogd, frank_wolfe, gauge_descent])
def test_regret_is_within_the_methods_bound(method, play, drifting):
    # The cube [−1, 1]⁴, turned so that it is a general polytope: r = 1, R = 2, D = 4, G = 1.
    turn, rounds = np.linalg.qr(A[:4])[0], 4000
    domain = jbarons.polytope(np.vstack([turn, -turn]), np.ones(8))
    rate, bound = {
        projected_ogd: (4 / rounds**0.5, 4 * rounds**0.5),
        frank_wolfe: (4 / rounds**0.75, 4 * rounds**0.75),
        gauge_descent: (2 / (3 * rounds**0.5), 6 * rounds**0.5),
    }[method]
    gradients = 0.5 * drifting(rounds, 4) + 0.5 * turn.T @ np.full(4, 0.5)
    points = play(method(domain, rate), domain.center, gradients)
    best = -np.abs(turn @ gradients.sum(axis=0)).sum()
    assert -best > bound  # Standing still would break it.
    assert np.sum(points[:-1] * gradients) - best < bound


def test_polytope_oracles_are_exact_in_float64(play, drifting):
    with enable_x64(True):
        domain, gradients = SETS["equalities"][0](), drifting(1, 4)
        start, point = play(projected_ogd(domain, 5.0), domain.center, gradients)
        vertex = play(frank_wolfe(domain, 1e6), domain.center, gradients)[1]
    expected = solve("equalities", lambda x: cp.sum_squares(x - start + 5 * gradients[0]))
    np.testing.assert_allclose(point, expected, atol=1e-5)
    best = linprog(gradients[0], A, np.ones(20), [[1, 1, 1, 1]], [0.3], np.c_[LOWER, UPPER])
    np.testing.assert_allclose(vertex, best.x, atol=1e-9)


@pytest.mark.parametrize(("method", "rate"), [(projected_ogd, 3e3), (frank_wolfe, 3e4)])
def test_a_degenerate_real_polytope_in_float32(method, rate, data, play):
    lp = np.load(data / "polytopes" / "ecoli_core.npz")
    bounds = np.c_[lp["lower"], lp["upper"]]
    domain = jbarons.polytope(lp["A_ub"], lp["b_ub"], lp["A_eq"], lp["b_eq"], bounds)
    cost = lp["c"] / np.linalg.norm(lp["c"])
    points = play(method(domain, rate), domain.center, np.tile(cost, (100, 1)))
    gaps = points @ lp["c"] - lp["optimum"]
    assert abs(gaps[-1]) < 0.02 * gaps[0]
    assert domain.violation(points).max() < 1e-6 * np.abs(points).max()


def test_a_failed_projection_stops_at_the_boundary(monkeypatch, play):
    monkeypatch.setattr(qpax, "solve_qp", lambda Q, q, *args, **options: (q * jnp.nan,) * 6)
    triangle = jbarons.polytope([[1, 1]], [3], bounds=(0, None))
    points = play(projected_ogd(triangle, 5.0), triangle.center, [[-1, 0]])
    np.testing.assert_allclose(points[1], [2, 1], atol=1e-5)


@pytest.mark.parametrize(
    ("domain", "expected"),
    [
        (lambda: jbarons.box(0, None), [2, 0]),
        (lambda: jbarons.polytope([[0, -1], [1, -1]], [0, 1]), [1.5, 0.5]),
        (lambda: jbarons.polytope(A_eq=[[1, 1]], b_eq=[1]), [1.5, -0.5]),
        (lambda: jbarons.polytope(A_eq=np.eye(2), b_eq=[3, 4]), [3, 4]),
    ],
)
def test_projection_on_unbounded_sets_and_a_point(domain, expected, play):
    points = play(projected_ogd(domain(), 1.0), [1, 1], [[-1, 1]])
    np.testing.assert_allclose(points[1], expected, atol=5e-3)


@pytest.mark.parametrize("method", [projected_ogd, frank_wolfe, gauge_descent])
def test_sets_that_are_refused(method):
    with pytest.raises(ValueError, match="none of them; fresh_hessian"):
        method(jbarons.intersect(jbarons.ball(2), jbarons.box([0, 0], 1)), 1.0)
    with pytest.raises(ValueError, match="takes one domain"):
        method({"w": jbarons.ball(2)}, 1.0)
    with pytest.raises(ValueError, match="takes one domain"):
        method(jbarons.per_row(jbarons.ball(2)), 1.0)
    with pytest.raises(ValueError, match="close over the domain"):
        jax.jit(lambda domain: method(domain, 1.0).init(jnp.zeros(2)))(jbarons.ball(2))
    with pytest.raises(ValueError, match="3 entries and the set's points 2"):
        method(jbarons.ball(2), 1.0).init(jnp.zeros(3))


@pytest.mark.parametrize("method", [frank_wolfe, gauge_descent])
def test_an_unbounded_set_is_refused(method):
    with pytest.raises(ValueError, match="needs a bounded set"):
        method(jbarons.box(0, None), 1.0)


def test_a_huge_polytope_keeps_its_structure(play, monkeypatch):
    monkeypatch.setitem(sys.modules, "qpax", None)
    domain = jbarons.polytope(np.ones((1, 6000)), [750], bounds=(0, 0.5))
    with pytest.raises(ValueError, match="at most 10000 variables"):
        gauge_descent(domain, 1.0)
    target = np.linspace(-1.8, 1.2, 6000)  # Less 0.2, and clipped, it sums to 750.
    point = play(projected_ogd(domain, 1.0), np.zeros(6000), -target[None])[1]
    np.testing.assert_allclose(point, np.clip(target - 0.2, 0, 0.5), atol=2e-3)


def test_large_projections_need_no_cpu_backend(play, drifting, monkeypatch):
    monkeypatch.setattr(_polytope, "_MAX_QUICK_COST", 0)
    domain = jbarons.polytope(np.ones((1, 200)), [1], bounds=(0, 0.5))
    gradients = drifting(4, 200)
    on_host = play(projected_ogd(domain, 3.0), domain.center, gradients)
    monkeypatch.setattr(_euclidean, "host_device", lambda: SimpleNamespace(platform="gpu"))
    monkeypatch.setattr(jax, "pure_callback", None)
    on_device = play(projected_ogd(domain, 3.0), domain.center, gradients)
    np.testing.assert_allclose(on_device, on_host, atol=5e-3)
    assert domain.violation(on_device).max() < 0 and on_device.max() > 0.2


def test_only_polytopes_need_qpax(monkeypatch):
    monkeypatch.setitem(sys.modules, "qpax", None)
    projected_ogd(jbarons.simplex(3), 1.0)
    with pytest.raises(ImportError, match="'cli' extra"):
        projected_ogd(SETS["polytope"][0](), 1.0)


TRIANGLE = {"A_ub": [[1, 1]], "b_ub": [3], "bounds": (0, None)}
MOVES = {
    "shrunk": (TRIANGLE, {"b_ub": [0.3]}),
    "grown": (TRIANGLE, {"b_ub": [30]}),
    "bounds": (TRIANGLE, {"bounds": (1.2, 9)}),
    "equality": ({"A_eq": [[1, 1]], "b_eq": [3], "bounds": (0, None)}, {"b_eq": [0.3]}),
}


@pytest.mark.parametrize("method", [frank_wolfe, gauge_descent, projected_ogd])
@pytest.mark.parametrize("move", MOVES)
@pytest.mark.slow
def test_a_set_whose_sides_were_replaced(method, move):
    built, change = MOVES[move]
    domain, cost = jbarons.polytope(**built).replace(**change), jnp.array([-1.0, -2.0])
    best = linprog(cost, **built | change).x
    opt = method(domain, 0.003 * best.max())  # Gauge descent ends within a few steps of the best.
    points = wide(play(opt, domain.center, lambda *_: cost, 2000)[0])
    assert max(domain.violation(points).max(), domain.residual(points).max()) < 1e-5
    np.testing.assert_allclose(points[-1], best, atol=0.02 * best.max())


def test_a_set_that_replace_has_emptied_is_refused():
    with pytest.raises(ValueError, match="interior"):
        gauge_descent(jbarons.polytope(**TRIANGLE).replace(b_ub=[-1]), 0.1)


@pytest.mark.parametrize("method", [projected_ogd, frank_wolfe, gauge_descent])
def test_an_l1_ball_with_a_centre(method, play):
    domain = jbarons.l1_ball(2, center=[5.0, -3.0])
    points = play(method(domain, 0.05), domain.center, [[1.0, 0.2]] * 200)
    assert np.abs(points - [5, -3]).sum(axis=1).max() < 1 + 1e-5
    np.testing.assert_allclose(points[-1], [4, -3], atol=0.1)
