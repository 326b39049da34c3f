"""Finds the update that, after `optax.apply_updates` has rounded it, lands strictly inside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.arrays import epsilon
from jbarons._barriers.barrier import Barrier
from jbarons._barriers.reductions import largest
from jbarons._newton.lanes import lazy_cond

Segments = tuple[tuple[int, np.dtype], ...]


class Landing(NamedTuple):
    """An update, how far from the target it lands, and whether that point is inside."""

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
    parts = jnp.split(x, np.cumsum([size for size, _ in segments])[:-1])
    return jnp.concatenate(
        [round_to(p, dtype) for p, (_, dtype) in zip(parts, segments, strict=True)]
    )


def distance(barrier: Barrier, point: jax.Array, target: jax.Array) -> jax.Array:
    """The largest difference, in rounding errors of the target; inf if `point` has a NaN."""
    return largest(jnp.abs(point - target) / (jnp.abs(target) + barrier.grain)) / epsilon(target)


def land(barrier: Barrier, params: jax.Array, target: jax.Array, segments: Segments) -> Landing:
    """The update to `target`, or to the nearest point towards the centre that rounding allows.

    The barrier keeps `target` more than one rounding error inside, so only narrow dtypes and long
    jumps need the search.
    """

    def search(landing: Landing, context: tuple[Barrier, jax.Array, jax.Array]) -> Landing:
        barrier, params, target = context

        def attempt(carry: tuple[Landing, jax.Array]) -> tuple[Landing, jax.Array]:
            # The shares are 0, 2⁻¹², 2⁻¹¹, ..., 1; then staying put; then the centre regardless.
            share = jnp.where(carry[1] == 0, 0, 2 ** jnp.minimum(carry[1] - 13, 0))
            update = rounded(target + share * (barrier.center - target) - params, segments)
            update = jnp.where((carry[1] != 14) & jnp.isfinite(update), update, 0)
            point = rounded(params + update, segments)
            inside = barrier.blur(point) < 1
            return Landing(update, distance(barrier, point, target), inside), carry[1] + 1

        start = landing, jnp.zeros_like(landing.miss)
        return jax.lax.while_loop(lambda c: ~c[0].inside & (c[1] < 16), attempt, start)[0]

    update = rounded(target - params, segments)
    miss = distance(barrier, rounded(params + update, segments), target)
    return lazy_cond(miss > 1, search, Landing(update, miss, miss <= 1), (barrier, params, target))
