"""The gradients so far, and the step size that they call for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.arrays import epsilon, reciprocal
from jbarons._barriers.barrier import Barrier, Landmark
from jbarons._barriers.reductions import largest, reduce_all
from jbarons._optimizers.sums import Sum, power_of_two

_MAX_RATE = 1e6  # Beyond it the first step alone reaches what float32 can resolve.
_WARM_UP = 35  # Rounds. Until the noise shows, a full step would throw the point at the boundary.
_RECENT = 8  # Rounds.
_QUIET = 0.25  # Recent jitter under this share of the usual means that the noise is dying out.


class History(NamedTuple):
    """Gradients are divided by `unit`, and weighted by the learning rate over its top so far.

    Attributes:
        unit: A power of two near the largest gradient's size.
        total: Σg.
        squares: Σ‖gₛ‖², in the local dual norms. While gradients are noisy, round s of t fades to
            the weight s/t: else the first rounds, far from every facet, would set η for good.
        rounds: t, in which a round counts by its weight, and not at all if its gradient is 0.
        last: The last gradient.
        jitter: The mean of ‖g − last‖² over all rounds, and over the last few. Noise keeps the two
            alike. Without it the second vanishes, and a steady η converges fastest.
        top_rate: The largest learning rate.
        plain: Whether every gradient has had the same weight.
    """

    unit: jax.Array
    total: Sum
    squares: Sum
    rounds: jax.Array
    last: jax.Array
    jitter: jax.Array
    top_rate: jax.Array
    plain: jax.Array


class Entry(NamedTuple):
    """One round as the history took it.

    Attributes:
        raw: The gradient in the new unit.
        gradient: The same, weighted and without its part across the equalities.
        pace: What the round added to `rounds`.
        noisy: From 0 where gradients have settled, to 1 where they keep changing.
        rescale: The old unit over the new.
        shrink: The same, times the share of the past that was kept.
    """

    raw: jax.Array
    gradient: jax.Array
    pace: jax.Array
    noisy: jax.Array
    rescale: jax.Array
    shrink: jax.Array


def empty(x: jax.Array) -> History:
    """The history before the first round."""
    zero = jnp.zeros_like(x[0])
    return History(
        unit=power_of_two(zero),
        total=Sum.like(x),
        squares=Sum.like(zero),
        rounds=zero,
        last=jnp.zeros_like(x),
        jitter=jnp.zeros(2, x.dtype),
        top_rate=zero,
        plain=jnp.ones((), bool),
    )


def record(
    old: History,
    barrier: Barrier,
    landmark: Landmark,
    gradient: jax.Array,
    rate: jax.Array,
    forgetting: jax.Array,
    active: jax.Array,
) -> tuple[History, Entry]:
    """Adds a gradient. A round that is not `active` changes nothing."""
    gradient = jnp.where(active, gradient, 0)
    unit = jnp.maximum(old.unit, power_of_two(largest(jnp.abs(gradient) * barrier.scale)))
    raw, rescale = gradient / unit, old.unit / unit
    rate = jnp.where(active, jnp.minimum(rate, _MAX_RATE), 0)
    weight = jnp.where(rate < old.top_rate, rate * reciprocal(old.top_rate), 1)
    shrink = jnp.where(active, 1 - forgetting, 1) * rescale
    along = weight * barrier.tangent(raw)
    # Below this floor, a gradient's part along the set may be rounding error.
    floor = 100 * epsilon(raw) * weight * raw * barrier.scale
    change = (along - rescale * old.last) * barrier.scale
    square, least, jump = reduce_all([barrier.whiten(landmark, along) ** 2, floor**2, change**2])
    square += least
    pace = jnp.where((square > 0) & (rate > 0), weight, 0)
    share = pace / jnp.minimum(old.rounds + 1, jnp.array([jnp.inf, _RECENT], pace.dtype))
    jitter = (1 - share) * rescale**2 * old.jitter + share * jump
    noisy = jnp.minimum(1, jitter[1] * reciprocal(_QUIET * jitter[0]))
    history = History(
        unit=unit,
        total=old.total.add(along, shrink),
        squares=old.squares.add(square, shrink * rescale * (1 - noisy * pace / (old.rounds + 2))),
        rounds=old.rounds + pace,
        last=jnp.where(active, along, old.last),
        jitter=jitter,
        top_rate=jnp.maximum(old.top_rate, rate),
        plain=old.plain & (~active | ((weight == 1) & (forgetting == 0))),
    )
    return history, Entry(raw, along, pace, noisy, rescale, shrink)


def natural_step(history: History, barrier: Barrier) -> jax.Array:
    """√(ν/Σ‖g‖²), up to constants that were measured.

    Only d facets can be close at once. Refreshes grow like η², so where they are dear η is up to a
    third smaller.
    """
    facets = barrier.nu / 4 + 2 * jnp.minimum(barrier.nu, barrier.center.size)
    facets /= 1 + min(barrier.refresh_cost, 50) / 40
    return jnp.sqrt(facets * reciprocal(history.squares.value))


def tuned_step(history: History, barrier: Barrier) -> jax.Array:
    """The η that `barons` wants."""
    warmth = 1 - jnp.exp(-history.rounds / _WARM_UP)
    return history.top_rate * warmth * natural_step(history, barrier)
