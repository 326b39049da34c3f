"""A round on a set that may have moved: one step with no branch, and then all that is rare."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._compat import while_loop
from jbarons._numerics.arrays import reciprocal, select
from jbarons._numerics.lanes import lazy_cond
from jbarons._numerics.reductions import largest, reduce_all
from jbarons._solvers.newton import centering
from jbarons._solvers.newton.step import NewtonState, Search, Task, refresh, step
from jbarons._solvers.potential import Potential

_START_ROUNDING = 0.25  # A start is inside if rounding takes less than this share of every slack.
_ENTRY_ROUNDING = 0.002  # The way in from outside stops here, with digits to spare for learning.
_ENTRY_DEPTH = 1e-3  # Or where it is this share of the start's size inside.
_SAME_SET = 1e-5  # The change of a set's signature that rounding can explain.


class Progress(NamedTuple):
    """A round in progress.

    Attributes:
        origin: Where the round's move is measured from.
        lost: Whether the state knows nothing of this set, being new or made for another.
        displaced: Whether the equalities or the fixed values have moved away from the point.
        restart: Whether the terms' variables are of no use, and must be set from the point.
        entered: Whether the point was outside, and the round only brings it in.
    """

    search: Search
    origin: jax.Array
    lost: jax.Array
    displaced: jax.Array
    restart: jax.Array
    entered: jax.Array
    refreshed: jax.Array


def begin(state: NewtonState, task: Task, moving: jax.Array, fresh: bool) -> Progress:
    """One step from the potential's origin, which is the last round's point."""
    barrier, x, side = task.barrier, task.potential.origin, jnp.asarray(task.barrier.form.side)
    pairs = zip(barrier.terms, state.iterates, strict=True)
    iterates = tuple(term.recall(x, own, exact=False) for term, own in pairs)
    shortfalls = [term.shortfall(own) for term, own in zip(barrier.terms, iterates, strict=True)]
    shifts = [jnp.abs(barrier.pin(x) - x)] + ([jnp.abs(side - state.side)] if side.size else [])
    shortfall, shift = reduce_all(maxima=[shortfalls, shifts])
    lost, displaced = ~(jnp.abs(barrier.signature - state.signature) <= _SAME_SET), shift > 0
    inside, no = (shortfall <= 0) & ~displaced, jnp.zeros((), bool)
    restart = lost | (shortfall == jnp.inf) | ~(moving | inside)

    search = Search.at(x, state._replace(iterates=iterates, side=side), inside)
    fresh = (fresh or barrier.refresh_cost <= 1) and not barrier.form.large
    if not barrier.form.large:
        search = refresh(search, task) if fresh else search
        usable = moving & ~restart & ~displaced & (search.state.extra_steps < jnp.inf)
        search = step(search, task, damped=False, usable=usable)
    search = search._replace(centered=search.centered | ~moving)
    return Progress(search, x, lost, displaced, restart, no, moving & fresh)


def complete(first: Progress, before: NewtonState, task: Task, moving: jax.Array) -> Progress:
    """Centres the point. If it does not end inside, the set is taken to have no interior.

    A search that ends outside falls back on the last point that was inside. If there is none, one
    more search follows the central path from the centre, which need not be inside any more. After
    that, all stays as it was `before`, which need not hold a landmark.
    """
    barrier = task.barrier

    def attempt(carry: tuple) -> tuple:
        progress, tries, cold = carry
        search, outside = lazy_cond(
            progress.restart, _restart, (progress.search, cold & False), (barrier, progress.lost)
        )
        search = lazy_cond(~search.inside & (progress.displaced | outside), _shift, search, barrier)
        idle = progress.lost | ~moving
        origin = jnp.where(idle & ~outside, search.x, progress.origin)
        entered = progress.entered | (outside & idle)
        potential = task.potential._replace(origin=origin)
        potential = select(entered, _way_in(barrier, origin), potential)
        path = centering.center(
            search,
            task._replace(potential=potential),
            strength=jnp.where(outside, _first_strength(barrier, potential), 1),
            max_rounding=jnp.where(entered, _ENTRY_ROUNDING, jnp.inf),
            wanted=jnp.where(outside, ~cold, moving & (tries == 0)),
        )
        search = path.search._replace(
            x=path.safe,
            centered=path.search.centered & (path.strength == 1),
            gap=path.search.gap / path.strength,
        )
        again, no = ~search.inside & ~(outside & cold), cold & False
        refreshed = progress.refreshed | path.refreshed
        return (
            Progress(search, origin, no, no, again, entered, refreshed),
            tries + 1,
            cold | outside,
        )

    start = first, jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    last = while_loop(lambda c: (c[1] == 0) | c[0].restart, attempt, start, like=task)[0]
    search, before = last.search, before._replace(landmark=first.search.state.landmark)
    kept = search._replace(x=first.origin, state=before, centered=search.inside)
    origin = jnp.where(search.inside, last.origin, first.origin)
    return last._replace(search=select(search.inside, search, kept), origin=origin, lost=first.lost)


def _restart(value: tuple[Search, jax.Array], context: tuple) -> tuple[Search, jax.Array]:
    """A search from the point, or from the centre if the point is outside; and whether it is."""
    (old, _), (barrier, lost) = value, context
    points = jnp.stack([barrier.settle(old.x), barrier.center])
    both = jax.lax.map(lambda x: centering.start(barrier, x, ()), points)
    own, central = both.rounding
    outside = ~(own < jnp.where(lost & (central < 1), jnp.maximum(_START_ROUNDING, central), 1))
    search = jax.tree.map(lambda pair: jnp.where(outside, pair[1], pair[0]), both)
    state = search.state._replace(landmark=barrier.form.adopt(old.state.landmark))
    return search._replace(state=state, steps=old.steps), outside


def _shift(search: Search, barrier: Barrier) -> Search:
    """Moves the point to the equalities. The terms' variables stay where they are."""
    x, pairs = barrier.settle(search.x), zip(barrier.terms, search.state.iterates, strict=True)
    iterates = tuple(term.recall(x, own, exact=True) for term, own in pairs)
    return search._replace(x=x, state=search.state._replace(iterates=iterates))


def _way_in(barrier: Barrier, start: jax.Array) -> Potential:
    """The potential that projects `start`.

    Distances count in units of the start's own size, or of the set's where that is smaller.
    """
    size = largest(jnp.abs(start))
    inverse = reciprocal(jnp.minimum(barrier.scale, jnp.where(size > 0, size, 1)))
    return Potential(jnp.zeros_like(start), start, inverse / _ENTRY_DEPTH)


def _first_strength(barrier: Barrier, potential: Potential) -> jax.Array:
    """A strength at which the centre nearly minimises the potential."""
    tilt, origin, stiffness = potential
    distance = jnp.abs(origin - barrier.center) + barrier.scale
    span = largest(stiffness * distance, jnp.sqrt(jnp.abs(tilt) * barrier.scale))
    return jnp.clip(span**-2, jnp.finfo(span.dtype).tiny, 1)
