"""Feasibility, laziness and starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jbarons
from jbarons import Status
from jbarons._compat import enable_x64
from tests.support import drifting, follow, optimised, play, repeat, status, unit_rows, wide

A = unit_rows(20, 4)
SQUARE = jbarons.box(-np.ones(2), np.ones(2))


@pytest.fixture(scope="module")
def small():
    return jbarons.polytope(A, np.ones(20))


@pytest.mark.slow
def test_a_million_rounds_into_a_vertex_and_a_reversal():
    A_eq, b_eq = np.array([[0.3, 1, -0.7, 0.1]]), [0.1]
    domain, cost = jbarons.polytope(A, np.ones(20), A_eq, b_eq), jnp.array([1.0, -2, 0.5, 3])
    opt, turn = jbarons.barons(domain), 10**6
    points = play(opt, domain.center, lambda _, t: jnp.where(t < turn, cost, -cost), 2_010_000)[0]
    assert points.dtype == jnp.float32
    points = wide(points)
    assert np.all(points @ A.T < 1)
    assert np.abs(points @ A_eq.T - b_eq).max() < 1e-6
    for point, c in [(points[turn - 1], cost), (points[-1], -cost)]:
        vertex = linprog(c, A, np.ones(20), A_eq, b_eq, bounds=(None, None)).x
        np.testing.assert_allclose(point, vertex, atol=5e-3)


@pytest.mark.slow
def test_refreshes_are_rare_and_one_step_is_nearly_always_enough():
    domain = jbarons.polytope(unit_rows(500, 100), np.ones(500))
    report = jbarons.diagnostics(follow(domain, domain.center, drifting(10**4, 100))[1])
    assert report.rounds == 10**4
    assert 0 < report.refreshes <= 200
    assert report.newton_steps <= 13_000


def test_a_nonfinite_gradient_skips_its_round_as_if_it_had_not_been(small):
    gradients = drifting(203, 4)
    spoiled = gradients.copy()
    spoiled[[0, 50, 202], [0, 1, 2]] = np.nan, np.inf, -np.inf
    points, state = follow(small, small.center, spoiled)
    clean = follow(small, small.center, np.delete(gradients, [0, 50, 202], axis=0))[0]
    assert np.array_equal(points[50], points[49]) and np.array_equal(points[0], small.center)
    np.testing.assert_allclose(points[-1], clean[-1], atol=1e-4)
    assert (jbarons.diagnostics(state).skipped, status(state)) == (3, Status.NONFINITE_GRADIENT)


def test_the_gradients_scale_does_not_change_the_path(small):
    gradients = drifting(200, 4)
    plain = follow(small, small.center, gradients)[0]
    for scale in 2.0 ** np.array([-100, -66, 66, 120]):
        np.testing.assert_array_equal(follow(small, small.center, scale * gradients)[0], plain)
    # Any other scale rounds differently, which in float32 can decide whether a step is repeated.
    with enable_x64(True):
        plain, *scaled = (follow(small, small.center, s * gradients)[0] for s in (1, 3e-30, 7e36))
        np.testing.assert_allclose(scaled, [plain, plain], atol=1e-9)


def test_zero_gradients_move_nothing(small):
    start = jnp.array([0.2, -0.1, 0.3, 0])
    points, state = follow(small, start, np.zeros((200, 4)))
    np.testing.assert_allclose(points, np.tile(start, (200, 1)), atol=1e-5)
    assert all(not np.isnan(leaf).any() for leaf in jax.tree.leaves(state))


def test_a_gradient_across_the_equalities_moves_nothing():
    domain = jbarons.simplex(7)
    points = follow(domain, domain.center, repeat(np.full(7, 0.3), 2000))[0]
    np.testing.assert_allclose(points, 1 / 7, atol=1e-3)


def rounds_to_reach(start, target):
    points = jax.jit(play, static_argnums=(0, 2, 3))(OPT, jnp.array(start), PULLS[target], 300)[0]
    assert np.all(np.abs(wide(points)) < 1)
    return points[0], 1 + np.flatnonzero(np.abs(points - np.array(target)).max(axis=1) > 0.02)[-1]


OPT = jbarons.barons(SQUARE)
PULLS = {to: lambda x, _, to=to: x - jnp.array(to) for to in [(-0.3, 0.4), (0.0, 0.0)]}


@pytest.mark.parametrize("target", PULLS)
@pytest.mark.parametrize("start", [(1.0, 0.0), (5.0, 0.0), (1 - 1e-6, 0.0), (1e4, 0.0)])
def test_a_start_at_or_past_a_facet_comes_inside_and_is_not_trapped(start, target):
    first, rounds = rounds_to_reach(start, target)
    np.testing.assert_allclose(first, [1, 0], atol=0.1)
    # A start inside takes about 40 rounds or more, but under 10 if it happens not to overshoot.
    assert rounds <= 4 * max(rounds_to_reach((0.7, 0.0), target)[1], 40)


def test_a_start_outside_lands_near_its_projection(small):
    start = 3 * A[0] + 0.1
    first = wide(follow(small, jnp.asarray(start, float), drifting(200, 4))[0][0])
    assert np.all(A @ first < 1) and np.max(A @ first) > 0.98
    assert np.linalg.norm(first - start) < 2.3


def test_a_start_that_is_outside_and_has_no_gradient_still_comes_inside(small):
    points = follow(small, jnp.full(4, 9.0), np.full((200, 4), np.nan))[0]
    assert np.all(wide(points) @ A.T < 1)


def test_moved_parameters_are_recovered_from(small):
    opt, params, gradient = jbarons.barons(small), small.center, jnp.ones(4)
    state, seen = opt.init(params), []
    for shove in [0, 0, 0.01, 0, 1000, 0, 0]:
        updates, state = opt.update(gradient, state, params + shove)
        params = params + shove + updates
        assert np.all(A @ wide(params) < 1)
        seen.append(status(state) == Status.PARAMS_MOVED)
    assert seen == [False, False, True, False, True, False, False]


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize("kind", ["box", "polytope", "simplex"])
def test_narrow_parameters_stay_inside(small, dtype, kind):
    domain, rows, limit = {
        "box": (jbarons.box(-1, 1), np.vstack([np.eye(4), -np.eye(4)]), 1),
        "polytope": (small, A, 1),
        "simplex": (jbarons.simplex(4), -np.eye(4), 0),
    }[kind]
    cost = [1.0, -2, 0.5, 3]
    points, state = optimised(follow)(domain, jnp.full(4, 0.25, dtype), repeat(cost, 1000, dtype))
    assert points.dtype == dtype and status(state) == Status.OK
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state)} == {"float32", "int32"}
    assert np.all(wide(points) @ rows.T < limit)
    sums = ([np.ones(4)], [1]) if kind == "simplex" else (None, None)
    best = linprog(cost, rows, np.full(len(rows), limit), *sums, bounds=(None, None)).fun
    assert wide(points[-1]) @ cost < 0.97 * best


def test_a_set_that_the_dtype_cannot_resolve_is_refused():
    with pytest.raises(ValueError, match="too thin for bfloat16"):
        jbarons.barons(jbarons.box(1000, 1001)).init(jnp.zeros(2, jnp.bfloat16))


def test_float64_gets_far_closer_to_a_vertex(small):
    cost = np.array([1.0, -2, 0.5, 3])
    with enable_x64(True):
        points = follow(small, small.center, repeat(cost, 3000), learning_rate=1e6)[0]
        assert points.dtype == jnp.float64
    gap = wide(points[-1]) @ cost - linprog(cost, A, np.ones(20), bounds=(None, None)).fun
    assert 0 < gap < 1e-7


@pytest.mark.slow
def test_an_orthant_needs_a_radius_only_for_the_papers_algorithm():
    orthant = jbarons.polytope(bounds=[(0, None)] * 2)
    with pytest.raises(ValueError, match=r"unbounded.*radius"):
        jbarons.algorithm1(orthant, 0.1)
    for opt in (
        jbarons.barons(orthant),
        jbarons.barons(orthant, radius=2.0),
        jbarons.algorithm1(orthant, 0.05, radius=2.0),
    ):
        points = play(opt, jnp.full(2, 0.5), lambda x, _: 2 * (x - jnp.array([1, -1])), 3000)[0]
        assert np.all(points > 0)
        np.testing.assert_allclose(points[-1], [1, 0], atol=1e-2)
