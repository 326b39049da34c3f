"""A round on a set that may have moved: one step with no branch, and then all that is rare."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._numerics.arrays import Data, reciprocal, select
from jbarons._numerics.lanes import choose, lazy_cond, loop
from jbarons._numerics.reductions import largest, together
from jbarons._solvers import landing
from jbarons._solvers.landing import Landing, Segments
from jbarons._solvers.newton import centering
from jbarons._solvers.newton.state import NewtonState, Search, Task, recall, refresh, start
from jbarons._solvers.newton.step import step
from jbarons._solvers.potential import Potential

_START_ROUNDING = 0.25  # A start is inside if rounding takes less than this share of every slack.
_ENTRY_ROUNDING = 0.002  # The way in from outside stops here, with digits to spare for learning.
_ENTRY_DEPTH = 1e-3  # Or where it is this share of the start's size inside.
_SAME_SET = 1e-5  # The change of a set's signature that rounding can explain.
# Where a search starts: with the variables that it has, at its point, or at the centre.
_ONWARD, _AT_POINT, _AT_CENTER, _DONE = range(4)


class Progress(NamedTuple):
    """A round so far. If it ends outside, the set is taken to have no interior.

    Attributes:
        origin: Where the round's move is measured from.
        entered: Whether the point was outside, and the round only brings it in.
    """

    search: Search
    landed: Landing
    origin: jax.Array
    entered: jax.Array
    refreshed: jax.Array


def is_lost(state: NewtonState, barrier: Barrier) -> jax.Array:
    """Whether the state knows nothing of this set, being new or made for another."""
    return ~(jnp.abs(barrier.signature - state.signature) <= _SAME_SET)


def play(
    state: NewtonState, task: Task, moving: Data, params: Data, segments: Segments, fresh: bool
) -> Progress:
    """Goes from the potential's origin, which is the last round's point, to its minimiser."""
    barrier, x, no = task.barrier, task.potential.origin, jnp.zeros((), bool)
    search = Search.at(x, recall(state, barrier, x, exact=False), no)
    shifts = jnp.abs(barrier.pin(x) - x), jnp.abs(barrier.form.side - state.side)
    displaced = largest(*(shift for shift in shifts if shift.size)) > 0
    given = task, moving, params, displaced, state
    rest = functools.partial(_complete, segments)
    if barrier.form.large:  # A step with no branch would seldom be enough.
        first = Progress(search, Landing(x, 0 * search.rounding, no), x, no, no)
        return lazy_cond(~no, rest, first, (search, no, *given))

    if fresh := fresh or barrier.refresh_cost <= 1:
        search = refresh(search, task)
    usable = (
        ~is_lost(state, barrier) & ~displaced & (~moving | (search.state.extra_steps < jnp.inf))
    )
    moved, stayed, kept = step(search, task, False, moving, usable)
    landed = _land(barrier, params, moved, segments)
    needed = (~(kept & moved.centered & landed.inside)).astype(jnp.int32)
    first = Progress(moved, landed, x, no, moving & fresh)
    needed, first, stayed, kept = together((needed, first, stayed, kept))
    return lazy_cond(needed > 0, rest, first, (stayed, kept, *given))


def _complete(segments: Segments, first: Progress, context: tuple) -> Progress:
    """Centres the point and lands on it, or else leaves all as it was."""
    stayed, kept, task, moving, params, displaced, before = context
    search = choose(kept, first.search, stayed)
    lost = is_lost(before, task.barrier)
    # A side that turns infinite, or finite again, leaves an infinite excess.
    excess = largest(*(jnp.abs(own.excess) for own in search.state.iterates))
    search = search._replace(inside=search.inside | (~kept & ~displaced & (excess == 0)))
    where = jnp.where(lost | ~moving | (excess == jnp.inf), _AT_POINT, _ONWARD).astype(jnp.int32)

    begun = first._replace(search=search), where, jnp.zeros((), bool), moving
    attempt = functools.partial(_attempt, segments)
    context = task, moving, params, displaced, lost
    last = loop(lambda carry, _: carry[1] != _DONE, attempt, begun, context, most=5)[0]

    x, search = first.origin, last.search
    still = Landing(jnp.zeros_like(x), largest(jnp.abs(jax.lax.stop_gradient(x) - params)), moving)
    new, landed, origin = choose(search.inside, (search.x, last.landed, last.origin), (x, still, x))
    search = search._replace(x=new, state=select(search.inside, search.state, before))
    return last._replace(search=search, landed=landed, origin=origin)


def _attempt(segments: Segments, carry: tuple, context: tuple) -> tuple:
    """One search, and where the next must start. It is `cold` once one has begun at the centre.

    A search that ends outside falls back on the last point that was inside. If there is none, or no
    update lands inside, one follows the central path from the centre, which may itself be outside.
    """
    (progress, where, cold, wanted), (task, moving, params, displaced, lost) = carry, context
    barrier, central, idle = task.barrier, where == _AT_CENTER, lost | ~moving
    search = lazy_cond(where != _ONWARD, _restart, progress.search, (barrier, central))
    search = lazy_cond(~search.inside & (displaced | central), _shift, search, barrier)
    least = jnp.where(lost & ~cold, _START_ROUNDING, 1)
    outside = (where == _AT_POINT) & ~(search.rounding < least)
    origin = jnp.where(idle & (where == _AT_POINT) & ~outside & ~cold, search.x, progress.origin)
    entered = progress.entered | (outside & idle)

    potential = select(entered, _way_in(barrier, origin), task.potential._replace(origin=origin))
    path = centering.center(
        search,
        task._replace(potential=potential),
        strength=jnp.where(central, _first_strength(barrier, potential), 1),
        max_rounding=jnp.where(entered, _ENTRY_ROUNDING, jnp.inf),
        wanted=central | (wanted & ~outside),
    )
    search = path.search._replace(
        x=path.safe,
        centered=path.search.centered & (path.strength == 1),
        gap=path.search.gap / path.strength,
    )
    found, inner = search.inside & ~outside, jax.lax.stop_gradient(search.state.inner)
    landed = _land(barrier, params, search, segments)
    nearer = functools.partial(landing.search, segments=segments)
    aims = jax.lax.stop_gradient((barrier, params, search.x, inner))
    landed = lazy_cond(found & ~landed.inside, nearer, landed, aims)

    cold = cold | central
    onward = jnp.where(cold | (found & landed.inside), _DONE, _AT_CENTER)
    onward = jnp.where(found | outside, onward, _AT_POINT).astype(jnp.int32)
    progress = Progress(search, landed, origin, entered, progress.refreshed | path.refreshed)
    return progress, onward, cold, wanted & False


def _land(barrier: Barrier, params: jax.Array, search: Search, segments: Segments) -> Landing:
    barrier, x, size = jax.lax.stop_gradient((barrier, search.x, search.state.size))
    return landing.land(barrier, params, x, size, segments)


def _restart(old: Search, context: tuple[Barrier, jax.Array]) -> Search:
    barrier, central = context
    x = jnp.where(central, barrier.center, barrier.settle(old.x))
    landmark = jax.lax.stop_gradient(barrier.form.central_factor() or old.state.landmark)
    return start(barrier, x, landmark)._replace(steps=old.steps)


def _shift(search: Search, barrier: Barrier) -> Search:
    """Moves the point to the equalities. The terms' variables stay where they are."""
    x = barrier.settle(search.x)
    return search._replace(x=x, state=recall(search.state, barrier, x, exact=True))


def _way_in(barrier: Barrier, start: jax.Array) -> Potential:
    """The potential that projects `start`.

    Distances count in units of the start's own size, or of the set's where that is smaller.
    """
    size = largest(jnp.abs(start))
    inverse = reciprocal(jnp.minimum(barrier.scale, jnp.where(size > 0, size, 1)))
    return Potential(jnp.zeros_like(start), start, inverse / _ENTRY_DEPTH)


def _first_strength(barrier: Barrier, potential: Potential) -> jax.Array:
    """A strength at which the centre nearly minimises the potential."""
    (tilt, origin, stiffness), center = jax.lax.stop_gradient((potential, barrier.center))
    reach = stiffness * (jnp.abs(origin - center) + barrier.scale)
    return jnp.minimum(largest(reach, jnp.sqrt(jnp.abs(tilt) * barrier.scale)) ** -2, 1)
