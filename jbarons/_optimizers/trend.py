"""Notices a run that goes nowhere: its updates are not gradients, its line search stalls, or
rounding holds it short.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon

_BASELINE = 5  # Rounds whose largest loss is the level to stay under.
# A loss above that level scores 1, and a record 5. Noise alone gives 30 in a row three times in
# a million; a steady climb gets there in six rounds.
_RECORD, _ALARM = 5, 30
_ARRIVED = 0.01  # A gradient under this share of the largest so far is as good as none.
_SHORT = 0.05  # The share of the loss that rounding may cost. Bfloat16 usually takes under 0.02.


class Trend(NamedTuple):
    """The losses that were passed as `value`: the first ones' largest, and the largest of all.

    `gradient` is the largest entry that a line search has been given, and `stake` the most that
    the faintest entry of a gradient could have gained.
    """

    baseline: jax.Array
    peak: jax.Array
    score: jax.Array
    gradient: jax.Array
    stake: jax.Array


class Loss(NamedTuple):
    """For one point: what rounding adds to the loss, its terms' size, and the round's `stake`."""

    cost: jax.Array
    size: jax.Array
    stake: jax.Array


def blank() -> Trend:
    """Before any loss."""
    lowest = jnp.full((), -jnp.inf, jnp.float32)
    return Trend(lowest, lowest, jnp.full((), -_BASELINE, jnp.int32), lowest, lowest)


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
    return trend._replace(baseline=baseline, peak=peak, score=score), score >= _ALARM


def stalling(trend: Trend, steps: list, params: list, signals: list) -> tuple[Trend, Any]:
    """Whether rounding loses all of a line search's step, though its gradient is not small."""
    steps, params, signals = jax.lax.stop_gradient((steps, params, signals))
    lost = [
        jnp.all(jnp.abs(u) <= epsilon(x) * jnp.abs(x)) for u, x in zip(steps, params, strict=True)
    ]
    size = jnp.max(jnp.array([jnp.max(jnp.abs(g), initial=0) for g in signals], jnp.float32))
    peak = jnp.fmax(trend.gradient, jnp.where(size < jnp.inf, size, 0))
    return trend._replace(gradient=peak), jnp.all(jnp.array(lost)) & (size > _ARRIVED * peak)


def held(trend: Trend, losses: list[Loss]) -> tuple[Trend, Any]:
    """Whether rounding costs much beside the loss's terms.

    Those all vanish where only bounds at 0 bind, so the faintest gradient's stake is added.
    """
    if not losses:
        return trend, False
    cost, size, stake = (sum(a.sum() for a in own) for own in zip(*losses, strict=True))
    stake = jnp.fmax(trend.stake, jnp.asarray(stake, jnp.float32))
    return trend._replace(stake=stake), cost > _SHORT * (size + stake)
