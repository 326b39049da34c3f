"""Barriers of the Euclidean ball and the second-order cone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.inequalities import Inequalities, steepness, target
from jbarons._barriers.term import Iterate, Reading, Root, Step, Term, first_crossing
from jbarons._numerics.arrays import Data, dot, epsilon, namespace, pytree, static
from jbarons._numerics.reductions import pairwise_sum


def _length(v: jax.Array) -> jax.Array:
    square = pairwise_sum(v * v)  # The derivative at 0 is taken as 0.
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def _cone_step(head: Data, tail: jax.Array, d_head: Data, d_tail: jax.Array) -> jax.Array:
    """Where ‖tail‖ < head ends along (d_head, d_tail): head² − ‖tail‖² is quadratic in t."""
    room = (head - _length(tail)) * (head + _length(tail))
    linear = (dot(tail, d_tail) - head * d_head) / room
    square = (dot(d_tail, d_tail) - d_head**2) / room
    return first_crossing(linear + jnp.sqrt(jnp.maximum(linear**2 + square, 0)))


@pytree
class Ball(Inequalities):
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

    @property
    def side(self) -> Data:
        """The radius, or the longest if each coordinate has its own."""
        return self.radius.max(keepdims=True).reshape(1)

    def moved(self, side: Data, lower: Data, upper: Data) -> "Ball":
        radius = namespace(side).where(side[0] > 0, side[0], np.nan)
        return Ball(self.center, self.radius / self.side * radius if self.radius.ndim else radius)

    def priced(self, x: jax.Array, multipliers: jax.Array) -> dict[str, jax.Array]:
        return {"ineqlin": -2 * multipliers * (1 - self._unit(x)[1]) / self.side}

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        return -jnp.log1p(-pairwise_sum(self._unit(x)[0] ** 2))

    def values(self, x: jax.Array, near: Data = None) -> jax.Array:
        return self._unit(x)[1]

    def errors(self, error: jax.Array) -> jax.Array:
        return 4 * _length(error / self.radius) + 8 * epsilon(error)

    def combine(self, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return 2 * multipliers * self._unit(x)[0] / self.radius

    def curvature(self, x: jax.Array, own: Iterate) -> Root:
        diagonal = jnp.broadcast_to(jnp.sqrt(2 * own.dual) / self.radius, x.shape)
        return Root(diagonal, self.combine(x, steepness(own))[None])

    def mark(self, x: jax.Array, own: Iterate) -> tuple:
        return (
            steepness(own),
            self.combine(x, jnp.ones_like(own.dual)),
            2 * own.dual / self.radius / self.radius,
        )

    def change(self, x: jax.Array, own: Iterate, direction: Data) -> jax.Array:
        return own.excess if direction is None else own.excess - dot(own.mark[1], direction)

    def force(self, x: jax.Array, own: Iterate, direction: Data = None) -> jax.Array:
        (steep, normal, diagonal), change = own.mark, self.change(x, own, direction)
        force = self.combine(x, target(own) / own.slack) - steep * (steep * change) * normal
        return force if direction is None else force + diagonal * direction

    def model(self, own: Iterate, change: jax.Array, step: Step) -> jax.Array:
        return super().model(own, change, step) + dot(own.mark[2] * step.direction, step.direction)

    def bend(self, own: Iterate, change: jax.Array, step: Step) -> jax.Array:
        """It adds the sphere's curvature, and the turn of its normal since the landmark."""
        turn, unit = self._turn(step.start, own), step.direction / self.radius
        turned = target(own) * (dot(turn, step.direction) / own.slack) ** 2
        return super().bend(own, change, step) + turned + 2 * own.dual * dot(unit, unit)

    def advance(self, own: Iterate, change: jax.Array, step: Step) -> tuple[Iterate, Reading]:
        new, reading = super().advance(own, change, step)
        # The force that balances the Newton system is not quite along the new normal. What is
        # left adds to the gap, by no more than the sphere's curvature allows.
        force = self.force(step.start, own, step.direction)
        radius = jnp.where(self.radius < jnp.inf, self.radius, 0)
        left = (force - self.combine(step.end, new.dual)) * radius / new.dual
        extra, turn = new.dual * dot(left, left) / 4, self._turn(step.end, own) * radius
        deviation = jnp.maximum(reading.deviation, extra - step.noise)
        return new, reading._replace(
            gap=new.dual * new.slack + extra,
            residue=0.0,
            deviation=deviation,
            lag=deviation,
            staleness=reading.staleness * jnp.sqrt(1 + dot(turn, turn) / (2 * new.slack)),
        )

    def _turn(self, x: jax.Array, own: Iterate) -> jax.Array:
        return self.combine(x, jnp.ones_like(own.dual)) - own.mark[1]

    def slack(self, x: jax.Array) -> jax.Array:
        return self.radius * (1 - _length(self._unit(x)[0]))

    def margin(self, error: jax.Array) -> jax.Array:
        return jnp.where(self.radius < jnp.inf, self.radius, 0) * self.errors(error) / 2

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
        return -2 * jnp.log(x[0]) - jnp.log1p(-pairwise_sum((x[1:] / x[0]) ** 2))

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

    def priced(self, x: jax.Array, multipliers: jax.Array) -> dict[str, jax.Array]:
        return {"cones": multipliers}

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return _cone_step(x[0], x[1:], direction[0], direction[1:])
