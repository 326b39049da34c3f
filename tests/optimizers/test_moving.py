"""Newton's method on sets whose numbers move from round to round."""

import dataclasses
import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

import jbarons
from benchmarks.sparse_sets import plan
from jbarons import Status
from jbarons._solvers.newton.solver import Newton
from tests.support import follow, optimised, repeat, slow_except, status, unit_rows, wide

ROUNDS, SIZE = 600, 12
A = np.random.default_rng(0).uniform(0.1, 1, (5, SIZE))
COST = -np.random.default_rng(1).uniform(0.5, 1.5, SIZE)
PLAN, ONES = plan(60, 5), np.ones(SIZE)
PLAN = PLAN._replace(constraints=PLAN.constraints._replace(b_ub=1.4 * PLAN.constraints.b_ub))
ROOT = np.eye(SIZE) + 0.3 * unit_rows(SIZE, SIZE)


def sides(barrier, k):
    return barrier.moved(k * barrier.sides, None, None, None)


def targets(barrier, k):
    return barrier.moved(None, k * barrier.form.side, None, None)


def caps(barrier, k):
    return barrier.moved(None, None, jnp.zeros(SIZE), k * jnp.full(SIZE, 0.3))


def centre(barrier, k):
    *rest, ball = barrier.terms
    ball = dataclasses.replace(ball, center=ball.center + (k - 1) * jnp.arange(SIZE) / 100)
    return dataclasses.replace(barrier, terms=(*rest, ball))


def capacities(**options):
    return jbarons.polytope(A, np.ones(5), bounds=(0, 1), **options)


def mix(k=1, cap=0.3):
    return lambda x: [x >= 0, x <= cap, cp.sum(x) == k]


def within(norm):
    return lambda k: lambda x: [x >= 0, cp.sum(x) == 1, norm(x, k)]


def planned(hours, demand):
    A_ub, b_ub, A_eq, b_eq, _, upper = PLAN.constraints
    return lambda x: [A_ub @ x <= hours * b_ub, A_eq @ x == demand * b_eq, x >= 0, x <= upper]


def on_simplex(other):
    return lambda: jbarons.intersect(jbarons.simplex(SIZE), other)


def capped():
    return jbarons.polytope(A_eq=[ONES], b_eq=[1], bounds=(0, 0.3))


SHIFT = np.arange(SIZE) / 100
CASES = {  # The set, how a factor k moves it, and its constraints for that k.
    "rows": (capacities, sides, lambda k: lambda x: [A @ x <= k, x >= 0, x <= 1]),
    "bounds": (capped, caps, lambda k: mix(cap=0.3 * k)),
    "equality": (capped, targets, mix),
    "sparse_rows": (PLAN.build, sides, lambda k: planned(k, 1)),
    "sparse_equalities": (PLAN.build, targets, lambda k: planned(1, k)),
    "radius": (
        on_simplex(jbarons.ball(SIZE, 0.5)),
        sides,
        within(lambda x, k: cp.norm(x) <= 0.5 * k),
    ),
    "ellipsoid": (
        on_simplex(jbarons.ellipsoid(4 * ROOT.T @ ROOT)),
        sides,
        within(lambda x, k: cp.norm(ROOT @ x) <= 0.5 * k),
    ),
    "l1_radius": (
        on_simplex(jbarons.l1_ball(SIZE, 0.5, center=ONES / SIZE)),
        sides,
        within(lambda x, k: cp.norm1(x - 1 / SIZE) <= 0.5 * k),
    ),
    "l1_centre": (
        on_simplex(jbarons.l1_ball(SIZE, 0.5, center=ONES / SIZE)),
        centre,
        within(lambda x, k: cp.norm1(x - 1 / SIZE - (k - 1) * SHIFT) <= 0.5),
    ),
}
QUICK = "rows", "equality", "l1_centre"
every_case = pytest.mark.parametrize("name", slow_except(CASES, QUICK))


@functools.cache
def domain_of(name):
    return CASES[name][0]()


def moved(name, k):
    domain = domain_of(name)
    return dataclasses.replace(domain, _solver=Newton(CASES[name][1](domain._barrier, k)))


def cost_of(name):
    return PLAN.cost if name.startswith("sparse") else COST


@functools.partial(optimised, static_argnums=(0, 3))
def run(name, factors, noise, dtype="float32"):
    def step(carry, given):
        (x, state), (k, gradient) = carry, given
        updates, state = jbarons.barons(moved(name, k)).update(gradient.astype(dtype), state, x)
        x = optax.apply_updates(x, updates)
        return (x, state), (x, jbarons.diagnostics(state).status)

    x, cost = domain_of(name).center.astype(dtype), cost_of(name)
    gradients = cost + noise * np.random.default_rng(2).normal(size=(ROUNDS, cost.size))
    start = x, jbarons.barons(moved(name, 1.0)).init(x)
    (_, state), (points, statuses) = jax.lax.scan(step, start, (factors, gradients))
    return points, statuses, jbarons.diagnostics(state)


def judge(name, k, point):
    """Asserts that the point is inside, and gives the share of the cost's range that is left."""
    x, cost = cp.Variable(point.shape), cost_of(name)
    constraints, x.value = CASES[name][2](float(k))(x), wide(point)
    for constraint in constraints:
        equal = isinstance(constraint, cp.constraints.Equality)
        assert np.max(constraint.violation()) <= (1e-5 if equal else 0)
    least, most = (s * cp.Problem(cp.Minimize(s * cost @ x), constraints).solve() for s in (1, -1))
    return (cost @ wide(point) - least) / (most - least)


@every_case
def test_it_keeps_up_with_a_swing_of_a_quarter(name):
    factors = (1 + 0.25 * np.sin(np.arange(ROUNDS) / 30)).astype(np.float32)
    points, statuses, _ = run(name, factors, 0.1)
    assert not statuses.any()
    assert max(judge(name, factors[t], points[t]) for t in range(200, ROUNDS, 67)) < 0.03


@every_case
def test_it_keeps_up_with_numbers_that_are_drawn_anew(name):
    factors = np.random.default_rng(3).uniform(0.75, 1.25, ROUNDS).astype(np.float32)
    points, statuses, _ = run(name, factors, 0.1)
    assert not statuses.any()
    assert max(judge(name, factors[t], points[t]) for t in range(200, ROUNDS, 67)) < 0.03


@every_case
def test_a_jitter_keeps_the_landmark(name):
    jitter = 1e-4 * np.random.default_rng(3).normal(size=ROUNDS).astype(np.float32)
    still, shaken = (run(name, 1 + k * jitter, 0.3)[2] for k in (0, 1))
    assert shaken.refreshes <= 2 * still.refreshes and shaken.newton_steps <= 2 * still.newton_steps


@every_case
@pytest.mark.parametrize("unsound", [-9.0, np.nan])
def test_an_empty_set_keeps_the_point_and_the_run_recovers(name, unsound):
    factors = np.ones(ROUNDS, np.float32)
    factors[[0, *range(300, 305)]], factors[305:] = unsound, 0.9
    points, statuses, report = run(name, factors, 0.1)
    np.testing.assert_array_equal(statuses, np.where(factors > 0, 0, Status.EMPTY_SET))
    np.testing.assert_array_equal(points[300:305], np.tile(points[299], (5, 1)))
    assert report.skipped == 6
    assert judge(name, 0.9, points[305]) < 0.03 and judge(name, 0.9, points[-1]) < 0.03


@every_case
def test_a_side_of_infinity_switches_its_row_off(name):
    if CASES[name][1] not in (sides, caps):
        pytest.skip("only a limit can be infinite")
    factors = np.ones(ROUNDS, np.float32)
    factors[[0, *range(200, 400)]] = np.inf
    points, statuses, _ = run(name, factors, 0.1)
    assert not statuses.any()
    assert max(judge(name, min(factors[t], 100), points[t]) for t in (399, 400, -1)) < 0.03


def test_a_capacity_of_zero_leaves_no_interior_and_a_tiny_one_does():
    factors = np.ones(ROUNDS, np.float32)
    factors[200], factors[300:400] = 0, 1e-4
    points, statuses, _ = run("rows", factors, 0.1)
    assert statuses[300] <= Status.NOT_CENTERED  # So long a way may take two rounds.
    expected = np.where(factors > 0, 0, Status.EMPTY_SET)
    np.testing.assert_array_equal(np.delete(statuses, 300), np.delete(expected, 300))
    assert max(judge("rows", factors[t], points[t]) for t in (201, -1)) < 0.03
    assert np.all(wide(points[300:400]) @ A.T < 1e-4) and np.all(points > 0)


@pytest.mark.slow
def test_narrow_parameters_land_inside_a_set_that_has_left_its_centre():
    factors = np.linspace(1, 0.1, ROUNDS, dtype=np.float32)
    points, statuses, _ = run("rows", factors, 0.1, "bfloat16")
    assert not statuses.any() and np.all(wide(points) @ A.T < factors[:, None])
    assert judge("rows", factors[-1], points[-1]) < 0.05


@pytest.mark.parametrize("factor", [1e-5, 1e-6])
def test_sides_that_shrink_by_orders_of_magnitude_cost_no_accuracy(factor):
    rng = np.random.default_rng(0)
    rows, cost = rng.uniform(size=(10, 20)), -rng.uniform(size=20)
    domain = jbarons.polytope(rows, np.ones(10), bounds=(0, None))
    small = domain.replace(b_ub=np.full(10, factor))
    least = factor * linprog(cost, rows, np.ones(10)).fun
    for start in small.center, domain.center:
        points, state = follow(small, start, repeat(cost, 1000))
        assert small.contains(points).all() and status(state) == Status.OK
        # The margins for rounding go by the largest entry, where a set built so knows each one's.
        assert wide(points[-1]) @ cost == pytest.approx(least, rel=5e-5)
