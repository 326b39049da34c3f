"""Exact FTRL and the fresh Hessian."""

import jax
import numpy as np
from scipy.optimize import linprog

import jbarons
from jbarons.baselines import exact_ftrl, fresh_hessian

A = np.random.default_rng(0).normal(size=(30, 5))


def test_exact_ftrl_is_on_the_central_path(dtype, play, drifting):
    domain, gradients = jbarons.polytope(A, np.ones(30)), drifting(100, 5)
    points = play(exact_ftrl(domain), domain.center, gradients)
    for point, total in zip(points[1:], np.cumsum(gradients, axis=0), strict=True):
        # ∇Φ + η·Σg = 0 for some η > 0, judged in the dual local norm.
        rows = A / (1 - A @ point)[:, None]
        whiten = np.linalg.inv(np.linalg.qr(rows)[1]).T
        barrier, tilt = whiten @ rows.sum(axis=0), whiten @ total
        eta = -barrier @ tilt / (tilt @ tilt)
        assert eta > 0
        # Rounding the point alone leaves a decrement of about ε over the least slack.
        rounding = 4 * np.finfo(dtype).eps * np.abs(point).sum() / np.min(1 - A @ point)
        assert np.linalg.norm(barrier + eta * tilt) < 2e-4 + rounding


def test_fresh_hessian_refreshes_on_every_round_and_keeps_its_bound(drifting):
    domain, gradients = jbarons.polytope(A, np.ones(30)), drifting(1000, 5)
    optimizer = fresh_hessian(domain)

    def step(carry, gradient):
        w, state = carry
        updates, state = optimizer.update(gradient, state, w)
        return (w + updates, state), w @ gradient

    run = jax.jit(lambda w: jax.lax.scan(step, (w, optimizer.init(w)), gradients))
    (_, state), losses = run(domain.center)
    best = linprog(gradients.sum(axis=0), A, np.ones(30), bounds=(None, None)).fun
    report = jbarons.diagnostics(state)
    assert report.refreshes == 1000
    assert losses.sum() - best <= report.regret_bound < -best / 2
