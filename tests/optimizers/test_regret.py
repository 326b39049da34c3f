"""Regret against projected descent, and the certificate."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

import jbarons
from benchmarks import regret as benchmark
from benchmarks import streams
from benchmarks.peers import Constraints, daqp_ogd
from tests.support import drifting, follow, play, seeded, total_loss, unit_rows, wide

A, SIDE = unit_rows(100, 20), np.ones(100)
DOMAIN = jbarons.polytope(A, SIDE)


def best_loss(matrix, gradients):
    return linprog(gradients.sum(axis=0), matrix, SIDE, bounds=(None, None)).fun


def tuned_ogd_loss(matrix, gradients, start):
    shapes = np.ones(len(gradients)), 30 / np.sqrt(np.arange(1, len(gradients) + 1))
    rates = [rate * shape for rate in 2.0 ** np.arange(-9, 6) for shape in shapes]
    return min(daqp_ogd(Constraints(matrix, SIDE), gradients, r, start).losses.sum() for r in rates)


def test_regret_is_well_below_tuned_projected_descents():
    gradients = drifting(5000, 20)
    best = best_loss(A, gradients)
    ours = total_loss(DOMAIN.center, follow(DOMAIN, DOMAIN.center, gradients)[0], gradients)
    assert ours - best < 0.7 * (tuned_ogd_loss(A, gradients, DOMAIN.center) - best)


def test_stretching_the_set_a_thousandfold_hardly_changes_the_regret():
    gradients, stretch = drifting(5000, 20), np.geomspace(1, 1000, 20)
    stretched = jbarons.polytope(A / stretch, SIDE)
    regrets = [
        total_loss(domain.center, follow(domain, domain.center, g)[0], g) - best_loss(A, gradients)
        for domain, g in [(DOMAIN, gradients), (stretched, gradients / stretch)]
    ]
    assert regrets[1] == pytest.approx(regrets[0], rel=0.2)


def test_forgetting_tracks_a_switching_optimum():
    gradients = np.vstack([drifting(1000, 20, seed) for seed in range(5)])
    points, state = follow(DOMAIN, DOMAIN.center, gradients, forgetting=0.01)
    assert -total_loss(DOMAIN.center, points, gradients) > -0.85 * tuned_ogd_loss(
        A, gradients, DOMAIN.center
    )
    assert jbarons.diagnostics(state).forgetting == np.float32(0.01)


def test_curved_losses_cost_little_more_than_tuned_sgds_regret():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(10**4, 10))
    targets = features @ rng.uniform(-0.5, 0.5, 10) + 0.5 * rng.normal(size=10**4)
    best = np.linalg.lstsq(features, targets)[1][0] / 2
    X, y = jnp.asarray(features), jnp.asarray(targets)

    def regret(opt):
        points = play(opt, jnp.zeros(10), lambda x, t: (X[t] @ x - y[t]) * X[t], 10**4)[0]
        return (y[0] ** 2 + jnp.sum((jnp.sum(X[1:] * points[:-1], axis=1) - y[1:]) ** 2)) / 2 - best

    def sgd(rate, power):
        return regret(optax.sgd(lambda t: rate / (t + 1) ** power))

    rates, powers = np.meshgrid(2 ** np.arange(-10, 3, 0.5), [0, 0.5, 1])
    tuned = np.nanmin(jax.vmap(sgd)(rates.ravel(), powers.ravel()))
    assert 0 < regret(jbarons.barons(jbarons.box(-1, 1))) < 1.5 * tuned


@pytest.mark.parametrize("family", streams.FAMILIES)
def test_fresh_draws_cost_about_tuned_projected_descents_regret(family):
    ratios = [benchmark.regret_ratio(streams.FAMILIES[family](n, 1000)) for n in (202, 205, 208)]
    assert min(ratios) > 0 and np.median(ratios) < 1.5


@seeded(25, drift=[0, 0.05, 0.5, 10], offset=[0, 0.3, 0.9])
@pytest.mark.slow
def test_the_certificate_is_near_the_regret_on_linear_losses(seed, drift, offset):
    gradients = drifting(5000, 20, seed, drift)
    start = (
        DOMAIN.center if offset == 0 else jnp.asarray(offset * unit_rows(1, 20, seed + 1)[0], float)
    )
    points, state = follow(DOMAIN, start, gradients)
    regret = total_loss(start, points, gradients) - best_loss(A, gradients)
    # Where noise hides the drift, the point is far from the facets and the barrier proves little.
    assert regret <= jbarons.diagnostics(state).regret_bound <= (4 if drift > 0.1 else 15) * regret


@pytest.mark.parametrize("wild", [0, 1, 2000])
def test_the_certificate_counts_what_clipping_left_out(wild):
    gradients = drifting(5000, 20)
    gradients[wild] *= 1e4
    points, state = follow(DOMAIN, DOMAIN.center, gradients)
    regret = total_loss(DOMAIN.center, points, gradients) - best_loss(A, gradients)
    assert 1e4 < regret <= jbarons.diagnostics(state).regret_bound < np.inf


@jax.jit
def absolute_losses(targets, rate):
    opt = jbarons.barons(jbarons.box(-1, 1), rate)
    return play(opt, jnp.zeros(3), lambda x, t: jnp.sign(x - targets[t]), len(targets))


@seeded(25, rate=np.geomspace(0.01, 100, 9), spread=[0, 0.1, 3])
def test_the_certificate_bounds_the_regret_on_curved_losses(seed, rate, spread):
    rng = np.random.default_rng(seed)
    targets = rng.normal(size=3) + spread * rng.normal(size=(500, 3))
    points, state = absolute_losses(targets, rate)
    played = np.vstack([np.zeros(3), wide(points[:-1])])
    best = np.clip(np.median(targets, axis=0), -1, 1)
    regret = np.abs(played - targets).sum() - np.abs(best - targets).sum()
    assert regret <= jbarons.diagnostics(state).regret_bound < np.inf


@pytest.mark.parametrize("forgetting", [None, 0.01])
def test_the_certificate_holds_under_forgetting_and_a_schedule(forgetting):
    gradients = np.vstack([drifting(1000, 20, seed) for seed in range(5)])
    opt = jbarons.barons(DOMAIN, optax.linear_schedule(1, 0.1, 5000), forgetting=forgetting)
    points, state = play(opt, DOMAIN.center, lambda _, t: jnp.asarray(gradients)[t], 5000)
    regret = total_loss(DOMAIN.center, points, gradients) - best_loss(A, gradients)
    assert regret <= jbarons.diagnostics(state).regret_bound < np.inf


@pytest.mark.slow
def test_the_certificate_keeps_its_rounding_allowance_after_a_reversal():
    rounds, rng = 10**6, np.random.default_rng(0)
    signs = np.where(np.arange(rounds) < rounds // 2, 1, -1)[:, None]
    gradients = (signs * rng.uniform(0.5, 1, 4) + 0.1 * rng.normal(size=(rounds, 4))).astype("f")
    opt = jbarons.barons(jbarons.box(-1, 1))

    def step(carry, gradient):
        x, state = carry
        updates, state = opt.update(gradient, state, x)
        return (x + updates, state), (x, jbarons.diagnostics(state).regret_bound)

    points, bounds = jax.lax.scan(step, (jnp.zeros(4), opt.init(jnp.zeros(4))), gradients)[1]
    losses = np.cumsum(np.sum(wide(points) * gradients, axis=1))
    regret = losses + np.abs(np.cumsum(wide(gradients), axis=0)).sum(axis=1)
    assert np.all(regret <= bounds) and np.all(bounds < regret + 1e3)


def test_the_certificate_is_infinite_on_an_unbounded_set():
    opt = jbarons.barons(jbarons.box(0, None), radius=1.0)
    state = play(opt, jnp.full(2, 0.5), lambda *_: -jnp.ones(2), 20)[1]
    assert jbarons.diagnostics(state).regret_bound == np.inf
