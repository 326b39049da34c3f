"""A backtest's settings, and each strategy's way from them to its accounts."""

import functools
import numbers
import warnings
from typing import Any

import numpy as np

from jbarons._sets.domain import Domain
from jbarons.portfolio import _strategies
from jbarons.portfolio._accounts import Portfolio, account
from jbarons.portfolio._hindsight import best_rebalanced
from jbarons.portfolio._inputs import filled, holdable, scaled, spread, when
from jbarons.portfolio._limits import (
    ConflictError,
    Stretch,
    as_limits,
    conflict,
    stretches,
    weights_within,
)
from jbarons.portfolio._prices import limit_prices
from jbarons.portfolio._trading import trade
from jbarons.readers import Market

LEARNERS = ("barons", "barons_adaptive", "custom")  # They keep every limit.
ROUNDING = 1e-6  # A limit is not broken by less than this.
_ASTRAY = 1e-3  # An optimizer that misses a limit by less may only be projecting inexactly.
_LOOSER = 0.05  # The share by which the turnover cap is raised, to find its price.


class Backtest:
    """A market with its limits and costs. The arguments are `select`'s."""

    def __init__(
        self,
        market: Market,
        limits: Any,
        eta: float | None,
        fee: float,
        turnover: float | None,
        short: bool,
        unlisted: str,
    ) -> None:
        if eta is not None and not 0 < eta < np.inf:
            raise ValueError(f"eta must be positive and finite, got {eta}; omit it for the default")
        if not (_is_number(fee) and 0 <= fee < 1):
            raise ValueError(f"fee is a share of the value traded, such as 0.001; got {fee!r}")
        if turnover is not None and not (_is_number(turnover) and turnover > 0):
            raise ValueError(
                f"turnover is a positive share of the wealth, such as 0.02; got {turnover!r}"
            )
        self.market, self.eta, self.fee = market, eta, float(fee)
        self.turnover = None if turnover in (None, np.inf) else float(turnover)
        self.listed, self.exclude = holdable(market, unlisted), unlisted == "exclude"
        self.limits = as_limits(limits, market, short)
        self.schedule = stretches(self.limits, market)
        self.relatives = filled(market.relatives, self.listed)
        allowed = np.any([_allowed(part.domain) for part in self.schedule], axis=0)
        self.scaled = scaled(self.relatives, allowed)
        self.left_cash = False

    def run(self, name: str, optimizer: _strategies.Factory | None = None) -> Portfolio:
        """One strategy's accounts."""
        wanted = self._wanted(name, optimizer)
        if name in LEARNERS:
            try:
                weights = self._trade(wanted, self.schedule, self.turnover)
            except ConflictError as error:  # Under a cap, it depends on what was held.
                whose = f"after the trades of {name}, " * (self.turnover is not None)
                raise ConflictError(f"{whose}{error}") from None
        elif name == "bcrp":
            weights = self._trade(wanted, [self.comparator[0]], None)
        else:
            weights = spread(wanted, self.listed)
        run = account(weights, self.market.relatives, self.fee)
        if name in LEARNERS:
            run._pricing = functools.partial(self._with_turnover, wanted, run.log_wealth[-1])
        elif name == "bcrp":
            run._pricing = self.prices
        return run

    @functools.cached_property
    def comparator(self) -> tuple[Stretch, np.ndarray, float]:
        """The limits that the best fixed weights keep, those weights, and their duality gap."""
        periods, size = self.relatives.shape
        limits = [each for each in self.limits if each.start < min(each.stop, periods)]
        domain: Any = self.schedule[0].domain
        if self.schedule[0].stop < periods and (domain := weights_within(limits, size)) is None:
            limits = [each for each in limits if each.start == 0 and each.stop >= periods]
            domain = weights_within(limits, size)
            if domain is None or not domain.bounded:
                raise conflict(self.limits, self.market, self.schedule[1].start)
            warnings.warn(
                "no fixed weights meet the limits of all dates, so bcrp keeps only the limits "
                "that never change",
                stacklevel=2,
            )
        best, gap = best_rebalanced(scaled(self.relatives, _allowed(domain)), domain)
        return Stretch(0, periods + 1, limits, domain), best, gap

    def prices(self) -> dict[str, float]:
        """What each limit on the weights costs the best fixed weights."""
        stretch, best, _ = self.comparator
        return limit_prices(stretch.limits, best, self.scaled)

    def violation(self, run: Portfolio) -> float:
        """The worst inequality, or an equality if it is broken by more than rounding."""
        worst = [] if self.turnover is None else [run.turnover.max() - self.turnover]
        for start, stop, limits, domain in self.schedule:
            weights = run.weights[start:stop]
            if len(weights):
                if any(each.waived for each in limits) and self.exclude:
                    worst.append(self._waived(weights, limits, start))
                    firm = [each for each in limits if not each.waived]
                    domain = weights_within(firm, weights.shape[1]) or domain
                residual = float(np.max(domain.residual(weights)))
                worst += [np.max(domain.violation(weights)), *[residual] * (residual > ROUNDING)]
        return float(max(worst))

    def _waived(self, weights: np.ndarray, limits: list, start: int) -> float:
        lower = np.max([each.system.lower for each in limits if each.waived], axis=0)
        return np.max(lower - weights, where=self.listed[start:][: len(weights)], initial=-np.inf)

    def _wanted(self, name: str, optimizer: _strategies.Factory | None) -> np.ndarray:
        size = self.listed.shape[1]
        if name == "barons":
            return _strategies.barons_weights(self.scaled, self.schedule, self.eta)
        if name == "barons_adaptive":
            return _strategies.adaptive_weights(self.scaled, self.schedule)
        if name == "custom":
            return self._custom(optimizer)
        if name == "buy_and_hold":
            return _strategies.buy_and_hold_weights(self.market.relatives, self.listed)
        if name in _strategies.RIVALS:
            return _strategies.rival_weights(scaled(self.relatives, np.ones(size, bool)), name)
        fixed = self.comparator[1] if name == "bcrp" else 1 / size
        return np.broadcast_to(fixed, self.listed.shape)

    def _custom(self, optimizer: Any) -> np.ndarray:
        if not callable(optimizer):
            raise ValueError(
                "optimizer must be a function from a domain to an optax transformation, such as "
                "lambda domain: jbarons.constrain(optax.adam(0.01), domain)"
            )
        wanted = _strategies.custom_weights(self.scaled, self.schedule, optimizer)
        if not (finite := np.isfinite(wanted).all(axis=1)).all():
            raise ValueError(
                f"{when(self.market, int(finite.argmin()))} the optimizer's weights are not "
                "finite; lower its learning rate, or wrap it with jbarons.constrain"
            )
        outside = np.zeros(len(wanted), bool)
        for start, stop, _, domain in self.schedule:
            # The first weights of a stretch were chosen before its limits were known.
            if len(own := wanted[start + 1 : stop]):
                miss = np.maximum(domain.violation(own), domain.residual(own))
                outside[start + 1 : stop] = miss > _ASTRAY
        if not outside.any():
            return wanted
        warnings.warn(
            f"{when(self.market, int(outside.argmax()))} the optimizer first left the limits, and "
            "the weights held were moved inside; to have it learn within them, wrap it with "
            "jbarons.constrain",
            stacklevel=5,
        )
        outside[[part.start for part in self.schedule[1:]]] = True
        nearest = _strategies.nearest_weights(wanted, self.schedule)
        return np.where(outside[:, None], nearest, wanted)

    def _trade(self, wanted: np.ndarray, schedule: list[Stretch], cap: float | None) -> np.ndarray:
        try:
            return trade(wanted, self.market, self.listed, schedule, cap)
        except ConflictError:
            if self.exclude or self.listed.all():
                raise
        weights = trade(wanted, self.market, np.ones_like(self.listed), schedule, cap).copy()
        weights[-1, ~self.listed[-1]] = 0
        if not self.left_cash:
            warnings.warn(
                "the limits leave no room to reinvest the share of the delisted assets, so the "
                "next weights leave it in cash, and sum to less than 1",
                stacklevel=4,
            )
        self.left_cash = True
        return weights

    def _with_turnover(self, wanted: np.ndarray, log_wealth: float) -> dict[str, float]:
        if self.turnover is None:
            return self.prices()
        more = _LOOSER * self.turnover
        try:
            weights = self._trade(wanted, self.schedule, self.turnover + more)
            gain = account(weights, self.market.relatives, self.fee).log_wealth[-1]
        except ConflictError:  # Other trades drift to other places.
            gain = np.nan
        return self.prices() | {"turnover": (float(gain) - float(log_wealth)) / more}


def breach(name: str, violation: float, capped: bool) -> str:
    """What a table or a legend says of a strategy that broke a limit, if it did."""
    if violation <= ROUNDING:
        return ""
    return "has no turnover cap" if name == "bcrp" and capped else "breaks the limits"


def _allowed(domain: Domain) -> np.ndarray:
    """The assets whose weight is not fixed at 0."""
    return (np.asarray(domain._barrier.scale) > 0) | (np.asarray(domain._barrier.center) != 0)


def _is_number(value: Any) -> bool:
    scalar = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    return scalar and not isinstance(value, bool)
