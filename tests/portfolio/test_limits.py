"""Fees, turnover, short positions, curved and dated limits, listings and prices."""

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jbarons
from jbarons.portfolio import compare, select

SIZE = 6
MARKET = np.random.default_rng(0).lognormal([0.006, 0.005, 0, 0, -0.002, -0.01], 0.02, (120, SIZE))
DAYS = pd.bdate_range("2020-01-01", periods=len(MARKET) + 1)
SECTOR = np.array([1.0, 1, 0, 0, 0, 0])
EQUAL = np.full(SIZE, 1 / SIZE)
RISK = 252 * np.cov(MARKET.T)


def reckless(domain):
    """It keeps the sum of the weights, and ignores its domain."""
    return optax.stateless(lambda gradient, _: -3 * (gradient - gradient.mean()))


def books(weights, relatives, fee):
    """Final wealth, each period's trades and all fees, counted in money."""
    holdings, trades, fees = weights[0].copy(), [], 0.0
    for shares, row in zip(weights, relatives, strict=True):
        wealth = holdings.sum()
        traded = np.abs(wealth * shares - holdings).sum()
        trades.append(traded / wealth)
        fees += fee * traded
        holdings = (wealth - fee * traded) * shares * row
    return holdings.sum(), np.array(trades), fees


def slsqp(relatives, bounds, *slacks):
    """The best log wealth of fixed weights."""
    size = relatives.shape[1]
    constraints = [{"type": "eq", "fun": lambda w: w.sum() - 1}]
    result = minimize(
        lambda w: -np.log(np.maximum(relatives @ w, 1e-9)).sum(),
        np.full(size, 1 / size),
        jac=lambda w: -(relatives / (relatives @ w)[:, None]).sum(axis=0) + len(relatives),
        bounds=[bounds] * size,
        constraints=constraints + [{"type": "ineq", "fun": slack} for slack in slacks],
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return -result.fun


def tracking(weights):
    return np.sqrt(np.sum((weights - EQUAL) @ RISK * (weights - EQUAL), axis=-1))


def ragged():
    prices = pd.DataFrame(np.cumprod([np.arange(1, 7) * 10, *MARKET], axis=0), DAYS, [*"ABCDEF"])
    prices.iloc[:60, 0] = prices.iloc[90:, 2] = np.nan
    return prices


def test_every_strategy_pays_its_fees():
    result = compare(MARKET, fee=0.01, algorithms=["barons", "buy_and_hold", "ucrp", "bcrp"])
    for run in result.portfolios.values():
        wealth, trades, fees = books(run.weights, MARKET, 0.01)
        assert (run.wealth, run.fees.sum()) == pytest.approx((wealth, fees), rel=1e-11, abs=1e-14)
        assert_allclose(run.turnover, trades, atol=1e-14)
    assert result.portfolios["buy_and_hold"].fees.sum() < 1e-14 < result.portfolios["ucrp"].fees[1]
    weights, _, log_wealth = result.portfolios["ucrp"]
    assert weights.shape == MARKET.shape and log_wealth[-1] < np.log(MARKET.mean(axis=1)).sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nyse_o", "djia", "msci"])
def test_accounts_and_best_weights_on_real_markets(name, data):
    relatives = pd.read_csv(data / "portfolio" / f"{name}_relatives.csv").to_numpy()
    names = ["barons_adaptive", "ucrp", "bcrp"]
    result = compare(relatives, jbarons.box(0, 0.2), fee=0.001, turnover=0.1, algorithms=names)
    for run in result.portfolios.values():
        assert run.wealth == pytest.approx(books(run.weights, relatives, 0.001)[0], rel=1e-9)
    best = result.portfolios["bcrp"].next_weights
    assert np.log(relatives @ best).sum() == pytest.approx(slsqp(relatives, (0, 0.2)), abs=1e-6)
    assert result.max_violation["barons_adaptive"] < 0


def test_a_cap_that_is_not_reached_changes_nothing():
    free, capped = select(MARKET), select(MARKET, turnover=0.5)
    assert_allclose(capped.weights, free.weights, atol=1e-15)
    assert capped.prices["turnover"] == 0


@pytest.mark.filterwarnings("ignore:.*first left the limits")
@pytest.mark.parametrize("optimizer", [reckless, jbarons.barons])
@pytest.mark.slow
def test_no_period_breaks_a_limit(optimizer):
    limits = [
        jbarons.polytope([SECTOR], [0.4], bounds=(0, 0.22)),
        jbarons.ellipsoid(RISK / 0.04**2, EQUAL),
    ]
    run = select(MARKET, limits, turnover=0.03, optimizer=optimizer)
    weights = np.vstack([run.weights, run.next_weights]).astype(np.float32).astype(float)
    trades = books(weights, [*MARKET, np.ones(SIZE)], 0)[1]
    for used, cap in [(trades, 0.03), (weights @ SECTOR, 0.4), (tracking(weights), 0.04)]:
        assert 0.97 * cap < used.max() < cap
    assert weights.min() >= 0 and weights.max() < 0.22
    assert_allclose(run.weights.sum(axis=1), 1, atol=1e-12)
    assert weights[-1, 0] > 0.18 and weights[-1, -1] < 0.12


@pytest.mark.filterwarnings("ignore:.*first left the limits")
@pytest.mark.slow
def test_rows_that_pin_a_sector_are_kept_through_drift():
    pinned = jbarons.polytope([SECTOR, -SECTOR, np.eye(SIZE)[5]], [0.4, -0.4, 0.25])
    limits = {0: pinned, 60: pinned.replace(b_ub=[0.4, -0.4, 0.5])}
    weights = select(MARKET, limits, turnover=0.05, optimizer=reckless).weights
    assert_allclose(weights @ SECTOR, 0.4, atol=1e-7)
    assert weights[:60, 5].max() < 0.25 and books(weights, MARKET, 0)[1].max() < 0.05


def test_an_optimizer_that_leaves_is_pointed_out():
    with pytest.warns(UserWarning, match=r"in period \d+ .*jbarons.constrain"):
        held = select(MARKET, optimizer=reckless).next_weights
    assert held.min() >= 0 and held[:2].sum() > 0.97  # It wants them at over 2 each.
    with pytest.raises(ValueError, match=r"in period 2 .*not finite"):
        select(MARKET, optimizer=lambda domain: optax.sgd(np.nan))
    with pytest.raises(ValueError, match="a function from a domain"):
        select(MARKET, optimizer=optax.sgd(0.1))


def test_a_conflict_after_drift_is_named_with_its_date():
    prices = pd.DataFrame(np.ones((5, 3)) * [10, 50, 90], DAYS[:5])
    prices.iloc[3:, 0] = 20  # A third becomes a half. Back to 0.4 is a sale of 0.1, and a purchase.
    options = {"kind": "prices", "optimizer": lambda domain: optax.sgd(0)}
    run = select(prices, jbarons.box(0, 0.4), turnover=0.2001, **options)
    assert run.weights[3, 0] < 0.4 and run.turnover[3] < 0.2001
    with pytest.raises(ValueError, match=r"on 2020-01-07 .*upper bounds, turnover of at most 0.19"):
        select(prices, jbarons.box(0, 0.4), turnover=0.1999, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*first left the limits")
def test_a_limit_known_only_by_its_barrier():
    """It has no normal to repair along, so its first date takes the exact search."""
    disc = jbarons.from_barrier(lambda x: -jnp.log(0.18 - x @ x), EQUAL, nu=1)
    limits, market = {0: jbarons.box([0.3, 0, 0, 0, 0, 0], 1), 5: disc}, MARKET[:40]
    run = select(market, limits, turnover=0.9, optimizer=reckless)
    squares, trades = np.sum(run.weights**2, axis=1), books(run.weights, market, 0)[1]
    assert run.weights[:5, 0].min() >= 0.3 and 0.179 < squares[5:].max() < 0.18 < squares[4]
    assert trades.max() < 0.9


def test_short_positions():
    limits = jbarons.box(-0.5, 1)
    best = compare(MARKET, limits, short=True, algorithms="bcrp").portfolios["bcrp"]
    assert best.log_wealth[-1] == pytest.approx(slsqp(MARKET, (-0.5, 1)), abs=1e-7)
    with pytest.warns(UserWarning, match="no effect.*short=True"):
        assert compare(MARKET, limits, algorithms="bcrp").portfolios["bcrp"].weights.min() >= 0


@pytest.mark.slow
def test_gross_exposure_and_ruin():
    limits = jbarons.l1_ball(SIZE, 1.6)
    run = select(MARKET, limits, short=True, optimizer=jbarons.barons)
    assert 1.4 < np.abs(run.weights).sum(axis=1).max() < 1.6 and run.next_weights[-1] < -0.1
    more = compare(MARKET, jbarons.l1_ball(SIZE, 1.601), short=True, algorithms="bcrp")
    best = compare(MARKET, limits, short=True, algorithms="bcrp")
    gain = more.portfolios["bcrp"].log_wealth[-1] - best.portfolios["bcrp"].log_wealth[-1]
    assert run.prices["limits (l1_ball)"] == pytest.approx(gain / 1e-3, rel=1e-2)
    squeeze = np.vstack([MARKET[:114], [1, 1, 1, 1, 1, 30], MARKET[:5]])
    result = compare(squeeze, limits, short=True, fee=0.001, algorithms=["barons_adaptive", "bcrp"])
    ruined = result.portfolios["barons_adaptive"]
    assert (ruined.wealth, result.regret["barons_adaptive"]) == (0, np.inf)
    assert np.isneginf(ruined.log_wealth[114:]).all() and np.isfinite(ruined.fees).all()
    assert result.portfolios["bcrp"].wealth > 1 and result.duality_gap < 1e-6


@pytest.mark.filterwarnings("ignore:.*first left the limits")
def test_unlisted_assets_get_no_weight():
    options = {"kind": "prices", "algorithms": ["buy_and_hold", "ucrp", "bcrp"]}
    result = compare(ragged(), unlisted="exclude", optimizer=reckless, **options)
    for run in result.portfolios.values():
        assert not run.weights[:60, 0].any() and not run.weights[89:, 2].any()
        assert run.next_weights[2] == 0
        assert_allclose(run.weights.sum(axis=1), 1)
    ucrp = result.portfolios["ucrp"]
    assert ucrp.wealth == pytest.approx((ragged() / ragged().shift()).mean(axis=1).prod())
    assert result.regret["ucrp"] > 0
    for run in compare(ragged(), **options).portfolios.values():
        assert run.next_weights[2] == 0 and run.next_weights.sum() == pytest.approx(1)


def test_listings_that_conflict_with_limits():
    options = {"kind": "prices", "optimizer": lambda domain: optax.sgd(0)}
    with pytest.raises(ValueError, match=r"on 2020-01-02 .*upper bounds, .*unlisted assets \(A\)"):
        select(ragged(), jbarons.box(0, 0.19), unlisted="exclude", **options)
    with pytest.warns(UserWarning, match="leave it in cash"):
        run = select(ragged(), jbarons.box(0, 0.19), **options)
    assert run.next_weights[2] == 0 and run.next_weights.max() < 0.19


@pytest.mark.slow
def test_limits_that_change_by_date():
    sector = jbarons.polytope([SECTOR], [0.3])
    dated = {DAYS[30]: jbarons.box(0, 0.2), "2020-03-25": jbarons.box(0, 0.4), 90: sector}
    result = compare(ragged().bfill().ffill(), dated, kind="prices", eta=300, algorithms="barons")
    weights = result.portfolios["barons"].weights
    assert weights[:29].max() > 0.5 and 0.19 < weights[29:59].max() < 0.2
    assert 0.37 < weights[59:90].max() < 0.4 and (weights[90:] @ SECTOR).max() < 0.3
    assert result.max_violation["barons"] < 0


def test_a_dated_conflict_names_only_its_causes():
    limits = [jbarons.box(0, 0.2), {"2020-02-01": jbarons.polytope([-SECTOR], [-0.5])}]
    names = r"limits\[0\] \(box\): upper bounds, limits\[1\]\[2020-02-01\] \(polytope\): row 0;"
    with pytest.raises(ValueError, match=f"on 2020-02-03 .*limits: {names}"):
        select(ragged(), limits, kind="prices")


@pytest.mark.slow
def test_prices_are_the_slopes_of_the_best_log_wealth():
    def best(cap=0.3, sector=0.45, error=0.08):
        slacks = (lambda w: sector - SECTOR @ w), (lambda w: error - tracking(w))
        return slsqp(MARKET, (0, cap), *slacks)

    limits = [
        jbarons.polytope([-SECTOR, 100 * SECTOR], [-0.1, 45]),
        jbarons.box(0, 0.3),
        jbarons.ellipsoid(RISK / 0.08**2, EQUAL),
    ]
    run = compare(MARKET, limits, algorithms="bcrp").portfolios["bcrp"]
    assert run.log_wealth[-1] == pytest.approx(best(), abs=1e-7)
    step = 1e-4
    for name, unit, option, value in [
        ("limits[0] (polytope): row 1", 100, "sector", 0.45),
        ("limits[1] (box): upper bounds", 1, "cap", 0.3),
        ("limits[2] (ellipsoid)", 1 / 0.08, "error", 0.08),
    ]:
        slope = (best(**{option: value + step}) - best(**{option: value - step})) / (2 * step)
        assert unit * run.prices[name] == pytest.approx(slope, rel=1e-2, abs=1e-4), name
    assert run.prices["limits[0] (polytope): row 0"] == 0 < run.prices["limits[2] (ellipsoid)"]


def test_a_price_at_a_corner_is_the_gain_from_loosening():
    """Four weights are at the cap and two at 0, so many multipliers are optimal."""
    best = compare(MARKET, jbarons.box(0, 0.25), algorithms="bcrp").portfolios["bcrp"]
    slope = (slsqp(MARKET, (0, 0.2501)) - slsqp(MARKET, (0, 0.25))) / 1e-4
    assert best.prices["limits (box): upper bounds"] == pytest.approx(slope, rel=1e-3)
    assert best.prices["limits (box): lower bounds"] == 0 < best.prices["no short sales"]
