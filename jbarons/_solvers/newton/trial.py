"""Judges a trial point: is it inside, is it near the central path, and what does that prove?

The Newton system writes the potential's pull as minus a dual point, ∇Φ(x) + H·p. If that is dual
feasible, weak duality bounds ⟨pull, x − u⟩ over all u in the set. Either of two tests shows it:

- The barrier's share λ of the Newton decrement is under 1. The gap is ν + (λ + √ν)·λ/(1 − λ).
- In a polytope the dual point is the rows' multipliers, 1/s + aᵀp/s_u², with s and s_u the slacks
  at x and at the landmark. If the step changes none of them, and no slack, by more than a share
  δ < 1, the gap is ν(1 + δ)². That asks far less: δ is the largest change, λ the length of all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier, Point
from jbarons._numerics.arrays import epsilon
from jbarons._numerics.reductions import reduce_all
from jbarons._solvers.potential import Potential

NEIGHBOURHOOD = 0.9  # The largest λ or δ of a centred point. The gap needs it under 1.
_MAX_STALENESS = 8.0  # Beyond it the landmark's steps are 64 times too short in some direction.
_MAX_OVERSHOOT = 0.5  # The upward slope at a point that is kept, over the downward one before.
_PATIENCE = 3  # Steps after which rounding noise excuses a point from the two tests.
_NOISE = 1 / 16  # A slack's usual rounding error, as a share of its margin.
# Margins that were scaled up by this much, and now take this share of a slack, are computed anew.
_MAX_GROWTH, _NOTABLE_ROUNDING = 1.1, 0.25


class Trial(NamedTuple):
    """A step before it is taken.

    Attributes:
        curvature: The potential's along the direction, over the landmark's, as far as the
            quadratic term explains the difference.
        square: The squared Newton decrement, which is the downward slope along the direction.
        quadratic: The quadratic term's part of it.
        mismatch: The share of it by which that term has changed since the landmark.
    """

    direction: jax.Array
    length: jax.Array
    curvature: jax.Array
    square: jax.Array
    quadratic: jax.Array
    mismatch: jax.Array


class Measures(NamedTuple):
    """What is seen at the trial point.

    Attributes:
        descent: The downward slope along the direction.
        residue: What the quadratic term adds to the gap, for not being the landmark's.
        rounding: The largest share of a slack that rounding could be; inf outside.
        growth: How far the point has outgrown its margins.
        staleness: Dual norms at either end of the step are at most the landmark's times this.
        change: δ, or inf if the set is not a polytope.
    """

    descent: jax.Array
    residue: jax.Array
    rounding: jax.Array
    growth: jax.Array
    staleness: jax.Array
    change: jax.Array


class Verdict(NamedTuple):
    """What follows from the measures. `noise` is the decrement that rounding alone would give."""

    inside: jax.Array
    centered: jax.Array
    acceptable: jax.Array
    stale: jax.Array
    noise: jax.Array


def measure(
    barrier: Barrier,
    potential: Potential,
    state: Any,
    trial: Trial,
    point: Point,
    staleness: tuple[jax.Array, ...],
) -> Measures:
    """One pass over the trial point, which was reached from the `NewtonState` `state`."""
    x, then, now = state.point.x, state.stiffness, potential.stiffness
    residue = jnp.abs(then * (then * trial.direction) - now * (now * (point.x - x)))
    drift = [barrier.drift(point.x)] if barrier.form.inexact else []
    descent, residue, rounding, growth, stalest, change = reduce_all(
        [
            -(point.gradient + potential.pull(point.x)) * trial.direction,
            residue * barrier.diameter,
        ],
        [
            barrier.blurs(point.x, state.margins) + drift,
            [jnp.abs(point.x) / state.margins.size],
            list(map(jnp.maximum, state.staleness, staleness)),
            barrier.changes(x, point.x, state.staleness, staleness),
        ],
    )
    rounding *= jnp.maximum(growth, 1)
    change /= jnp.minimum(trial.length, 1)
    return Measures(descent, residue, rounding, growth, stalest, change)


def judge(
    barrier: Barrier, trial: Trial, seen: Measures, tolerance: jax.Array | None, steps: jax.Array
) -> Verdict:
    """Whether to keep the point, and whether to stop there."""
    noise = _NOISE * seen.rounding * jnp.sqrt(barrier.nu)
    inside = (seen.rounding < 1) & jnp.isfinite(trial.square + seen.descent)
    outgrown = (seen.rounding > _NOTABLE_ROUNDING) & (seen.growth > _MAX_GROWTH)
    stale = (outgrown & (seen.rounding < jnp.inf)) | (inside & (seen.staleness > _MAX_STALENESS))
    excuse = jnp.where(steps >= _PATIENCE, noise, 0)
    near = jnp.minimum(_decrement(trial, seen) - excuse, seen.change) <= NEIGHBOURHOOD
    if tolerance is None:
        # A quadratic term that has changed leaves its share of the step undone.
        precise = trial.mismatch * jnp.sqrt(trial.square) <= usual_tolerance(barrier) + noise
    else:
        precise = jnp.sqrt(trial.square) <= tolerance + noise
    centered = inside & ~stale & near & precise
    acceptable = centered | (inside & (seen.descent >= -_MAX_OVERSHOOT * trial.square))
    return Verdict(inside, centered, acceptable, stale, noise)


def usual_tolerance(barrier: Barrier) -> jax.Array:
    """A decrement of a tenth for each facet that can be close, and at least ½ in all."""
    return jnp.maximum(0.5, jnp.sqrt(jnp.minimum(barrier.nu, barrier.center.size)) / 10)


def duality_gap(barrier: Barrier, trial: Trial, seen: Measures) -> jax.Array:
    """At least ⟨pull, x − u⟩ at the trial point x, for every u in the set."""
    nu, decrement, change = barrier.nu, _decrement(trial, seen), seen.change
    reach = decrement * (decrement + jnp.sqrt(nu))
    # The second part carries the bound from the step's start to its end.
    curved = jnp.where(decrement < 1, reach / (1 - decrement) + reach * trial.length, jnp.inf)
    linear = jnp.where(change < 1, nu * change * (2 + change), jnp.inf)
    return (nu + jnp.fmin(curved, linear) + seen.residue) * (1 + seen.rounding)


def _decrement(trial: Trial, seen: Measures) -> jax.Array:
    """λ, from a difference whose rounding is allowed for."""
    share = (
        jnp.maximum(trial.square - trial.quadratic, 0) + 4 * epsilon(trial.square) * trial.square
    )
    return seen.staleness * jnp.sqrt(share)
