"""The library calls: known wealth, the regret bound, limits and faulty markets."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import jbarons
from jbarons.portfolio import ALGORITHMS, compare, select
from jbarons.readers import read_market

HOST = ["buy_and_hold", "ucrp", "bcrp"]
MARKET = np.random.default_rng(0).lognormal([0.05, 0.04, 0, 0, -0.02, -0.05], 0.1, (400, 6))


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("nyse_o", [14.4973, 27.0752, 250.5971, 27.0949, 109.1892]),
        ("djia", [0.7644, 0.8127, 1.2399, 0.8100, 1.5330]),
        ("msci", [0.9064, 0.9268, 1.5057, 0.9260, 0.8560]),
    ],
)
@pytest.mark.slow
def test_wealth_on_real_markets(name, published, data):
    result = compare(data / "portfolio" / f"{name}_relatives.csv")
    wealth = {name: portfolio.wealth for name, portfolio in result.portfolios.items()}
    assert [wealth[name] for name in [*HOST, "eg", "ons"]] == pytest.approx(published, 1e-5, 6e-5)
    assert wealth["barons"] == pytest.approx(wealth["ucrp"], rel=0.1)
    assert result.duality_gap < 1e-8


def test_covers_pairs(data):
    frame = pd.read_csv(data / "portfolio" / "nyse_o_relatives.csv")
    for other, published in (("iroqu", [72.5766, 73.7012]), ("comme", [118.6854, 144.0085])):
        runs = compare(frame[[other, "kinar"]], algorithms=["ucrp", "bcrp"]).portfolios
        assert [run.wealth for run in runs.values()] == pytest.approx(published, abs=1e-4)


def crashes(kind, periods, size):
    rng = np.random.default_rng(1)
    if kind == "random":
        falls = rng.random((periods, size)) < 0.3
        return np.where(falls, 1e-9, rng.lognormal(np.linspace(0, 1, size), 0.3, falls.shape))
    if kind == "cycle":  # Only the asset that has gone longest without a gain survives.
        return np.eye(size)[np.arange(periods) % size] + 1e-9
    # One asset leads for long, so that the others' weights fall; then it is they that survive.
    leader = np.where(np.arange(periods) < 0.8 * periods, 0, np.arange(periods) % (size - 1) + 1)
    return np.where(np.arange(size) == leader[:, None], 1.0, 0.0 if kind == "total" else 1e-9)


@pytest.mark.parametrize("kind", ["random", "cycle", "reversal", "total"])
def test_regret_through_crashes(kind):
    periods, size = 20_000, 10
    result = compare(crashes(kind, periods, size), algorithms=["barons", "ucrp"])
    bound = 2 * np.sqrt(size * periods * np.log(periods))
    assert result.regret["barons"] + result.duality_gap < bound
    assert kind == "cycle" or result.regret["ucrp"] > bound
    assert result.max_violation["barons"] < 0


def test_three_days_by_hand():
    result = compare([[2, 1], [0.5, 1], [1, 4]])
    runs = result.portfolios
    np.testing.assert_allclose(np.exp(runs["ucrp"].log_wealth), [1.5, 1.125, 2.8125])
    np.testing.assert_allclose(np.exp(runs["buy_and_hold"].log_wealth), [1.5, 1, 2.5])
    np.testing.assert_allclose(runs["buy_and_hold"].weights[:, 0], [1 / 2, 2 / 3, 1 / 2])
    assert runs["bcrp"].wealth == pytest.approx(4)
    assert result.regret["ucrp"] == pytest.approx(np.log(4 / 2.8125))

    # After the first day the gradient is −(4/3, 2/3).
    assert runs["eg"].weights[1, 0] == pytest.approx(1 / (1 + np.exp(-0.05 * 2 / 3)))
    tilt = np.sqrt(2 * np.log(3) / 3) * 2 / 3
    leader = brentq(lambda w: 1 / (1 - w) - 1 / w - tilt, 0.1, 0.9)
    assert runs["barons"].weights[:2, 0] == pytest.approx([0.5, leader], abs=2e-3)
    first, second, third = runs["barons"].weights[:, 0]
    assert runs["barons"].wealth == pytest.approx((1 + first) * (1 - second / 2) * (4 - 3 * third))


def test_no_look_ahead():
    first, second = (compare([[2, 1], day, [1, 4]]).portfolios for day in ([0.5, 1], [9, 0.1]))
    for name in set(ALGORITHMS) - {"bcrp", "ucrp"}:
        assert (first[name].weights[:2] == second[name].weights[:2]).all()
        assert (first[name].weights[2] != second[name].weights[2]).all()


@pytest.mark.slow
def test_identical_columns_a_jackpot_and_a_total_loss():
    result = compare([[1.1, 1.1, 1e6, 0.9], [0.9, 0.9, 1, 0], [1, 1, 0.5, 1]])
    assert list(result.portfolios) == list(ALGORITHMS)
    for name, run in result.portfolios.items():
        assert np.isfinite([*run.log_wealth, result.regret[name]]).all()
        assert run.weights.min() >= 0
        np.testing.assert_allclose(run.weights.sum(axis=1), 1, atol=1e-12)
        np.testing.assert_allclose(run.weights[:, 0], run.weights[:, 1], atol=1e-4)


def test_ruin_and_overflow_are_reported():
    result = compare([[1, 0], [0, 1], [1, 1]], algorithms=HOST)
    assert result.portfolios["buy_and_hold"].wealth == 0
    assert result.regret["buy_and_hold"] == np.inf
    run = select([[1e200, 1], [1, 1e200], [1, 1]])
    assert run.wealth == np.inf
    assert np.isfinite(run.log_wealth).all()


@pytest.mark.slow
def test_position_and_sector_limits():
    sectors = np.array([[1, 1, 0, 0, 0, 0], [0, 0, 0, 0, -1, -1]])
    bounds = [(None, 0.3)] * 3 + [(0, 0), (0.02, 1), (None, None)]
    limits = jbarons.polytope(sectors, [0.5, -0.25], bounds=bounds)
    result = compare(MARKET, limits, eta=30, algorithms=["barons", "bcrp", "ucrp"])
    weights = result.portfolios["barons"].weights
    assert (weights @ sectors.T < [0.5, -0.25]).all()
    assert weights[:, :3].max() < 0.3 and weights[:, 4].min() > 0.02 and not weights[:, 3].any()
    np.testing.assert_allclose(weights[-1], result.portfolios["bcrp"].next_weights, atol=0.03)
    assert result.max_violation["barons"] < 0 < result.max_violation["ucrp"]


def test_a_scalar_box_caps_every_asset():
    run = compare(MARKET, jbarons.box(0, 0.25), algorithms="bcrp").portfolios["bcrp"]
    np.testing.assert_allclose(run.next_weights, [0.25] * 4 + [0] * 2, atol=1e-8)


def test_limits_that_leave_one_portfolio():
    result = compare(MARKET[:5, :4], jbarons.box(0, 0.25), algorithms=["barons", "bcrp"])
    np.testing.assert_allclose(result.portfolios["barons"].weights, 0.25)
    assert result.regret["barons"] == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_many_assets_need_no_square_matrix():
    size = 100_000
    market = np.random.default_rng(0).lognormal(0, 0.1, (4, size))
    sector = (np.arange(size) < size // 2)[None]
    run = select(market, jbarons.polytope(sector, [0.4], bounds=(0, 1e-3)))
    assert (run.weights @ sector[0] < 0.4).all()


def test_every_form_of_market_gives_one_result():
    prices = pd.DataFrame(100 * np.cumprod(np.vstack([np.ones(6), MARKET]), axis=0))
    forms = [
        (MARKET.tolist(), "relatives"),
        (pd.DataFrame(MARKET), "relatives"),
        (MARKET - 1, "returns"),
        (prices, "prices"),
        (read_market(prices), "relatives"),
    ]
    for market, kind in forms:
        run = compare(market, kind=kind, algorithms="ucrp").portfolios["ucrp"]
        assert run.wealth == pytest.approx(MARKET.mean(axis=1).prod())


def test_a_table_of_returns_may_be_in_per_cent():
    table = pd.DataFrame([[0.5, -0.3], [-0.8, 0.6], [0.4, 0.9]] * 4)
    with pytest.raises(ValueError, match="percent=True"):
        compare(table, kind="returns")
    run = compare(table, kind="returns", percent=True, algorithms="ucrp").portfolios["ucrp"]
    assert run.wealth == pytest.approx((1.001 * 0.999 * 1.0065) ** 4)


@pytest.mark.parametrize(
    ("market", "options", "message"),
    [
        ([1.0, 1.1], {}, "at least two assets"),
        ([[1.0], [1.1]], {}, "at least two assets"),
        ([[1, 1], [1]], {}, "rows of one length"),
        ([[1, "x"]], {}, "real numbers"),
        ([[1, 1], [1, np.nan]], {}, "row 2, column 2: nan"),
        ([[0.01, -0.02]], {}, "kind='returns'"),
        (np.abs(MARKET - 1) / 10, {}, "kind='returns'"),
        (100 * MARKET, {}, "kind='prices'"),
        (pd.DataFrame(100 * MARKET), {}, "look like prices"),
        ([[1, 1], [0, 0]], {}, "in period 2 every asset"),
        ([[1, 0, 0]], {"limits": lambda: jbarons.box(0, [0, 1, 1])}, "in period 1 every asset"),
        (MARKET, {"eta": -1}, "eta must be positive"),
        (MARKET, {"algorithms": ["sgd"]}, "no algorithm 'sgd'; choose from barons"),
        (MARKET, {"limits": 0.1}, "give a domain"),
        (MARKET, {"limits": lambda: jbarons.ball((2, 3))}, "not a set of vectors"),
        (MARKET, {"fee": 10}, "fee is a share"),
        (MARKET, {"turnover": 0}, "turnover is a positive"),
        (MARKET, {"unlisted": "drop"}, "cash. or .exclude"),
        (MARKET, {"short": True}, "short positions of any size"),
        (MARKET, {"limits": {"2020-01-01": None}}, "has no dates"),
        (MARKET, {"limits": {2020: None}}, "periods run from 0 to 400"),
        (MARKET, {"limits": lambda: jbarons.box(0, [1, 1])}, "2 weights and the market has 6"),
        (MARKET, {"limits": lambda: jbarons.box(0, 0.1)}, "sum to 0.6"),
        (MARKET, {"limits": lambda: jbarons.polytope([[1] * 6], [0.5])}, "loosen"),
    ],
)
def test_faults_are_named(market, options, message):
    options = {name: value() if callable(value) else value for name, value in options.items()}
    with pytest.raises(ValueError, match=message):
        compare(market, **options)
