"""`replace`, `slack` and `prices` go by the rows as stated, whatever presolve did with them."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, sparse

import jbarons
from benchmarks.allocation import Judge, market, ours, violation
from jbarons._sets.linear import linear_part
from jbarons.readers import read_program
from tests.support import follow, play, repeat, status, wide

INF = np.inf


def untidy(size=12):
    """`linprog`'s arguments for a set that calls for each reduction, in rows of uneven sizes."""
    rng = np.random.default_rng(0)
    A_ub, A_eq = np.zeros((10, size)), np.zeros((4, size))
    A_ub[0], A_ub[1] = 1e3 * rng.uniform(0.5, 1, size), 1e-3 * rng.uniform(0.5, 1, size)
    A_ub[2, 0] = 4  # A bound.
    A_ub[3, [1, 2]] = 1, 2  # It forces both to 0.
    A_ub[4, [3, 4]], A_ub[5, [3, 4]] = (1, 1), (-3, -3)  # An equality.
    A_ub[6, [5, 6]] = 1, 1  # Both are fixed.
    A_ub[8, [7, 8]] = 1, -1  # Switched off. The row before it is empty.
    A_ub[9, [0, 7]] = 1, 1
    A_eq[0, [5, 6]] = 2, 1  # It settles x[6].
    A_eq[1, [8, 9]], A_eq[2, [9, 10]] = (1, 1), (1, 1)
    A_eq[3] = 0.3 * A_eq[1] + 7 * A_eq[2]
    b_ub = np.array([1e3 * size / 2, 1e-3 * size / 2, 3, 0, 1, -3, 2, 1, INF, 1])
    lower, upper = np.zeros(size), np.ones(size)
    upper[0], lower[5], upper[5] = INF, 0.25, 0.25
    return [A_ub, b_ub, A_eq, np.array([1, 1, 1, 7.3]), np.c_[lower, upper]]


def solved(cost, A_ub, b_ub, A_eq, b_eq, bounds):
    return optimize.linprog(cost, A_ub, np.minimum(b_ub, 1e19), A_eq, b_eq, bounds)


def replaced(domain, problem):
    return domain.replace(b_ub=problem[1], b_eq=problem[3], bounds=problem[4])


def shifted(problem, shift, factor=1.0):
    """The set times `factor`, plus `shift`."""
    A_ub, b_ub, A_eq, b_eq, bounds = problem
    sides = factor * b_ub + A_ub @ shift, factor * b_eq + A_eq @ shift
    return [A_ub, sides[0], A_eq, sides[1], factor * bounds + shift[:, None]]


def held(domain):
    """The set that the barrier holds, or None if it holds none."""
    *rows, lower, upper = linear_part(domain)
    return None if np.isnan([*rows[1], *rows[3]]).any() else [*rows, np.c_[lower, upper]]


def one_side_moved(problem):
    for part in 1, 3, 4:
        for index in np.ndindex(problem[part].shape):
            old = problem[part][index]
            sign = -1 if index[1:] == (0,) else 1
            for new in old - 0.1, old + 0.1, 0.3, sign * INF if part != 3 else old:
                moved = [array.copy() for array in problem]
                moved[part][index] = new
                yield moved


@pytest.mark.parametrize("barrier", ["log", pytest.param("lee_sidford", marks=pytest.mark.slow)])
def test_any_moved_side_gives_the_stated_set_or_is_refused(barrier):
    problem, cost = untidy(), np.random.default_rng(1).normal(size=12)
    domain, outcomes = jbarons.polytope(*problem, barrier), []
    for moved in one_side_moved(problem):
        best = [solved(sign * cost, *moved).fun for sign in (1, -1)]
        try:
            kept = held(replaced(domain, moved))
        except ValueError as error:
            assert "replace cannot" in str(error)
            grown = jbarons.polytope(*moved).dim > domain.dim if best[0] is not None else True
            assert grown or barrier != "log"
            outcomes.append("refused")
            continue
        found = [kept and solved(sign * cost, *kept).fun for sign in (1, -1)]
        assert found == pytest.approx(best, abs=1e-7)
        outcomes.append("empty" if best[0] is None else "same")
    assert outcomes.count("same") > 90 and {"refused", "empty"} < set(outcomes)


@pytest.mark.parametrize("name", ["boeing2.mps", "recipe.mps", "ship12l.mps.gz"])
@pytest.mark.slow
def test_a_real_polytope_follows_all_its_sides_at_once(name, data):
    folder = "sparse" if name.endswith("gz") else "polytopes"
    cost, *problem, _ = read_program(data / folder / name)
    moved = shifted(problem, np.random.default_rng(0).normal(size=len(cost)), 1.7)
    kept = held(replaced(jbarons.polytope(*problem), moved))
    assert solved(cost, *kept).fun == pytest.approx(solved(cost, *moved).fun, rel=1e-7)


@pytest.mark.parametrize("size", [12, 900])
def test_slack_is_in_the_stated_rows(size):
    problem = untidy(size)
    points = np.random.default_rng(0).normal(size=(2, size)).astype(np.float32)
    domain = jbarons.polytope(*problem)
    slack = jax.jit(lambda b: domain.replace(b_ub=b).slack(points))(problem[1] + 1)
    np.testing.assert_allclose(slack, problem[1] + 1 - points @ problem[0].T, rtol=1e-5, atol=1e-6)


@jax.jit
def chase(domain, cost, **sides):
    """`barons` under a sequence of sides: the points, the statuses and the last prices."""

    def step(carry, now):
        params, state = carry
        updates, state = jbarons.barons(domain.replace(**now)).update(cost, state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), (params, jbarons.diagnostics(state).status)

    start = domain.center, jbarons.barons(domain).init(domain.center)
    (_, state), (points, statuses) = jax.lax.scan(step, start, sides)
    last = domain.replace(**jax.tree.map(lambda side: side[-1], sides))
    return points, statuses, jbarons.prices(state, last)


def assert_optimal(prices, cost, A_ub, b_ub, A_eq, b_eq, bounds, tolerance=1e-2):
    """The prices solve the dual program, which is all that can be asked where several do."""
    rows, equal, lower, upper = map(wide, prices)
    np.testing.assert_allclose(rows @ A_ub + equal @ A_eq + lower + upper, cost, atol=tolerance)
    assert max(rows.max(initial=0), -lower.min(), upper.max()) < 1e-5
    pairs = (rows, b_ub), (equal, b_eq), (lower, bounds[:, 0]), (upper, bounds[:, 1])
    assert not any(price[np.isinf(side)].any() for price, side in pairs)
    value = sum(price @ np.where(np.isinf(side), 0, side) for price, side in pairs)
    assert value == pytest.approx(solved(cost, A_ub, b_ub, A_eq, b_eq, bounds).fun, rel=tolerance)


def test_a_run_waits_out_unsound_sides_and_ends_with_the_right_prices():
    problem, cost = untidy(), -np.random.default_rng(2).uniform(0.5, 1.5, 12)
    final = shifted(problem, np.linspace(-1, 1, 12), 1.5)
    final[1][8] = -0.1  # The row that was switched off.
    opened, broken, crushed = ([part.copy() for part in problem] for _ in range(3))
    opened[1][3], broken[3][3], crushed[1][0] = 1, 7.4, 0
    stages = [problem] * 20 + [opened, broken, crushed] + [final] * 277
    b_ub, b_eq, bounds = (np.array([own[i] for own in stages], np.float32) for i in (1, 3, 4))
    domain = jbarons.polytope(*problem)
    points, statuses, prices = chase(domain, jnp.asarray(cost), b_ub=b_ub, b_eq=b_eq, bounds=bounds)

    assert statuses[20:24].tolist() == [jbarons.Status.EMPTY_SET] * 3 + [0]
    np.testing.assert_array_equal(points[22], points[19])
    late = wide(points[23:]).T
    assert np.all(final[0] @ late - final[1][:, None] < 1e-5 * (1 + abs(final[1][:, None])))
    assert np.abs(final[2] @ late - final[3][:, None]).max() < 1e-4
    assert cost @ late[:, -1] == pytest.approx(solved(cost, *final).fun, rel=2e-3)
    assert_optimal(prices, cost, *final)


@pytest.mark.slow
def test_flows_follow_supplies_that_balance_only_to_rounding():
    rng, side = np.random.default_rng(0), 20
    nodes = np.arange(side * side).reshape(side, side)
    edges = np.r_[
        np.c_[nodes[1:].flat, nodes[:-1].flat], np.c_[nodes.T[1:].flat, nodes.T[:-1].flat]
    ]
    edges = np.r_[edges, edges[:, ::-1]]
    supplies = rng.normal(size=(2, side * side)).astype(np.float32)
    supplies -= supplies.mean(axis=1, keepdims=True)
    domain, cost = jbarons.flows(edges, supplies[0], 4.0), rng.uniform(1, 2, len(edges))
    share = np.minimum(np.arange(200, dtype=np.float32) / 20, 1)[:, None]
    b_eq = (1 - share) * supplies[0] + share * supplies[1]
    b_eq[5, 0] += 0.1
    points, statuses, prices = chase(
        domain, jnp.asarray(cost), b_eq=b_eq, bounds=(0 * share, 3 + 0 * share)
    )

    assert np.flatnonzero(statuses == jbarons.Status.EMPTY_SET).tolist() == [5]
    index = edges.T.ravel(), np.tile(np.arange(len(edges)), 2)
    A_eq = sparse.csr_array((np.repeat([1.0, -1], len(edges)), index))
    assert np.abs(np.delete(A_eq @ wide(points).T - b_eq.T, 5, axis=1)).max() < 1e-4
    supply, bounds = wide(b_eq[-1]) - wide(b_eq[-1]).mean(), np.tile([0.0, 3], (len(edges), 1))
    problem = np.zeros((0, len(edges))), np.zeros(0), A_eq, supply, bounds
    assert cost @ wide(points[-1]) == pytest.approx(solved(cost, *problem).fun, rel=1e-2)
    assert_optimal(prices, cost, *problem, tolerance=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constrain", "lee_sidford"])
def test_unique_prices_are_highs_marginals(kind):
    rng = np.random.default_rng(3)
    A_ub = np.vstack([rng.uniform(0, 1, (4, 8)) * [[1e3], [1], [1e-2], [1]], 5 * np.eye(8)[2]])
    b_ub, cost = np.array([1.5e3, 1.6, 1.4e-2, 9, 0.5]), -rng.uniform(0.5, 1, 8) - np.eye(8)[2]
    bounds = [(0, None if i == 2 else 0.8) for i in range(8)]
    problem = A_ub, b_ub, np.ones((1, 8)), [2.7], bounds
    domain = jbarons.polytope(*problem, "lee_sidford" if kind == "lee_sidford" else "log")
    opt = jbarons.barons(domain)
    if kind == "constrain":
        opt = jbarons.constrain(optax.adam(optax.cosine_decay_schedule(0.03, 600, 0.01)), domain)
    state = play(opt, domain.center, lambda *_: jnp.asarray(cost), 600)[1]
    prices, best = jax.jit(jbarons.prices)(state, domain), optimize.linprog(cost, *problem)
    for name, found in prices._asdict().items():
        units = b_ub if name == "ineqlin" else 1
        np.testing.assert_allclose(found * units, best[name].marginals * units, 1e-2, 2e-3)


@pytest.mark.slow
def test_an_intersection_has_its_sets_rows_in_turn():
    half = jbarons.polytope([[-2, 0, 0], [0, 1, 1]], [0, 1])
    inner = jbarons.intersect(jbarons.ball(3, 2.0), half)
    domain = jbarons.intersect(inner, jbarons.box(None, [9, 9, 9]))
    np.testing.assert_allclose(domain.slack([1.0, 0, 0]), [1, 2, 1], rtol=1e-6)
    # On the new set the optimum is (3, 0, 4): the radius, the first row and one bound bind.
    moved = domain.replace(b_ub=[5, -6, 50], bounds=(None, [9, 0, 9]))
    points, state = follow(moved, domain.center, repeat([1.0, -2, -4], 400))
    assert status(state) == jbarons.Status.OK and moved.contains(points).all()
    np.testing.assert_allclose(points[-1], [3, 0, 4], atol=2e-2)
    prices = jbarons.prices(state, moved)
    np.testing.assert_allclose(prices.ineqlin, [-5, -2, 0], atol=3e-2)
    np.testing.assert_allclose(prices.upper, [0, -2, 0], atol=3e-2)


def test_an_intersection_keeps_the_rows_that_presolve_dropped():
    problem, cost = untidy(), np.random.default_rng(4).normal(size=12)
    domain = jbarons.intersect(jbarons.polytope(*problem), jbarons.box(None, 0.7))
    problem[4][:, 1] = np.minimum(problem[4][:, 1], 0.7)
    moved = shifted(problem, np.arange(12.0), 3)
    assert solved(cost, *held(replaced(domain, moved))).fun == pytest.approx(
        solved(cost, *moved).fun
    )


@pytest.mark.slow
def test_a_moved_set_has_its_own_centre_and_derivative():
    domain = jbarons.polytope([[1, 1, 0]], [3], [[0, 0, 2]], [2], (0, None))
    center, slope = jax.jvp(lambda b: domain.replace(b_ub=b, b_eq=b).center, [0.3], [1.0])
    np.testing.assert_allclose([center, slope], np.outer([0.3, 1], [1 / 3, 1 / 3, 1 / 2]), 5e-3)


@pytest.mark.slow
def test_jitter_costs_few_refreshes_and_wild_sides_little_value():
    steady, jittery, wild = (market((40, 5), 1000, 7, m) for m in ("fixed", "jitter", "fixed"))
    wild.capacities[:] *= np.random.default_rng(0).uniform(0.75, 1.25, wild.capacities.shape)
    assert ours(jittery)[2] <= 2 * ours(steady)[2]
    plans = ours(wild)[0]
    assert Judge(wild).share(plans) > 0.97 and violation(wild, plans).max() < 0


@pytest.mark.filterwarnings("ignore:For two variables")
def test_bounds_come_as_two_sides_or_as_pairs():
    domain = jbarons.polytope([[1, 1]], [9], bounds=(0, 1))
    low, high = np.array([-1.0, -2]), np.array([3, INF])
    for form in (
        lambda low, high: (low, high),
        lambda low, high: ((low[0], high[0]), (low[1], None)),
        lambda low, high: [(low[0], 3), (-2, 1e20)],
        lambda low, high: jnp.stack([low, high], axis=1),
    ):
        build = lambda *sides, form=form: domain.replace(bounds=form(*sides))  # noqa: E731
        for moved in build(low, high), jax.jit(build)(low, high):
            np.testing.assert_array_equal(held(moved)[4], np.c_[low, high])


def test_what_cannot_move_says_why():
    free = jbarons.polytope([[1, 1], [-1, 1], [0.1, -1]], [1, 1, 1])
    face = jbarons.intersect(jbarons.simplex(3), jbarons.l1_ball(3))
    for call, words in (
        (lambda: free.replace(b_ub=[1, 1]), "3 such rows"),
        (lambda: free.replace(b_eq=1), "0 such rows"),
        (lambda: free.replace(b_ub=[1, np.nan, 1]), r"b_ub\[1\] is NaN"),
        (lambda: free.replace(bounds=(0, np.ones(3))), "do not fit 2 variables"),
        (lambda: free.replace(bounds=(0, None)), r"lower bound of x\[0\].*finite bounds"),
        (lambda: jax.jit(lambda b: free.replace(bounds=(0, b)))(1.0), "no bounds to move"),
        (lambda: face.replace(b_ub=2), "only a face"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.slow
def test_cones_and_matrix_inequalities_have_their_dual_variables_as_prices():
    pencil = np.array([[[1.0, 0], [0, -1]], [[0, 1], [1, 0]], [[0.3, 0], [0, 0]]])
    A, b, c, cost = np.diag([1, 0.5, 1.5]), [0.1, 0, 0], [0.2, 0, 0], np.array([1.0, 2, 1])
    domain = jbarons.intersect(
        jbarons.linear_matrix_inequality(np.eye(2), pencil),
        jbarons.polytope([[1, 1, 1]], [9]),
        jbarons.second_order_cone(A, b, c, 1),
    )
    x = cp.Variable(3)
    matrix = np.eye(2) + sum(x[i] * pencil[i] for i in range(3)) >> 0
    cone = cp.SOC(c @ x + 1, A @ x + b)
    cp.Problem(cp.Minimize(cost @ x), [matrix, cone]).solve("CLARABEL")
    assert np.trace(matrix.dual_value) > 0.1 and cone.dual_value[0] > 0.1

    state = play(jbarons.barons(domain), domain.center, lambda *_: jnp.asarray(cost), 500)[1]
    ineqlin, _, _, _ = prices = jax.jit(jbarons.prices)(state, domain)
    np.testing.assert_allclose(ineqlin, [0], atol=1e-3)
    np.testing.assert_allclose(prices.cones[0], -matrix.dual_value, atol=0.02)
    np.testing.assert_allclose(prices.cones[1], -np.append(*cone.dual_value), atol=0.02)
