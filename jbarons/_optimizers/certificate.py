"""The regret certificate.

For convex losses the regret against u is at most Σ⟨gₜ, xₜ − u⟩. With G = Σgₜ and x the current
point, that is Σ⟨gₜ, xₜ − x⟩, which is summed as the rounds go, plus ⟨G, x − u⟩. Since x nearly
minimises Φ + ⟨ηG + e, ·⟩, where e is the potential's other terms, η⟨G, x − u⟩ is at most about ν
plus the largest ⟨e, u − x⟩.
"""

import jax
import jax.numpy as jnp

from jbarons._barriers.arrays import epsilon
from jbarons._barriers.barrier import Barrier
from jbarons._barriers.reductions import reduce_all
from jbarons._newton.step import NewtonState
from jbarons._optimizers.history import Entry, History
from jbarons._optimizers.start import Anchor
from jbarons._optimizers.sums import Sum


def certify(
    regret: Sum,
    barrier: Barrier,
    history: History,
    entry: Entry,
    *,
    played: jax.Array,
    before: jax.Array,
    after: NewtonState,
    eta: jax.Array,
    anchor: Anchor,
    others: jax.Array,
) -> tuple[Sum, jax.Array]:
    """The running sum and the bound, once the iterate has gone from `before` to `after`.

    `played` is where the gradient was taken, and `others` is e without the anchor's lasting tilt.
    """
    if not barrier.bounded:
        return regret, jnp.full_like(eta, jnp.inf)
    x, total = after.point.x, history.total.value
    rounding = 2 * epsilon(x) * jnp.abs(entry.raw) * (jnp.abs(before) + barrier.grain)
    term, reach, crude = reduce_all(
        [
            total * (before - x) + entry.raw * (played - before) + rounding,
            jnp.abs(others) * barrier.diameter + anchor.tilt * (barrier.center - x),
            jnp.abs(total) * barrier.diameter,
        ]
    )
    # NaN parameters have NaN gradients, whose rounds do not count.
    regret = regret.add(jnp.where(jnp.isnan(term) & (entry.pace == 0), 0, term), entry.rescale)
    gap = jnp.where(eta > 0, (after.gap + anchor.reach + reach) / eta, jnp.inf)
    bound = history.unit * (regret.value + jnp.fmin(gap, crude)) + anchor.toll
    return regret, jnp.where(history.plain & ~jnp.isnan(bound), bound, jnp.inf)
