"""A polytope's oracles by Newton's method on its barrier, which keeps its sparsity."""

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._numerics.arrays import pytree
from jbarons._programs.minimize import minimize
from jbarons._solvers.potential import Potential
from jbarons.baselines._sets import Oracles, unit

_MAX_ROUNDING = 0.7  # Under 1 a point is surely inside, and an oracle needs no more.


@pytree
class Interior(Oracles):
    """Its answers are strictly inside, and as near the boundary as rounding allows."""

    center: jax.Array
    barrier: Barrier

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        return self._minimize(Potential(jnp.zeros_like(y), y, jnp.ones_like(y)))

    def vertex(self, cost: jax.Array) -> jax.Array:
        cost = unit(self.tangent(unit(cost)[0]))[0]
        return self._minimize(Potential(cost, self.center, jnp.zeros_like(cost)))

    def tangent(self, v: jax.Array) -> jax.Array:
        return self.barrier.tangent(v)

    def retract(self, x: jax.Array) -> jax.Array:
        offset = self.barrier.restore(x) - self.center
        return self.center + offset * jnp.minimum(self.barrier.longest_step(self.center, offset), 1)

    def _minimize(self, potential: Potential) -> jax.Array:
        return minimize(self.barrier, potential, accuracy=0.0, max_rounding=_MAX_ROUNDING, polish=0)
