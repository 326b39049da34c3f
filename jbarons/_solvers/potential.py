"""What a round minimises."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Separable(NamedTuple):
    """Σ weight·Φ(z) + tilt·z + ½·curvature·(z − origin)², over independent coordinates.

    Only a `separable` solver takes it. A rule has these numbers at hand, while a `Potential`'s
    cost it a division and a root, and XLA gives each of those a pass over memory.
    """

    weight: jax.Array | float
    tilt: jax.Array
    origin: jax.Array
    curvature: jax.Array

    def separated(self) -> "Separable":
        return self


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

    def separated(self) -> Separable:
        return Separable(1.0, self.tilt, self.origin, self.stiffness**2)
