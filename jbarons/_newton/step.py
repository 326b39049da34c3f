"""One step along the landmark's Newton direction, and the test of where it led.

A point x is *certified* if there is a bound, its gap, on ⟨c, x − u⟩ over all u in the set, where c
is the gradient of the potential without its barrier. There are two ways to one:

- A true Newton decrement λ below 1 gives ν + (λ + √ν)·λ/(1 − λ).
- In a polytope, a step p solves for c as a combination of the rows, with the multipliers
  1/s + aᵀp/s_u², where s and s_u are the slacks before it and at the landmark. If it changes none
  of them, and no slack, by more than a share δ < 1, duality gives ν(1 + δ)². That asks far less,
  since δ is the largest of the changes and λ is the length of them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.arrays import select
from jbarons._barriers.barrier import Barrier, Landmark, Margins, Point
from jbarons._barriers.reductions import reduce_all
from jbarons._newton.potential import Potential

_MAX_SLIP = 0.9  # For both λ and δ.
_MAX_STALENESS = 8.0
_MAX_LENGTH = 4.0
_TO_BOUNDARY = 0.9
_PATIENCE = 3  # Steps after which rounding noise excuses a point from being certified.


class NewtonState(NamedTuple):
    """The iterate and its landmark.

    Attributes:
        ratios: Each term's staleness at the point. For rows, slacks over the landmark's.
        damping: The potential's damping when the landmark was set.
        length: The step length that suits the landmark's direction; 1 when it is fresh.
        debt: Extra steps taken since the landmark was set.
        gap: The point's gap, or inf if it is not certified.
        blur: The largest share of a slack that rounding could be.
    """

    point: Point
    landmark: Landmark
    margins: Margins
    ratios: tuple[jax.Array, ...]
    damping: jax.Array
    length: jax.Array
    debt: jax.Array
    gap: jax.Array
    blur: jax.Array


class Search(NamedTuple):
    """One round's work so far.

    Attributes:
        residual: The potential's gradient, whitened.
        age: Steps since the round began or the landmark was set.
        fresh: Whether the landmark has been set at this very point.
        stale: Whether the last step showed that the landmark or the margins must be renewed.
        blocked: Whether rounding leaves no room to go on.
    """

    state: NewtonState
    residual: jax.Array
    steps: jax.Array
    age: jax.Array
    fresh: jax.Array
    stale: jax.Array
    refreshed: jax.Array
    blocked: jax.Array
    centered: jax.Array


class Task(NamedTuple):
    """What to minimise and to what decrement. The point stays where it is unless `active`."""

    barrier: Barrier
    potential: Potential
    tolerance: jax.Array
    active: jax.Array


def step(search: Search, task: Task, careful: bool) -> Search:
    """Tries one step, and keeps it if it is inside and has not overshot by much.

    A careful step measures the way to the boundary first. The trial's slacks are computed afresh
    either way, so that no error is carried from point to point.
    """
    barrier, potential, state = task.barrier, task.potential, search.state
    x, length = state.point.x, state.length
    direction = -barrier.unwhiten(state.landmark, search.residual)
    if careful:
        length = jnp.minimum(length, _TO_BOUNDARY * barrier.longest_step(x, direction))
    trial = barrier.evaluate(barrier.restore(x + length * direction), state.point.weights)
    residual = barrier.whiten(state.landmark, potential.gradient(barrier, trial))
    ratios = barrier.staleness(state.landmark, trial)

    # The landmark's Hessian holds a quadratic too, whose share of c the gap must allow for.
    older = potential._replace(damping=state.damping)
    pulls = jnp.abs(older.pull(barrier, direction)) + jnp.abs(potential.pull(barrier, trial.x - x))
    # `before` and `after` are the potential's downward slopes along the direction.
    before, after, square, stiff, spill, blur, growth, staleness, change = reduce_all(
        [
            search.residual**2,
            search.residual * residual,
            residual**2,
            older.pull(barrier, barrier.diameter) * barrier.diameter,
            pulls * barrier.diameter,
        ],
        [
            barrier.blurs(trial.x, state.margins),
            [jnp.abs(trial.x) / state.margins.size],
            ratios,
            barrier.changes(x, trial.x, state.ratios, ratios),
        ],
    )
    blur, decrement = blur * jnp.maximum(growth, 1), jnp.sqrt(square)
    slip, change = staleness * decrement, change / jnp.minimum(length, 1)
    gap = jnp.fmin(
        jnp.where(slip < 1, (slip + jnp.sqrt(barrier.nu)) * slip / (1 - slip), jnp.inf)
        + decrement * jnp.sqrt(stiff),
        jnp.where(change < 1, barrier.nu * change * (2 + change), jnp.inf) + spill,
    )

    noise = blur * jnp.sqrt(barrier.nu) / 16
    inside = (blur < 1) & jnp.isfinite(decrement) & task.active
    outgrown = (blur > 0.25) & (blur < jnp.inf) & (growth > 1.25)
    staleness = jnp.maximum(staleness, jnp.sqrt((1 + state.damping) / (1 + potential.damping)))
    stale = outgrown | (inside & (staleness > _MAX_STALENESS))
    excuse = jnp.where(search.steps >= _PATIENCE, noise, 0)
    certified = jnp.minimum(slip - excuse, change) <= _MAX_SLIP
    centered = inside & ~stale & certified & (decrement <= task.tolerance + noise)
    accepted = centered | (inside & (after >= -0.5 * before))

    # The secant rule, trusted as far as the step stood out from rounding.
    secant = length * jnp.clip(before / jnp.maximum(before - after, 1e-30), 0.25, 2)
    trust = jnp.where(centered, 0.5, 1) * before / (before + (0.01 + noise) ** 2)
    calibrated = jnp.where(inside, state.length + trust * (secant - state.length), state.length)
    if careful:
        calibrated = jnp.where(accepted, calibrated, jnp.where(inside, secant, length / 4))
        calibrated = jnp.where(accepted & (length < state.length), state.length, calibrated)

    # The rule is chaotic. On a coarse grid it cannot amplify rounding, so that a run under vmap
    # keeps to its lone run.
    calibrated = jax.lax.reduce_precision(jnp.minimum(calibrated, _MAX_LENGTH), 8, 3)

    gap = (barrier.nu + gap) * (1 + blur)
    moved = state._replace(point=trial, ratios=ratios, gap=gap, blur=blur)
    state = select(accepted, moved, state._replace(gap=jnp.full_like(gap, jnp.inf)))
    return search._replace(
        state=state._replace(length=calibrated),
        residual=jnp.where(accepted, residual, search.residual),
        steps=search.steps + 1,
        age=search.age + 1,
        fresh=search.fresh & ~accepted,
        stale=stale,
        blocked=careful & ~inside & (state.blur > 0.05) & (~outgrown | search.fresh),
        centered=centered | ~task.active,
    )
