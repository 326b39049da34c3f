"""Algorithm 1 against a NumPy transcription, and against the paper's theorems."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jbarons
from jbarons import Status
from jbarons._compat import enable_x64
from tests.support import drifting, play, status, unit_rows, wide

M, D = 16, 4
A = unit_rows(M, D)
DOMAIN = jbarons.polytope(A, np.ones(M))


def gradient(w, ridge=0.0):
    return A.T @ (1 / (1 - A @ w)) + ridge * w


def hessian(w, ridge=0.0):
    return A.T @ (A / (1 - A @ w)[:, None] ** 2) + ridge * np.eye(D)


def dual_norm(v, w):
    return math.sqrt(v @ np.linalg.solve(hessian(w), v))


def minimise(tilt, w, ridge=0.0, steps=60):
    for _ in range(steps):
        slope = gradient(w, ridge) + tilt
        step = np.linalg.solve(hessian(w, ridge), slope)
        w = w - step / (1 + math.sqrt(slope @ step))
    return w


def transcription(gradients, eta, steps, landmark_radius, ridge):
    u = w = minimise(0, np.zeros(D), ridge)
    H, s, points, refreshes = hessian(u, ridge), np.zeros(D), [], 0
    for g in gradients:
        s = s + eta * g
        for _ in range(steps):
            w = w - np.linalg.solve(H, gradient(w, ridge) + s)
        if math.sqrt((w - u) @ H @ (w - u)) > landmark_radius:
            u, H, refreshes = w, hessian(w, ridge), refreshes + 1
        points.append(w)
    return np.array(points), refreshes


@pytest.mark.parametrize(
    ("steps", "landmark_radius", "radius"), [(1, None, None), (3, 0.2, None), (2, None, 1.5)]
)
def test_it_matches_a_numpy_transcription(steps, landmark_radius, radius):
    gradients, ridge = drifting(600, D), M / radius**2 if radius else 0.0
    expected, refreshes = transcription(gradients, 0.03, steps, landmark_radius or 1 / 41, ridge)
    opt = jbarons.algorithm1(
        DOMAIN, 0.03, newton_steps=steps, landmark_radius=landmark_radius, radius=radius
    )
    with enable_x64(True):
        points, state = play(opt, DOMAIN.center, lambda _, t: jnp.asarray(gradients)[t], 600)
    np.testing.assert_allclose(points, expected, atol=1e-8, rtol=0)
    report = jbarons.diagnostics(state)
    assert 0 < refreshes < 600
    assert (report.refreshes, report.newton_steps) == (refreshes, 600 * steps)
    assert status(state) == Status.OK


@pytest.mark.parametrize("eta", [30.0, 1e6, 1e38])
def test_an_eta_beyond_the_theory_stays_inside_and_says_so(eta):
    gradients = jnp.asarray(drifting(300, D))
    points, state = play(
        jbarons.algorithm1(DOMAIN, eta), DOMAIN.center, lambda _, t: gradients[t], 300
    )
    assert np.all(wide(points) @ A.T < 1)
    assert status(state) == Status.STEP_TOO_LARGE


def test_a_hessian_oracle_respects_equalities():
    domain, gradients = jbarons.simplex(D), jnp.asarray(drifting(200, D))
    oracles = {"gradient_oracle": lambda w: -1 / w, "hessian_oracle": lambda w: jnp.diag(w**-2)}
    runs = [
        play(
            jbarons.algorithm1(domain, 0.1, newton_steps=2, **own),
            domain.center,
            lambda _, t: gradients[t],
            200,
        )[0]
        for own in ({}, oracles)
    ]
    np.testing.assert_allclose(*runs, atol=1e-5)


def test_theorem_1_holds_on_every_round_with_errors_at_its_limits():
    rounds, steps, epsilon, alpha = 20_000, 20, 1 / 20_000, 0.001
    gradients = drifting(rounds, D, drift=1.0)
    # Unit gradients have local norms of at most the set's diameter.
    widths = [
        linprog(sign * e, A, np.ones(M), bounds=(None, None)).fun
        for e in np.eye(D)
        for sign in (1, -1)
    ]
    b = np.linalg.norm(np.reshape(widths, (D, 2)).sum(axis=1)) / 2
    eta = 1 / (1000 * b)

    def noisy_gradient(w):
        direction = jnp.sin(1e7 * w + 1)
        return gradient(w) + epsilon * jnp.linalg.cholesky(
            hessian(w)
        ) @ direction / jnp.linalg.norm(direction)

    def noisy_hessian(w):
        root = jnp.linalg.cholesky(hessian(w))
        return root * (1 + alpha * jnp.sign(jnp.sin(1e7 * w))) @ root.T

    opt = jbarons.algorithm1(
        DOMAIN,
        eta,
        newton_steps=steps,
        gradient_oracle=noisy_gradient,
        hessian_oracle=noisy_hessian,
    )
    with enable_x64(True):
        start = wide(DOMAIN.center)
        points, state = play(opt, DOMAIN.center, lambda _, t: jnp.asarray(gradients)[t], rounds)
    points, tilts = wide(points), eta * np.cumsum(gradients, axis=0)
    played = np.vstack([start, points[:-1]])
    norms = np.array([dual_norm(g, w) for g, w in zip(gradients, played, strict=True)])
    assert norms.max() <= b

    decay, decrements = (15 / 16) ** steps, []
    for before, w, tilt in zip(played, points, tilts, strict=True):
        decrements.append(dual_norm(gradient(w) + tilt, w))
        assert decrements[-1] <= decay * dual_norm(gradient(before) + tilt, before) + 500 * epsilon
        assert decrements[-1] <= 1 / 40
        miss = w - minimise(tilt, w, steps=2)
        assert math.sqrt(miss @ hessian(w) @ miss) <= min(decay / 49 + 240 * epsilon, 2 * epsilon)
    assert np.median(decrements) > epsilon / 2  # The errors did reach the iterates.

    # Exact FTRL pays at most 2η‖g‖² a round, and staying within 2ε of it adds 3ε‖g‖.
    vertex = linprog(tilts[-1], A, np.ones(M), bounds=(None, None)).x
    for share in (0.1, 0.5, 0.9, 0.999):
        rival = start + share * (vertex - start)
        potential = np.sum(np.log(1 - A @ start) - np.log(1 - A @ rival))
        regrets = np.cumsum(np.sum(gradients * (played - rival), axis=1))
        assert np.all(
            regrets <= potential / eta + np.cumsum(2 * eta * norms**2 + 3 * epsilon * norms)
        )
    # A round moves w by at most 2η‖g‖ + 5ε, and a refresh takes a move of 1/41.
    refreshes = jbarons.diagnostics(state).refreshes
    assert 0 < refreshes <= 41 * np.sum(2 * eta * norms + 5 * epsilon)
    assert status(state) == Status.OK


def test_theorem_2():
    usual = jbarons.theorem2(100, 1, 10**4, bound=2, shrink=math.exp(-4))
    assert usual[:3] == pytest.approx((0.1, 0.1, 0.001)) and not usual.conditions_hold
    long = jbarons.theorem2(100, 1, 10**11)
    assert long.conditions_hold and (15 / 16) ** long.newton_steps <= 10 * long.epsilon
    assert not jbarons.theorem2(100, 1, 3 * 10**10).conditions_hold  # ε is too large.
    assert not jbarons.theorem2(100, 2, 10**11).conditions_hold


def test_theorem_3():
    rounds = math.exp(3)
    assert jbarons.theorem3(6, 1, rounds, 2, 3).eta == pytest.approx(2 / math.sqrt(rounds))
    assert jbarons.theorem3(4, 1, 10**10, 1e3, 1e3).conditions_hold
    assert not jbarons.theorem3(4, 1, 10**6, 1, 1).conditions_hold
    with pytest.raises(ValueError, match="radius"):
        jbarons.theorem3(4, 1, 100, 0, 1)
