"""Follows the minimiser of a barrier plus a tilt, with a Hessian from the last landmark.

The landmark's inverse Hessian is a preconditioner. A round takes one step along its direction,
at a length that earlier steps have calibrated; that is nearly always enough. Further steps count
as debt, and the landmark moves once the debt has reached the cost of moving it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.arrays import reciprocal, select
from jbarons._barriers.barrier import Barrier, Landmark, Margins, Point
from jbarons._barriers.reductions import reduce_all
from jbarons._newton.lanes import lazy_cond

_MAX_STEPS = 50
_STALL_STEPS = 4  # Steps within one round after which a landmark is replaced, debt or no debt.
_MAX_STALENESS = 4.0
_MAX_TRUE_DECREMENT = 0.9  # The certificate needs less than 1.
_TO_BOUNDARY = 0.9


class Potential(NamedTuple):
    """Φ(y) + ⟨tilt, y⟩ + ½·(ridge·‖y − origin‖² + damping·‖(y − origin)/scale‖²)."""

    tilt: jax.Array
    origin: jax.Array
    ridge: jax.Array
    damping: jax.Array

    def stiffness(self, barrier: Barrier) -> jax.Array:
        """The root of the quadratic's diagonal."""
        inverse = reciprocal(barrier.scale)
        return inverse * jnp.sqrt(self.damping + self.ridge * barrier.scale * barrier.scale)

    def gradient(self, barrier: Barrier, point: Point) -> jax.Array:
        inverse, shift = reciprocal(barrier.scale), point.x - self.origin
        quadratic = self.ridge * shift + self.damping * (shift * inverse) * inverse
        return point.gradient + self.tilt + quadratic


class NewtonState(NamedTuple):
    """The iterate and its landmark.

    Attributes:
        damping: The potential's damping when the landmark was set.
        length: The step length that suits the landmark's direction; 1 when it is fresh.
        debt: Extra steps taken since the landmark was set.
        decrement: A bound on the true Newton decrement at the point.
        blur: The largest share of a slack that rounding could be.
    """

    point: Point
    landmark: Landmark
    margins: Margins
    damping: jax.Array
    length: jax.Array
    debt: jax.Array
    decrement: jax.Array
    blur: jax.Array


class Search(NamedTuple):
    """One round's work so far. `residual` is the potential's gradient, whitened."""

    state: NewtonState
    residual: jax.Array
    staleness: jax.Array
    steps: jax.Array
    age: jax.Array
    refreshed: jax.Array
    blocked: jax.Array
    centered: jax.Array


class _Task(NamedTuple):
    barrier: Barrier
    potential: Potential
    tolerance: jax.Array
    active: jax.Array


def start(barrier: Barrier, point: Point, potential: Potential) -> NewtonState:
    """A state at `point`, which is its own landmark."""
    landmark = barrier.landmark(point, potential.stiffness(barrier))
    zero = jnp.zeros_like(potential.damping)
    margins, blur = barrier.margins(point.x), barrier.blur(point.x)
    return NewtonState(point, landmark, margins, potential.damping, zero + 1, zero, zero, blur)


def recenter(
    barrier: Barrier,
    state: NewtonState,
    potential: Potential,
    active: jax.Array,
    tolerance: float,
    fresh: bool,
) -> Search:
    """One round: steps until the decrement is under `tolerance`. `fresh` forces a refresh.

    The point stays where it is unless `active`.
    """
    task = _Task(barrier, potential, jnp.asarray(tolerance, state.length.dtype), active)
    lazy = barrier.refresh_cost > 1
    search = _begin(state, task)
    if fresh or not lazy:
        # A learner that has yet to move keeps the centre's norms, which size its first step.
        search = select(active, _refresh(search, task), search)
    search = _step(search, task, careful=False)
    if lazy:
        return lazy_cond(~search.centered, _iterate, search, task)
    return _iterate(search, task)


def center(barrier: Barrier, state: NewtonState, potential: Potential, tolerance: float) -> Search:
    """As `recenter`, for a minimiser that is far away."""
    task = _Task(barrier, potential, jnp.asarray(tolerance, state.length.dtype), jnp.ones((), bool))
    return _iterate(_begin(state._replace(debt=state.debt + jnp.inf), task), task)


def _begin(state: NewtonState, task: _Task) -> Search:
    residual = task.barrier.whiten(
        state.landmark, task.potential.gradient(task.barrier, state.point)
    )
    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    return Search(state, residual, jnp.full_like(state.length, jnp.inf), zero, zero, no, no, no)


def _iterate(search: Search, task: _Task) -> Search:
    def body(search: Search) -> Search:
        if task.barrier.refresh_cost <= 1:
            return _step(_refresh(search, task), task, careful=True)
        search = search._replace(state=search.state._replace(debt=search.state.debt + 1))
        due = (
            (search.state.debt >= task.barrier.refresh_cost)
            | (search.age >= _STALL_STEPS)
            | (jnp.isfinite(search.staleness) & (search.staleness > _MAX_STALENESS))
        )
        return _step(lazy_cond(due, _refresh, search, task), task, careful=True)

    def unfinished(search: Search) -> jax.Array:
        return ~search.centered & ~search.blocked & (search.steps < _MAX_STEPS)

    return jax.lax.while_loop(unfinished, body, search)


def _refresh(search: Search, task: _Task) -> Search:
    """Makes the current point the landmark."""
    barrier, potential, state = task.barrier, task.potential, search.state
    landmark = barrier.landmark(state.point, potential.stiffness(barrier), state.landmark)
    # Where the factored matrix only bounds the Hessian, the calibrated length still applies.
    exact = barrier.concordance == 1
    state = state._replace(
        landmark=landmark,
        damping=potential.damping,
        length=jnp.ones_like(state.length) if exact else state.length,
        debt=jnp.zeros_like(state.debt),
    )
    return search._replace(
        state=state,
        residual=barrier.whiten(landmark, potential.gradient(barrier, state.point)),
        staleness=jnp.ones_like(search.staleness),
        age=jnp.zeros_like(search.age),
        refreshed=jnp.ones_like(search.refreshed),
    )


def _step(search: Search, task: _Task, careful: bool) -> Search:
    """Tries one step, and keeps it if it is inside and has not overshot by much.

    A careful step measures the way to the boundary, and the rounding errors. The trial's slacks
    are computed afresh either way, so that no error is carried from point to point.
    """
    barrier, potential, state = task.barrier, task.potential, search.state
    direction = -barrier.unwhiten(state.landmark, search.residual)
    length = state.length
    if careful:
        length = jnp.minimum(length, _TO_BOUNDARY * barrier.longest_step(state.point.x, direction))
    trial = barrier.evaluate(
        barrier.restore(state.point.x + length * direction), state.point.weights
    )
    margins = barrier.margins(trial.x) if careful else state.margins
    residual = barrier.whiten(state.landmark, potential.gradient(barrier, trial))
    # `before` and `after` are the potential's downward slopes along the direction.
    before, after, square, blur, staleness, growth = reduce_all(
        [search.residual**2, search.residual * residual, residual**2],
        [
            barrier.blurs(trial.x, margins),
            barrier.staleness(state.landmark, trial),
            [jnp.abs(trial.x) / margins.size],
        ],
    )
    blur, decrement = blur * jnp.maximum(growth, 1), jnp.sqrt(square)
    staleness = jnp.maximum(staleness, jnp.sqrt((1 + state.damping) / (1 + potential.damping)))
    noise = blur * jnp.sqrt(barrier.nu) / 16
    inside = (blur < 1) & jnp.isfinite(decrement) & task.active
    centered = (
        inside
        & (decrement <= task.tolerance + noise)
        & (staleness * decrement <= _MAX_TRUE_DECREMENT + noise)
        & (staleness <= _MAX_STALENESS)
        & ((blur < 0.25) | (growth < 1.25))
    )
    accepted = centered | (inside & (after >= -0.5 * before))

    # The secant rule, trusted as far as the step stood out from rounding.
    secant = length * jnp.clip(before / jnp.maximum(before - after, 1e-30), 0.25, 2)
    trust = jnp.where(centered, 0.5, 1) * before / (before + (0.01 + noise) ** 2)
    calibrated = jnp.where(inside, state.length + trust * (secant - state.length), state.length)
    if careful:
        calibrated = jnp.where(accepted, calibrated, jnp.where(inside, secant, length / 4))
        calibrated = jnp.where(accepted & (length < state.length), state.length, calibrated)

    moved = state._replace(point=trial, margins=margins, decrement=staleness * decrement, blur=blur)
    state = select(accepted, moved, state._replace(decrement=jnp.full_like(decrement, jnp.inf)))
    return search._replace(
        state=state._replace(length=jnp.minimum(calibrated, _MAX_STALENESS)),
        residual=jnp.where(accepted, residual, search.residual),
        staleness=jnp.where(accepted, staleness, search.staleness),
        steps=search.steps + 1,
        age=search.age + 1,
        blocked=careful & ~inside & (state.blur > 0.05),
        centered=centered | ~task.active,
    )


def central_gap(barrier: Barrier, state: NewtonState) -> jax.Array:
    """At least ⟨c, x − u⟩ for every u in the set, if x is near the minimiser of Φ + ⟨c, ·⟩.

    That is ν + (λ + √ν)·λ/(1 − λ), for a Newton decrement λ below 1.
    """
    slip = state.decrement
    gap = barrier.nu + (slip + jnp.sqrt(barrier.nu)) * slip / (1 - slip)
    return jnp.where(slip < 1, gap * (1 + state.blur), jnp.inf)
