"""The regret certificate.

For convex losses the regret against u is at most Σ⟨gₜ, xₜ − u⟩. With G = Σgₜ and x the current
point, that is Σ⟨gₜ, xₜ − x⟩, which is summed as the rounds go, plus ⟨G, x − u⟩. For a box the most
that this can be is known. Elsewhere x nearly minimises μΦ + ⟨q, ·⟩, so ⟨q, x − u⟩ is at most about
μν, and G − q is bounded by the set's diameter. So is whatever clipping kept out of G.
"""

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon
from jbarons._rules.history import Entry, History
from jbarons._rules.rule import Round
from jbarons._solvers.solver import Outcome


def terms(
    round: Round,
    entry: Entry,
    outcome: Outcome,
    before: jax.Array,
    total: jax.Array,
    linear: jax.Array,
) -> list[jax.Array]:
    """Vectors whose sums `certify` takes. `before` and `total` are G without and with the round."""
    solver, x = round.solver, outcome.x
    if not solver.bounded:
        return []
    g = round.gradient * entry.per_unit
    left_out = (1 - entry.kept) * jnp.abs(g) + entry.dropped * jnp.abs(before)
    played = jnp.where(g == 0, 0, g * (round.params - x))
    rounding = 2 * epsilon(x) * jnp.abs(g * x)
    growth = before * (round.x - x) + played + rounding + left_out * solver.diameter
    exact, crude = solver.reach(total, x), jnp.abs(total) * solver.diameter
    reach = jnp.abs(total - linear) * solver.diameter if exact is None else exact
    return jax.lax.stop_gradient([growth, crude, reach] + [0 * reach] * (exact is not None))


def certify(
    regret: jax.Array,
    sums: list[jax.Array],
    history: History,
    entry: Entry,
    outcome: Outcome,
    weight: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The running sum and the bound. Both stay inf once G has been weighted or the set changed."""
    if not sums:
        return regret, jnp.full_like(regret, jnp.inf)
    growth, crude, reach, *exact = sums
    if not exact:
        reach = jnp.fmin(crude, weight * outcome.gap + reach)
    # G's own rounding errors add up like a random walk.
    reach += epsilon(reach) * jnp.sqrt(history.span) * crude
    weighted = ((entry.pace > 0) & (entry.pace < 1)) | (entry.memory < 1)
    regret += history.unit * growth
    regret = jnp.where(weighted | outcome.changed | ~jnp.isfinite(regret), jnp.inf, regret)
    return jax.lax.stop_gradient((regret, regret + history.unit * reach))
