"""Laziness under `vmap`, and what accelerators need."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import jaxprs_in_params
from scipy.optimize import linprog

import jbarons
from jbarons._compat import enable_x64
from jbarons._numerics import lanes
from tests.support import drifting, follow, play, total_loss, unit_rows, wide

A = unit_rows(100, 20)
DOMAIN = jbarons.polytope(A, np.ones(100))


@pytest.mark.parametrize(
    ("x64", "dim", "rounds"),
    [(False, 20, 1000), (True, 20, 1000), pytest.param(True, 90, 2500, marks=pytest.mark.slow)],
)
def test_each_seed_gets_the_result_of_its_lone_run(x64, dim, rounds):
    rates, rows = [1, 0.3, 3, 1.0, 2], unit_rows(5 * dim, dim)
    gradients = np.stack([drifting(rounds, dim, seed) for seed in range(5)])
    gradients[3, 10] = np.nan

    def run(gradients, rate):
        points, state = follow(domain, domain.center, gradients, learning_rate=rate)
        return points, jbarons.diagnostics(state)

    with enable_x64(x64):
        domain = jbarons.polytope(rows, np.ones(len(rows)))
        points, reports = jax.vmap(run)(gradients, jnp.array(rates))
        assert reports.skipped.tolist() == [0, 0, 0, 1, 0]
        for seed, rate in enumerate(rates):
            alone, _ = run(gradients[seed], jnp.array(rates)[seed])
            apart = np.abs(wide(alone) - wide(points[seed])).max(axis=1)
            # In float32, rounding now and then decides whether a round refreshes. The runs then
            # differ by what one step leaves undone.
            assert apart[:10].max() < 1e-3 and (apart.max() < 1e-4 or not x64), rate
            seen = np.nan_to_num(gradients[seed])
            ours, lone = (total_loss(domain.center, path, seen) for path in (points[seed], alone))
            best = linprog(seen.sum(axis=0), rows, np.ones(len(rows)), bounds=(None, None)).fun
            assert ours - best == pytest.approx(lone - best, rel=1e-6 if x64 else 0.05)


def test_only_the_lanes_that_need_it_run_the_branch():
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
    assert set(visited) >= {0, 5, 10, 15, 20}
    if jax.default_backend() == "cpu":  # An accelerator fills a chunk with other lanes.
        assert len(set(visited)) == 5


@pytest.mark.slow
def test_an_accelerators_chunks_give_a_cpus_results(monkeypatch):
    def run(gradients):
        return play(jbarons.barons(DOMAIN), DOMAIN.center, lambda _, t: gradients[t], 60)

    with enable_x64(True):
        gradients = jnp.stack([drifting(60, 20, seed) for seed in range(10)])
        expected, _ = jax.vmap(run)(gradients)
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
        jax.clear_caches()
        points, state = jax.vmap(run)(gradients)
    jax.clear_caches()
    assert not jax.vmap(jbarons.diagnostics)(state).status.any()
    np.testing.assert_allclose(points, expected, atol=1e-8)


def test_a_round_of_many_seeds_has_no_loop_within_a_loop():
    def depth(jaxpr):
        inner = [
            (eqn.primitive.name == "while") + depth(sub)
            for eqn in jaxpr.eqns
            for sub in jaxprs_in_params(eqn.params)
        ]
        return max(inner, default=0)

    opt, points = jbarons.barons(DOMAIN), jnp.zeros((16, 20))
    program = jax.make_jaxpr(jax.vmap(opt.update))(points, jax.vmap(opt.init)(points), points)
    assert depth(program.jaxpr) == 1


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
