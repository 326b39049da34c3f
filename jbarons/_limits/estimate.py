"""Estimates each limit's value on the whole data from its values on batches.

This is a Kalman filter for each limit. It predicts the value from the last estimate and the
parameters' move, with the Jacobian of the new batch, whose noise is independent of that move. The
filter measures the batches' noise itself. For an exact function it follows the value, and on
batches it averages over more rounds as the steps shrink.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import ratio

_WEIGHT = 0.02  # A round's weight in the running means. Fifty batches give a variance to 20%.
# A mean error counts as a bias once its square is this share of the variance. For pure noise that
# share is about 0.01, so this is four standard deviations.
_CHANCE = 0.16
# A predicted change is given a variance of this times its square. With 0.1, a run on a tuning
# problem went astray.
_DOUBT = 0.3


class Filter(NamedTuple):
    """The filter's numbers, each with one entry a limit.

    Attributes:
        gain: The weight of the next value in the estimate.
        noise: The usual error of a batch's value.
        change: The usual size of a predicted change.
        bias: The running mean of the values less their predictions.
    """

    gain: jax.Array
    noise: jax.Array
    change: jax.Array
    bias: jax.Array


def observe(
    old: Filter,
    estimate: jax.Array,
    last: jax.Array,
    value: jax.Array,
    moved: jax.Array,
    seen: jax.Array,
) -> tuple[jax.Array, Filter]:
    """The estimate and the filter after `value`, which follows `seen` others and then `last`."""
    weight = jnp.where(seen > 0, jnp.maximum(ratio(1.0, seen.astype(value.dtype)), _WEIGHT), 0)

    def usual(mean: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.hypot(jnp.sqrt(1 - weight) * mean, jnp.sqrt(weight) * new)

    surprise = jnp.where(seen > 0, value - (estimate + moved), 0)
    # The difference of two batches has twice the variance of one.
    noise, change = usual(old.noise, (value - last - moved) * 0.5**0.5), usual(old.change, moved)
    bias = old.bias + _WEIGHT * (surprise - old.bias)
    # This is the prediction's variance over a batch's. A bias beyond chance means that it is stale.
    stale = jax.nn.relu(ratio(bias, noise) ** 2 - _CHANCE)
    doubt = old.gain + _DOUBT * ratio(change, noise) ** 2 + stale
    gain = jnp.where(noise > 0, 1 - 1 / (1 + doubt), 1)
    return value - (1 - old.gain) * surprise, Filter(gain, noise, change, bias)
