"""From the weights that a strategy wants to those that it may hold, in float64.

A period starts from the weights as they have drifted. It first trades back inside any limit that
the drift has broken, and then straight towards the wanted weights until the turnover is spent. The
limits are convex, so every point on that way keeps them. A cap that is not reached changes nothing.

The period's limits and the cap's centre are traced, so one compiled loop serves all periods. The
cap stays out of the learner's barrier: centred on the drifted weights, its 2d + 1 terms act as
friction, so that BARONS hardly trades even under a loose cap.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.term import Term
from jbarons._sets.l1_ball import l1_ball
from jbarons._setup.host import double
from jbarons._setup.system import unconstrained
from jbarons.portfolio._accounts import drifted
from jbarons.portfolio._inputs import spread
from jbarons.portfolio._limits import (
    Limit,
    Stretch,
    bound,
    conflict,
    curved_terms,
    linear_limits,
    weights_within,
)
from jbarons.readers import Market
from jbarons.readers._text import listed as listed_names

_EXACT = 1e-13  # What float64 leaves of an equality.
_MARGIN = 1e-6  # Of a limit's terms: weights that are put back stay inside when cast to float32.
_MAX_REPAIRS = 40  # Steps. Each fixes some weights at their bounds, and a handful is usual.
_AFRESH = 10  # Steps after which too many may be fixed, and all are let go.
_RETREAT = 1e-3  # From a limit towards a point well inside, for the same reason as the margin.
_HALVINGS = 30
_RIDGE = 1e-10  # Lets limits depend on one another.


class Region(NamedTuple):
    """A stretch's limits, as arrays. Where `droppable` is false, a weight may not be 0."""

    A_ub: jax.Array
    b_ub: jax.Array
    A_eq: jax.Array
    b_eq: jax.Array
    lower: jax.Array
    upper: jax.Array
    droppable: jax.Array
    center: jax.Array
    curved: tuple[Term, ...]

    def on(self, listed: jax.Array) -> "Region":
        """The limits of a period in which only these assets may be held."""
        lower = jnp.where(listed, self.lower, jnp.where(self.droppable, 0, 1))
        return self._replace(lower=lower, upper=jnp.where(listed, self.upper, 0))

    def slack(self, x: jax.Array) -> jax.Array:
        """Of each row and curved limit."""
        curved = (jnp.ravel(term.slack(x)).min(keepdims=True) for term in self.curved)
        return jnp.concatenate([self.b_ub - self.A_ub @ x, *curved])

    def holds(self, x: jax.Array) -> jax.Array:
        """Whether x meets every limit."""
        rounding = _EXACT * (1 + jnp.abs(self.A_eq) @ jnp.abs(x))
        level = jnp.all(jnp.abs(self.A_eq @ x - self.b_eq) <= rounding)
        return (
            level
            & jnp.all((self.lower <= x) & (x <= self.upper))
            & jnp.all(self.slack(x) > -_EXACT)
        )


def trade(
    wanted: np.ndarray,
    market: Market,
    listed: np.ndarray,
    schedule: Sequence[Stretch],
    turnover: float | None,
) -> np.ndarray:
    """The weights held in each period and the next. Raises ConflictError where there are none."""
    wanted = spread(wanted, listed)
    if turnover is None and listed.all() and all(_kept(wanted, part) for part in schedule):
        return wanted
    cap = np.inf if turnover is None else max(turnover - _MARGIN, turnover / 2)
    weights = np.empty_like(wanted)
    with double():
        before = np.vstack([np.full_like(wanted[0], np.nan), market.relatives])
        data = jax.device_put((wanted, before, listed))
        for stretch in schedule:
            region, t = _region(stretch), stretch.start
            while t < stretch.stop:
                last = weights[t - 1] if t else wanted[0]
                end, held = _periods(region, *data, cap, last, t, stretch.stop)
                weights[t : int(end)], t = np.asarray(held)[t : int(end)], int(end)
                if t < stretch.stop:
                    start = drifted(weights[t - 1], before[t]) if t else before[0]
                    inside = _search(stretch, market, listed, t, start, cap, turnover)
                    weights[t] = _advance(region.on(listed[t]), inside, wanted[t], start, cap)
                    t += 1
    return weights


def _kept(weights: np.ndarray, stretch: Stretch) -> bool:
    own, domain = weights[stretch.start : stretch.stop], stretch.domain
    return bool(np.all(domain.violation(own) < 0) and np.all(domain.residual(own) < 1e3 * _EXACT))


def _region(stretch: Stretch) -> Region:
    limits, center = stretch.limits, np.asarray(stretch.domain._barrier.center, np.float64)
    size = len(center)
    A_ub, b_ub, A_eq, b_eq, lower, upper = linear_limits(limits, size)
    firm = linear_limits([each for each in limits if not each.waived], size)
    curved = tuple(term for each in limits for term in curved_terms(each))
    droppable = (firm.lower <= 0) & (firm.upper >= 0)
    arrays = A_ub.toarray(), b_ub, A_eq.toarray(), b_eq, lower, upper, droppable, center
    return Region._make(jax.device_put((*arrays, curved)))


def _search(
    stretch: Stretch,
    market: Market,
    listed: np.ndarray,
    t: int,
    start: np.ndarray,
    cap: float,
    turnover: float | None,
) -> np.ndarray:
    """Weights well inside all of a period's limits, by the set-up's exact search."""
    size, absent = len(start), ~listed[t]
    limits = [
        each._replace(system=each.system._replace(lower=np.where(absent, 0, each.system.lower)))
        if each.waived
        else each
        for each in stretch.limits
    ]
    if absent.any():
        name = f"no weight on unlisted assets ({listed_names(np.array(market.assets)[absent])})"
        limits.append(bound(name, size, np.where(absent, 0, -np.inf), np.where(absent, 0, np.inf)))
    if turnover is not None and np.isfinite(start).all():
        ball = l1_ball(size, cap, center=start)
        limits.append(Limit(f"turnover of at most {turnover:g}", unconstrained(size), ball))
    if (domain := weights_within(limits, size)) is None:
        raise conflict(limits, market, t)
    return np.asarray(domain._barrier.center, np.float64)


@jax.jit
def _periods(
    region: Region,
    wanted: jax.Array,
    before: jax.Array,
    listed: jax.Array,
    cap: float,
    last: jax.Array,
    first: int,
    stop: int,
) -> tuple[jax.Array, jax.Array]:
    """Trades until `stop`, or until a period in which `_repair` finds no way. Returns which."""

    def period(carry: tuple) -> tuple:
        t, last, held, _ = carry
        today, values = region.on(listed[t]), last * before[t]
        target, found = _repair(today, wanted[t])
        target, found = jax.lax.cond(
            found, lambda: (target, found), lambda: _shrunk(today, region.center, wanted[t])
        )
        start = jnp.where(values.sum() > 0, values / values.sum(), target)

        def capped() -> tuple[jax.Array, jax.Array]:
            inside, repaired = _repair(today, start)
            repaired &= _distance(inside, start) <= cap
            inside = jnp.where(repaired, inside, last)  # Undoing the drift is another way inside.
            weights = _furthest(inside, target, lambda x: _distance(x, start) <= cap)
            return weights, today.holds(weights) & (_distance(weights, start) <= cap)

        weights, reached = jax.lax.cond(
            _distance(target, start) > cap, capped, lambda: (target, found)
        )
        ok = found & reached
        return t + ok, weights, held.at[t].set(weights), ok

    carry: tuple = first, last, jnp.zeros_like(wanted), True
    end, _, held, _ = jax.lax.while_loop(lambda c: c[3] & (c[0] < stop), period, carry)
    return end, held


@jax.jit
def _advance(
    region: Region, inside: jax.Array, wanted: jax.Array, start: jax.Array, cap: float
) -> jax.Array:
    """From a point inside, as far towards the wanted weights as the limits allow."""
    target, found = _repair(region, wanted)
    target = jnp.where(found, target, wanted)
    return _shrunk(region, inside, target, lambda x: ~(_distance(x, start) > cap))[0]


def _shrunk(
    region: Region, inside: jax.Array, target: jax.Array, allowed: Callable = lambda x: True
) -> tuple[jax.Array, jax.Array]:
    """Nearly the last point on the way to the target that meets the limits, and whether it does."""
    edge = _furthest(inside, target, lambda x: region.holds(x) & allowed(x))
    weights = edge + _RETREAT * (inside - edge)
    return weights, region.holds(weights)


def _distance(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.abs(x - y).sum()


def _furthest(x: jax.Array, target: jax.Array, allowed: Callable) -> jax.Array:
    def halve(k: jax.Array, share: jax.Array) -> jax.Array:
        further = share + 0.5 ** (k + 1.0)
        return jnp.where(allowed(x + further * (target - x)), further, share)

    return x + jax.lax.fori_loop(0, _HALVINGS, halve, jnp.zeros(())) * (target - x)


def _repair(region: Region, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Weights near x that meet the limits, and whether any were found. If x does, it is kept.

    Newton's method on the broken limits alone: each step trades about in proportion to the
    holdings, and a weight that meets a bound stays there.
    """
    # An asset that is not held can be bought too.
    ease = jnp.abs(jnp.clip(x, region.lower, region.upper)) + 0.1 / x.size
    movable = region.lower < region.upper
    inset = jnp.minimum(_MARGIN * ease, (region.upper - region.lower) / 2)

    def clip(x: jax.Array, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        low, high = x < region.lower, x > region.upper
        x = jnp.where(low, region.lower + inset, jnp.where(high, region.upper - inset, x))
        return x, free & ~low & ~high

    def step(carry: tuple) -> tuple:
        x, free, broken, count, _ = carry
        free = jnp.where(count % _AFRESH == 0, movable, free)
        slack, normals = region.slack(x), jnp.nan_to_num(jax.jacrev(region.slack)(x))
        broken |= slack <= -_EXACT
        needed = jnp.maximum(_MARGIN * (jnp.abs(normals) @ ease) - slack, 0)
        rows = jnp.vstack([normals * broken[:, None], region.A_eq])
        change = jnp.append(jnp.where(broken, needed, 0), region.b_eq - region.A_eq @ x)
        moves = rows * ease * free
        gram = moves @ rows.T
        ridge = jnp.where(jnp.diag(gram) > 0, _RIDGE * jnp.diag(gram), 1)
        x, free = clip(x + jnp.linalg.solve(gram + jnp.diag(ridge), change) @ moves, free)
        return x, free, broken, count + 1, region.holds(x)

    x, _ = clip(x, movable)
    carry = x, movable, jnp.zeros(len(region.b_ub) + len(region.curved), bool), 0, region.holds(x)
    x, *_, found = jax.lax.while_loop(lambda c: ~c[4] & (c[3] < _MAX_REPAIRS), step, carry)
    return x, found
