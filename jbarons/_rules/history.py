"""How `barons` takes a gradient in: its unit, its weight, and how much of a wild one counts.

A gradient is clipped to a few times the peak. Each clip raises the peak by a constant factor, and
the peak falls only like 1/t. So T bounded gradients are clipped O(log T) times: a lone outlier is
stopped, and a spike that recurs is soon taken whole.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon, ratio
from jbarons._numerics.reductions import together
from jbarons._numerics.sums import power_of_two
from jbarons._rules.rule import WILD, Round

FADE = 2.5  # Round s weighs (s/t)^this in the running sums, so that they outlive a bad start.


class History(NamedTuple):
    """What is known of the gradients' sizes.

    Attributes:
        peak: The largest recent entry.
        elapsed: t, in which a round counts by its `pace`.
        top_rate: The largest learning rate so far.
    """

    peak: jax.Array
    elapsed: jax.Array
    top_rate: jax.Array

    @property
    def unit(self) -> jax.Array:
        """The rule's sums are divided by this, so that no scale of gradients overflows them."""
        return power_of_two(jax.lax.stop_gradient(self.peak))


class Entry(NamedTuple):
    """One round as the history took it.

    Attributes:
        pace: The round's weight: the learning rate over its top, or 0 if there is nothing to learn.
        rate: The top learning rate, or 1 if there is nothing to learn.
        first: Whether no round has counted before.
        rounds: t, but at least 1.
        fade: This round's factor on a sum that fades by t.
        unit: The history's.
        size: The peak in that unit.
        own_unit: A power of two near the gradient's largest entry.
        per_own_unit: One over that.
        kept: The factor that clips a gradient in its own unit, and brings it to the history's.
        rescale: The factor that brings the old sums to the new unit.
    """

    pace: jax.Array
    rate: jax.Array
    first: jax.Array
    clipped: jax.Array
    rounds: jax.Array
    fade: jax.Array
    unit: jax.Array
    size: jax.Array
    own_unit: jax.Array
    per_own_unit: jax.Array
    kept: jax.Array
    rescale: jax.Array


def fade(power: float | jax.Array, span: jax.Array, pace: jax.Array) -> jax.Array:
    """The factor on a sum that leaves round s, once `span` is t, the weight (s/t)^power."""
    return 1 - pace * power / (span + power)


def record(old: History, round: Round, clip: bool) -> tuple[History, Entry]:
    """Notes a gradient's size. A round with no gradient or no rate changes nothing."""
    # At a higher rate, the first step alone would reach what the dtype can resolve.
    size, rate = round.size, jnp.minimum(round.hyper["learning_rate"], 1 / epsilon(round.size))
    counts, known = (size > 0) & (rate > 0), (old.elapsed > 0) & clip
    top_rate = jnp.where(counts, jnp.maximum(old.top_rate, rate), old.top_rate)
    pace = jnp.where(counts, jnp.where(rate < top_rate, ratio(rate, top_rate), 1), 0)

    # The first gradient has only the second to be judged by, and is clipped in hindsight.
    wild_first = counts & known & (old.elapsed <= 1) & (old.peak > WILD**2 * size)
    peak = jnp.where(wild_first, WILD**2 * size, old.peak)
    past = jnp.where(wild_first, peak * ratio(old.unit, old.peak), old.unit)
    clipped = counts & known & (size > WILD * peak)
    taken = jnp.where(clipped, WILD * peak, jnp.where(counts, size, 0))
    peak = jnp.maximum(fade(1, old.elapsed, pace) * peak, jnp.minimum(size, WILD * taken))

    new, own = (
        History(peak, old.elapsed + pace, top_rate),
        power_of_two(jax.lax.stop_gradient(size)),
    )
    unit, t = new.unit, jnp.maximum(new.elapsed, 1)
    entry = Entry(
        pace=pace,
        rate=jnp.where(counts, top_rate, 1),
        first=old.elapsed == 0,
        clipped=clipped | wild_first,
        rounds=t,
        fade=fade(FADE, t, pace),
        unit=unit,
        size=peak / unit,
        own_unit=own,
        per_own_unit=1 / own,
        kept=ratio(taken / unit, size / own),
        rescale=past / unit,
    )
    return together((new, entry))
