"""Barriers of the Euclidean ball, the second-order cone and the ℓ1 ball."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.term import Root, Term, first_crossing
from jbarons._numerics.arrays import Data, dot, epsilon, pytree, static, sum_error
from jbarons._numerics.reductions import pairwise_sum

_LIFT_STEPS = 5  # From within a factor 2, Newton's method has all of float64's digits by then.


def _length(v: jax.Array) -> jax.Array:
    return jnp.sqrt(pairwise_sum(v * v))


def _cone_step(head: Data, tail: jax.Array, d_head: Data, d_tail: jax.Array) -> jax.Array:
    """Where ‖tail‖ < head ends along (d_head, d_tail): head² − ‖tail‖² is quadratic in t."""
    room = (head - _length(tail)) * (head + _length(tail))
    linear = (dot(tail, d_tail) - head * d_head) / room
    square = (dot(d_tail, d_tail) - d_head**2) / room
    return first_crossing(linear + jnp.sqrt(jnp.maximum(linear**2 + square, 0)))


@pytree
class Ball(Term):
    """‖x − center‖ < radius, with the barrier −log(1 − ‖x − center‖²/radius²)."""

    center: Data
    radius: Data

    @property
    def nu(self) -> Data:
        return 1

    def inner_point(self, size: int) -> Data:
        return self.center

    def _unit(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = (x - self.center) / self.radius
        return y, (1 - _length(y)) * (1 + _length(y))

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        return -jnp.log(self._unit(x)[1])

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        y, room = self._unit(x)
        return 2 * y / (room * self.radius)

    def root(self, x: jax.Array, weights: Any) -> Root:
        diagonal = jnp.sqrt(2 / self._unit(x)[1]) / self.radius
        return Root(jnp.broadcast_to(diagonal, x.shape), self.gradient(x, weights)[None])

    def slack(self, x: jax.Array) -> jax.Array:
        return self.radius * (1 - _length(self._unit(x)[0]))

    def margin(self, error: jax.Array) -> jax.Array:
        return self.radius * (2 * _length(error / self.radius) + 4 * epsilon(error))

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return _cone_step(1.0, self._unit(x)[0], 0.0, direction / self.radius)


@pytree
class Lorentz(Term):
    """‖x[1:]‖ < x[0], with the barrier −log(x[0]² − ‖x[1:]‖²)."""

    nu: int = static(default=2)

    def inner_point(self, size: int) -> Data:
        return np.eye(1, size)[0]

    def _room(self, x: jax.Array) -> jax.Array:
        return self.slack(x) * (x[0] + _length(x[1:]))

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        return -jnp.log(self._room(x))

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        return 2 * x.at[0].multiply(-1) / self._room(x)

    def root(self, x: jax.Array, weights: Any) -> Root:
        return Root(rows=self._scale(x, jnp.eye(x.size, dtype=x.dtype)))

    def gram(self, x: jax.Array, weights: Any, basis: jax.Array) -> jax.Array:
        rows = self._scale(x, basis)
        return dot(rows.T, rows)

    def _scale(self, x: jax.Array, basis: jax.Array) -> jax.Array:
        """A root of the Hessian times `basis`, by its eigenvectors (1, ±axis) and their normals."""
        length = _length(x[1:])
        axis = jnp.where(length > 0, x[1:] / length, jnp.zeros_like(x[1:]).at[0].set(1))
        along = dot(axis, basis[1:])
        across = jnp.sqrt(2 / self._room(x)) * (basis[1:] - axis[:, None] * along)
        edges = [(basis[0] + along) / (x[0] + length), (basis[0] - along) / (x[0] - length)]
        return jnp.concatenate([jnp.stack(edges), across])

    def slack(self, x: jax.Array) -> jax.Array:
        return x[0] - _length(x[1:])

    def margin(self, error: jax.Array) -> jax.Array:
        return error[0] + 2 * _length(error[1:])

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return _cone_step(x[0], x[1:], direction[0], direction[1:])


@pytree
class L1Ball(Term):
    """‖x − center‖₁ < radius, in O(d).

    With y = (x − center)/radius the barrier is the minimum over t of −Σlog(tᵢ² − yᵢ²) −
    log(1 − Σt), and a partial minimum stays self-concordant. At the minimum tᵢ = σ + √(σ² + yᵢ²)
    with σ = 1 − Σt.
    """

    radius: Data
    center: Data
    size: int = static()

    @property
    def nu(self) -> Data:
        return 2 * self.size + 1

    def inner_point(self, size: int) -> Data:
        return self.center

    def _lift(self, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """y, σ and √(σ² + y²). Newton's method falls to σ from above, within a factor 2."""
        y = (x - self.center) / self.radius
        room = self.slack(x) / self.radius
        sigma = room / (self.size + 1)
        for _ in range(_LIFT_STEPS):
            hypot = jnp.sqrt(sigma**2 + y**2)
            excess = sigma * (self.size + 1 + jnp.sum(sigma / (hypot + jnp.abs(y)))) - room
            sigma -= excess / (self.size + 1 + jnp.sum(sigma / hypot))
        return y, sigma, jnp.sqrt(sigma**2 + y**2)

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        _, sigma, hypot = self._lift(x)
        return -jnp.sum(jnp.log(2 * sigma * (sigma + hypot))) - jnp.log(sigma)

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        y, sigma, hypot = self._lift(x)
        return y / (sigma + hypot) / (sigma * self.radius)

    def root(self, x: jax.Array, weights: Any) -> Root:
        y, sigma, hypot = self._lift(x)
        row = y / hypot / (sigma * jnp.sqrt(self.size + 1 + jnp.sum(sigma / hypot)))
        return Root(jax.lax.rsqrt(hypot * (sigma + hypot)) / self.radius, row[None] / self.radius)

    def slack(self, x: jax.Array) -> jax.Array:
        return self.radius - pairwise_sum(jnp.abs(x - self.center))

    def margin(self, error: jax.Array) -> jax.Array:
        error += epsilon(error) * jnp.abs(self.center)
        return sum_error(self.size) * jnp.sum(error) + epsilon(error) * self.radius
