"""The rule behind `subject_to`: correct the optimizer's step, and tell it of the limits' force.

With g the gradient, c the limits' values, J their Jacobian and λ their multipliers, a round is

    u  = optimizer.update(g + Jᵀλ)
    λ' = the multipliers of  min ½ρ‖δ − u‖² − ⟨Jᵀλ, δ⟩  subject to  lower ≤ c + Jδ ≤ upper
    δ  = u − Jᵀ(λ' − λ)/ρ

Where nothing changes any more, u = 0 and so g + Jᵀλ = 0, however the optimizer scales. The penalty
ρ follows the ratio of g + Jᵀλ to u. The problem is solved in units in which J's rows and the usual
step have length 1, so neither the loss's scale nor a limit's enters it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._compat import vary_like
from jbarons._limits.jacobian import Products
from jbarons._numerics.arrays import dot, epsilon, ratio

_GAIN = 0.1  # In a round, the force takes up this share of a blocked step's gradient.
_MEMORY = 0.9  # The running means last as long as Adam's momentum, which the force must outlast.
_GROWTH = 1.2  # A running mean grows by at most this in a round, so an outlier cannot move it.
_ROUNDINGS = 4  # A step or a gradient under so many epsilons of its terms is rounding error.
_RADIUS = 2.0  # A correction of so many usual steps can undo a step, and gain as much again.
# When a converged run must move again, its correction may be as long as the step that this share of
# the gradient would give.
_RESTART = 0.3
# The force of a limit that is far from met stops at this many times the gradient, because more
# would swell Adam's variance.
_HASTE = 3.0
_CEILING = 1e3  # Forces of so many gradients that cancel still leave four of float32's digits.
_ITERATIONS = 64  # So many iterations resolve JJᵀ down to about 1/64² of its largest eigenvalue.


class Scales(NamedTuple):
    """The usual norms of u, g + Jᵀλ, g and J's rows, and the largest so far of the last two."""

    step: jax.Array
    signal: jax.Array
    loss: jax.Array
    slope: jax.Array
    top_loss: jax.Array
    top_slope: jax.Array


def rescale(old: Scales, found: Products, unmet: jax.Array) -> Scales:
    """The scales after this round. `unmet` says that the limits have long been broken."""

    def usual(mean: jax.Array, new: jax.Array) -> jax.Array:
        blend = jnp.minimum(_MEMORY * mean + (1 - _MEMORY) * new, _GROWTH * mean)
        # A mean that is only rounding error beside the new size starts anew.
        return jnp.where(mean > _ROUNDINGS * epsilon(new) * new, blend, new)

    news = found.step, found.signal, found.loss, found.slope
    step, signal, loss, slope = map(usual, old[:4], news)
    # `constrain` adds its force to g. Against a limit outside the set, each would raise the other.
    top_loss = jnp.where(unmet, old.top_loss, jnp.maximum(old.top_loss, loss))
    return Scales(step, signal, loss, slope, top_loss, jnp.maximum(old.top_slope, slope))


def correct(
    multipliers: jax.Array, low: jax.Array, high: jax.Array, found: Products, scales: Scales
) -> tuple[jax.Array, jax.Array]:
    """λ', and the weights of J's rows in δ − u, for `low` ≤ Jδ ≤ `high`."""
    eps, tiny = _ROUNDINGS * epsilon(low), jnp.finfo(low.dtype).tiny ** 0.5
    # A loss that has had no gradient has no scale, and any will do.
    pull = jnp.where(scales.top_loss > 0, scales.top_loss, 1)
    signal = jnp.maximum(scales.signal, eps * pull)
    step = jnp.maximum(jnp.maximum(scales.step, found.step), eps * found.size + tiny)
    slope = jnp.maximum(scales.slope, found.slope)
    gram, unit = normalised(found.gram, slope), ratio(_GAIN * signal, slope)
    radius = _RADIUS * jnp.maximum(1, _RESTART * pull / signal)

    # Where a limit cannot be met, its row may vanish. Its excess then stands in for its slope.
    excess = jax.nn.relu(jnp.maximum(low, -high))
    least = jnp.minimum(excess / (found.size + tiny), scales.top_slope)
    ceiling = _CEILING * pull / (_GAIN * signal) * ratio(slope, jnp.maximum(slope, least))

    low, high = ratio(low, slope) / step, ratio(high, slope) / step
    far = jnp.any((low > radius) | (high < -radius))
    low, high = jnp.minimum(low, radius), jnp.maximum(high, -radius)
    stepped, old = ratio(found.stepped, slope) / step, ratio(multipliers, unit)
    change = solve(gram, low - stepped, high - stepped, old, ceiling)

    def within(most: jax.Array, weights: jax.Array) -> jax.Array:
        return most / jnp.maximum(most, length(gram, weights))

    change *= within(radius, change)
    new = jnp.where((change == -old) & (slope > 0), 0, multipliers + unit * change)
    most = jnp.maximum(_HASTE * jnp.maximum(pull, found.loss) / (_GAIN * signal), length(gram, old))
    return new * jnp.where(far, within(most, old + change), 1), -step * ratio(change, slope)


def normalised(gram: jax.Array, slope: jax.Array) -> jax.Array:
    """JJᵀ for rows divided by `slope`. A row shorter than that is damped, by a diagonal of 1."""
    scaled = ratio(ratio(gram, slope[:, None]), slope[None])
    return jnp.where(jnp.eye(len(slope), dtype=bool), 1, scaled)


def length(gram: jax.Array, weights: jax.Array) -> jax.Array:
    """The norm of Jᵀ·weights."""
    return jnp.sqrt(jax.nn.relu(dot(weights, dot(gram, weights))))


def solve(
    gram: jax.Array, low: jax.Array, high: jax.Array, old: jax.Array, ceiling: jax.Array | float
) -> jax.Array:
    """The change x in the multipliers `old` for which `low` ≤ −gram·x ≤ `high`.

    This is accelerated proximal gradient descent on the dual (FISTA), for a fixed number of
    iterations. It need not finish: x stays 0 only if `old` is the answer, and the next round goes
    on from here.
    """
    rate = 1 / jnp.abs(gram).sum(1)  # By Gershgorin's theorem, no step overshoots.

    def iterate(i: jax.Array, carry: tuple) -> tuple:
        x, before = carry
        ahead = x + jnp.asarray(i, x.dtype) / jnp.asarray(i + 3, x.dtype) * (x - before)
        free = ahead - rate * dot(gram, ahead)
        new = jnp.clip(-old, free - rate * high, free - rate * low)
        return jnp.clip(new, -ceiling - old, ceiling - old), x

    start = vary_like(jnp.zeros_like(old), (gram, low, high, old, ceiling))
    return jax.lax.fori_loop(0, _ITERATIONS if len(old) > 1 else 1, iterate, (start, start))[0]
