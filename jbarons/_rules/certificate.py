"""The regret certificate. It holds whatever the rule forgets, clips or weights.

For convex losses the regret against u is at most Σ⟨gₜ, xₜ − u⟩. With G = Σgₜ and x the current
point, that is Σ⟨gₜ, xₜ − x⟩, which is summed as the rounds go, plus ⟨G, x − u⟩. A closed form knows
the most that this can be. Elsewhere x nearly minimises μΦ + ⟨q, ·⟩, so ⟨q, x − u⟩ is at most about
μν, and what G differs from a multiple of q by is bounded through the set's diameter.
"""

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon
from jbarons._numerics.sums import Sum
from jbarons._rules.rule import Round
from jbarons._solvers.solver import Outcome


def terms(
    round: Round,
    outcome: Outcome,
    before: jax.Array,
    total: jax.Array,
    linear: jax.Array,
    root: jax.Array,
) -> list[jax.Array]:
    """Vectors whose sums `certify` takes.

    `before` and `total` are G without and with the round, and `linear` is the multiple of q.
    `root` is √t.
    """
    solver, x, g = round.solver, outcome.x, round.gradient
    if not solver.bounded:
        return []
    played = jnp.where(g == 0, 0, g * (round.params - x))
    growth = before * (round.x - x) + played + 2 * epsilon(x) * (jnp.abs(g * x) + jnp.abs(played))
    crude = jnp.abs(total) * solver.diameter
    rounding = epsilon(x) * root * crude  # G's errors are a random walk.
    if (exact := solver.reach(total, x)) is not None:
        return jax.lax.stop_gradient([growth, exact + rounding])
    rest = jnp.abs(total - linear) * solver.diameter
    return jax.lax.stop_gradient([growth, crude + rounding, rest + rounding])


def certify(
    regret: Sum, sums: list[jax.Array], outcome: Outcome, weight: jax.Array
) -> tuple[Sum, jax.Array]:
    """The running sum and the bound, with `weight` the same multiple of μ.

    Both stay inf once the solver has seen the set change, or a sum has overflowed.
    """
    if not sums:
        return regret, jnp.full_like(weight, jnp.inf)
    growth, reach, *rest = sums
    if rest:
        reach = jnp.fmin(reach, weight * outcome.gap + rest[0])
    regret = regret.add(growth)
    bound = regret.value + reach + 2 * epsilon(reach) * (jnp.abs(regret.value) + jnp.abs(reach))
    sound = ~outcome.changed & jnp.isfinite(bound)
    regret = Sum(jnp.where(sound, regret.value, jnp.inf), jnp.where(sound, regret.error, 0))
    return jax.lax.stop_gradient((regret, jnp.where(sound, bound, jnp.inf)))
