"""Dynamic and interval regret, adaptive adversaries, a set for each seed, and time limits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jbarons
from jbarons import baselines, experiments
from jbarons.experiments import Problem, run
from jbarons.experiments._result import SUMMARY_KEYS
from tests.experiments.reference import assert_same, cube_problem, examples


def descent(gradients, rate):
    """The points that plain descent plays from 0."""
    return -rate * (np.cumsum(gradients, axis=0) - gradients)


@pytest.mark.parametrize("window", [1, 7])
def test_dynamic_and_interval_regret_match_a_search_of_all_intervals(window, tmp_path):
    rounds = 9 * window + 1
    options = {"rounds": rounds, "seeds": 2, "window": window, "checkpoints": [5, 2.0, 5]}
    result = run(cube_problem(), optax.sgd(-0.02), out=tmp_path, **options)
    assert result.rounds.tolist() == [2, 5, rounds]
    edges = [*range(0, rounds, window), rounds]
    for seed, gradients in enumerate(examples(cube_problem(), [0, 1], rounds)):
        losses = np.sum(gradients * descent(gradients, -0.02), axis=1)
        regret = {
            (a, b): losses[a:b].sum() + np.abs(gradients[a:b].sum(axis=0)).sum()
            for a, b in itertools.combinations(edges, 2)
        }
        windows = [regret[pair] for pair in itertools.pairwise(edges)]
        np.testing.assert_allclose(result.dynamic_regret[0, seed], np.cumsum(windows), 1e-5)
        expected = [regret[a, b] for a, b in result.intervals.span]
        np.testing.assert_allclose(result.intervals.regret[0, seed], expected, 1e-5)
        assert result.interval_regret[0, seed] == pytest.approx(max(regret.values()), rel=1e-5)
    assert_same(experiments.load(tmp_path), result)
    assert tuple(result.summary()) == SUMMARY_KEYS

    figure = experiments.plot(result, loglog=True)
    assert [axes.get_title() for axes in figure.axes][2] == "Dynamic regret"
    assert {(axes.get_xscale(), axes.get_yscale()) for axes in figure.axes} == {("log", "log")}


@pytest.mark.slow
def test_a_quadratics_best_point_in_each_interval_is_its_mean_target():
    problem = experiments.moving_target(3, noise=0.2, period=40)
    result = run(problem, optax.set_to_zero(), rounds=40, window=10, checkpoints=1)
    targets = examples(problem, [0], 40)[0]
    least = [(b - a) * targets[a:b].var(axis=0).sum() / 2 for a, b in result.intervals.span]
    np.testing.assert_allclose(result.intervals.least[0], least, 1e-3)


def sgd(domain, rate):
    return optax.sgd(rate)


@pytest.mark.parametrize("linear", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_an_adversary_sees_each_lanes_own_point(linear):
    def sample(key, t, x):
        return jnp.where(x > 0.01, 1.0, -0.5) * (1 + t % 3) / 4

    def loss(x, a):
        return a @ x if linear else jnp.sum((x + a) ** 2) / 2

    problem = Problem(cube_problem().domain, sample, loss, linear, adaptive=True)
    rates = [0.003, 0.3]
    result = run(problem, sgd, rounds=30, grid={"rate": rates}, window=15, checkpoints=1)
    for g, rate in enumerate(rates):
        x, total, chosen = 0.0, 0.0, []
        for t in range(30):
            chosen.append(a := (1.0 if x > 0.01 else -0.5) * (1 + t % 3) / 4)
            total += a * x if linear else (x + a) ** 2 / 2
            x -= rate * (a if linear else x + a)

        def least(a):
            return -abs(sum(a)) if linear else len(a) * np.var(a) / 2

        assert result.regret[g, 0, -1] == pytest.approx(3 * (total - least(chosen)), rel=1e-4)
        moving = total - least(chosen[:15]) - least(chosen[15:])
        assert result.dynamic_regret[g, 0, -1] == pytest.approx(3 * moving, rel=1e-3)
    assert result.certified.tolist() == [True, True]


@pytest.mark.slow
def test_a_run_that_is_out_of_time_resumes_with_its_adversarys_record(tmp_path):
    problem = cube_problem()._replace(
        sample=lambda key, t, x: jnp.sign(x) + jax.random.normal(key, (3,)), adaptive=True
    )
    options = {"rounds": 40, "window": 20, "checkpoints": 2}
    with pytest.raises(TimeoutError, match="after 1 of 40 rounds; the same call plays on"):
        run(problem, optax.sgd(0.1), out=tmp_path, time_limit=0, **options)
    resumed = run(problem, optax.sgd(0.1), out=tmp_path, **options)
    assert_same(resumed, run(problem, optax.sgd(0.1), **options))
    with pytest.raises(ValueError, match="GiB"):
        run(problem, optax.sgd(0.1), rounds=10**9)


def polygons(count):
    rows = np.random.default_rng(0).normal(size=(count, 12, 2))
    return rows, [jbarons.polytope(own, np.ones(12)) for own in rows]


def projected(domain):
    return baselines.projected_ogd(domain, 0.3, solver="daqp")


@pytest.mark.parametrize(
    "optimizer", [projected, pytest.param(jbarons.barons, marks=pytest.mark.slow)]
)
def test_each_seed_plays_in_its_own_set_of_a_stack(optimizer, tmp_path):
    rows, sets = polygons(3)
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *sets)
    problem = experiments.noisy_linear(sets[0], [1.0, 0.5])._replace(domain=stack)
    options = {"rounds": 200, "seeds": [2, 0], "checkpoints": 2, "window": 100}
    result = run(problem, optimizer, out=tmp_path, **options)
    totals = examples(problem, [2, 0], 200).sum(axis=1)
    for k, (own, total) in enumerate(zip(rows[[2, 0]], totals, strict=True)):
        best = optimize.linprog(total, own, np.ones(12), bounds=(None, None)).fun
        assert result.comparator.loss[k, -1] == pytest.approx(best, rel=1e-5)
        assert np.max(own @ result.point[0, k]) <= 1 + 1e-6
        assert result.regret[0, k, -1] < 0.25 * abs(best)
    assert result.violation.max() < 1e-5 and result.dynamic_regret.shape == (1, 2, 2)
    assert_same(experiments.load(tmp_path), result)


def test_a_list_may_hold_sets_of_different_kinds():
    problem = cube_problem()._replace(domain=[jbarons.ball(3), jbarons.simplex(3)])
    result = run(problem, optax.set_to_zero(), rounds=20, seeds=2, checkpoints=1)
    totals = examples(problem, [0, 1], 20).sum(axis=1)
    expected = [np.linalg.norm(totals[0]), totals[1].mean() - totals[1].min()]
    np.testing.assert_allclose(result.regret[0, :, 0], expected, 1e-5)
    with pytest.raises(AttributeError, match="pass window="):
        result.dynamic_regret  # noqa: B018
    with pytest.raises(ValueError, match="only 2 sets"):
        run(problem, optax.sgd(1), rounds=5, seeds=3)
    with pytest.raises(ValueError, match="one shape"):
        run(problem._replace(domain=[jbarons.ball(3), jbarons.ball(4)]), optax.sgd(1), rounds=5)


def test_a_solvers_failures_are_counted(monkeypatch, caplog):
    problem = experiments.noisy_linear(polygons(1)[1][0], [1.0, 0.5])

    def failures():
        rival = baselines.projected_ogd(problem.domain, 10.0, solver="osqp")
        return run(problem, rival, rounds=10, checkpoints=1).summary()["failure_fraction"]

    assert failures() == 0 and not caplog.text
    monkeypatch.setitem(baselines._osqp._SETTINGS, "max_iter", 1)
    with pytest.warns(UserWarning, match="left the set"):
        assert failures() == 1
    assert caplog.text.count("stopped short") == 1


def test_the_heavy_tail_has_its_mean_against_most_rounds():
    problem = experiments.heavy_tailed_linear(2, drift=50.0)
    along = examples(problem, [0], 10**5)[0] @ experiments._problems.linear.direction(2, 0)
    assert np.median(along) < 0 and along.mean() == pytest.approx(50, rel=0.3)
    assert np.mean(along > 50 * 98) == pytest.approx(100**-1.5, rel=0.3)
