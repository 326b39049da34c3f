"""Estimates each limit's value on the whole data from its values on batches.

This is a Kalman filter for each limit. It predicts the value from the last estimate and the
parameters' move, with the Jacobian of the new batch, whose noise is independent of that move. It
measures both noises itself: for an exact function the estimate is the value, and on batches it
averages over more rounds as the steps shrink.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import ratio
import os
_E = lambda n, v: float(os.environ.get(n, v))
_WEIGHT = 0.02  # Of a round in the running means. Fifty batches give a variance to about 20%.
_CHANCE = _E("CH", 0.1)  # A running mean of pure noise has 0.01 of its variance; this is three sigmas.
_Q = _E("Q", 0.3)
_D = _E("D", 0.25)


class Filter(NamedTuple):
    """The filter's numbers, each with one entry a limit.

    Attributes:
        gain: The weight of the next value in the estimate.
        noise: The usual error of a batch's value.
        error: The usual error of a predicted change.
        bias: The running mean of the values less their predictions.
        drift: What the predictions lack in each round, as from curvature.
        planned: The change that the last round's Jacobian predicted for its update.
    """

    gain: jax.Array
    noise: jax.Array
    error: jax.Array
    bias: jax.Array
    drift: jax.Array
    planned: jax.Array


def observe(
    old: Filter,
    estimate: jax.Array,
    last: jax.Array,
    value: jax.Array,
    moved: jax.Array,
    seen: jax.Array,
) -> tuple[jax.Array, Filter]:
    """The estimate and the filter after `value`, which follows `seen` others, of which `last`."""
    weight = jnp.where(seen > 0, jnp.maximum(1 / jnp.maximum(seen, 1).astype(value.dtype), _WEIGHT), 0)

    def root_mean_square(mean: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.hypot(jnp.sqrt(1 - weight) * mean, jnp.sqrt(weight) * new)

    surprise = jnp.where(seen > 0, value - (estimate + moved + old.drift), 0)
    # The difference of two batches has twice the variance of one.
    noise = root_mean_square(old.noise, (value - last - moved) * 0.5**0.5)
    error = root_mean_square(old.error, moved - old.planned)
    bias = old.bias + _WEIGHT * (surprise - old.bias)
    # The prediction's variance over a batch's. A bias beyond chance means that the data changed.
    doubt = old.gain + _Q * ratio(error, noise) ** 2 + jax.nn.relu(ratio(bias, noise) ** 2 - _CHANCE)
    gain = jnp.where(noise > 0, 1 - 1 / (1 + doubt), 1)
    drift = old.drift + old.gain * (_D * old.gain * surprise * (1 - old.gain) - _E("LK", 0.0) * old.drift)
    return value - (1 - old.gain) * surprise, Filter(gain, noise, error, bias, drift, old.planned)
