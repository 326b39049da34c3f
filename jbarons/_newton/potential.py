"""What Newton's method minimises."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.arrays import reciprocal
from jbarons._barriers.barrier import Barrier, Point


class Potential(NamedTuple):
    """Φ(y) + ⟨tilt, y⟩ + ½·(ridge·‖y − origin‖² + damping·‖(y − origin)/scale‖²)."""

    tilt: jax.Array
    origin: jax.Array
    ridge: jax.Array
    damping: jax.Array

    def stiffness(self, barrier: Barrier) -> jax.Array:
        """The root of the quadratic's diagonal."""
        inverse = reciprocal(barrier.scale)
        return inverse * jnp.sqrt(self.damping + self.ridge * barrier.scale * barrier.scale)

    def pull(self, barrier: Barrier, shift: jax.Array) -> jax.Array:
        """The quadratic's Hessian times `shift`."""
        inverse = reciprocal(barrier.scale)
        return self.ridge * shift + self.damping * (shift * inverse) * inverse

    def gradient(self, barrier: Barrier, point: Point) -> jax.Array:
        return point.gradient + self.tilt + self.pull(barrier, point.x - self.origin)
