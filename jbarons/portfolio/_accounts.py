"""What weights earn and cost, in float64 on the host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class _Fields(NamedTuple):
    weights: np.ndarray
    next_weights: np.ndarray
    log_wealth: np.ndarray


class Portfolio(_Fields):
    """What one strategy held, earned and paid, from a wealth of 1.

    It unpacks as its first three attributes. The others are read by name.

    Attributes:
        weights: The shares of wealth held during each period. Shape (T, d).
        next_weights: The shares for the period after the last. Shape (d,).
        log_wealth: The logarithm of the wealth at the end of each period, net of fees, and −inf
            from a ruin on. Shape (T,).
        turnover: The sum of the absolute trades at the start of each period, as a share of the
            wealth. The first weights are held from the start, and cost nothing. Shape (T,).
        fees: What those trades cost, in units of the first wealth. Shape (T,).

    Example:
        >>> from jbarons.portfolio import select
        >>> run = select([[1.0, 1.5], [1.1, 0.9]], optimizer=lambda domain: optax.sgd(0), fee=0.01)
        >>> run.turnover.round(4).tolist(), run.fees.round(4).tolist()
        ([0.0, 0.2], [0.0, 0.0025])
    """

    turnover: np.ndarray
    fees: np.ndarray
    _pricing: Callable[[], dict[str, float]] = dict

    def _replace(self, **changes: Any) -> "Portfolio":  # type: ignore[override]
        new = super()._replace(**changes)
        vars(new).update(vars(self))
        return new

    @property
    def wealth(self) -> float:
        """The final wealth."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_wealth[-1]))

    @functools.cached_property
    def prices(self) -> dict[str, float]:
        """By each limit's name, the log wealth to gain for each unit by which it is loosened.

        It is 0 where a limit does not bind. Limits on the weights are priced at the best fixed
        weights in hindsight, and the turnover cap on this strategy's own trades, where more can
        be worse. A strategy that keeps no limits has none. They are worked out when first read.
        """
        return self._pricing()


def drifted(weights: np.ndarray, relatives: np.ndarray) -> np.ndarray:
    """The weights at the end of a period. They are NaN at a ruin, which leaves nothing to trade."""
    values = weights * relatives
    total = values.sum(axis=-1, keepdims=True)
    return values / np.where(total > 0, total, np.nan)


def account(weights: np.ndarray, relatives: np.ndarray, fee: float) -> Portfolio:
    """Keeps the books for a row of weights in each period, and one for the next."""
    held = weights[:-1]
    gains = np.maximum(np.einsum("td,td->t", held, relatives), 0)
    trades = np.abs(held[1:] - drifted(held[:-1], relatives[:-1])).sum(axis=1)
    turnover = np.append(0, np.where(np.logical_and.accumulate(gains[:-1] > 0), trades, 0))
    cost = np.minimum(fee * turnover, 1)
    with np.errstate(divide="ignore", over="ignore"):
        log_wealth = np.cumsum(np.log(gains) + np.log1p(-cost))
        fees = np.exp(np.append(0, log_wealth[:-1]) + np.log(cost))
    run = Portfolio(held, weights[-1], log_wealth)
    run.turnover, run.fees = turnover, fees
    return run
