"""`subject_to` finds the answers that closed forms and SLSQP give, and says when there is none."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jbarons
from benchmarks import limits as benchmark
from jbarons import Status, subject_to
from jbarons._compat import enable_x64
from tests.limits.runs import ON_DISC, ORIGIN, SGD, TARGET, adam, distance, run, square
from tests.support import optimised

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "optimizer",
    [
        pytest.param(SGD, id="sgd"),
        pytest.param(adam(), id="adam"),
        pytest.param(optax.sgd(0.03, 0.9), id="momentum", marks=slow),
        pytest.param(optax.lbfgs(), id="lbfgs", marks=slow),
    ],
)
def test_the_nearest_point_of_a_disc_from_outside_it(optimizer):
    found = run(subject_to(optimizer, 1.0), start=np.float32([-1, 2]), search=True)
    assert_allclose(found.points[-1], ON_DISC, atol=1e-3)
    assert_allclose([found.limits.value[-1], found.limits.price[-1]], [1, -2], rtol=1e-2)
    assert found.statuses[0] == Status.LIMITS_UNMET and found.statuses[-1] == Status.OK


def test_a_tree_of_limits_with_an_equality_a_lower_side_and_one_that_is_slack():
    upper = {"sum": 2.0, "each": [np.inf, 9.0]}
    lower = {"sum": 2.0, "each": [1.5, -np.inf]}
    found = run(subject_to(SGD, upper, lower), lambda x, t: {"sum": x.sum(), "each": x})
    price = jbarons.limits(found.state).price
    assert_allclose(found.points[-1], [1.5, 0.5], atol=1e-4)
    assert_allclose([price["sum"], *price["each"]], [-3.5, 2, 0], atol=1e-3)


@pytest.mark.parametrize("count", [6, pytest.param(100, marks=slow)])
@pytest.mark.parametrize("strict", [False, pytest.param(True, marks=slow)])
def test_many_balls_agree_with_slsqp(count, strict):
    rng = np.random.default_rng(count)
    centres, target = np.float32(rng.normal(size=(count, 20))), np.float32(rng.normal(size=20) * 3)
    upper = (centres**2).sum(1) + 2

    def loss(x):
        return ((x - target) ** 2).sum()

    def values(x, t=None):
        return ((x[None] - centres) ** 2).sum(1)

    limits = {"type": "ineq", "fun": lambda x: upper - values(x)}
    best = scipy.optimize.minimize(loss, np.zeros(20), method="SLSQP", constraints=limits)
    opt = subject_to(adam(2000), upper, strict=strict)
    found = run(opt, values, np.zeros(20, np.float32), loss, 2000)
    assert best.success and loss(found.points[-1]) == pytest.approx(best.fun, rel=1e-3)
    assert (values(found.points[-1]) <= upper * (1 + 1e-4)).all()


def test_the_scales_of_the_loss_and_of_each_limit_change_nothing():
    def points(scales):
        opt = subject_to(optax.sgd(0.1 / scales[0]), scales[1:] * jnp.array([1, 0.5]))
        values = lambda x, t: scales[1:] * jnp.stack([square(x), x[0]])  # noqa: E731
        return run(opt, values, loss=lambda x: scales[0] * distance(x), rounds=300).points

    runs = jax.vmap(points)(jnp.array([[1, 1, 1], [1e6, 1e-6, 1e3], [1e-6, 1e6, 1e-4]]))
    assert_allclose(runs[0, -1], [0.5, 0.75**0.5], atol=1e-4)
    assert_allclose(runs[1:], np.stack([runs[0]] * 2), atol=1e-4)


def test_a_converged_run_follows_a_limit_that_moves():
    found = run(subject_to(SGD, 0.0), lambda x, t: square(x) - jnp.where(t < 400, 4, 1))
    assert_allclose(found.points[399], 2 * np.array(ON_DISC), atol=1e-4)
    assert_allclose(found.points[-1], ON_DISC, atol=1e-3)


def test_a_loss_with_no_gradient_still_reaches_the_limits():
    found = run(subject_to(SGD, -1.0), lambda x, t: x.sum(), loss=lambda x: 0 * x.sum())
    assert found.points[-1].sum() <= -1 + 1e-6 and found.statuses[-1] == Status.OK


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_on_batches_the_limit_holds_in_the_mean(shift):
    """Each batch's value is off by about the limit. Halfway, the data may change by as much."""

    def last(seed):
        noise = jax.random.normal(jax.random.key(seed), (4000, 3))

        def values(x, t):
            return square(x) + 0.5 * noise[t, :2] @ x + 0.5 * noise[t, 2] - shift * (t < 2000)

        found = run(subject_to(adam(4000, 0.02), 1.0), values, rounds=4000)
        return found.points[-1], found.statuses[-1]

    points, statuses = jax.vmap(last)(jnp.arange(8))
    assert_allclose(jax.vmap(square)(points), 1, atol=0.05)
    assert_allclose(points.mean(0), ON_DISC, atol=0.02)
    assert (statuses == Status.OK).all()


@slow
@pytest.mark.parametrize("optimizer", [optax.sgd(0.01), optax.adam(0.01)], ids=["sgd", "adam"])
def test_at_a_constant_rate_the_mean_over_rounds_meets_the_limit(optimizer):
    noise = 0.5 * jax.random.normal(jax.random.key(0), (20_000, 3))

    def values(x, t):
        return square(x) + noise[t, :2] @ x + noise[t, 2]

    found = run(subject_to(optimizer, 1.0), values, rounds=20_000)
    assert jax.vmap(square)(found.points[2000:]).mean() == pytest.approx(1, abs=0.03)
    assert found.limits.price[2000:].mean() == pytest.approx(-2, rel=0.1)


def noisy(x, t):
    return square(x) + 2 * jax.random.normal(jax.random.key(t))


@pytest.mark.parametrize(
    ("opt", "fn"),
    [
        pytest.param(subject_to(SGD, -1.0), square, id="swinging"),
        pytest.param(subject_to(optax.adam(0.01), -1.0), square, id="vanishing row"),
        pytest.param(subject_to(SGD, [0.0, -1.0]), lambda x, t: [x[0], -x[0]], id="opposed"),
        pytest.param(subject_to(optax.adam(0.01), -1.0), noisy, id="batches", marks=slow),
        pytest.param(subject_to(SGD, -1.0), lambda x, t: 0 * x[0], id="flat", marks=slow),
        pytest.param(
            subject_to(optax.adam(0.01), -1.0, strict=True), square, id="strict", marks=slow
        ),
        pytest.param(
            jbarons.constrain(subject_to(SGD, -3.0), jbarons.box(-1, 1)),
            lambda x, t: x.sum(),
            id="outside a box",
        ),
    ],
)
def test_limits_that_cannot_be_met_give_a_status_and_a_bounded_price(opt, fn):
    found = run(opt, fn, rounds=30_000)
    prices = np.abs(found.limits.price)
    assert (found.statuses[-500:] == Status.LIMITS_UNMET).all()
    assert prices.max() < 1e6 and prices[10_000:].max() <= 1.5 * prices[:10_000].max()


@pytest.mark.parametrize("dtype", [jnp.float32, pytest.param(jnp.bfloat16, marks=slow)])
def test_strict_limits_stay_met_once_they_are(dtype):
    opt, start = subject_to(optax.adam(0.1), 1.0, strict=True), jnp.array([-1, 2], dtype)
    found = optimised(lambda: run(opt, start=start))()
    values = (np.asarray(found.points, float) ** 2).sum(1)
    first = np.argmax(values <= 1)
    assert found.points.dtype == dtype and 0 < first < 100 and (values[first:] <= 1).all()
    assert (found.statuses[: first + 1] == Status.LIMITS_UNMET).all()
    assert distance(np.asarray(found.points[-1], float)) == pytest.approx(8, rel=0.01)


def test_a_strict_step_that_cannot_be_mended_is_not_taken():
    """The function jumps over its side at any move from the origin."""
    found = run(subject_to(SGD, 1.0, strict=True), lambda x, t: 2.0 * (x != 0).any(), rounds=3)
    assert not found.points.any() and (found.statuses == Status.STALLED).all()


@pytest.mark.parametrize("optimizer", [SGD, pytest.param(adam(1500), marks=slow)])
@pytest.mark.parametrize(
    ("domain", "fn", "upper", "answer"),
    [
        (jbarons.box(-1, np.array([0.5, 2])), square, 1.0, [0.5, 0.75**0.5]),
        pytest.param(jbarons.ball(2), lambda x, t: x[0], 0.2, [0.2, 0.96**0.5], marks=slow),
    ],
)
def test_inside_constrain(optimizer, domain, fn, upper, answer):
    opt = jbarons.constrain(subject_to(optimizer, upper), domain)
    found = run(opt, fn, jnp.asarray(domain.center), rounds=1500)
    assert_allclose(found.points[-1], answer, atol=1e-3)
    assert all(map(domain.contains, np.unique(found.points, axis=0)))
    assert found.statuses[-1] == Status.OK


@slow
@pytest.mark.parametrize("decays", [True, False])
def test_inside_constrain_on_a_simplex(decays):
    """`constrain` does not see the limits' force, so at a constant rate the point jitters."""
    opt = jbarons.constrain(subject_to(adam(1500) if decays else SGD, 0.6), jbarons.simplex(2))
    found = run(opt, lambda x, t: x[1], jnp.full(2, 0.5), rounds=1500)
    late = found.points[-1:] if decays else found.points[-200:]
    assert_allclose(late.mean(axis=0), [0.4, 0.6], atol=1e-3)
    assert np.ptp(late, axis=0).max() < 0.02 and found.statuses[-1] == Status.OK
    assert jbarons.simplex(2).contains(found.points).all()


@slow
def test_strict_holds_inside_constrain_for_leaves_that_have_no_set():
    sets = {"free": None, "boxed": jbarons.box(-1, 1)}
    opt = jbarons.constrain(subject_to(adam(), 1.0, strict=True), sets)
    start = {"free": ORIGIN, "boxed": ORIGIN}
    found = run(
        opt, lambda x, t: square(x["free"]), start, lambda x: sum(map(distance, x.values()))
    )
    assert ((np.asarray(found.points["free"], float) ** 2).sum(1) <= 1).all()
    assert_allclose(found.points["free"][-1], ON_DISC, atol=1e-2)
    assert_allclose(found.points["boxed"][-1], np.sign(TARGET), atol=1e-2)


@slow
def test_strict_inside_a_box_converges_and_reports_each_round_outside():
    box = jbarons.box(-1, np.array([0.5, 2]))
    found = run(jbarons.constrain(subject_to(adam(1500), 1.0, strict=True), box), rounds=1500)
    assert_allclose(found.points[-1], [0.5, 0.75**0.5], atol=1e-3)
    assert ((found.limits.value > 1) == (found.statuses == Status.LIMITS_UNMET)).all()


@slow
def test_float64_parameters_get_its_accuracy():
    with enable_x64(True):
        found = run(subject_to(SGD, 1.0), lambda x, t: x @ x, np.zeros(2))
    assert_allclose(np.asarray(found.points)[-1], ON_DISC, atol=1e-12, rtol=0)


@slow
def test_real_data_agree_with_slsqp():
    problem = benchmark.TUNING["A cap on each class, wine"]()
    _, loss, overs = benchmark.train(problem, benchmark.ours(adam(2000), problem.upper), 2000)
    assert loss == pytest.approx(benchmark.slsqp(problem), rel=5e-3) and overs[-1] < 1e-3


@slow
def test_the_benchmark_runs(capsys):
    benchmark.main(["--smoke"])
    printed = capsys.readouterr().out
    assert printed.count("| Fairness gap, diabetes |") == 3 and "nan" not in printed
