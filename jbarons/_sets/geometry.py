"""What a domain computes at one point, on the device. The set's numbers are in float32 or wider."""

import functools

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import Data, epsilon
from jbarons._numerics.reductions import pairwise_sum
from jbarons._numerics.sums import power_of_two
from jbarons._solvers.landing import Segments
from jbarons._solvers.solver import Geometry

# The default smoothing, as a share of 1 or of a narrower set's width. A slack is about its square
# where y is outside by that width, which float32 can still resolve.
_SMOOTHING = 1e-3
# Epsilons of the terms of ⟨gradient, x − u⟩: for rounding the set's numbers, u, and the sum.
_ROUNDINGS = 4


def slack(own: Geometry, x: jax.Array) -> jax.Array:
    """`Domain.slack`."""
    return own.slack(x.astype(own.center.dtype))


def barrier(own: Geometry, x: jax.Array) -> jax.Array:
    """`Domain.barrier`."""
    whole, x = jax.tree.map(jnp.asarray, own.barrier()), x.astype(own.center.dtype).ravel()
    still = jax.lax.stop_gradient(x)
    weights = whole.evaluate(still, whole.weights, 100 * epsilon(x)).weights
    value = sum(term.value(x, weights) for term in whole.terms)
    return jnp.where(whole.violation(still) < 0, value, jnp.inf)


@functools.partial(jax.jit, static_argnames="segments")
def nearest(own: Geometry, y: jax.Array, smoothing: Data, segments: Segments = ()) -> jax.Array:
    """`Domain.nearest`. Unless `segments` gives other dtypes, the result is inside in y's."""
    segments, dtype, scale = segments or ((y.size, y.dtype),), y.dtype, own.scale
    if smoothing is None:  # By the geometric mean of the widths of the coordinates that can move.
        mean = jnp.sum(jnp.log(jnp.where(scale > 0, scale, 1))) / jnp.maximum(jnp.sum(scale > 0), 1)
        smoothing = _SMOOTHING * jnp.exp(jnp.minimum(mean, 0))
    y, width = y.astype(scale.dtype), jnp.asarray(smoothing, scale.dtype)
    sound = jnp.all(jnp.isfinite(y)) & (width > 0) & (width < jnp.inf)
    # A search that cannot succeed would hold up its whole batch.
    problem = jnp.where(sound, y, own.center), jnp.where(sound, width, 1)
    x, stored, found = own.nearest(*problem, segments)
    point = jax.lax.stop_gradient(stored) + (x - jax.lax.stop_gradient(x))
    # As a factor of y, the NaN also spoils the derivative.
    return (point + jnp.where(sound & found, 0, jnp.nan) * y).astype(dtype)


@jax.jit
def gap(own: Geometry, x: jax.Array, gradient: jax.Array) -> jax.Array:
    """`Domain.gap`."""
    own, x, gradient = jax.lax.stop_gradient((own, x, gradient))
    x, gradient = (array.astype(own.center.dtype) for array in (x, gradient))
    sound = jnp.all(jnp.isfinite(x) & jnp.isfinite(gradient)) & ~own.empty()
    unit = power_of_two(jnp.max(jnp.abs(gradient)))
    cost = jnp.where(sound, gradient / unit, 0)
    u, excess = own.lowest(cost, x)
    sizes = jnp.abs(cost) * (jnp.abs(x) + jnp.abs(u))
    bound = pairwise_sum((cost * (x - u) + _ROUNDINGS * epsilon(x) * sizes).ravel()) + excess
    return jnp.where(sound & ~jnp.isnan(bound), unit * bound, jnp.inf)
