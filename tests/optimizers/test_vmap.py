"""Laziness under `vmap`, and what accelerators need."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

import jbarons
from jbarons._barriers.term import NEIGHBOURHOOD
from jbarons._compat import enable_x64
from jbarons._numerics import lanes
from tests.support import drifting, follow, play, total_loss, unit_rows, wide

A = unit_rows(100, 20)
DOMAIN = jbarons.polytope(A, np.ones(100))


def local_distance(points, others):
    """‖x − y‖ in the norm of the barrier's Hessian at x."""
    return np.linalg.norm((wide(others) - wide(points)) @ A.T / (1 - wide(points) @ A.T), axis=-1)


@pytest.mark.parametrize("x64", [False, True])
def test_each_seed_gets_the_result_of_its_lone_run(x64):
    # In float32, rounding now and then decides whether a round takes one more step. Newton's method
    # stops once every slack is within a factor 3 of its multiplier's inverse. At most d facets are
    # close, so each run is within about 2√d of the minimiser, and usually within NEIGHBOURHOOD.
    # Steps with an old landmark overshoot some facets, which slowly magnifies any difference. At
    # rate 3 that changes decisions in float64 too.
    rates = [1, 0.3, 3, 1.0, 2]
    gradients = np.stack([drifting(1000, 20, seed) for seed in range(5)])
    gradients[3, 10] = np.nan

    def run(gradients, rate):
        points, state = follow(DOMAIN, DOMAIN.center, gradients, learning_rate=rate)
        return points, jbarons.diagnostics(state)

    with enable_x64(x64):
        points, reports = jax.vmap(run)(gradients, jnp.array(rates))
        assert reports.skipped.tolist() == [0, 0, 0, 1, 0]
        for seed, rate in enumerate(rates):
            alone, report = run(gradients[seed], jnp.array(rates)[seed])
            apart, exact = local_distance(alone, points[seed]), x64 and rate < 3
            assert apart[:10].max() < 0.01 and np.median(apart) < 2 * NEIGHBOURHOOD
            assert apart.max() < (1e-3 if exact else 4 * 20**0.5)
            assert np.median(local_distance(alone, points[seed - 1])) > 4 * NEIGHBOURHOOD
            seen = np.nan_to_num(gradients[seed])
            ours, lone = (total_loss(DOMAIN.center, path, seen) for path in (points[seed], alone))
            # The barrier's weight follows the moves, so another step shifts it, and the regret too.
            best = linprog(seen.sum(axis=0), A, np.ones(100), bounds=(None, None)).fun
            assert ours - best == pytest.approx(lone - best, rel=1e-7 if exact else 0.05)
            allowed = 0 if exact else 2 * report.refreshes**0.5  # Each other decision shifts one.
            assert abs(reports.refreshes[seed] - report.refreshes) <= allowed


@pytest.mark.parametrize("chunk", [1, 4])
def test_only_the_lanes_that_need_it_run_the_branch(monkeypatch, chunk):
    visit = lanes._visit
    monkeypatch.setattr(lanes, "_visit", lambda fn, axes, _, *rest: visit(fn, axes, chunk, *rest))
    visited = []

    def branch(value, context):
        jax.debug.callback(lambda v: visited.append(int(v)), value)
        return value + context[0] + context[1]

    def lane(value, row, column):
        return lanes.lazy_cond(value % 5 == 0, branch, value, (row, column))

    values, rows, columns = jnp.arange(24).reshape(4, 6), 100 * jnp.arange(4), 1000 * jnp.arange(6)
    result = jax.vmap(jax.vmap(lane, (0, None, 0)), (0, 0, None))(values, rows, columns)
    expected = np.where(values % 5 == 0, values + rows[:, None] + columns, values)
    np.testing.assert_array_equal(result, expected)
    jax.effects_barrier()
    assert set(visited) == {0, 5, 10, 15, 20}


@pytest.mark.slow
def test_a_vmapped_run_lowers_for_accelerators():
    domains = [
        jbarons.polytope(unit_rows(12, 3), np.ones(12), [[1, 1, 1]], [0]),
        jbarons.polytope(unit_rows(12, 3), np.ones(12), barrier="lee_sidford"),
        jbarons.intersect(jbarons.simplex(9), jbarons.ball(9, 0.5)),
        jbarons.spectraplex(2),
        jbarons.doubly_stochastic(3),
    ]
    start = [domain.center for domain in domains]

    def run(scale):
        def gradient(params, _):
            return jax.tree.map(lambda x: scale * jnp.sin(x), params)

        return [
            play(jbarons.barons(domains), start, gradient, 5),
            play(jbarons.constrain(optax.adam(0.1), domains[:1]), start[:1], gradient, 5),
            play(jbarons.algorithm1(domains[:1], 0.1), start[:1], gradient, 5),
        ]

    export = jax.export.export(jax.jit(jax.vmap(run)), platforms=["cuda", "tpu"])
    text = export(jnp.ones(16)).mlir_module()
    assert not re.search(r"[<x]f64>", text)
    assert not re.search(r"custom_call @\w*callback", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
