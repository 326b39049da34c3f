"""Limits on the weights: each with its name and dates, the set that they leave, and conflicts."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jbarons._barriers.term import Term
from jbarons._numerics.arrays import cast
from jbarons._sets.domain import Domain
from jbarons._sets.intersect import intersect
from jbarons._sets.linear import LINEAR_TERMS, linear_system, stated_system
from jbarons._sets.polytope import polytope
from jbarons._sets.simplex import simplex
from jbarons._setup.host import EmptySetError
from jbarons._setup.system import LinearSystem, combine, unconstrained
from jbarons.portfolio._inputs import when
from jbarons.readers import Market
from jbarons.readers._text import listed

_FOREVER = 2**62
_EXACT = 1e-9  # Bounds that miss a sum of 1 by less than this are meant to reach it.


class Limit(NamedTuple):
    """One limit, which has one price and is named whole in a conflict.

    Attributes:
        curved: The set, if it is not linear.
        start, stop: It holds in the periods from `start` to before `stop`.
        unit: What the user calls a curved set's radius of 1, in which its price is given.
        waived: Whether its bounds speak only of the assets that are listed.
    """

    name: str
    system: LinearSystem
    curved: Domain | None = None
    start: int = 0
    stop: int = _FOREVER
    unit: float = 1.0
    waived: bool = False


class Stretch(NamedTuple):
    """Periods with the same limits, and the weights that meet them."""

    start: int
    stop: int
    limits: list[Limit]
    domain: Domain


def bound(name: str, size: int, lower: Any = -np.inf, upper: Any = np.inf, **more: Any) -> Limit:
    """A limit on each weight alone."""
    sides = {"lower": np.full(size, lower, float), "upper": np.full(size, upper, float)}
    return Limit(name, unconstrained(size)._replace(**sides), **more)


def curved_terms(limit: Limit) -> list[Term]:
    """A limit's barrier terms that are not linear, in float64."""
    terms = () if limit.curved is None else limit.curved._barrier.terms
    return [cast(term, np.float64) for term in terms if not isinstance(term, LINEAR_TERMS)]


def as_limits(limits: Any, market: Market, short: bool) -> list[Limit]:
    """Every limit of a run, the ban on short sales among them."""
    found = list(_flatten(limits, market, "limits"))
    if short:
        return found
    if any(np.any((each.system.lower < 0) & (each.system.lower > -np.inf)) for each in found):
        message = "negative lower bounds have no effect; for short positions, pass short=True"
        warnings.warn(message, stacklevel=4)
    for k, each in enumerate(found):  # The ban alone then bears the price of a weight of 0.
        lower = np.where(each.system.lower > 0, each.system.lower, -np.inf)
        found[k] = each._replace(system=each.system._replace(lower=lower))
    return [*found, bound("no short sales", market.relatives.shape[1], lower=0)]


def first_period(date: Any, market: Market) -> int:
    """The first period that ends on or after a date. An integer is a period, counted from 0."""
    if isinstance(date, int | np.integer):
        if not 0 <= date <= len(market.relatives):
            raise ValueError(
                f"limits change in period {date}, but periods run from 0 to "
                f"{len(market.relatives)}; give a date as text, such as '2020-01-01'"
            )
        return int(date)
    if not market.dates:
        raise ValueError(f"limits change on {date}, but the market has no dates; number the period")
    ends = np.array([end[:19] for end in market.dates], "datetime64[s]")
    try:
        moment = np.datetime64(str(date)[:19], "s")
    except ValueError:
        raise ValueError(f"limits change on {date!r}, which is no date; write YYYY-MM-DD") from None
    # The period after the last is taken to be as long as any so far.
    ends = np.append(ends, ends[-1] + max([np.timedelta64(1, "D"), *np.diff(ends)]))
    return int(np.searchsorted(ends, moment))


def _flatten(limits: Any, market: Market, path: str) -> Iterator[Limit]:
    if isinstance(limits, Limit):
        yield limits
    elif isinstance(limits, Domain):
        yield from _split(limits, market.relatives.shape[1], f"{path} ({limits.kind})")
    elif isinstance(limits, Mapping):
        dates = sorted(limits, key=lambda date: (first_period(date, market), str(date)))
        starts = [first_period(date, market) for date in dates]
        for date, start, stop in zip(dates, starts, [*starts[1:], _FOREVER], strict=False):
            for each in _flatten(limits[date], market, f"{path}[{date}]"):
                yield each._replace(start=max(start, each.start), stop=min(stop, each.stop))
    elif isinstance(limits, list | tuple):
        for k, part in enumerate(limits):
            yield from _flatten(part, market, f"{path}[{k}]")
    elif limits is not None:
        raise ValueError(
            f"{path} is of type {type(limits).__name__}; give a domain such as box(0, 0.1), a "
            "list of domains, or a dict from dates to those"
        )


def _split(domain: Domain, size: int, name: str) -> Iterator[Limit]:
    """A domain's rows, bounds and curved part."""
    if len(domain.shape) > 1 or domain._axis is not None or domain._parts is not None:
        raise ValueError(f"{name} is not a set of vectors; give one whose points are the weights")
    (system, radii), free = stated_system(domain), unconstrained(size)
    count = system.lower.size
    if count != size and (count > 1 or system.b_ub.size or system.b_eq.size):
        raise ValueError(
            f"{name} is on {count} weights and the market has {size} assets; "
            "give it a column for each asset"
        )
    for k in np.setdiff1d(np.flatnonzero(system.b_ub < np.inf), radii):
        row = free._replace(A_ub=system.A_ub[[k]], b_ub=system.b_ub[[k]])
        yield Limit(f"{name}: row {k}", row)
    for k, side in enumerate(system.b_eq):
        row = free._replace(A_eq=system.A_eq[[k]], b_eq=np.array([side]))
        yield Limit(f"{name}: equality {k}", row)
    if np.any(system.lower > -np.inf):
        yield bound(f"{name}: lower bounds", size, lower=system.lower)
    if np.any(system.upper < np.inf):
        yield bound(f"{name}: upper bounds", size, upper=system.upper)
    if linear_system(domain) is None:
        yield Limit(name, free, domain)


def stretches(limits: list[Limit], market: Market) -> list[Stretch]:
    """Cuts the periods, and the one after the last, wherever a limit starts or stops."""
    periods, size = market.relatives.shape
    cuts = sorted({0, *(t for each in limits for t in (each.start, each.stop) if t <= periods)})
    found = []
    for start, stop in zip(cuts, [*cuts[1:], periods + 1], strict=True):
        own = [each for each in limits if each.start <= start < each.stop]
        if (domain := weights_within(own, size)) is None:
            raise conflict(own, market, start)
        if not domain.bounded:
            raise ValueError(
                f"{when(market, start)} the limits allow short positions of any size; add bounds "
                "such as jbarons.box(-0.1, 1), or a gross exposure such as jbarons.l1_ball(d, 1.6)"
            )
        found.append(Stretch(start, stop, own, domain))
    return found


def linear_limits(limits: Sequence[Limit], size: int) -> LinearSystem:
    """The limits' linear parts, and that the weights sum to 1."""
    ones = sparse.csr_array(np.ones((1, size)))
    budget = unconstrained(size)._replace(A_eq=ones, b_eq=np.ones(1))
    return combine(budget, *(each.system for each in limits))


def weights_within(limits: Sequence[Limit], size: int) -> Domain | None:
    """The weights that sum to 1 and meet the limits, with each bound stated once. None if none."""
    A_ub, b_ub, A_eq, b_eq, lower, upper = system = linear_limits(limits, size)
    if _crossing(system, range(size)):
        return None
    upper = np.where((upper < 1) | (lower.min() < 0), upper, np.inf)
    plain = b_ub.size + b_eq.size == 1 and not lower.any() and upper.min() == np.inf
    curved = [each.curved for each in limits if each.curved is not None]
    try:
        bounds = np.column_stack([lower, upper])
        domain = simplex(size) if plain else polytope(A_ub, b_ub, A_eq, b_eq, bounds)
        return intersect(domain, *curved) if curved else domain
    except EmptySetError:
        return None


class ConflictError(ValueError):
    """No weights meet the limits of some period."""


def conflict(limits: list[Limit], market: Market, period: int) -> ConflictError:
    """Names limits that cannot be met together, none of which could be left out of the list."""
    size, step = market.relatives.shape[1], len(limits)
    while step > 1:  # Halves are tried first, so that many rows take few tries.
        step = (step + 1) // 2
        for k in reversed(range(0, len(limits), step)):
            rest = limits[:k] + limits[k + step :]
            if rest and weights_within(rest, size) is None:
                limits = rest
    names = listed([each.name for each in limits])
    detail = _crossing(linear_limits(limits, size), market.assets)
    return ConflictError(
        f"{when(market, period)} no weights that sum to 1 meet these limits: {names}"
        f"{detail and f' ({detail})'}; loosen one"
    )


def _crossing(system: LinearSystem, assets: Sequence) -> str:
    """Why the bounds alone cannot be met, if they cannot."""
    lower, upper = system.lower, system.upper
    for k in np.flatnonzero(lower > upper).tolist():
        return f"{assets[k]!r} must hold at least {lower[k]:g} and at most {upper[k]:g}"
    if upper.sum() < 1 - _EXACT:
        return f"the largest weights allowed sum to {upper.sum():.6g}"
    return f"the least weights allowed sum to {lower.sum():.6g}" * bool(lower.sum() > 1 + _EXACT)
