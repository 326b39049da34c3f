"""What Newton's method minimises."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Potential(NamedTuple):
    """Φ(z) + ⟨tilt, z⟩ + ½‖stiffness·(z − origin)‖². The stiffness may be one number."""

    tilt: jax.Array
    origin: jax.Array
    stiffness: jax.Array

    def pull(self, x: jax.Array) -> jax.Array:
        """The gradient at x of all but Φ."""
        return self.tilt + self.stiffness * (self.stiffness * (x - self.origin))

    def scaled(self, factor: jax.Array) -> "Potential":
        """The same with all but Φ multiplied by `factor`: another point of the central path."""
        return Potential(factor * self.tilt, self.origin, jnp.sqrt(factor) * self.stiffness)
