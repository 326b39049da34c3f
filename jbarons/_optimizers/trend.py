"""Notices a run that goes nowhere: its updates are not gradients, or its line search stalls."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon

_BASELINE = 5  # Rounds whose largest loss is the level to stay under.
# A loss above that level scores 1, and a record 5. Noise alone gives 30 in a row three times in
# a million; a steady climb gets there in six rounds.
_RECORD, _ALARM = 5, 30
_ARRIVED = 0.01  # A gradient under this share of the largest so far is as good as none.


class Trend(NamedTuple):
    """The losses that were passed as `value`: the first ones' largest, and the largest of all.

    `gradient` is the largest entry that a line search has been given.
    """

    baseline: jax.Array
    peak: jax.Array
    score: jax.Array
    gradient: jax.Array


def blank() -> Trend:
    """Before any loss."""
    lowest = jnp.full((), -jnp.inf, jnp.float32)
    return Trend(lowest, lowest, jnp.full((), -_BASELINE, jnp.int32), lowest)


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
    baseline = jnp.where(early, peak, trend.baseline)
    return Trend(baseline, peak, score, trend.gradient), score >= _ALARM


def stalling(trend: Trend, steps: list, params: list, signals: list) -> tuple[Trend, Any]:
    """Whether rounding loses all of a line search's step, though its gradient is not small."""
    steps, params, signals = jax.lax.stop_gradient((steps, params, signals))
    lost = [
        jnp.all(jnp.abs(u) <= epsilon(x) * jnp.abs(x)) for u, x in zip(steps, params, strict=True)
    ]
    size = jnp.max(jnp.array([jnp.max(jnp.abs(g), initial=0) for g in signals], jnp.float32))
    peak = jnp.fmax(trend.gradient, jnp.where(size < jnp.inf, size, 0))
    return trend._replace(gradient=peak), jnp.all(jnp.array(lost)) & (size > _ARRIVED * peak)
