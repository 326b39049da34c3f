"""What first-order methods ask of a set, and the sets that answer in closed form."""

from typing import Any

import jax
import jax.numpy as jnp
from optax import projections

from jbarons._numerics.arrays import Data, pytree, reciprocal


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
class Formula(Oracles):
    """A set whose own solver has a formula for its vertices and its tangents."""

    center: Data
    solver: Any

    def vertex(self, cost: jax.Array) -> jax.Array:
        shape = self.solver.shape
        return self.solver.lowest(unit(cost)[0].reshape(shape), self.solver.center)[0].ravel()

    def tangent(self, v: jax.Array) -> jax.Array:
        return self.solver.tangent((), v)


@pytree
class Simplex(Formula):
    """x ≥ 0 with Σx = 1."""

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        return _onto_simplex(y)

    def gauge(self, offset: jax.Array) -> jax.Array:
        return jnp.max(-offset / self.center)

    def reach(self) -> jax.Array:
        return jnp.sqrt(1 - self.center[0])

    def retract(self, x: jax.Array) -> jax.Array:
        return jnp.maximum(super().retract(x), 0)  # A weight of −1e-9 would break a log loss.


@pytree
class Ball(Formula):
    """‖x − center‖ ≤ radius."""

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        return self.center + projections.projection_l2_ball(y - self.center, self.reach())

    def gauge(self, offset: jax.Array) -> jax.Array:
        return self.solver.norm(offset / self.reach())

    def reach(self) -> jax.Array:
        return self.solver.radius


@pytree
class L1Ball(Ball):
    """‖x − center‖₁ ≤ radius."""

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        offset = y - self.center
        shrunk = jnp.sign(offset) * self.reach() * _onto_simplex(jnp.abs(offset) / self.reach())
        return jnp.where(self.gauge(offset) <= 1, y, self.center + shrunk)


@pytree
class Spectraplex(Formula):
    """Positive semidefinite n×n matrices of trace 1."""

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        values, vectors = jnp.linalg.eigh(self.solver.shaped(y))
        return ((vectors * _onto_simplex(values)) @ vectors.T).ravel()

    def gauge(self, offset: jax.Array) -> jax.Array:
        return -jnp.linalg.eigvalsh(self.solver.shaped(offset))[0] / self.center[0]

    def reach(self) -> jax.Array:
        return jnp.sqrt(1 - self.center[0])


FORMULAS = {"simplex": Simplex, "ball": Ball, "l1_ball": L1Ball, "spectraplex": Spectraplex}
