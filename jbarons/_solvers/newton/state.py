"""The variables of Newton's method: those that last from round to round, and a round's own."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Factor, Misses
from jbarons._barriers.term import Iterate
from jbarons._numerics.arrays import Data, epsilon, pytree, static
from jbarons._solvers.landing import Landing, Segments
from jbarons._solvers.potential import Potential


class NewtonState(NamedTuple):
    """What is kept from round to round, apart from the point.

    Attributes:
        iterates: Each term's own variables.
        size: Of the points that their margins hold for. Larger points scale the margins up.
        stiffness: The potential's, as the landmark's Hessian holds it.
        inner: The centre, or once the set has left that behind, another point well inside.
        side: The right-hand side of the equalities that the point meets.
        misses: By how little it misses them, if the form is inexact.
        todo: What the next round begins with.
        signature: The set's, or 0 before the first round.
    """

    iterates: tuple[Iterate, ...]
    landmark: Factor
    size: jax.Array
    stiffness: jax.Array
    inner: jax.Array
    side: jax.Array
    misses: Misses | None
    todo: jax.Array
    signature: jax.Array


@pytree
class Task:
    """A round's problem.

    Attributes:
        moving: Whether to minimise the potential, or only to make sure that the point is inside.
        params: The parameters to find an update for, whose dtypes `segments` gives.
        lost: Whether the state knows nothing of this set, being new or made for another.
        tolerance: A Newton decrement to reach, if one step is not enough.
        fresh: Whether every step has a new landmark.
        path_end: If given, the round follows the central path from the set's centre, and stops
            early where rounding takes this share of a slack.
    """

    barrier: Barrier
    potential: Potential
    moving: Data
    params: Data
    lost: Data
    tolerance: Data
    segments: Segments = static()
    fresh: bool = static()
    path_end: float | None = static(default=None)


class Todo(enum.IntEnum):
    """What a round does next. The last two start afresh: at the point, or at the set's centre."""

    DONE, STEP, REFRESH, LAND, RESTART, RECENTER = range(6)


class Search(NamedTuple):
    """A round so far.

    Attributes:
        potential: What is being minimised now.
        strength: The factor, at most 1, by which that is weaker than the potential to reach.
        record: The strength at which the budget was last renewed.
        budget: Steps left.
        failures: Of this refresh's attempts at an accurate factor.
        safe: The last point that was surely inside, or else the first.
        share: How far towards the inner point the next try at landing aims.
        gap: At least ⟨potential.pull(x), x − u⟩ for every u in the set, or inf.
        products: The mean product of a slack and its multiplier, which is 1 on the central path.
        rounding: The largest share of a slack that rounding error could be.
        inside: Whether x is surely inside. If the round ends outside, the set has no interior.
        centered: Whether x is also near the minimiser.
        patient: Whether the round goes on until it is.
        cold: Whether the round has started afresh at the set's centre.
        seeking: Whether it has yet to find a point inside from there.
        entered: Whether the point was outside, and the round only brings it in.
    """

    todo: jax.Array
    x: jax.Array
    state: NewtonState
    potential: Potential
    strength: jax.Array
    record: jax.Array
    budget: jax.Array
    steps: jax.Array
    failures: jax.Array
    safe: jax.Array
    landed: Landing
    share: jax.Array
    gap: jax.Array
    products: jax.Array
    rounding: jax.Array
    inside: jax.Array
    centered: jax.Array
    patient: jax.Array
    cold: jax.Array
    seeking: jax.Array
    entered: jax.Array
    refreshed: jax.Array


def start(barrier: Barrier, x: jax.Array, landmark: Factor) -> NewtonState:
    """The state at x, which may be outside the inequalities. The landmark's refresh is due."""
    size, zero = barrier.size(x), jnp.zeros_like(x, shape=())
    weights, error = jnp.asarray(barrier.weights), epsilon(x) * size
    return NewtonState(
        iterates=tuple(t.marked(x, t.start(x, weights, error), error) for t in barrier.terms),
        landmark=landmark,
        size=size,
        stiffness=jnp.zeros_like(x),
        inner=jnp.asarray(barrier.center),
        side=jnp.asarray(barrier.form.side),
        misses=barrier.misses(x) if barrier.form.inexact else None,
        todo=jnp.full_like(zero, Todo.REFRESH, jnp.int32),
        signature=zero + barrier.signature,
    )


def blank(barrier: Barrier) -> NewtonState:
    """The state before the first round. It holds nothing that costs anything to compute."""
    shapes = jax.eval_shape(start, barrier, barrier.center, ())
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return zeros._replace(landmark=jax.lax.stop_gradient(barrier).central_landmark())
