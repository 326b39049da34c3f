"""The solver of a set that went through set-up. It speaks in the rows as the user stated them."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.sparse.rows import gather
from jbarons._numerics.arrays import (
    Data,
    cast,
    epsilon,
    namespace,
    pytree,
    static,
    traced,
)
from jbarons._setup import host
from jbarons._setup.conflict import name_sides
from jbarons._setup.parse import new_bounds, new_side
from jbarons._setup.record import ROUNDINGS, Record
from jbarons._solvers.landing import Segments
from jbarons._solvers.newton.solver import Newton, from_center
from jbarons._solvers.solver import Outcome, Prices

# When a side moves, this share of the move counts as a rounding error. Slacks then stay over a
# fifth of a move, where a landmark lasts several times longer than right at the facet.
_MOVE_AS_ERROR = 0.1
_MOST_LOST = 0.005  # The gap that this costs is kept under 1% of the moved rows' worth.


@pytree
class Stated(Newton):
    """Newton's method on the presolved set, with the record that leads back to the stated one.

    Attributes:
        sides: b_ub, b_eq, lower, upper and 1, in a row.
        moved: Whether any were replaced, so that `center` may be outside.
    """

    record: Record = None  # type: ignore[assignment]
    sides: Data = None
    moved: bool = static(default=False)

    def resolves(self, segments: Segments) -> bool:
        return super().resolves(segments) or self.moved

    def find_center(self) -> Data:
        return _center(cast(self.whole, jnp.result_type(float))) if self.moved else self.center

    def replace(self, b_ub: Any, b_eq: Any, bounds: Any) -> "Stated":
        """If presolve's reductions do not hold under the new sides, the barrier's become NaN."""
        record = self._complete("move its sides")
        sides = self._with(b_ub, b_eq, bounds)
        narrowest = host.narrowest(b_ub, b_eq, bounds)
        tolerance = namespace(record).maximum(record.tolerance, ROUNDINGS * narrowest)
        record = dataclasses.replace(record, tolerance=tolerance)
        unplaced = record.absent.size == 2 * (self.size - record.fixed.columns.size) > 0
        if unplaced and traced(bounds) and not self.whole.weighted:
            raise ValueError("The set was built with no bounds to move: build it with loose ones")
        if namespace(record, sides) is np:
            with host.double():
                *numbers, opened = jax.device_get(_presolved(*cast((record, sides), np.float64)))
            if opened.any():
                raise ValueError(
                    f"As the set was built, {name_sides(np.flatnonzero(opened), record.counts)} "
                    "left no room or did not exist, and replace cannot change that. Build it with "
                    "finite bounds, and with room wherever there will be some"
                )
        else:
            *numbers, _ = _presolved(record, sides)
        limits, targets, lower, upper = numbers
        kept = bounds is None and not record.singles.rows.size + record.fixed.columns.size
        whole = super().replace(limits, targets, None if kept else (lower, upper)).whole
        return dataclasses.replace(self, whole=whole, record=record, sides=sides, moved=True)

    def solve(self, state: Any, *problem: Any) -> tuple[Any, Outcome]:  # type: ignore[override]
        new, outcome = super().solve(state, *problem)
        pairs = zip(*jax.lax.stop_gradient((state.iterates, new.iterates)), strict=True)
        rows = [(old, own) for old, own in pairs if own.side is not None]
        if not (self.moved and rows):
            return new, outcome
        ((old, own),) = rows
        move = jnp.where((state.signature > 0) & ~outcome.entered, jnp.abs(own.side - old.side), 0)
        on = (move > 0) & (move < jnp.inf)
        share = _MOVE_AS_ERROR * jnp.max(jnp.where(on, move / own.slack, 0))
        worth = jnp.sum(jnp.where(on, own.dual * jnp.abs(own.side), 0))
        share = jnp.minimum(share, _MOST_LOST * worth / self.nu)
        return new, outcome._replace(rounding=jnp.maximum(outcome.rounding, share))

    def slack(self, x: jax.Array) -> jax.Array:
        record, (rows, factors) = self.record, self.record.rows
        sides = jnp.asarray(self.sides)
        slack = sides.at[: sum(record.counts[:2])].add(-record.others.times(x))
        held = super().replace(factors * sides[rows], None, None)  # Its own sides may be NaN.
        return slack.at[rows].set(Newton.slack(held, x) / factors)[: record.counts[0]]

    def prices(self, state: Any, x: jax.Array, slope: Data, weight: Data) -> Prices:
        record, found = self._complete("find its prices"), super().prices(state, x, slope, weight)
        fixed, sides, (count, equal, size) = record.fixed, self.sides, record.counts
        bounds = jnp.stack([found.lower, found.upper])
        prices = jnp.pad(bounds.at[:, fixed.columns].set(0).ravel(), (count + equal, 1))
        for (rows, factors), own in (record.rows, found.ineqlin), (record.equalities, found.eqlin):
            prices = prices.at[rows].add(factors * own)
        prices += fixed.fixing.combination(bounds[:, fixed.columns].sum(axis=0), prices)
        prices = _with_right_signs(record, prices)

        rows, slots, entries = record.singles
        own = jnp.where(_single_binds(record, sides), prices[slots], 0)
        prices = prices.at[rows].add(own / entries).at[slots].add(-own)
        return Prices(*jnp.split(prices[:-1], np.cumsum([count, equal, size]))).with_cones(
            found.cones
        )

    def _complete(self, wish: str) -> Record:
        if self.record.gap:
            raise ValueError(
                f"This set cannot {wish}, because {self.record.gap}. State it without what is "
                "implied, or call its constructor again for each change"
            )
        return self.record

    def _with(self, b_ub: Any, b_eq: Any, bounds: Any) -> Data:
        """The sides, with those that are given in place of the old."""
        count, equal, size = self.record.counts
        ends = np.cumsum([0, count, equal, size, size, 1])
        parts = [self.sides[start:end] for start, end in itertools.pairwise(ends)]
        if b_ub is not None:
            parts[0] = new_side(b_ub, "b_ub", count, self.record.radii)
        if b_eq is not None:
            parts[1] = new_side(b_eq, "b_eq", equal)
        if bounds is not None:
            parts[2:4] = new_bounds(bounds, size)
        return namespace(parts).concatenate(parts)


def _single_binds(record: Record, sides: jax.Array) -> jax.Array:
    """For each row that serves as a bound, whether it is tighter than the bound as stated."""
    rows, slots, entries = record.singles
    return sides[rows] < entries * sides[slots]


def _with_singles(record: Record, sides: jax.Array) -> jax.Array:
    rows, slots, entries = record.singles
    taken = _single_binds(record, sides) | jnp.isnan(sides[rows])
    return sides.at[slots].set(jnp.where(taken, sides[rows] / entries, sides[slots]))


@jax.jit
def _presolved(record: Record, stated: jax.Array) -> tuple[jax.Array, ...]:
    """The barrier's sides, targets, lower and upper bounds; and the sides that gained room.

    The reductions hold exactly if every row and bound that the barrier lacks holds on its
    equalities, and the tight ones still with equality: their proofs then stand as they are.
    """
    fixed, first, size = record.fixed, sum(record.counts[:2]), record.counts[2]
    sides = _with_singles(record, stated)
    changed = (sides != _with_singles(record, record.built)).astype(sides.dtype)
    sizes = jnp.where(jnp.isfinite(sides), jnp.abs(sides), 0)
    values = jnp.where(fixed.fixing.magnitude(changed) > 0, fixed.fixing.times(sides), fixed.values)
    rest = sides - fixed.terms.times(values)
    tolerance = jnp.maximum(record.tolerance, ROUNDINGS * epsilon(sides))

    def spread(own: jax.Array) -> jax.Array:
        return own + fixed.terms.magnitude(fixed.fixing.magnitude(own))

    def within(excess: jax.Array, terms: jax.Array, touched: jax.Array) -> jax.Array:
        """What set-up accepted stays accepted."""
        return jnp.all((excess <= tolerance * terms) | (touched == 0))

    terms, touched, own = spread(sizes), spread(changed), fixed.constant
    excess = jnp.where((first <= own) & (own < first + size), rest[own], -rest[own])
    excess = jnp.where(fixed.tight, jnp.abs(excess), excess)
    sound = within(excess, terms[own], touched[own]) & jnp.all(changed[record.absent] == 0)
    sums = record.rooms.sums
    roomy = sums.times(sides) > tolerance * sums.magnitude(sizes)
    opened = jnp.zeros_like(sides, bool).at[record.absent].set(changed[record.absent] > 0)
    opened = opened.at[sums.columns].max(record.rooms.shown & gather(roomy, sums.rows))

    if record.implied.size:
        # An implied equality takes up what rounding leaves between it and the others.
        conflict = record.ties.excess(jax.lax.stop_gradient(rest))
        sound &= within(jnp.abs(conflict), *map(record.ties.magnitude, (terms, touched)))
        sides = sides.at[record.implied].add(-conflict)

    bounds = sides[first:-1].reshape(2, size).at[:, fixed.columns].set(values[None])
    numbers = [factors * sides[rows] for rows, factors in (record.rows, record.equalities)]
    return *(jnp.where(sound, part, jnp.nan) for part in (*numbers, *bounds)), opened & ~sound


def _with_right_signs(record: Record, prices: jax.Array) -> jax.Array:
    """Prices that balance the same gradient, in which the tight inequalities' have their signs.

    Such an inequality was priced as an equality. Any multiple of a room may be taken from the
    prices, and the least that mends their signs is.
    """
    sums, stages, shown = record.rooms
    if not stages.size:
        return prices

    def mend(done: jax.Array, prices: jax.Array) -> jax.Array:
        now = shown & (stages[sums.rows] == stages[-1] - done)
        wrong = jnp.where(now, prices[sums.columns] / sums.entries, 0)
        return prices - sums.combination(jnp.zeros_like(sums.side).at[sums.rows].max(wrong), prices)

    return jax.lax.fori_loop(0, stages[-1] + 1, mend, prices)


@jax.jit
@jax.numpy_rank_promotion("allow")
def _center(moved: Barrier) -> jax.Array:
    """The barrier's minimiser; if the set is empty, the old one."""
    old, width = moved.center, jnp.inf if moved.bounded else moved.scale
    return from_center(moved, old, width, ((old.size, old.dtype),)).x
