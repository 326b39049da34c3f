"""The best constant rebalanced portfolio and its certificate."""

import cvxpy as cp
import numpy as np
import pytest

import jbarons
from jbarons.portfolio import _hindsight, compare


def reference(market, sectors=None):
    w = cp.Variable(market.shape[1], nonneg=True)
    limits = [] if sectors is None else [sectors @ w <= 0.3, w <= 0.2, w[0] == w[1]]
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(market @ w))), [cp.sum(w) == 1, *limits])
    return problem.solve(cp.CLARABEL)


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize(("shape", "spread"), [((200, 12), 0.02), ((200, 12), 2), ((5, 40), 0.3)])
def test_matches_cvxpy(shape, spread, limited):
    market, size = np.random.default_rng(0).lognormal(0, spread, shape), shape[1]
    sectors = limits = None
    if limited:
        sectors = (np.arange(size) % 4 == np.arange(3)[:, None]).astype(float)
        tie = np.eye(1, size) - np.eye(1, size, 1)
        limits = jbarons.polytope(sectors, [0.3] * 3, tie, [0], (0, 0.2))
    result = compare(market, limits, algorithms=["bcrp"])
    assert result.portfolios["bcrp"].log_wealth[-1] == pytest.approx(
        reference(market, sectors), abs=1e-5
    )
    assert result.duality_gap < 1e-8
    assert result.max_violation["bcrp"] < 1e-12


@pytest.mark.parametrize("claim", [np.full(8, 1 / 8), np.arange(1, 9) / 36])
def test_the_gap_does_not_take_the_solvers_word(claim, monkeypatch):
    monkeypatch.setattr(_hindsight, "lowest_curved", lambda domain, objective: claim)
    market = np.random.default_rng(1).lognormal(0, 0.5, (100, 8))
    result = compare(market, algorithms=["bcrp"])
    assert 0 < reference(market) - result.portfolios["bcrp"].log_wealth[-1] <= result.duality_gap


def test_a_horse_race_is_bet_in_proportion():
    winners = np.repeat([0, 1, 2], [70, 29, 1])
    run = compare(np.eye(4)[winners], algorithms=["bcrp"]).portfolios["bcrp"]
    np.testing.assert_allclose(run.next_weights, [0.7, 0.29, 0.01, 0], atol=1e-9)


def test_a_market_of_identical_assets():
    result = compare(np.full((30, 5), 1.01), algorithms=["ucrp"])
    assert abs(result.regret["ucrp"]) < 1e-12
    assert result.duality_gap < 1e-8
