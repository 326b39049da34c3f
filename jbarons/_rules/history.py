"""How `barons` takes a gradient in: its unit, its weight, and how much of a wild one counts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon, ratio
from jbarons._numerics.reductions import together
from jbarons._numerics.sums import power_of_two
from jbarons._rules.rule import Round

_MAX_RATE = 1e6  # Beyond it the first step alone reaches what float32 can resolve.
_WILD = 3.0  # A gradient is scaled down to this many times the peak, which then rises to it.
_WILD_FIRST = 8.0  # The first gradient has only the second to be judged by, so it gets more room.
_PEAK_FADE = 3.0
_CANCELLED = 16  # In epsilons of what the equalities took from an entry: the rest is rounding.


class History(NamedTuple):
    """What is known of the gradients' sizes.

    Attributes:
        unit: A power of two near the largest entry so far. The rule's sums are divided by it.
        peak: The largest recent entry.
        span: t, in which a round counts by its weight, and not at all if its gradient is 0.
        top_rate: The largest learning rate so far.
    """

    unit: jax.Array
    peak: jax.Array
    span: jax.Array
    top_rate: jax.Array


class Entry(NamedTuple):
    """One round as the history took it.

    Attributes:
        pace: The round's weight: the learning rate over its top, or 0 if there is nothing to learn.
        size: The gradient's largest entry after clipping, in the unit.
        kept: The share of the gradient that clipping left.
        per_unit: One over the unit.
        rescale: The factor that brings the old sums to the new unit.
        dropped: What that factor took off a wild first gradient, over what it left.
        memory: The share of the past that is not forgotten.
        slow: About the square of a small top rate, and 1 to 2 for any other. Unlike a minimum, it
            has a derivative at the default rate.
    """

    pace: jax.Array
    size: jax.Array
    kept: jax.Array
    per_unit: jax.Array
    rescale: jax.Array
    dropped: jax.Array
    memory: jax.Array
    slow: jax.Array


def empty(zero: jax.Array) -> History:
    """The history before the first round."""
    return History(power_of_two(zero), zero, zero, zero)


def fade(power: float | jax.Array, history: History, pace: jax.Array) -> jax.Array:
    """The factor on a sum that leaves round s, at round t, the weight (s/t)^power."""
    return 1 - pace * power / (history.span + power)


def record(old: History, round: Round, clip: bool) -> tuple[History, Entry]:
    """Notes a gradient's size. A round with no gradient or no rate changes nothing."""
    size, rate = round.size, jnp.minimum(round.hyper["learning_rate"], _MAX_RATE)
    counts, known = (size > 0) & (rate > 0), (old.span > 0) & clip
    top_rate = jnp.where(counts, jnp.maximum(old.top_rate, rate), old.top_rate)
    pace = jnp.where(counts, jnp.where(rate < top_rate, ratio(rate, top_rate), 1), 0)
    memory = jnp.where(counts, 1 - round.hyper["forgetting"], 1)
    rounds = memory * old.span + pace

    second = counts & known & (old.span <= 1)
    peak = jnp.where(second, jnp.minimum(old.peak, _WILD_FIRST * size), old.peak)
    wild_first = peak < old.peak
    taken = jnp.where(counts, jnp.where(known, jnp.minimum(size, _WILD * peak), size), 0)
    unit = power_of_two(jax.lax.stop_gradient(jnp.maximum(peak, taken)))
    unit = jnp.where(wild_first, unit, jnp.maximum(unit, old.unit))
    past = jnp.where(wild_first, peak * ratio(old.unit, old.peak), old.unit)
    dropped = jnp.where(wild_first, ratio(old.peak - peak, peak), 0)
    kept = jnp.where(taken < size, ratio(taken, size), 1)
    history = History(unit, peak, rounds, top_rate)
    slow = 2 * top_rate**2 / (1 + top_rate**2)
    entry = Entry(pace, taken / unit, kept, 1 / unit, past / unit, dropped, memory, slow)
    history, entry, taken = together((history, entry, taken))
    peak = jnp.maximum(fade(_PEAK_FADE, history, entry.pace) * history.peak, taken)
    return history._replace(peak=peak), entry


def gradient(round: Round, entry: Entry) -> jax.Array:
    """The gradient, clipped, in the unit, and without its part across the equalities."""
    whole = entry.kept * round.gradient * entry.per_unit
    along = round.solver.tangent(round.state, whole)
    noise = _CANCELLED * epsilon(whole) * jnp.abs(whole - along)
    return jnp.where(jnp.abs(along) < noise, 0, along)
