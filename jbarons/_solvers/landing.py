"""Finds the update that, after `optax.apply_updates` has rounded it, lands strictly inside."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._compat import while_loop
from jbarons._numerics.arrays import epsilon
from jbarons._numerics.reductions import largest, reduce_all

Segments = tuple[tuple[int, np.dtype], ...]

_HALVINGS = 12  # The search first goes 2⁻¹² of the way to the centre: under float16's epsilon.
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
    size: jax.Array | None,
    segments: Segments,
) -> Landing:
    """The plain update to `target`, which is inside by a rounding error of numbers of this `size`.

    Only narrow dtypes and long jumps miss by more than that.
    """
    update, point = apply(params, target, segments)
    off = jnp.abs(point - target)
    if size is None or any(dtype != target.dtype for _, dtype in segments):
        return Landing(update, largest(off), barrier.rounding(point) < 1)
    miss, share = reduce_all(maxima=[[off], [off / jnp.maximum(size, jnp.abs(target))]])
    return Landing(update, miss, share <= epsilon(target))


def search(first: Landing, context: tuple, segments: Segments) -> Landing:
    """After `first` has missed, the nearest update towards an inner point that does not."""
    barrier, params, target, center = context

    def attempt(carry: tuple) -> tuple:
        # A far facet puts the centre far away, so the first tries go by the target's size.
        span, size = reduce_all(
            maxima=[[jnp.abs(center - target)], [jnp.abs(params), jnp.abs(target)]]
        )
        least = 2.0**-_HALVINGS * jnp.fmin(1, size / span)
        # The shares are 0, then doublings up to 1; then staying put; then the centre regardless.
        _, share, extra = carry
        aim = jnp.where(extra == 1, params, target + share * (center - target))
        update, point = apply(params, aim, segments)
        landing = Landing(update, largest(jnp.abs(point - target)), barrier.rounding(point) < 1)
        share, extra = jnp.clip(2 * share, jnp.maximum(least, 1e-12), 1), extra + jnp.floor(share)
        return landing, share, extra

    start = first, jnp.zeros_like(first.miss), jnp.zeros_like(first.miss)
    return while_loop(lambda c: ~c[0].inside & (c[2] < 3), attempt, start, (params, target))[0]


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
