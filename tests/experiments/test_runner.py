import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbarons
from jbarons import experiments
from jbarons._cli.remarks import doubts
from jbarons._compat import enable_x64
from jbarons.experiments import Problem, _devices, run
from tests.experiments.reference import cube_problem, examples

# These tests play plain optax optimizers, which know of no set.
pytestmark = pytest.mark.filterwarnings("ignore:.* left the set")
SEEDS, RATES, MOMENTA, ROUNDS = [7, 0, 3], [0.002, 0.1], [0.0, 0.5, 0.9], 200


def heavy_ball(domain, rate, momentum):
    return optax.sgd(rate, momentum)


@pytest.fixture(scope="module")
def gridded():
    grid, reports = {"rate": RATES, "momentum": MOMENTA}, []
    options = {"checkpoints": 12, "progress": lambda *report: reports.append(report)}
    return run(
        cube_problem(), heavy_ball, rounds=ROUNDS, seeds=SEEDS, grid=grid, **options
    ), reports


def test_every_lane_matches_a_numpy_loop(gridded):
    result, _ = gridded
    assert result.settings["grid"] == [{"rate": r, "momentum": m} for r in RATES for m in MOMENTA]
    for s, gradients in enumerate(examples(cube_problem(), SEEDS, ROUNDS)):
        least = -np.abs(np.cumsum(gradients, axis=0)).sum(axis=1)
        for g, point in enumerate(result.settings["grid"]):
            x, velocity, losses, worst = np.zeros(3), 0, [], -np.inf
            for gradient in gradients:
                losses.append(gradient @ x)
                velocity = point["momentum"] * velocity + gradient
                x = x - point["rate"] * velocity
                worst = max(worst, np.abs(x).max() - 1)
            expected = (np.cumsum(losses) - least)[result.rounds - 1]
            np.testing.assert_allclose(result.regret[g, s], expected, 1e-4, 1e-4)
            np.testing.assert_allclose(result.point[g, s], x, 1e-4, 1e-5)
            np.testing.assert_allclose(result.violation[g, s], worst, 1e-4)
    assert result.violation.min() < 0 < result.violation.max()


def test_summary_is_of_the_best_grid_point(gridded):
    result, _ = gridded
    final = result.regret[..., -1]
    summary = result.summary()
    assert summary["regret"] == final.mean(axis=1).min()
    assert summary["hyperparameters"] == {"rate": 0.1, "momentum": 0.9}
    assert summary["regret_stderr"] == pytest.approx(final[-1].std(ddof=1) / 3**0.5)
    assert summary["refresh_fraction"] is None
    assert result.summary(0)["max_violation"] == result.violation[0].max()
    assert result.settings["optimizer"] == "heavy_ball"


def test_checkpoints_and_progress(gridded):
    result, reports = gridded
    assert len(result.rounds) <= 12 and result.rounds[0] == 1 and result.rounds[-1] == ROUNDS
    assert np.all(np.diff(result.rounds) > 0) and np.all(np.diff(result.seconds) > 0)
    ends = {stage: (done, total) for stage, done, total in reports}
    solved = len(SEEDS) * len(result.rounds)
    assert ends == {"compile": (1, 1), "comparator": (solved, solved), "play": (ROUNDS, ROUNDS)}


def test_barons_matches_a_plain_optax_loop():
    problem = experiments.stochastic_linear(dim=4)
    result = run(problem, jbarons.barons, rounds=100, seeds=2)
    optimizer, x = jbarons.barons(problem.domain), problem.domain.center
    state, total, update = optimizer.init(x), 0.0, jax.jit(optimizer.update)
    for gradient in examples(problem, [1], 100)[0]:
        total += gradient @ np.asarray(x, np.float64)
        updates, state = update(gradient.astype(np.float32), state, x)
        x = optax.apply_updates(x, updates)
    assert result.loss[0, 1, -1] == pytest.approx(total, rel=1e-3)
    assert result.diagnostics["refreshes"][0, 1, -1] == jbarons.diagnostics(state).refreshes
    assert np.all(result.regret <= result.diagnostics["regret_bound"])
    assert result.summary()["max_violation"] < 0


def test_a_million_float32_rounds_lose_no_digits(full_optimization):
    # Each round's regret is a two-hundredth of its loss. A plain float32 sum is 1% off.
    costs = np.float32([0.1, 0.101])
    problem = Problem(jbarons.simplex(2), lambda key, t: costs, jnp.dot, linear=True)
    result = run(problem, optax.set_to_zero(), rounds=10**6)
    assert result.point.dtype == np.float32 and not jax.config.jax_enable_x64
    assert result.loss[0, 0, -1] == pytest.approx(10**6 * float(costs.mean()), rel=1e-10)
    assert result.regret[0, 0, -1] == pytest.approx(10**6 * float(np.diff(costs)[0]) / 2, rel=1e-4)
    assert result.summary()["regret_stderr"] is None


def test_float64_where_the_user_has_enabled_it():
    with enable_x64():
        problem = experiments.least_squares(3)
        result = run(problem, optax.set_to_zero(), rounds=50, checkpoints=2)
        features, targets = (part[0] for part in examples(problem, [0], 50))
    least = np.linalg.lstsq(features, targets)[1][0] / 2
    own = np.sum((features @ result.point[0, 0] - targets) ** 2) / 2
    assert result.settings["dtype"] == "float64" and result.comparator.gap[0] < 1e-7
    assert result.regret[0, 0, -1] == pytest.approx(own - least, rel=1e-10)


def test_one_bad_round_is_reported_and_a_diverged_lane_is_never_best():
    def stumbling(domain, size):
        def update(gradient, count, x):
            return jnp.where(count == 5, size, jnp.where(count == 6, -size, 0)) * stride, count + 1

        return optax.GradientTransformation(lambda x: 0, update)

    stride = jnp.array([-2.0, 0.0])
    problem = Problem(jbarons.simplex(2), lambda key, t: (), lambda x, _: -x[0], linear=True)
    result = run(problem, stumbling, rounds=20, grid={"size": [3e38, 1.0]})
    assert result.violation.ravel().tolist() == [np.inf, 1.5]
    assert result.residual[1, 0] > 1
    assert result.regret[:, 0, -1].tolist() == [np.inf, 12.0]
    assert result.best == 1


def test_an_optimizer_gets_the_loss_and_a_comparator_is_reused(gridded):
    earlier, _ = gridded
    stages = set()
    result = run(
        cube_problem(),
        optax.polyak_sgd(max_learning_rate=0.01, f_min=-5.0),
        rounds=ROUNDS,
        seeds=[3, 7],
        checkpoints=12,
        reuse=earlier,
        progress=lambda stage, done, total: stages.add(stage),
    )
    assert stages == {"compile", "play"}
    np.testing.assert_array_equal(result.comparator.loss, earlier.comparator.loss[[2, 0]])
    with pytest.raises(ValueError, match="reuse lacks seed 1"):
        run(cube_problem(), optax.sgd(1), rounds=ROUNDS, seeds=2, checkpoints=12, reuse=earlier)
    with pytest.raises(ValueError, match="reuse has rounds 200"):
        run(cube_problem(), optax.sgd(1), rounds=5, reuse=earlier)


def test_products_are_at_full_precision_and_matrices_are_arguments(monkeypatch):
    programs, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered,
        "compile",
        lambda self: programs.append(self.as_text()) or compile_(self),
    )
    matrix = np.random.default_rng(0).normal(size=(200, 200))
    mesh = _devices.make_mesh(None, 2)
    lanes = _devices.put(mesh, np.eye(2, 200, dtype=np.float32))
    product = _devices.compile_lanes(mesh, lambda x: x @ matrix, lanes)(lanes)
    np.testing.assert_allclose(_devices.fetch(product, 2), matrix[:2], 1e-6)
    assert "HIGHEST" in programs[0] and len(programs[0]) < 10_000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rounds": 0}, "rounds must be from 1"),
        ({"rounds": 1e3}, "rounds must be an integer"),
        ({"rounds": 2**31}, "rounds must be from 1"),
        ({"seeds": 0}, "seeds must be from 1"),
        ({"seeds": []}, "one or more different"),
        ({"seeds": [1, 1]}, "one or more different"),
        ({"seeds": [-1]}, "a seed must be from 0"),
        ({"checkpoints": 0}, "checkpoints must be from 1"),
        ({"checkpoints": [2, 6]}, "checkpoint 6 is after the last round"),
        ({"checkpoints": [0]}, "a checkpoint must be from 1"),
        ({"window": 0}, "window must be from 1"),
        ({"time_limit": -1}, "time_limit must be a finite number"),
        ({"devices": []}, "at least one device"),
        ({"grid": {"rate": [1.0]}}, "a grid needs a function"),
        ({"optimizer": jbarons.barons, "grid": {"forgetting": []}}, "one or more numbers"),
        ({"optimizer": jbarons.barons, "grid": {"forgetting": ["fast"]}}, "one or more numbers"),
        ({"optimizer": jbarons.barons, "grid": {"forgetting": [np.nan]}}, "not finite"),
        ({"optimizer": heavy_ball, "grid": {"rate": [1.0]}}, r"\(domain, rate=\.\.\.\).*momentum"),
        ({"optimizer": optax.sgd}, "takes the domain first"),
        ({"optimizer": "adam"}, "must be an optax transformation"),
        ({"problem": experiments.routing}, "call it"),
        ({"problem": cube_problem()._replace(loss=jnp.multiply)}, "one real number"),
        ({"problem": cube_problem()._replace(domain=jbarons.box(0, 1))}, "array bounds"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {"problem": cube_problem(), "optimizer": optax.sgd(0.1), "rounds": 5} | change
    with pytest.raises((ValueError, TypeError), match=message):
        run(**arguments)


@pytest.mark.parametrize("kind", ["box", "simplex"])
def test_regret_from_points_outside_is_not_certified_and_warns(kind):
    domain = jbarons.box([0, 0], 1) if kind == "box" else jbarons.simplex(2)
    problem = experiments.noisy_linear(domain, [-1, -2], noise=0)
    grid = {"rate": [0, 0.1], "momentum": [0]}
    with pytest.warns(UserWarning, match="heavy_ball left the set"):
        result = run(problem, heavy_ball, rounds=50, grid=grid, checkpoints=1)
    assert result.summary()["regret"] < 0 and result.outside.tolist() == [False, True]
    assert result.certified.tolist() == [True, False]
    assert "left the set" in experiments.plot(result).legends[0].get_texts()[0].get_text()
    (remark,) = doubts({"sgd": result.summary()})
    assert "sgd left the set" in remark and not doubts({"sgd": result.summary(0)})
