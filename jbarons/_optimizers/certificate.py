"""The regret certificate.

For convex losses the regret against u is at most Σ⟨gₜ, xₜ − u⟩. With G = Σgₜ and x the current
point, that is Σ⟨gₜ, xₜ − x⟩, which is summed as the rounds go, plus ⟨G, x − u⟩. Since x nearly
minimises Φ + ⟨ηG + e, ·⟩, where e is the potential's other terms, η⟨G, x − u⟩ is at most about ν
plus the largest ⟨e, u − x⟩.
"""

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._newton.centering import NewtonState


def central_gap(barrier: Barrier, state: NewtonState) -> jax.Array:
    """At least ⟨c, x − u⟩ for every u in the set, if x is near the minimiser of Φ + ⟨c, ·⟩.

    That is ν + (λ + √ν)·λ/(1 − λ), for a Newton decrement λ below 1.
    """
    slip = state.decrement
    gap = barrier.nu + (slip + jnp.sqrt(barrier.nu)) * slip / (1 - slip)
    return jnp.where(slip < 1, gap * (1 + state.blur), jnp.inf)


def spread(barrier: Barrier, covector: jax.Array) -> jax.Array:
    """At least ⟨covector, u − v⟩ for all u and v in the set."""
    return jnp.sum(jnp.where(covector == 0, 0, jnp.abs(covector) * barrier.diameter))
