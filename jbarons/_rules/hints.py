"""How `barons` takes a hint h at the next gradient, as in optimistic FTRL.

λh is added to the round's linear term but not to q. The surprise, which sets D and μ, is measured
against λh + (1 − λ)m in place of the mean gradient m. The trust λ is the largest, up to 1, for
which that guess has had no more squared error than m. So hints that are worse than m fade out.

The last hint is kept in the array of the certificate's G, so that a run without hints keeps nothing
for them. A run with hints therefore has no bound on its regret.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import between, ratio
from jbarons._numerics.reductions import largest, reduce_all
from jbarons._rules.history import Entry
from jbarons._rules.rule import TINY, WILD, Round

# Under trusted hints D holds the moves back, and μ needs only this share of their gains. It was
# fitted on other games than the benchmark reports.
_BARRIER_SHARE = 0.1


class Trust(NamedTuple):
    """Σ⟨g − m, h − m⟩ and Σ‖h − m‖², which fade, in the square of the history's unit."""

    agreement: jax.Array
    spread: jax.Array

    @property
    def share(self) -> jax.Array:
        """λ, which is 1 until there is evidence."""
        return between(ratio(2 * self.agreement + TINY, self.spread + TINY), 0, 1)

    @property
    def on_gains(self) -> jax.Array:
        """The factor on what a move adds to μ."""
        return _BARRIER_SHARE**self.share


def take(
    round: Round, entry: Entry, old: Trust, last: jax.Array, gradient: jax.Array, mean: jax.Array
) -> tuple[Trust, jax.Array, jax.Array]:
    """The new trust, the surprise, and λh. All but the `last` hint are in the history's unit."""

    def seen(hint: jax.Array) -> jax.Array:
        """Its part along the set, clipped as a gradient is."""
        scaled = hint / jnp.maximum(entry.unit, largest(jnp.abs(hint)) / (WILD * entry.size + TINY))
        return round.solver.tangent(round.state, scaled)

    surprise, departure = gradient - mean, seen(last) - mean
    sums, keep = reduce_all([surprise * departure, departure**2]), entry.fade * entry.rescale**2
    new = Trust(*(keep * past + entry.pace * now for past, now in zip(old, sums, strict=True)))
    return new, surprise - old.share * departure, new.share * seen(round.hint)


def hold(trust: Trust, old: jax.Array, new: jax.Array) -> jax.Array:
    """The distance r, which changes only as far as the hints are not trusted.

    Under good hints D stops growing once the steps are stable. In a game r's hypergradient would
    then raise r without end, and the players would overshoot each other.
    """
    return old * ratio(new, old) ** (1 - trust.share)
