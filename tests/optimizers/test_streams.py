"""Streams that change, have heavy tails, or are chosen by an adversary. Nothing is tuned."""

import functools

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, linprog

import jbarons
from benchmarks import drift
from benchmarks.panel import learning
from jbarons._compat import enable_x64
from tests.support import follow, play, repeat, status, unit_rows, wide

CUBE, A = jbarons.box(-np.ones(4), 1), unit_rows(40, 6)
COST = np.array([1.0, -0.5, 0.3, 0.8])


def adversaries(x, t, noise, coin):
    """Bounded gradients, each aimed at one part of the rule. x is the point played."""
    faint, first = 0.05 * COST + 0.5 * noise, np.eye(4)[0]
    return {
        "alternates": jnp.where(t % 2, 1.0, -1.0) + faint,
        "charges for the side played": jnp.sign(x) + faint,
        "waits for a move, and then charges": jnp.where(jnp.abs(x) > 0.5, jnp.sign(x), -0.1 * COST),
        "has rare spikes": jnp.where(coin < 0.01, 100.0, -0.5) * COST,
        "has ever rarer spikes": jnp.where(coin * jnp.sqrt(t + 1.0) < 1, 100.0, -0.1) * COST,
        "turns when it is followed": jnp.sin(2 * np.pi * t / 14) * COST + faint,
        "turns ever more slowly": jnp.sin(3 * jnp.log(t + 1.0)) * COST + 0.5 * noise,
        "changes only what does not matter": first * (1 + 0.5 * jnp.sin(t / 200)) + 4 * faint,
    }


NAMES = list(adversaries(np.zeros(4), 0, 0, 0))


@jax.jit
def against(which, seed):
    """The regret after each round, and the last state."""
    opt = jbarons.barons(CUBE)
    draws = jax.random.uniform(jax.random.key(seed), (64_000, 5))

    def step(carry, given):
        (x, state), (t, draw) = carry, given
        gradient = jnp.stack([*adversaries(x, t, 2 * draw[1:] - 1, draw[0]).values()])[which]
        updates, state = opt.update(gradient, state, x)
        return (x + updates, state), (gradient, gradient @ x)

    start = CUBE.center, opt.init(CUBE.center)
    (_, state), (gradients, losses) = jax.lax.scan(step, start, (jnp.arange(len(draws)), draws))
    return gradients, losses, state


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", NAMES)
def test_regret_stays_within_descents_worst_case_against_an_adversary_that(name, seed):
    gradients, losses, state = against(NAMES.index(name), seed)
    gradients = wide(gradients)
    regret = np.cumsum(wide(losses)) + np.abs(np.cumsum(gradients, axis=0)).sum(axis=1)
    # AdaGrad's guarantee, which grows like √t: √2 times the width times √Σg², in each coordinate.
    promised = 2**1.5 * np.sqrt(np.cumsum(gradients**2, axis=0)).sum(axis=1)
    assert np.all(regret[4000:] < 2 * promised[4000:])
    assert regret[-1] <= jbarons.diagnostics(state).regret_bound < np.inf


@pytest.mark.parametrize("symmetric", [False, True])
def test_two_learners_that_play_a_game_have_a_regret_like_the_root_of_the_rounds(symmetric):
    # A game is chaotic: one rounding error moves a draw's figure by a third either way.
    runs = [learning.exploitability(200 + k, 20_000, symmetric=symmetric) for k in range(7)]
    regrets = [gaps[-2000:].max() * 20_000**0.5 for gaps in runs]
    assert np.median(regrets) < 5 and max(regrets) < 12


def test_a_learner_that_plays_itself_has_a_regret_like_the_root_of_the_rounds():
    # If its step size follows the game's cycle, two of these draws end over 20.
    assert max(learning.one_player(200 + k, 50_000) for k in range(5)) < 12


def test_steps_that_are_too_long_shrink_while_the_regret_is_high():
    opt = jbarons.barons(jbarons.box(-1e3, 1e3))

    def error(key):
        target = jax.random.normal(key, (1,))

        def gradient(x, t):
            return x - target + jax.random.normal(jax.random.fold_in(key, t), (1,))

        return jnp.mean((play(opt, 0 * target, gradient, 4000)[0][-500:] - target) ** 2)

    # The mean of the noise so far, which no learner can beat, has a squared error of 1/3750.
    assert jax.vmap(error)(jax.random.split(jax.random.key(0), 16)).max() < 0.02


def test_forgetting_resumes_when_the_gradients_vanish():
    # On separable data the weights keep growing, and the regret against the newest is too high.
    rng = np.random.default_rng(1)
    rows, faint = rng.normal(size=(100, 20)), 1e-9 * rng.normal(size=(600, 20))
    rows *= np.sign(rows @ rng.normal(size=20))[:, None]
    gradient = jax.grad(lambda w: jax.nn.softplus(-rows @ w).mean())
    opt, start = jbarons.barons(jbarons.box(-1e3, 1e3)), jnp.zeros(20)

    def step(carry, noise):
        w, state = carry
        early = jbarons.diagnostics(state).rounds < 100
        updates, state = opt.update(jnp.where(early, gradient(w), noise), state, w)
        return (w + updates, state), jbarons.diagnostics(state).forgetting

    forgetting = jax.lax.scan(step, (start, opt.init(start)), faint)[1]
    assert forgetting[99] == 0 < forgetting[100:].max()


def test_a_ball_that_widens_does_not_throw_the_point():
    # The optimum is then 1.5 away, and the errors of all the later rounds are summed.
    assert learning.resized_ball(1e4, 200) < 20


def test_a_run_that_has_gone_off_along_a_half_line_says_so():
    opt = jbarons.barons(jbarons.box(0, None))

    @jax.jit
    def end(variance):
        points, state = play(opt, jnp.ones(1), lambda v, _: (1 - variance / v) / v, 3000)
        return points[-1, 0], state

    for variance in 1e-4, 0.3, 30.0:
        found, state = end(variance)
        arrived = found == pytest.approx(variance, rel=0.01)
        assert status(state) == (jbarons.Status.OK if arrived else jbarons.Status.RAN_AWAY)
    assert arrived
    state = play(opt, jnp.ones(1), lambda *_: -jnp.ones(1), 300)[1]
    assert status(state) == jbarons.Status.RAN_AWAY


def test_a_spike_that_recurs_is_taken_whole():
    ours, adagrad = np.mean([drift.spike_regrets(0.01, draw, 10_000) for draw in range(4)], axis=0)
    assert ours < 2 * adagrad


@pytest.mark.parametrize("forgetting", [None, 0.0])
def test_a_lone_outlier_is_counted_and_does_no_harm(forgetting):
    gradients = COST + np.random.default_rng(0).uniform(-1, 1, (1000, 4))
    gradients[500] *= -1e6
    points, state = follow(CUBE, CUBE.center, gradients, forgetting=forgetting)
    assert jbarons.diagnostics(state).clipped == 1
    assert np.all(points[400:] * -np.sign(COST) > 0.95)


@pytest.mark.parametrize("size", [1, 1e-6])
def test_a_reversal_after_a_long_time_is_followed_unless_told_never_to_forget(size):
    gradients = np.vstack([np.tile(COST, (10**5, 1)), np.tile(-size * COST, (300, 1))])
    points, state = follow(CUBE, CUBE.center, gradients)
    np.testing.assert_allclose([points[10**5 - 1], -points[-1]], [-np.sign(COST)] * 2, atol=0.01)
    assert 1e-3 < jbarons.diagnostics(state).forgetting < 0.05  # Its memory is growing again.
    if size == 1:
        points, state = follow(CUBE, CUBE.center, gradients, forgetting=0.0)
        np.testing.assert_allclose(points[-1], -np.sign(COST), atol=0.01)
        assert jbarons.diagnostics(state).forgetting == 0


def test_a_stream_that_stands_still_is_hardly_forgotten():
    gradients = 0.1 * COST + np.random.default_rng(0).normal(size=(1000, 1)) * np.ones(4)
    assert jbarons.diagnostics(follow(CUBE, CUBE.center, gradients)[1]).forgetting < 1e-4


def test_a_coordinate_of_a_box_learns_beside_one_with_far_larger_gradients():
    noise = np.random.default_rng(0).normal(size=(1000, 4))
    points = follow(CUBE, CUBE.center, (COST + 0.5 * noise) * [1e6, 1, 1e-3, 1])[0]
    np.testing.assert_allclose(points[-1], -np.sign(COST), atol=0.02)


def test_old_programs_make_diagnostics_from_six_fields():
    assert jbarons.Diagnostics(*range(6))[6:] == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("path", drift.PATHS.values(), ids=drift.PATHS)
def test_a_moving_optimum_is_tracked_about_as_well_as_by_tuned_descent(path):
    assert drift.gain_ratio(path, 200, 3000) > 0.85
    assert drift.regret_ratio(0.7, path, 200, 3000) < 1.5


def test_a_trend_does_not_take_the_steps_to_instability():
    angles, noise = np.arange(2000) / 4, 0.3 * np.random.default_rng(0).normal(size=2000)
    features = jnp.stack([np.ones(2000), np.cos(angles), np.sin(angles)], axis=1)
    targets = features @ np.array([0, 2, -1]) + 0.02 * np.arange(2000) + noise
    opt = jbarons.barons(jbarons.box(-100, 100))
    points = play(
        opt, jnp.zeros(3), lambda x, t: (features[t] @ x - targets[t]) * features[t], 2000
    )
    errors = np.sum(points[0][499:-1] * features[500:], axis=1) - targets[500:]
    assert np.mean(errors**2) < 3 * np.var(noise)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_huge_cost_does_not_hide_the_ordinary_ones(x64):
    rng, domain = np.random.default_rng(0), jbarons.doubly_stochastic(6)
    cost = np.where(rng.random((6, 6)) < 0.2, 1e6, rng.integers(1, 11, (6, 6)))
    best = cost[linear_sum_assignment(cost)].sum()
    with enable_x64(x64):
        points, state = follow(domain, domain.center, repeat(cost, 1000))
    last = wide(points[-1])
    assert status(state) == (jbarons.Status.OK if x64 else jbarons.Status.HELD_BY_ROUNDING)
    assert cost[linear_sum_assignment(-last)].sum() == best
    # In float32 a forbidden entry is at least 1e-7, and the others keep a like share of the gap.
    assert np.sum(cost * last) < (1.001 if x64 else 1.4) * best


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_a_polytopes_size_does_not_matter(size):
    domain, cost = jbarons.polytope(A, np.full(40, size)), unit_rows(1, 6, 3)[0]
    points, state = follow(domain, domain.center, repeat(cost, 300))
    best = linprog(cost, A, np.ones(40), bounds=(None, None)).fun
    assert wide(points[-1]) @ cost / size < 0.9999 * best and status(state) == jbarons.Status.OK


@jax.jit
def shrinking(domain, target, curvature):
    def step(carry, t):
        (x, state), size = carry, jnp.where(t < 2000, 1, 0.99)
        opt = jbarons.barons(domain.replace(b_ub=jnp.full(40, size)))
        updates, state = opt.update(curvature * (x - size * target), state, x)
        return (x + updates, state), x + updates

    start = jnp.zeros(6), jbarons.barons(domain).init(jnp.zeros(6))
    return jax.lax.scan(step, start, jnp.arange(5000))[1][2000:]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_a_converged_run_does_not_jump_after_a_small_change(seed):
    target, curvature = np.random.default_rng(seed).normal(size=6), np.geomspace(1, 10, 6)
    points = wide(shrinking(jbarons.polytope(A, np.ones(40)), target, curvature))
    best = 0.99 * daqp.solve(np.diag(curvature), -curvature * target, A, np.ones(40))[0]
    gaps = ((points - 0.99 * target) ** 2 - (best - 0.99 * target) ** 2) @ curvature / 2
    # While the rule forgets the old stream its steps grow, and may overshoot for a few rounds.
    # Rounding decides on which seeds, and when. Once that is over, nothing may stir the point.
    assert gaps[50:].max() < 1e-2 and gaps[300:].max() < 1e-4


@functools.partial(jax.jit, static_argnums=1)
def derivative_and_difference(theta, kind):
    cost = np.array(COST)  # JAX remembers an array in the dtype in which it first saw it.

    def final(theta):
        domain = {"ball": jbarons.ball(4, theta[0]), "box": jbarons.box(-theta[0], 1)}[kind]

        def gradient(x, t):
            return x - jnp.where(t < 30, 2, -theta[1]) * cost + 0.3 * jnp.sin(3 * t + x)

        return play(jbarons.barons(domain, theta[2]), jnp.zeros(4), gradient, 60)[0][-1] @ cost

    steps = 1e-6 * jnp.eye(3)
    ends = jax.vmap(final)(theta + jnp.concatenate([steps, -steps]))
    return jax.grad(final)(theta), (ends[:3] - ends[3:]) / 2e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ball", "box"])
def test_derivatives_pass_through_the_choice_of_forgetting(kind):
    with enable_x64(True):
        found, slopes = map(wide, derivative_and_difference(jnp.array([0.9, 0.8, 1.0]), kind))
    np.testing.assert_allclose(found, slopes, atol=1e-4 * np.abs(slopes).max())


def test_the_regret_of_a_slow_start_does_not_stop_forgetting():
    """The first steps are 1/√d long, so in a large box they take many rounds to grow."""
    target = np.random.default_rng(0).normal(size=10**4).astype(np.float32)
    end = play(jbarons.barons(jbarons.box(-1, 1)), 0 * target, lambda x, _: x - target, 100)[0][-1]
    assert np.mean((wide(end) - target) ** 2 - (target.clip(-1, 1) - target) ** 2) < 1e-5
