"""EG, Soft-Bayes and ONS, against transcriptions and their own bounds."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import softmax

from jbarons.baselines import exponentiated_gradient, online_newton_step, soft_bayes


def log_loss(w, relatives):
    return -relatives / (w @ relatives)


def test_eg_is_a_softmax_of_the_summed_gradients(dtype, play, drifting):
    gradients = drifting(500, 5)
    rate = np.sqrt(2 * np.log(5) / 500)
    points = play(exponentiated_gradient(rate), np.full(5, 0.2), gradients)
    expected = softmax(-rate * np.cumsum(gradients, axis=0), axis=1)
    np.testing.assert_allclose(points[1:], expected, atol=100 * np.finfo(dtype).eps)
    regret = np.sum(points[:-1] * gradients) - gradients.sum(axis=0).min()
    assert regret < np.log(5) / rate + rate * 500 / 2


def test_eg_recovers_a_weight_that_underflowed(play):
    points = play(exponentiated_gradient(1.0), [0.5, 0.5], [[500, 0], [0, 500]])
    assert points[1:].tolist() == [[0, 1], [0.5, 0.5]]


def test_soft_bayes_matches_a_transcription(dtype, play):
    relatives = np.random.default_rng(0).lognormal(0, 2, (200, 3))
    points = play(soft_bayes(), np.full(3, 1 / 3), relatives, log_loss)
    w, rates = np.full(3, 1 / 3), np.sqrt(np.log(3) / (6 * np.arange(1, 202)))
    for t, row in enumerate(relatives):
        kept = rates[t + 1] / rates[t]
        w = w * (1 - rates[t] + rates[t] * row / (w @ row)) * kept + (1 - kept) / 3
        np.testing.assert_allclose(points[t + 1], w, atol=100 * np.finfo(dtype).eps)


def test_soft_bayes_regret_does_not_grow_with_the_gradients(play):
    # One asset pays in each period, so the best fixed weights are the winners' frequencies.
    winners = np.repeat([0, 1, 2], [3000, 1500, 500])
    points = play(soft_bayes(), np.full(3, 1 / 3), np.eye(3)[winners], log_loss)
    best = np.log(np.bincount(winners) / 5000)[winners].sum()
    assert best - np.log(points[np.arange(5000), winners]).sum() < 2 * np.sqrt(5000 * 3 * np.log(3))


@pytest.mark.parametrize("delta", [1 / 8, 1])
def test_ons_is_the_portfolio_literatures_projection(delta, dtype, play):
    relatives = np.random.default_rng(0).lognormal([0, 0.3, -0.3, 0, 0.1], 0.4, (40, 5))
    points = play(online_newton_step(2 * delta - 1), np.full(5, 0.2), relatives, log_loss)
    assert (points == 0).any()
    gradients = relatives / np.sum(points[:-1] * relatives, axis=1, keepdims=True)
    for t in range(1, 41, 6):
        curvature = np.eye(5) + gradients[:t].T @ gradients[:t]
        target = delta * np.linalg.solve(curvature, 2 * gradients[:t].sum(axis=0))
        w = cp.Variable(5, nonneg=True)
        problem = cp.Problem(cp.Minimize(cp.quad_form(w - target, curvature)), [cp.sum(w) == 1])
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        np.testing.assert_allclose(points[t], w.value, atol=2e-5)


def test_ons_regret_is_logarithmic(play):
    # For a square loss whose error is at most 1, the quadratic model holds with η = 1.
    rng, rounds, best = np.random.default_rng(0), 5000, np.array([0.7, 0.3, 0, 0])
    features = rng.uniform(0, 1, (rounds, 4))
    points = play(online_newton_step(), np.full(4, 0.25), features, lambda w, x: (w - best) @ x * x)
    regret = np.sum(np.sum((points[:-1] - best) * features, axis=1) ** 2) / 2
    assert regret < 0.5 + 2 * np.log(1 + rounds)
