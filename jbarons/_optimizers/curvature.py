"""Damping for curved losses, estimated from the gradients seen.

With x̄ a running mean of the iterates, ⟨g, x − x̄⟩ is about μ‖x − x̄‖² when they wander around the
minimum of a loss of curvature μ. It is about 0 on noise, and negative while they make progress.
The part of it that stands out from noise gives a μ, and the learner adds quadratics of total
weight μ·t, centred on past iterates. Its steps then shrink like 1/(μt), as tuned SGD's do.
Lengths are measured in units of the set's `scale`.
"""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.arrays import reciprocal

_MEMORY = float(os.environ.get("MEM", 2))  # Running means weigh round s by about s^(_MEMORY − 1).
_LAG = float(os.environ.get("LAG", 2))
_SIGNIFICANCE = float(os.environ.get("SIG", 1.5))  # In standard errors.
_RELEASE = float(os.environ.get("REL", 4))  # The weight falls no faster than t^−_RELEASE.
_GAIN = float(os.environ.get("GAIN", 1))


class Curvature(NamedTuple):
    """The estimate and the quadratics.

    Attributes:
        mean: x̄.
        signal: The running mean of ⟨g, x − x̄⟩.
        noise: That mean's variance.
        wander: The running mean of ‖x − x̄‖².
        weight: The quadratics' total weight.
        force: Their gradient at the current point.
    """

    mean: jax.Array
    signal: jax.Array
    noise: jax.Array
    wander: jax.Array
    weight: jax.Array
    force: jax.Array


def flat(x: jax.Array) -> Curvature:
    """No curvature seen yet."""
    zero = jnp.zeros_like(x[0])
    return Curvature(x, zero, zero, zero, zero, jnp.zeros_like(x))


def observe(
    old: Curvature,
    x: jax.Array,
    gradient: jax.Array,
    scale: jax.Array,
    count: jax.Array,
    pace: jax.Array,
    shrink: jax.Array,
) -> Curvature:
    """Takes in the gradient at x. This is round `count`, and counts for `pace` of a round.

    Whatever is in the gradient's units is first multiplied by `shrink`.
    """
    offset = jnp.where(count > 1, x - old.mean, 0)
    seen, length = jnp.sum(gradient * offset), jnp.sum((offset * reciprocal(scale)) ** 2)
    rate = pace * _MEMORY / (count + _MEMORY)
    signal = (1 - rate) * shrink * old.signal + rate * seen
    noise = ((1 - rate) * shrink) ** 2 * old.noise + (rate * seen) ** 2
    wander = (1 - rate) * old.wander + rate * length
    estimate = jnp.maximum(signal - _SIGNIFICANCE * jnp.sqrt(noise), 0) * reciprocal(wander)

    before = shrink * old.weight
    weight = jnp.maximum(
        _GAIN * estimate * count, before * (1 - pace * _RELEASE / (count + _RELEASE))
    )
    # New weight is centred on x, where it exerts no force. Old weight leaves with its force.
    force = shrink * jnp.minimum(1, weight * reciprocal(before)) * old.force
    return Curvature(
        x - (1 - pace * _LAG / (count + _LAG)) * offset, signal, noise, wander, weight, force
    )


def moved(old: Curvature, step: jax.Array, scale: jax.Array) -> Curvature:
    """The same quadratics, seen from `step` further on."""
    inverse = reciprocal(scale)
    return old._replace(force=old.force + old.weight * (step * inverse) * inverse)
