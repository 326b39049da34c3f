"""What first-order methods ask of a set, and the sets that answer in closed form."""

import jax
import jax.numpy as jnp
from optax import projections

from jbarons._numerics.arrays import Data, pytree, reciprocal, static


class Oracles:
    """A convex set of flat vectors around an inner point, `center`."""

    center: Data

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        """The set's closest point to y. `near` is a hint."""
        raise NotImplementedError

    def vertex(self, cost: jax.Array) -> jax.Array:
        """A point that minimises ⟨cost, x⟩."""
        raise NotImplementedError

    def gauge(self, offset: jax.Array) -> jax.Array:
        """The least γ for which center + offset/γ is in the set."""
        raise NotImplementedError

    def reach(self) -> jax.Array:
        """A bound on the distance from the centre to any point."""
        raise NotImplementedError

    def tangent(self, v: jax.Array) -> jax.Array:
        """The part of v that keeps the equalities."""
        return v

    def retract(self, x: jax.Array) -> jax.Array:
        """x if it is in the set, and else where the way from the centre to x leaves it."""
        offset = self.tangent(x - self.center)
        return self.center + offset / jnp.maximum(self.gauge(offset), 1)


def unit(v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """v's direction and length, without squaring its scale. Zero has the direction zero."""
    largest = jnp.max(jnp.abs(v))
    scaled = v * reciprocal(largest)
    length = jnp.linalg.norm(scaled)
    return scaled * reciprocal(length), largest * length


def _onto_simplex(y: jax.Array) -> jax.Array:
    # The shift changes nothing, except that a long step no longer cancels the digits that matter.
    return projections.projection_simplex(y - jnp.max(y))


@pytree
class Box(Oracles):
    """lower ≤ x ≤ upper."""

    center: Data
    lower: Data
    upper: Data

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        return projections.projection_box(y, self.lower, self.upper)

    def vertex(self, cost: jax.Array) -> jax.Array:
        return jnp.where(cost > 0, self.lower, self.upper)

    def gauge(self, offset: jax.Array) -> jax.Array:
        above, below = reciprocal(self.upper - self.center), reciprocal(self.center - self.lower)
        return jnp.max(offset * jnp.where(offset > 0, above, -below))

    def reach(self) -> jax.Array:
        return unit(jnp.maximum(self.upper - self.center, self.center - self.lower))[1]

    def tangent(self, v: jax.Array) -> jax.Array:
        return jnp.where(self.lower < self.upper, v, 0)


@pytree
class Simplex(Oracles):
    """x ≥ 0 with Σx = 1."""

    center: Data

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        return _onto_simplex(y)

    def vertex(self, cost: jax.Array) -> jax.Array:
        return jax.nn.one_hot(jnp.argmin(cost), cost.size, dtype=cost.dtype)

    def gauge(self, offset: jax.Array) -> jax.Array:
        return jnp.max(-offset / self.center)

    def reach(self) -> jax.Array:
        return jnp.sqrt(1 - self.center[0])

    def tangent(self, v: jax.Array) -> jax.Array:
        return v - jnp.mean(v)

    def retract(self, x: jax.Array) -> jax.Array:
        return jnp.maximum(super().retract(x), 0)  # A weight of −1e-9 would break a log loss.


@pytree
class Ball(Oracles):
    """‖x − center‖ ≤ radius."""

    center: Data
    radius: Data

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        return self.center + projections.projection_l2_ball(y - self.center, self.radius)

    def vertex(self, cost: jax.Array) -> jax.Array:
        return self.center - self.radius * unit(cost)[0]

    def gauge(self, offset: jax.Array) -> jax.Array:
        return jnp.linalg.norm(offset / self.radius)

    def reach(self) -> jax.Array:
        return self.radius


@pytree
class L1Ball(Oracles):
    """‖x‖₁ ≤ radius."""

    center: Data
    radius: Data

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        shrunk = jnp.sign(y) * self.radius * _onto_simplex(jnp.abs(y) / self.radius)
        return jnp.where(self.gauge(y) <= 1, y, shrunk)

    def vertex(self, cost: jax.Array) -> jax.Array:
        axis = jax.nn.one_hot(jnp.argmax(jnp.abs(cost)), cost.size, dtype=cost.dtype)
        return -self.radius * jnp.sign(cost) * axis

    def gauge(self, offset: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(offset)) / self.radius

    def reach(self) -> jax.Array:
        return self.radius


@pytree
class Spectraplex(Oracles):
    """Positive semidefinite n×n matrices of trace 1."""

    center: Data
    n: int = static()

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        values, vectors = jnp.linalg.eigh(self._symmetric(y))
        return ((vectors * _onto_simplex(values)) @ vectors.T).ravel()

    def vertex(self, cost: jax.Array) -> jax.Array:
        lowest = jnp.linalg.eigh(self._symmetric(cost))[1][:, 0]
        return jnp.outer(lowest, lowest).ravel()

    def gauge(self, offset: jax.Array) -> jax.Array:
        return -self.n * jnp.linalg.eigvalsh(self._symmetric(offset))[0]

    def reach(self) -> jax.Array:
        return jnp.sqrt(1 - self.center[0])

    def tangent(self, v: jax.Array) -> jax.Array:
        matrix = self._symmetric(v)
        return matrix.ravel() - jnp.trace(matrix) * self.center

    def _symmetric(self, v: jax.Array) -> jax.Array:
        matrix = v.reshape(self.n, self.n)
        return (matrix + matrix.T) / 2
