"""Runs strategies over a market's history and keeps their accounts, in float64."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jbarons._sets.domain import Domain
from jbarons.portfolio import _strategies
from jbarons.portfolio._hindsight import best_rebalanced
from jbarons.portfolio._inputs import as_domain, as_relatives, scaled

ALGORITHMS = ("barons", "buy_and_hold", "ucrp", "bcrp", "eg", "ons", "soft_bayes")
ROUNDING = 1e-6  # A limit is not broken by less than this.
_MAX_DEFAULT_ONS_ASSETS = 200


class Portfolio(NamedTuple):
    """What one strategy held and earned, from a wealth of 1 and with no trading costs.

    Attributes:
        weights: The shares of wealth held during each period. Shape (T, d).
        next_weights: The shares for the period after the last. Shape (d,).
        log_wealth: The logarithm of the wealth at the end of each period. Shape (T,).

    Example:
        >>> select([[1.0, 1.2], [1.1, 0.9]]).weights[0].tolist()
        [0.5, 0.5]
    """

    weights: np.ndarray
    next_weights: np.ndarray
    log_wealth: np.ndarray

    @property
    def wealth(self) -> float:
        """The final wealth."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_wealth[-1]))


class Comparison(NamedTuple):
    """Several strategies on one market. Each dictionary has the algorithms' names as keys.

    Attributes:
        portfolios: What each held and earned.
        regret: The log wealth of the BCRP, within the limits, less each one's own.
        max_violation: The most by which each broke a limit; negative if it stayed inside.
        duality_gap: No fixed weights within the limits beat the BCRP's log wealth by more.

    Example:
        >>> compare([[1.0, 1.2], [1.1, 0.9]], algorithms=["bcrp"]).regret
        {'bcrp': 0.0}
    """

    portfolios: dict[str, Portfolio]
    regret: dict[str, float]
    max_violation: dict[str, float]
    duality_gap: float


def select(
    market: Any,
    limits: Domain | None = None,
    *,
    kind: str = "relatives",
    percent: bool | None = None,
    eta: float | None = None,
) -> Portfolio:
    """Online portfolio selection with BARONS, at O(d) a period.

    A period's weights depend only on the periods before it, and on the number of periods.

    Args:
        market: A (T, d) array or a DataFrame, a file's path, or a `jbarons.readers.Market`.
        limits: A polytope or box of position and sector limits, on the d weights. That the
            weights sum to 1 and are not negative goes without saying.
        kind: What the market holds, unless it is a Market: ``"relatives"`` (1.01 for a gain of
            1%), ``"prices"`` or ``"returns"``.
        percent: Whether a return of 1 is a gain of 1%. By default an array holds fractions, and a
            file or DataFrame is judged by its values, and refused if they could be either.
        eta: The step size. The default is Theorem 2's, √(ν·log(T)/T), where ν counts the
            inequalities: d without limits. It keeps the regret of the order of √(νT log T).

    Returns:
        The weights held and the wealth earned.

    Raises:
        ValueError: The market is faulty, or no weights meet the limits.

    Example:
        >>> import jbarons
        >>> market = [[1.0, 2.0], [1.0, 0.5]] * 20
        >>> round(select(market).wealth)
        7
        >>> bool(select(market, jbarons.box([0, 0], [1, 0.2])).weights[:, 1].max() < 0.2)
        True
    """
    relatives = as_relatives(market, kind, percent)
    domain = as_domain(limits, relatives.shape[1])
    return _account(_barons(relatives, domain, eta), relatives)


def compare(
    market: Any,
    limits: Domain | None = None,
    *,
    kind: str = "relatives",
    percent: bool | None = None,
    eta: float | None = None,
    algorithms: Sequence[str] | None = None,
) -> Comparison:
    """Runs BARONS beside its rivals and the best constant rebalanced portfolio (BCRP).

    Only ``barons`` and ``bcrp`` keep to the limits; the others run as they would without.

    Args:
        market: As in `select`.
        limits: As in `select`.
        kind: As in `select`.
        percent: As in `select`.
        eta: As in `select`.
        algorithms: Names from `ALGORITHMS`. The default is all of them, less ``ons`` above 200
            assets, as it costs O(d³) a period.

    Returns:
        Each one's weights, wealth and regret.

    Raises:
        ValueError: As in `select`, or a name is unknown.

    Example:
        >>> result = compare([[1.0, 2.0], [1.0, 0.5]] * 20, algorithms=["buy_and_hold", "bcrp"])
        >>> {name: round(run.wealth, 3) for name, run in result.portfolios.items()}
        {'buy_and_hold': 1.0, 'bcrp': 10.545}
    """
    relatives = as_relatives(market, kind, percent)
    periods, size = relatives.shape
    names = _chosen(algorithms, size)
    domain = as_domain(limits, size)
    best, gap = best_rebalanced(_held(relatives, domain), domain)

    def weights_of(name: str) -> np.ndarray:
        if name == "barons":
            return _barons(relatives, domain, eta)
        if name == "buy_and_hold":
            return _strategies.buy_and_hold_weights(relatives)
        if name in _strategies.RIVALS:
            return _strategies.rival_weights(scaled(relatives, np.ones(size, bool)), name)
        return np.broadcast_to(best if name == "bcrp" else 1 / size, (periods + 1, size))

    portfolios = {name: _account(weights_of(name), relatives) for name in names}
    benchmark = _account(weights_of("bcrp"), relatives).log_wealth[-1]
    return Comparison(
        portfolios,
        {name: float(benchmark - run.log_wealth[-1]) for name, run in portfolios.items()},
        {name: _violation(domain, run.weights) for name, run in portfolios.items()},
        gap,
    )


def _chosen(algorithms: Sequence[str] | None, size: int) -> list[str]:
    if algorithms is None:
        return [name for name in ALGORITHMS if name != "ons" or size <= _MAX_DEFAULT_ONS_ASSETS]
    names = [algorithms] if isinstance(algorithms, str) else list(dict.fromkeys(algorithms))
    unknown = [name for name in names if name not in ALGORITHMS]
    if unknown or not names:
        fault = f"there is no algorithm {unknown[0]!r}" if unknown else "no algorithm is named"
        raise ValueError(f"{fault}; choose from {', '.join(ALGORITHMS)}")
    return names


def _barons(relatives: np.ndarray, domain: Domain, eta: float | None) -> np.ndarray:
    return _strategies.barons_weights(_held(relatives, domain), domain, eta)


def _held(relatives: np.ndarray, domain: Domain) -> np.ndarray:
    return scaled(relatives, np.asarray(domain._barrier.center) > 0)


def _account(weights: np.ndarray, relatives: np.ndarray) -> Portfolio:
    with np.errstate(divide="ignore"):
        log_wealth = np.cumsum(np.log(np.einsum("td,td->t", weights[:-1], relatives)))
    return Portfolio(weights[:-1], weights[-1], log_wealth)


def _violation(domain: Domain, weights: np.ndarray) -> float:
    """The worst inequality, or an equality if it is broken by more than rounding."""
    worst, residual = np.max(domain.violation(weights)), np.max(np.abs(domain.residual(weights)))
    return float(max(worst, residual) if residual > ROUNDING else worst)
