"""Notices that the updates are not gradients, as when another optimizer comes first in a chain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

_BASELINE = 5  # Rounds whose largest loss is the level to stay under.
# A loss above that level scores 1, and a record 5. Noise alone gives 30 in a row three times in
# a million; a steady climb gets there in six rounds.
_RECORD, _ALARM = 5, 30


class Trend(NamedTuple):
    """The losses that were passed as `value`: the first ones' largest, and the largest of all."""

    baseline: jax.Array
    peak: jax.Array
    score: jax.Array


def blank() -> Trend:
    """Before any loss."""
    lowest = jnp.full((), -jnp.inf, jnp.float32)
    return Trend(lowest, lowest, jnp.full((), -_BASELINE, jnp.int32))


def climbing(trend: Trend, updates: list, grads: list | None, value: Any) -> tuple[Trend, Any]:
    """Whether the updates oppose `grads`, or without those, whether the loss keeps rising."""
    if grads is not None:
        pairs = zip(updates, grads, strict=True)
        return trend, sum(jnp.sum(u.astype("float32") * g.astype("float32")) for u, g in pairs) < 0
    if value is None:
        return trend, False
    value, early = jax.lax.stop_gradient(value).astype("float32"), trend.score < 0
    score = jnp.minimum(trend.score + jnp.where(value > trend.peak, _RECORD, 1), _ALARM)
    score = jnp.where(early, trend.score + 1, jnp.where(value > trend.baseline, score, 0))
    peak = jnp.fmax(trend.peak, value)
    return Trend(jnp.where(early, peak, trend.baseline), peak, score), score >= _ALARM
