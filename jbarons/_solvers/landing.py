"""Finds the update that, after `optax.apply_updates` has rounded it, lands strictly inside."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._numerics.arrays import Data, epsilon
from jbarons._numerics.reductions import largest, reduce_all

Segments = tuple[tuple[int, np.dtype], ...]

_HALVINGS = 12  # The search first goes 2⁻¹² of the way to the centre: under float16's epsilon.
EXHAUSTED = 4
_HALF = 0.52  # With room for the errors of second order, in bfloat16.


class Landing(NamedTuple):
    """An update, how far from the target it lands, and whether that point is surely inside."""

    update: jax.Array
    miss: jax.Array
    inside: jax.Array


def rounded(x: jax.Array, segments: Segments) -> jax.Array:
    """x as the parameters' dtypes would hold it. XLA may skip a plain conversion."""

    def round_to(part: jax.Array, dtype: np.dtype) -> jax.Array:
        if dtype == part.dtype:
            return part
        info = jnp.finfo(dtype)
        normal = jax.lax.reduce_precision(part, info.nexp, info.nmant)
        if dtype != np.float16:
            return normal
        step = float(info.smallest_subnormal)
        return jnp.where(jnp.abs(part) < float(info.tiny), jnp.round(part / step) * step, normal)

    if len(segments) == 1:
        return round_to(x, segments[0][1])
    parts = jnp.split(x.ravel(), np.cumsum([size for size, _ in segments])[:-1])
    parts = [round_to(part, dtype) for part, (_, dtype) in zip(parts, segments, strict=True)]
    return jnp.concatenate(parts).reshape(x.shape)


def land(
    barrier: Barrier,
    params: jax.Array,
    target: jax.Array,
    size: jax.Array,
    segments: Segments,
) -> Landing:
    """The plain update to `target`, which is inside by a rounding error of numbers of this `size`.

    Only narrow dtypes and long jumps miss by more than that.
    """
    update, point = apply(params, target, segments)
    off = jnp.abs(point - target)
    if any(dtype != target.dtype for _, dtype in segments):
        return Landing(update, largest(off), barrier.rounding(point) < 1)
    miss, share = reduce_all(maxima=[[off], [off / jnp.maximum(size, jnp.abs(target))]])
    return Landing(update, miss, share <= epsilon(target))


def retreat(
    barrier: Barrier, params: Data, target: Data, inner: Data, share: Data, segments: Segments
) -> tuple[Landing, jax.Array]:
    """An update aimed this share of the way from `target` to an inner point, and the next share.

    The shares are 0, and then doublings up to 1. After that, 2 stands for staying put and 3 for the
    inner point regardless, so all has been tried once the next share is `EXHAUSTED`.
    """
    # A far facet puts the inner point far away, so the first tries go by the target's size.
    span, size = reduce_all(maxima=[[jnp.abs(inner - target)], [jnp.abs(params), jnp.abs(target)]])
    least = jnp.maximum(2.0**-_HALVINGS * jnp.fmin(1, size / span), 1e-12)
    aim = jnp.where(share == 2, params, target + jnp.minimum(share, 1) * (inner - target))
    update, point = apply(params, aim, segments)
    landed = Landing(update, largest(jnp.abs(point - target)), barrier.rounding(point) < 1)
    return landed, jnp.where(share < 1, jnp.clip(2 * share, least, 1), share + 1)


def error(params: jax.Array, target: jax.Array, segments: Segments) -> jax.Array:
    """At least how far from `target`, or from a point close to it, an update may land.

    It is half a unit in the parameters' last place, for the update and for the sum, and one unit of
    the solver's own for the set's numbers and the arithmetic.
    """

    def each(value: Callable[[Any], float]) -> Any:
        values = [value(jnp.finfo(dtype)) for _, dtype in segments]
        if len(values) == 1:
            return values[0]
        sizes = [size for size, _ in segments]
        return np.repeat(values, sizes).astype(target.dtype).reshape(target.shape)

    share = each(lambda info: _HALF * float(info.eps) + epsilon(target))
    # Only float16's subnormal numbers survive a processor that flushes them.
    least = each(lambda info: 2 * float(info.smallest_subnormal if info.nexp == 5 else info.tiny))
    return share * (jnp.abs(target) + jnp.abs(target - params)) + least


def apply(params: jax.Array, aim: jax.Array, segments: Segments) -> tuple[jax.Array, jax.Array]:
    """The update towards `aim`, and the point that it gives."""
    update = rounded(aim - params, segments)
    update = jnp.where(jnp.isfinite(update), update, 0)
    return update, rounded(params + update, segments)
