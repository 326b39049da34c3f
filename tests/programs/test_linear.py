"""Linear programs: the answer does not depend on units, and its gap is checked."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jbarons
from jbarons import readers
from jbarons._numerics.arrays import cast
from jbarons._programs import central_path, highs, linear
from jbarons._sets.linear import linear_system
from jbarons._setup.host import double
from jbarons.experiments._problems.linear import random_facets


def random_program(rng):
    """Sparse rows, equalities, and bounds of every kind, around a point inside."""
    size = 6
    inner = rng.uniform(-1, 1, size)
    rows = rng.normal(size=(8, size)) * (rng.random((8, size)) < 0.6)
    rows = np.vstack([rows, np.ones(size), -np.eye(1, size)[0] - 0.01 * np.ones(size)])
    equalities = rng.normal(size=(rng.integers(3), size))
    lower = np.where(np.arange(size) > 0, inner - rng.uniform(0.1, 2, size), -np.inf)
    upper = np.where(rng.random(size) < 0.5, inner + rng.uniform(0.1, 2, size), np.inf)
    limits = rows @ inner + rng.uniform(0.1, 1, len(rows))
    return rows, limits, equalities, equalities @ inner, np.column_stack([lower, upper])


def in_units(program, rng):
    """The same set with each variable and row in units from 1e-12 to 1e12."""
    rows, limits, equalities, targets, bounds = program
    sizes = map(len, (bounds, limits, targets))
    unit, by_row, by_equality = (10 ** rng.uniform(-12, 12, size) for size in sizes)
    domain = jbarons.polytope(
        by_row[:, None] * rows / unit,
        by_row * limits,
        by_equality[:, None] * equalities / unit,
        by_equality * targets,
        bounds * unit[:, None],
    )
    return domain, unit


@pytest.mark.parametrize("seed", range(20))
def test_units_change_nothing(seed):
    rng = np.random.default_rng(seed)
    program = rows, limits, equalities, targets, bounds = random_program(rng)
    domain, unit = in_units(program, rng)
    costs = rng.normal(size=(3, len(unit)))
    points, gaps = linear.lowest(domain, costs / unit)
    for cost, x, gap in zip(costs, points / unit, gaps, strict=True):
        assert np.all(rows @ x <= limits + 1e-9) and np.allclose(equalities @ x, targets, 0, 1e-9)
        assert np.all((bounds[:, 0] - 1e-9 <= x) & (x <= bounds[:, 1] + 1e-9))
        assert cost @ x == pytest.approx(linprog(cost, *program).fun, abs=1e-8)
        assert 0 <= gap < 1e-8


@pytest.mark.parametrize(
    ("name", "least"),
    [("polytopes/boeing2.mps", -315.018728), ("sparse/25fv47.mps.gz", 5501.84589)],
)
def test_units_change_nothing_on_real_programs(name, least, data):
    cost, rows, limits, equalities, targets, bounds = readers.read_program(data / name)[:6]
    program = rows.toarray(), limits, equalities.toarray(), targets, bounds
    domain, unit = in_units(program, np.random.default_rng(0))
    (x,), (gap,) = linear.lowest(domain, (cost / unit)[None])
    assert cost @ (x / unit) == pytest.approx(least, rel=1e-8) and gap < 1e-8 * abs(least)


@pytest.mark.parametrize("lie", ["a poor point", "a point outside", "no prices", "no answer"])
def test_a_wrong_answer_from_highs_gets_a_gap_that_covers_it(lie, monkeypatch):
    rng = np.random.default_rng(0)
    program = random_program(rng)
    domain, cost, solve = jbarons.polytope(*program), rng.normal(size=6), highs._solve

    def lying(system, costs, unit, presolve):
        (right,), (worst,) = (solve(system, sign * costs, unit, presolve)[1] for sign in (1, -1))
        return 0, {
            "a poor point": [right._replace(x=worst.x)],
            "a point outside": [right._replace(x=2 * right.x - worst.x)],
            "no prices": [highs.Answer(worst.x, 0 * right.row_prices, 0 * right.equality_prices)],
            "no answer": [],
        }[lie]

    monkeypatch.setattr(highs, "_solve", lying)
    (x,), (gap,) = linear.lowest(domain, cost[None])
    assert domain.violation(x) < 1e-9 and domain.residual(x) < 1e-9
    assert 1e-3 < cost @ x - linprog(cost, *program).fun <= gap + 1e-9


def test_the_barriers_bound_holds_at_any_point():
    facets, rng = random_facets(3, None), np.random.default_rng(0)
    domain, cost = jbarons.polytope(facets, np.ones(20)), rng.normal(size=3)
    best = linprog(cost, facets, np.ones(20), bounds=(None, None))
    shares = np.geomspace(1e-6, 1.5, 300)[:, None]
    points = best.x + shares * (rng.normal(size=(300, 3)) / 3 - best.x)
    with double():
        bound = jax.jit(jax.vmap(central_path.dual_gap, (None, 0, None)))
        gaps = np.asarray(bound(cast(domain._barrier, np.float64), points, cost))
    assert np.all(points @ cost - best.fun <= gaps) and gaps.min() < 1e-3
    np.testing.assert_array_equal(np.isinf(gaps), domain.violation(points) > 0)


@pytest.mark.parametrize("barrier", ["log", "lee_sidford"])
def test_dense_programs_on_the_central_path(barrier, monkeypatch):
    monkeypatch.setattr(linear, "_MAX_DENSE_ENTRIES", 0)
    monkeypatch.setattr(highs, "lowest", None)
    facets, rng = random_facets(10, None), np.random.default_rng(0)
    costs, unit = rng.normal(size=(3, 10)), np.geomspace(1e-12, 1e12, 10)
    domain = jbarons.polytope(facets / unit, np.ones(50), barrier=barrier)
    points, gaps = linear.lowest(domain, costs / unit)
    for cost, x, gap in zip(costs, points / unit, gaps, strict=True):
        least = linprog(cost, facets, np.ones(50), bounds=(None, None)).fun
        assert 0 < gap < 1e-8 and np.max(facets @ x) < 1
        assert -1e-12 <= cost @ x - least <= gap + 1e-12


def test_a_cone_has_a_least_or_none():
    # ‖(x, y)‖ ≤ z
    cone = jbarons.second_order_cone(np.eye(2, 3), np.zeros(2), [0, 0, 1], 0)
    points, gaps = linear.lowest(cone, np.array([[0.5, 0, 1], [2, 0, 1]]))
    assert 0 <= points[0] @ [0.5, 0, 1] <= gaps[0] < 1e-9
    assert np.isnan(points[1]).all() and gaps[1] == np.inf


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("polytopes/boeing2.mps", -315.018728),
        ("polytopes/adlittle.mps", 225494.963),
        pytest.param("sparse/80bau3b.mps.gz", 987224.192, marks=pytest.mark.slow),
    ],
)
def test_published_optima(name, least, data):
    program = readers.read_program(data / name)
    domain = jbarons.polytope(*program[1:6])
    (x,), (gap,) = highs.lowest(domain, linear_system(domain), program.c[None])
    assert program.c @ x == pytest.approx(least, rel=1e-8) and gap < 1e-8 * abs(least)


def test_a_curved_set_that_replace_has_moved_off_its_old_centre():
    triangle = jbarons.polytope([[1, 1]], [3], bounds=(0, None))
    domain = jbarons.intersect(triangle, jbarons.ball(2, 9.0)).replace(b_ub=[0.3, 9])
    points, gaps = linear.lowest(domain, np.array([[-1.0, -2.0]]))
    np.testing.assert_allclose(points, [[0, 0.3]], atol=1e-8)
    assert gaps < 1e-8
