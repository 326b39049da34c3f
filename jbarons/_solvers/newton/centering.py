"""Newton's method with a Hessian from the last landmark, and the rule that moves the landmark.

The landmark's inverse Hessian is a preconditioner. One step along its direction is nearly always
enough. Further steps count as debt, and the landmark moves once the debt has reached the cost of
moving it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier, Point
from jbarons._compat import while_loop
from jbarons._numerics.arrays import select
from jbarons._numerics.lanes import lazy_cond
from jbarons._numerics.reductions import together
from jbarons._solvers.newton.step import NewtonState, Search, Task, step
from jbarons._solvers.potential import Potential

_MAX_STEPS = 50  # For each point of the path. What is left undone waits for the next round.
_STALL_STEPS = 6  # Steps within one round after which a landmark is replaced, debt or no debt.
_PATH_FACTOR = 10.0  # The usual choice for a long-step barrier method.
# Where rounding may take this share of a slack, a step that leaves the set is put down to it.
_BLOCKING_ROUNDING = 0.05


def at_center(barrier: Barrier) -> NewtonState:
    """A state at the set's centre, whose landmark is due to be refreshed."""
    point = barrier.evaluate(jnp.asarray(barrier.center), jnp.asarray(barrier.weights))
    landmark, zero = barrier.central_landmark(), jnp.zeros_like(point.x, shape=())
    return NewtonState(
        point=point,
        landmark=landmark,
        margins=barrier.margins(point.x, jnp.inf),
        staleness=barrier.staleness(landmark, point),
        stiffness=jnp.zeros_like(point.x),
        length=zero + 1,
        debt=zero + jnp.inf,
    )


def at_point(state: NewtonState, point: Point) -> NewtonState:
    """`state` moved to another point inside, with its landmark due to be refreshed."""
    return state._replace(point=point, debt=state.debt + jnp.inf)


def refresh(state: NewtonState, task: Task) -> NewtonState:
    """Makes the current point the landmark."""
    barrier, stiffness = task.barrier, task.potential.stiffness
    landmark = barrier.landmark(state.point, stiffness, state.landmark)
    return NewtonState(
        point=state.point,
        landmark=landmark,
        margins=barrier.margins(state.point.x, 1 / stiffness),
        staleness=barrier.staleness(landmark, state.point),
        stiffness=stiffness,
        # The calibrated length still applies where the factored matrix only bounds the Hessian.
        length=state.length if barrier.concordance != 1 else jnp.ones_like(state.length),
        debt=jnp.zeros_like(state.debt),
    )


class Walk(NamedTuple):
    """A search along the central path.

    Attributes:
        strength: The share of the potential's own terms that has been reached.
        age: Steps since the landmark was set, or the round began.
        fresh: Whether the landmark has been set at this very point.
        rounding: As in `Search`, for the last point that was kept.
        budget: Steps left for this point of the path.
    """

    search: Search
    strength: jax.Array
    age: jax.Array
    fresh: jax.Array
    refreshed: jax.Array
    rounding: jax.Array
    budget: jax.Array


def center(search: Search, task: Task, strength: jax.Array, max_rounding: float) -> Walk:
    """Steps until the point is centred.

    If `strength` is under 1, it follows the central path from there, and stops early where rounding
    may take the share `max_rounding` of a slack.
    """
    cost = task.barrier.refresh_cost

    def advance(walk: Walk) -> Walk:
        search, state = walk.search, walk.search.state
        onward = search.centered
        strength = jnp.where(onward, jnp.minimum(_PATH_FACTOR * walk.strength, 1), walk.strength)
        stage = task._replace(potential=task.potential.scaled(strength))
        state = state._replace(debt=state.debt + 1)
        due = search.stale | (state.debt >= cost) | (walk.age >= _STALL_STEPS)
        due = onward | (due & ~walk.fresh)
        if cost > 1:
            state = lazy_cond(due, refresh, state, stage)
        else:
            state = select(due, refresh(state, stage), state)

        search = step(state, stage, search.steps, careful=True)
        kept = select(search.accepted, search.state, state._replace(length=search.state.length))
        search = search._replace(state=kept)
        fresh, outside = walk.fresh | due, ~(search.rounding < 1)
        blocked = outside & (walk.rounding > _BLOCKING_ROUNDING) & (fresh | ~search.stale)
        return Walk(
            search=search,
            strength=strength,
            age=jnp.where(due, 0, walk.age) + 1,
            fresh=fresh & ~search.accepted,
            refreshed=walk.refreshed | due,
            rounding=jnp.where(search.accepted, search.rounding, walk.rounding),
            budget=jnp.where(blocked, 0, jnp.where(onward, _MAX_STEPS, walk.budget) - 1),
        )

    def unfinished(walk: Walk) -> jax.Array:
        onward = (walk.strength < 1) & (walk.rounding < max_rounding)
        return jnp.where(walk.search.centered, onward, walk.budget > 0)

    no, steps = jnp.zeros((), bool), search.steps
    first = Walk(search, strength, steps, no, no, search.rounding, _MAX_STEPS - steps)
    return while_loop(unfinished, lambda walk: together(advance(walk)), first, like=task)


def unstarted(state: NewtonState) -> Search:
    """A search that has taken no step."""
    no, zero = jnp.zeros((), bool), jnp.zeros_like(state.length)
    return Search(state, jnp.zeros((), jnp.int32), zero + jnp.inf, zero, no, no, no)


def follow_path(
    barrier: Barrier, state: NewtonState, potential: Potential, tolerance: float
) -> Walk:
    """Newton's method from `state`, to near the path and a decrement under `tolerance`."""
    one = jnp.ones_like(state.length)
    task = Task(barrier, potential, jnp.ones((), bool), tolerance * one)
    return center(unstarted(state), task, one, _BLOCKING_ROUNDING)
