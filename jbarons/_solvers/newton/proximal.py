"""A round's proximal problem, in two parts so that an ordinary round has one branch.

`attempt` takes one step and has no branch. `complete` does all that is rare: further steps, a
refresh, the first round, and the way into a set that has changed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._numerics.arrays import reciprocal, select
from jbarons._numerics.lanes import lazy_cond
from jbarons._numerics.reductions import largest
from jbarons._solvers.newton import centering
from jbarons._solvers.newton.step import NewtonState, Search, Task, step
from jbarons._solvers.potential import Potential

_START_ROUNDING = 0.25  # A start is inside if rounding takes less than this share of every slack.
_TRUSTED_ROUNDING = 0.9  # Nearer to 1, the stored margins may be all that puts a point outside.
_ENTRY_ROUNDING = 0.002  # The way in from outside stops here, with digits to spare for learning.
_ENTRY_DEPTH = 1e-3  # Or where it is this share of the start's size inside.
_SAME_SET = 1e-5  # The change of a set's signature that rounding can explain.


class Method(NamedTuple):
    """Whether every round has a `fresh` Hessian, and a decrement to reach, if any."""

    fresh: bool = False
    tolerance: float | None = None


class SolverState(NamedTuple):
    """What is kept from round to round: never the point itself.

    Attributes:
        signature: The set's, or 0 before the first round.
    """

    newton: NewtonState
    signature: jax.Array


class Attempt(NamedTuple):
    """A round in progress.

    Attributes:
        origin: Where the round's move is measured from.
        lost: Whether the state knows nothing of this set, being new or made for another.
        changed: Whether it was made for another.
        entered: Whether the point was outside, so that the round only brought it in.
    """

    search: Search
    origin: jax.Array
    signature: jax.Array
    lost: jax.Array
    changed: jax.Array
    entered: jax.Array
    refreshed: jax.Array

    @property
    def unfinished(self) -> jax.Array:
        return self.lost | ~self.search.centered


def init(barrier: Barrier) -> SolverState:
    """The state before the first round. It holds nothing that costs anything to compute."""
    shapes = jax.eval_shape(centering.at_center, barrier)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    blank = blank._replace(landmark=barrier.central_landmark())
    return SolverState(with_x(blank, None), jnp.zeros_like(blank.length))


def resume(barrier: Barrier, x: jax.Array) -> SolverState:
    """A state that goes on from x, and takes its first landmark there."""
    point = barrier.evaluate(x, jnp.asarray(barrier.weights))
    task = Task(barrier, Potential(0 * x, x, reciprocal(barrier.scale)), jnp.ones((), bool))
    newton = centering.refresh(centering.at_center(barrier)._replace(point=point), task)
    newton = with_x(centering.at_point(newton, point), None)
    return select(barrier.blur(x) < 1, SolverState(newton, barrier.signature), init(barrier))


def attempt(
    barrier: Barrier, state: SolverState, potential: Potential, active: jax.Array, method: Method
) -> Attempt:
    """One step from the potential's origin, which is the last round's point."""
    task = _task(barrier, potential, active, method)
    newton = with_x(state.newton, task.potential.origin)
    fresh = method.fresh or barrier.refresh_cost <= 1
    if fresh:
        newton = select(active, centering.refresh(newton, task), newton)
    search = step(newton, task, jnp.zeros((), jnp.int32), careful=False)
    lost = jnp.abs(barrier.signature - state.signature) > _SAME_SET
    origin, no = task.potential.origin, jnp.zeros((), bool)
    return Attempt(search, origin, state.signature, lost, no, no, active & fresh)


def complete(
    barrier: Barrier, work: Attempt, potential: Potential, active: jax.Array, method: Method
) -> Attempt:
    """Finishes a round that one step did not."""
    work = lazy_cond(work.lost | ~work.search.accepted, _back_to_origin, work, barrier)
    task = _task(barrier, potential, active, method)
    entry, strength = _way_in(barrier, work.origin)
    potential = select(work.entered, entry, task.potential._replace(origin=work.origin))
    # An idle round still needs a landmark of this set, and takes the way in's quadratic for it.
    stiffness = jnp.where(active, potential.stiffness, entry.stiffness)
    task = task._replace(
        potential=potential._replace(stiffness=stiffness), active=active | work.entered
    )
    strength = jnp.where(work.entered, strength, 1)
    walk = centering.center(work.search, task, strength, _ENTRY_ROUNDING)
    search = walk.search._replace(rounding=walk.rounding)
    return work._replace(search=search, refreshed=work.refreshed | walk.refreshed)


def _back_to_origin(work: Attempt, barrier: Barrier) -> Attempt:
    """Undoes the step. From an origin that is not inside this set, it goes to the centre."""
    start = jnp.where(work.lost, barrier.restore(work.origin), work.origin)
    margins, one = work.search.state.margins, jnp.ones_like(work.signature)
    rounding = largest(*barrier.blurs(start, margins)) * largest(jnp.abs(start) / margins.size, one)
    doubt = work.lost | ~(rounding < _TRUSTED_ROUNDING)
    rounding, central = lazy_cond(doubt, _roundings, jnp.stack([rounding, one]), (barrier, start))
    if barrier.form.inexact:
        rounding = jnp.maximum(rounding, jnp.where(work.lost, barrier.drift(start), 0))
    # A change too slight for the signature can still leave the point outside.
    inside = rounding < jnp.where(work.lost, jnp.maximum(_START_ROUNDING, central), 1)
    lost, state = work.lost | ~inside, work.search.state
    weights = state.point.weights
    weights = jnp.where(lost | ~jnp.all(weights > 0), barrier.weights, weights)
    point = barrier.evaluate(jnp.where(inside, start, barrier.center), weights)
    state = state._replace(point=point, staleness=barrier.staleness(state.landmark, point))
    anew = centering.at_point(state, point)._replace(
        landmark=barrier.adopt(state.landmark), length=jnp.ones_like(state.length)
    )
    search = select(lost, centering.unstarted(anew), work.search._replace(state=state))
    return work._replace(
        search=search._replace(rounding=jnp.where(inside, rounding, central)),
        origin=jnp.where(inside, start, work.origin),
        signature=jnp.asarray(barrier.signature),
        changed=lost & (work.signature > 0),
        entered=~inside,
    )


def _roundings(_: jax.Array, context: tuple[Barrier, jax.Array]) -> jax.Array:
    """At a start and at the centre, with new margins, which cost as much as several steps."""
    barrier, start = context
    return jax.lax.map(barrier.blur, jnp.stack([start, barrier.center]))


def _task(barrier: Barrier, potential: Potential, active: jax.Array, method: Method) -> Task:
    tolerance = method.tolerance
    bound = None if tolerance is None else jnp.asarray(tolerance, potential.tilt.dtype)
    return Task(barrier, jax.lax.stop_gradient(potential), active, bound)


def _way_in(barrier: Barrier, start: jax.Array) -> tuple[Potential, jax.Array]:
    """The potential that projects `start`, and a strength at which the centre nearly minimises it.

    Distances count in units of the start's own size, or of the set's where that is smaller.
    """
    size = largest(jnp.abs(start))
    inverse = reciprocal(jnp.minimum(barrier.scale, jnp.where(size > 0, size, 1)))
    span = largest(inverse * (jnp.abs(start - barrier.center) + barrier.scale), 1 + 0 * size)
    entry = Potential(jnp.zeros_like(start), start, inverse / _ENTRY_DEPTH)
    return entry, jnp.maximum((_ENTRY_DEPTH / span) ** 2, jnp.finfo(start.dtype).tiny)


def with_x(state: NewtonState, x: jax.Array | None) -> NewtonState:
    return state._replace(point=state.point._replace(x=x))  # type: ignore[arg-type]
