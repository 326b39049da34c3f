"""Follows the minimiser of a barrier plus a tilt, with a Hessian from the last landmark.

The landmark's inverse Hessian is a preconditioner. A round takes one step along its direction,
at a length that earlier steps have calibrated; that is nearly always enough. Further steps count
as debt, and the landmark moves once the debt has reached the cost of moving it.
"""

import jax
import jax.numpy as jnp

from jbarons._barriers.arrays import select
from jbarons._barriers.barrier import Barrier, Point
from jbarons._newton.lanes import lazy_cond
from jbarons._newton.potential import Potential
from jbarons._newton.step import NewtonState, Search, Task, step

_MAX_STEPS = 50
_STALL_STEPS = 6  # Steps within one round after which a landmark is replaced, debt or no debt.


def start(barrier: Barrier, point: Point, potential: Potential) -> NewtonState:
    """A state at `point`, which is its own landmark."""
    landmark = barrier.landmark(point, potential.stiffness(barrier))
    ratios, zero = barrier.staleness(landmark, point), jnp.zeros_like(potential.damping)
    return NewtonState(
        point=point,
        landmark=landmark,
        margins=barrier.margins(point.x),
        ratios=ratios,
        damping=potential.damping,
        length=zero + 1,
        debt=zero,
        gap=zero + jnp.inf,
        blur=barrier.blur(point.x),
    )


def recenter(
    barrier: Barrier,
    state: NewtonState,
    potential: Potential,
    active: jax.Array,
    tolerance: float | None,
    fresh: bool,
) -> Search:
    """One round: steps until the decrement is under `tolerance`. `fresh` forces a refresh.

    The default tolerance is a tenth for each facet that can be close, and at least ½ in all.
    """
    usual = jnp.maximum(0.5, jnp.sqrt(jnp.minimum(barrier.nu, barrier.center.size)) / 10)
    bound = usual if tolerance is None else jnp.full_like(usual, tolerance)
    task = Task(barrier, potential, bound, active)
    lazy = barrier.refresh_cost > 1
    search = _begin(state, task)
    if fresh or not lazy:
        # A learner that has yet to move keeps the centre's norms, which size its first step.
        search = select(active, _refresh(search, task), search)
    search = step(search, task, careful=False)
    if lazy:
        return lazy_cond(~search.centered, _iterate, search, task)
    return _iterate(search, task)


def center(barrier: Barrier, state: NewtonState, potential: Potential, tolerance: float) -> Search:
    """As `recenter`, for a minimiser that is far away."""
    task = Task(barrier, potential, jnp.asarray(tolerance, state.length.dtype), jnp.ones((), bool))
    return _iterate(_begin(state._replace(debt=state.debt + jnp.inf), task), task)


def _begin(state: NewtonState, task: Task) -> Search:
    gradient = task.potential.gradient(task.barrier, state.point)
    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    residual = task.barrier.whiten(state.landmark, gradient)
    return Search(state, residual, zero, zero, no, no, no, no, no)


def _iterate(search: Search, task: Task) -> Search:
    def body(search: Search) -> Search:
        if task.barrier.refresh_cost <= 1:
            return step(_refresh(search, task), task, careful=True)
        debt = search.state.debt + 1
        search = search._replace(state=search.state._replace(debt=debt))
        due = search.stale | (debt >= task.barrier.refresh_cost) | (search.age >= _STALL_STEPS)
        return step(lazy_cond(due & ~search.fresh, _refresh, search, task), task, careful=True)

    def unfinished(search: Search) -> jax.Array:
        return ~search.centered & ~search.blocked & (search.steps < _MAX_STEPS)

    return jax.lax.while_loop(unfinished, body, search)


def _refresh(search: Search, task: Task) -> Search:
    """Makes the current point the landmark."""
    barrier, potential, state = task.barrier, task.potential, search.state
    landmark = barrier.landmark(state.point, potential.stiffness(barrier), state.landmark)
    # The calibrated length still applies after a step from here has failed, and where the factored
    # matrix only bounds the Hessian.
    keep = search.fresh | (barrier.concordance != 1)
    state = state._replace(
        landmark=landmark,
        margins=barrier.margins(state.point.x),
        ratios=jax.tree.map(jnp.ones_like, state.ratios),
        damping=potential.damping,
        length=jnp.where(keep, state.length, 1),
        debt=jnp.zeros_like(state.debt),
    )
    return search._replace(
        state=state,
        residual=barrier.whiten(landmark, potential.gradient(barrier, state.point)),
        age=jnp.zeros_like(search.age),
        fresh=jnp.ones_like(search.fresh),
        refreshed=jnp.ones_like(search.refreshed),
    )
