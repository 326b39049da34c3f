"""Bounds on the regret, from above and below. They hold whatever the rule forgets or clips.

For convex losses the regret against u is at most Σ⟨gₜ, xₜ − u⟩. With G = Σgₜ and x the current
point, that is Σ⟨gₜ, xₜ − x⟩, which is summed as the rounds go, plus ⟨G, x − u⟩. A closed form knows
the most that this can be. Elsewhere x nearly minimises μΦ + ⟨q, ·⟩, so ⟨q, x − u⟩ is at most about
μν, and what G differs from a multiple of q by is bounded through the set's diameter.

The first sum alone is the regret against a point that was played. If it outgrows √t, the rule's
tuning is being exploited, as when two learners chase each other in a game.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon
from jbarons._numerics.sums import Sum
from jbarons._rules.history import Entry
from jbarons._rules.rule import Round
from jbarons._solvers.solver import Outcome

_LUCK = 2.0  # A regret of so many times its `noise` is more than a sound learner suffers.
_START = 50  # The steps may take so many rounds to grow, and that regret is no opponent's doing.


class Account(NamedTuple):
    """The running sums, in the gradients' own unit.

    Attributes:
        regret: Σ⟨gₜ, xₜ − x⟩.
        worst: Its peak, or inf once the set has changed and no point is fixed to compare.
        noise: The root of the summed squares of ⟨|gₜ|, |xₜ − centre|⟩. In the first rounds it is
            raised to cover their regret. While the regret stays too high it grows at least like √t,
            or gradients that vanish would stop forgetting for good.
        crude: The peak of ⟨|G|, diameter⟩, which bounds G's rounding; inf once the bound is void.
    """

    regret: Sum
    worst: jax.Array
    noise: jax.Array
    crude: jax.Array

    @property
    def exploited(self) -> jax.Array:
        return (self.worst > _LUCK * self.noise) & (self.worst < jnp.inf)


def terms(
    round: Round, outcome: Outcome, before: jax.Array, total: jax.Array, linear: jax.Array
) -> list[jax.Array]:
    """Vectors whose sums `certify` takes, from G without and with the round and q's multiple."""
    solver, x, g = round.solver, outcome.x, round.gradient
    played = jnp.where(g == 0, 0, g * (round.params - x))
    growth = before * (round.x - x) + played + 2 * epsilon(x) * (jnp.abs(g * x) + jnp.abs(played))
    away = jnp.maximum(jnp.abs(round.params - solver.center), jnp.abs(x - solver.center))
    found = [growth, jnp.where(g == 0, 0, jnp.abs(g) * away)]
    if solver.bounded:
        exact = solver.reach(total, x)
        rest = jnp.abs(total - linear) * solver.diameter if exact is None else exact
        found += [jnp.abs(total) * solver.diameter, rest]
    return jax.lax.stop_gradient(found)


def certify(
    old: Account, sums: list, outcome: Outcome, entry: Entry, gap: jax.Array | float
) -> tuple[Account, jax.Array]:
    """The new sums and the upper bound. `gap` is what the barrier adds to the terms' reach."""
    growth, swing, crude, rest = sums if sums[2:] else sums + [jnp.inf] * 2
    regret, peak = old.regret.add(growth), jnp.maximum(old.crude, crude)
    # G's rounding errors are a random walk, and they stay when G shrinks again.
    reach = jnp.fmin(crude, gap + rest) + epsilon(peak) * jnp.sqrt(entry.rounds) * peak
    bound = regret.value + reach + 2 * epsilon(reach) * (jnp.abs(regret.value) + jnp.abs(reach))
    sound = ~outcome.changed & jnp.isfinite(bound)
    worst = jnp.fmax(old.worst, regret.value)
    regret = Sum(*(jnp.where(jnp.isfinite(regret.value), part, 0) for part in regret))
    high = regret.value > _LUCK * old.noise
    least = jnp.where(high, old.noise * (entry.pace / entry.rounds) ** 0.5, 0)
    noise = jnp.hypot(old.noise, jnp.maximum(swing, least))
    noise = jnp.where(entry.rounds < _START, jnp.maximum(noise, regret.value / _LUCK), noise)
    new = Account(regret, worst, noise, jnp.where(sound, peak, jnp.inf))
    return jax.lax.stop_gradient((new, jnp.where(sound, bound, jnp.inf)))
