"""`bandit` and its rivals, judged by constraints and optima that are written out again here."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from scipy import optimize

import jbarons
from benchmarks import poker
from jbarons import Status, baselines
from tests.domains.test_contract import CASES
from tests.support import slow_except, status, wide

KEY, COST = jax.random.key(0), np.array([2, 1, 3, 2.5], np.float32)
SIMPLEX = jbarons.simplex(4)
STORED = Path(__file__).with_name("bandit_format1.msgpack")


def play(opt, start, loss, rounds):
    """Each round's point and state, where loss(x, t) is traced."""

    def step(carry, t):
        updates, state = opt.update(None, carry[1], carry[0], value=loss(carry[0], t))
        after = optax.apply_updates(carry[0], updates)
        return (after, state), (after, state.diagnostics.status if "format" in state._fields else 0)

    (_, state), (points, statuses) = jax.lax.scan(
        step, (start, opt.init(start)), jnp.arange(rounds)
    )
    return points, statuses, state


@jax.jit
def on_the_simplex(values, share=0.95):
    """Each row of `values` is a factor on the loss and an offset."""
    opt = jbarons.bandit(SIMPLEX, KEY, exploration=share)
    return play(
        opt, SIMPLEX.center, lambda x, t: values[t, 0] * (COST @ x) + values[t, 1], len(values)
    )


def steady(factor=1.0, offset=0.0):
    return np.tile(np.float32([factor, offset]), (2000, 1))


def test_it_finds_the_best_vertex_from_strictly_inside():
    points, statuses, _ = on_the_simplex(steady())
    assert np.all(points > 0) and np.abs(wide(points).sum(axis=1) - 1).max() < 1e-6
    assert not statuses.any() and np.mean(points[-100:] @ COST) < 1.01


@pytest.mark.parametrize("change", [(1e-20, 0), (1e20, 0), (1, 10), (3, -7)])
def test_the_scale_and_offset_of_the_loss_change_nothing(change):
    plain, changed = (on_the_simplex(steady(*own))[0][:200] for own in ((), change))
    np.testing.assert_allclose(changed, plain, atol=1e-3)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_value_that_is_not_finite_is_skipped(bad):
    values = steady()
    values[[0, 50], 1] = bad
    points, statuses, state = on_the_simplex(values)
    assert np.flatnonzero(statuses).tolist() == [0, 50] and state.diagnostics.skipped == 2
    assert statuses[50] == Status.NONFINITE_GRADIENT and np.all(points > 0) and points[-1, 1] > 0.9


@pytest.mark.parametrize("share", [1.5, np.nan, 0.0])
def test_a_bad_exploration_is_refused(share):
    with pytest.raises(ValueError, match="exploration must be"):
        jbarons.bandit(SIMPLEX, KEY, exploration=share)
    points, statuses, _ = on_the_simplex(steady(), share)
    assert np.all(statuses == Status.BAD_HYPERPARAMETER) and np.allclose(points, 0.25)


def test_bad_input_is_refused():
    opt, x = jbarons.bandit(SIMPLEX, KEY), SIMPLEX.center
    state = opt.init(x)
    for message, call in {
        "value=loss": lambda: opt.update(x, state, x),
        "one real number": lambda: opt.update(None, state, x, value=x),
        "format 1": lambda: opt.update(None, state._replace(format=2), x, value=1.0),
        "3 numbers": lambda: opt.init(x[:3]),
        "bfloat16": lambda: opt.init(x.astype(jnp.bfloat16)),
        "per_row": lambda: jbarons.bandit(jbarons.per_row(SIMPLEX), KEY),
        "random key": lambda: jbarons.bandit(SIMPLEX, 0),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_stored_state_goes_on_but_not_from_another_point():
    opt = jbarons.bandit(SIMPLEX, KEY)
    state = serialization.from_bytes(opt.init(SIMPLEX.center), STORED.read_bytes())
    x = state.played
    updates, after = opt.update(None, state, x, value=COST @ x)
    assert status(after) == Status.OK and after.diagnostics.rounds == 2001
    assert SIMPLEX.contains(x + updates) and (x + updates)[1] > 0.9
    updates, after = opt.update(None, state, x[::-1], value=COST @ x[::-1])
    assert status(after) == Status.PARAMS_MOVED and np.array_equal(after.total, state.total)
    assert SIMPLEX.contains(x[::-1] + updates)


SETS = {name: case.make for name, case in CASES.items()} | {
    "sparse": lambda: poker.strategies(poker.leduc().trees[0]),
    "tall": lambda: jbarons.monotone((4,) * 4 + (2,), 0, 1),
    "unbounded": lambda: jbarons.box([0, 0, -np.inf], [np.inf, 1, np.inf]),
}


@pytest.mark.parametrize("name", slow_except(SETS, {"equalities"}))
def test_every_point_is_inside_and_the_estimate_is_unbiased(name):
    domain = SETS[name]()
    cost = np.random.default_rng(0).normal(size=domain.shape).astype(np.float32)

    def loss(x, t):
        return jnp.vdot(cost, x - domain.center)

    @jax.jit
    def run():
        points, statuses, state = play(jbarons.bandit(domain, KEY), domain.center, loss, 1000)

        def draw(key, _):
            x = points[-1]
            updates, new = jbarons.bandit(domain, key).update(None, state, x, value=loss(x, 0))
            offset = (x + updates).ravel() - new.point
            return jax.random.split(key)[0], (offset, new.probe)

        return points, statuses, jax.lax.scan(draw, KEY, length=4000)[1]

    points, statuses, (offsets, probes) = run()
    assert domain.contains(points).all() and not statuses.any()
    assert np.mean([loss(x, 0) for x in points[-20:]]) < 0
    # A direction along the set has the slope ⟨cost, way⟩, which the estimates must give on average.
    for way in wide(offsets[:3]):
        slopes = (wide(offsets[3:]) @ cost.ravel()) * (wide(probes[3:]) @ way)
        assert abs(slopes.mean() - way @ cost.ravel()) < 4 * slopes.std() / len(slopes) ** 0.5


@pytest.mark.slow
def test_it_keeps_exploring_where_rounding_is_coarse():
    """A tree of parameters, on a box in which float32 has few digits left."""
    start = {"a": jnp.full(2, 100.5), "b": jnp.array(100.5)}
    opt = jbarons.bandit(jbarons.box(100, 101), KEY)
    points, statuses, _ = play(opt, start, lambda x, t: x["a"].sum() - x["b"], 50_000)
    assert not statuses.any() and points["a"].min() > 100 and points["b"].max() < 101
    assert points["a"][-100:].max() < 100.01 and points["b"][-100:].min() > 100.99


@pytest.mark.slow
def test_it_says_when_rounding_holds_it_far_from_the_best():
    opt = jbarons.bandit(jbarons.box(2e4, 2e4 + 1), KEY)
    points, statuses, _ = play(opt, jnp.full(2, 2e4 + 0.5), lambda x, t: x.sum(), 500)
    assert points.min() > 2e4 and np.mean(statuses[-100:] == Status.HELD_BY_ROUNDING) > 0.5


@pytest.mark.slow
def test_regret_grows_like_the_root_of_the_rounds():
    rows = np.random.default_rng(1).normal(size=(20, 4))
    domain, least = (
        jbarons.polytope(rows, np.ones(20)),
        optimize.linprog(COST, rows, np.ones(20), bounds=(None, None)).fun,
    )

    def regret(key):
        noise = jax.random.normal(jax.random.split(key)[0], (30_000,))
        points = play(
            jbarons.bandit(domain, key), domain.center, lambda x, t: COST @ x + noise[t], 30_000
        )[0]
        return jnp.cumsum(points @ COST - least)

    curve = jax.vmap(regret)(jax.random.split(KEY, 4)).mean(axis=0)
    assert 0 < curve[-1] < 10**0.65 * curve[3000]


@pytest.mark.slow
def test_less_exploration_reaches_an_optimum_inside():
    domain, best = jbarons.ball(3), jnp.array([0.3, -0.2, 0.1])
    opt = jbarons.bandit(domain, KEY, exploration=lambda t: 0.95 / (t + 1) ** 0.25)
    points = play(opt, domain.center, lambda x, t: jnp.sum((x - best) ** 2), 5000)[0]
    assert np.mean(np.sum((points[-500:] - best) ** 2, axis=1)) < 0.02


@pytest.mark.parametrize(
    "make",
    [
        functools.partial(baselines.scrible, learning_rate=0.01),
        functools.partial(baselines.one_point_descent, learning_rate=3e-4, exploration=0.3),
    ],
    ids=["scrible", "one_point_descent"],
)
def test_the_rivals_learn_from_inside(make):
    points = play(make(SIMPLEX, KEY), SIMPLEX.center, lambda x, t: COST @ x - 1.5, 3000)[0]
    assert points.min() > -1e-6 and np.abs(points.sum(axis=1) - 1).max() < 1e-5
    assert np.mean(points[-300:, 1]) > 0.65
