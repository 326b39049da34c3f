"""Damping for curved losses, estimated from the gradients seen.

With x̄ the mean of the iterates, ⟨g, x − x̄⟩ is about μ‖x − x̄‖² when they wander around the minimum
of a loss of curvature μ. It is about 0 on noise, and negative while they make progress. The part
of it that stands out from noise gives a μ, and the learner adds quadratics of total weight μ·t,
centred on past iterates. Its steps then shrink like 1/(μt), as tuned SGD's do. Lengths are
measured in units of the set's `scale`. Without noise there is nothing to average, and no damping.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.arrays import reciprocal
from jbarons._barriers.reductions import reduce_all
from jbarons._optimizers.history import Entry

_SIGNIFICANCE = 1.25  # In standard errors.
_RELEASE = 4  # The weight falls no faster than t⁻⁴.
# The share of the mean gradient that is taken out of g. Where the optimum is on the boundary,
# progress towards it would hide the curvature along it.
_CENTERING = 0.75


class Curvature(NamedTuple):
    """The estimate and the quadratics.

    Attributes:
        mean: x̄.
        signal: The mean of ⟨g, x − x̄⟩.
        noise: That mean's variance.
        wander: The mean of ‖x − x̄‖².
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
    old: Curvature, x: jax.Array, entry: Entry, total: jax.Array, scale: jax.Array, span: jax.Array
) -> Curvature:
    """Takes in the gradient at x. `total` sums the earlier ones, and `span` rounds count."""
    shrink, rate = entry.shrink, entry.pace / (span + 1)
    offset = jnp.where(span > 1, x - old.mean, 0)
    surprise = entry.gradient - _CENTERING * shrink * (total + old.force) / jnp.maximum(span, 1)
    seen, length = reduce_all([surprise * offset, (offset * reciprocal(scale)) ** 2])
    seen *= entry.noisy
    signal = (1 - rate) * shrink * old.signal + rate * seen
    noise = ((1 - rate) * shrink) ** 2 * old.noise + (rate * seen) ** 2
    wander = (1 - rate) * old.wander + rate * length
    estimate = jnp.maximum(signal - _SIGNIFICANCE * jnp.sqrt(noise), 0) * reciprocal(wander)

    before = shrink * old.weight
    weight = jnp.maximum(
        entry.noisy * estimate * span, before * (1 - entry.pace * _RELEASE / (span + _RELEASE))
    )
    # New weight is centred on x, where it exerts no force. Old weight leaves with its force.
    force = shrink * jnp.minimum(1, weight * reciprocal(before)) * old.force
    return Curvature(x - (1 - rate) * offset, signal, noise, wander, weight, force)


def moved(old: Curvature, step: jax.Array, scale: jax.Array) -> Curvature:
    """The same quadratics, seen from `step` further on."""
    inverse = reciprocal(scale)
    return old._replace(force=old.force + old.weight * (step * inverse) * inverse)
