"""One Newton step with the landmark's Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier, Landmark, Margins, Point
from jbarons._numerics.arrays import epsilon, reciprocal
from jbarons._numerics.reductions import reduce_all, together
from jbarons._solvers.newton.trial import Trial, Verdict, duality_gap, judge, measure
from jbarons._solvers.potential import Potential

_TO_BOUNDARY = 0.9  # The share of the way to the boundary that a careful step may go.
# After a step that was cut short, the same landmark would aim at the same facet again, and a slack
# that has been driven too low only doubles with each later step. A wary form avoids both.
_WARY_TO_BOUNDARY, _CUT_SHORT, _CUT_DEBT = 0.7, 0.7, 4.0
_BACKTRACK = 0.25  # After a step that left the set.
_SECANT_RANGE = (0.25, 1.25)  # How far one step may rescale the length. Too long is dearer.
_MAX_LENGTH = 4.0
_NEGLIGIBLE = 0.01  # A decrement too small to say anything of the length.


class NewtonState(NamedTuple):
    """The iterate and its landmark.

    Attributes:
        staleness: Each term's, at the point. For rows, the slacks over the landmark's.
        stiffness: The potential's, as the landmark's Hessian holds it.
        length: The step length that suits the landmark's direction; 1 when it is fresh.
        debt: Extra steps taken since the landmark was set.
    """

    point: Point
    landmark: Landmark
    margins: Margins
    staleness: tuple[jax.Array, ...]
    stiffness: jax.Array
    length: jax.Array
    debt: jax.Array


class Search(NamedTuple):
    """One round's work so far.

    Attributes:
        gap: At least ⟨potential.pull(x), x − u⟩ for every u in the set, or inf.
        rounding: The largest share of a slack of the point that rounding error could be.
        stale: Whether the last step showed that the landmark or the margins must be renewed.
    """

    state: NewtonState
    steps: jax.Array
    gap: jax.Array
    rounding: jax.Array
    accepted: jax.Array
    centered: jax.Array
    stale: jax.Array


class Task(NamedTuple):
    """What to minimise. The point stays where it is unless `active`.

    Attributes:
        tolerance: A decrement to reach, beyond what it takes to be near the central path.
    """

    barrier: Barrier
    potential: Potential
    active: jax.Array
    tolerance: jax.Array | None = None


def step(state: NewtonState, task: Task, steps: jax.Array, careful: bool) -> Search:
    """Takes one step, after `steps` others. Unless it is `accepted`, the caller must undo it.

    A careful step measures the way to the boundary first. The trial's slacks are computed afresh
    either way, so that no error is carried from point to point.
    """
    barrier, potential, x = task.barrier, task.potential, state.point.x
    whiten = barrier.whiten_fully if careful else barrier.whiten
    residual = whiten(state.landmark, state.point.gradient + potential.pull(x))
    direction = -barrier.unwhiten(state.landmark, residual)
    trial = _plan(state, potential, residual, direction)
    wary, debt = barrier.form.wary, state.debt
    if careful or wary:
        limit = (_WARY_TO_BOUNDARY if wary else _TO_BOUNDARY) * barrier.longest_step(x, direction)
        if wary:
            debt += jnp.where(task.active & (limit < _CUT_SHORT * trial.length), _CUT_DEBT, 0)
        trial = trial._replace(length=jnp.minimum(trial.length, limit))
    restore = barrier.restore_fully if careful else barrier.restore
    target = restore(x + trial.length * direction, state.landmark)
    point = barrier.evaluate(jnp.where(task.active, target, x), state.point.weights)
    staleness = barrier.staleness(state.landmark, point)

    seen = measure(barrier, potential, state, trial, point, staleness)
    verdict = judge(barrier, trial, seen, task.tolerance, steps)
    length = _calibrate(state.length, trial, seen.descent, verdict, careful or wary)
    idle = ~task.active & (seen.rounding < 1)
    accepted = verdict.acceptable & task.active
    length = jnp.where(task.active, length, state.length)
    return Search(
        state=state._replace(point=point, staleness=staleness, length=length, debt=debt),
        steps=steps + 1,
        gap=jnp.where(accepted, duality_gap(barrier, trial, seen), jnp.inf),
        rounding=seen.rounding,
        accepted=accepted | idle,
        centered=(verdict.centered & task.active) | idle,
        stale=verdict.stale,
    )


def _plan(
    state: NewtonState, potential: Potential, residual: jax.Array, direction: jax.Array
) -> Trial:
    """The step's length: the calibrated one, corrected for how the quadratic term has changed."""
    then, now = (state.stiffness * direction) ** 2, (potential.stiffness * direction) ** 2
    square, quadratic, excess, mismatch = reduce_all(
        [residual**2, then, now - then, jnp.abs(now - then)]
    )
    inverse = reciprocal(square)
    curvature = jnp.maximum(1 + excess * inverse, 1 / _MAX_LENGTH)
    # A landmark that is far too stiff understates the decrement, and so what the step leaves.
    mismatch *= jax.lax.rsqrt(jnp.clip(_MAX_LENGTH * (1 + excess * inverse), epsilon(square), 1))
    length, curvature, mismatch = together(
        (state.length / curvature, curvature, mismatch * inverse)
    )
    return Trial(direction, length, curvature, square, quadratic, mismatch)


def _calibrate(
    old: jax.Array, trial: Trial, descent: jax.Array, verdict: Verdict, careful: bool
) -> jax.Array:
    """The secant rule, trusted as far as the step stood out from rounding."""
    taken = trial.length * trial.curvature
    drop = trial.square - descent
    ratio = jnp.where(drop > 0, trial.square * reciprocal(drop), jnp.inf)
    secant = taken * jnp.clip(ratio, *_SECANT_RANGE)
    trust = trial.square / (trial.square + (_NEGLIGIBLE + verdict.noise) ** 2)
    trust *= jnp.where(verdict.centered, 0.5, 1)
    new = jnp.where(verdict.inside, old + trust * (secant - old), old)
    if careful:
        retry = jnp.where(verdict.inside, secant, _BACKTRACK * taken)
        cut_short = trial.length < old / trial.curvature
        new = jnp.where(verdict.acceptable, jnp.where(cut_short, old, new), retry)
    # The rule is chaotic. On a coarse grid it cannot amplify rounding, so that a run under vmap
    # keeps to its lone run.
    new = jnp.minimum(new, _MAX_LENGTH).astype(jnp.float32)
    return jax.lax.reduce_precision(new, 8, 3).astype(old.dtype)
