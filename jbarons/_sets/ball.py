"""The Euclidean ball, alone or cut by a box. Given one multiplier, the coordinates are separate."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers import norms
from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import LowRank
from jbarons._numerics.arrays import Data, cast, epsilon, namespace, pytree, ratio, static, traced
from jbarons._numerics.reductions import largest, reduce_all
from jbarons._sets.box import Box
from jbarons._sets.domain import Domain
from jbarons._setup import host
from jbarons._solvers.closed_form import (
    REFINEMENTS,
    ClosedForm,
    length,
    multiplier,
    normalised,
    share_inside,
    tiny,
    total,
)
from jbarons._solvers.newton.solver import Newton
from jbarons._solvers.potential import Potential
from jbarons._solvers.solver import Prices, Solver

_ROUNDINGS = 2  # The error of a computed norm, in epsilons. A point aims twice as far inside.
# Tries for the multiplier. Where all the coordinates have one curvature, a round takes just one.
# That is not exact: it holds the factor 1/(1 + ‖y‖) at its first guess, which leaves about 6%.
_TRIES, _TRIES_IN_A_BOX = 5, 12


def ball(dim: int | tuple[int, ...], radius: Any = 1.0, *, center: Any = None) -> Domain:
    """The arrays within the Euclidean distance `radius` of `center`, at O(d) a round.

    Args:
        dim: A point's length or shape.
        radius: A positive number, or infinity for no limit. It may be traced, as may the centre.
        center: The default is 0.

    Example:
        >>> jbarons.ball(2, 5.0).contains([[3, 3], [4, 4]]).tolist()
        [True, False]
    """
    return stretched_ball(host.point_shape(dim), host.traceable_radius(radius), center, "ball")


def stretched_ball(shape: tuple[int, ...], radius: Data, center: Any, kind: str) -> Domain:
    """A ball with one radius, or with one for each coordinate."""
    return Domain(Ball(checked_center(center, shape), radius, shape), shape, math.prod(shape), kind)


def checked_center(center: Any, shape: tuple[int, ...]) -> Data:
    """The user's `center`: one number, or an array of this shape."""
    center = host.traceable(0 if center is None else center, "center")
    if center.shape not in ((), shape):
        raise ValueError(f"center has shape {center.shape}, but a point has shape {shape}")
    return center


@pytree
class Normed(Solver):
    """What the balls of all norms share. y is (x − middle)/radius."""

    middle: Data
    radius: Data
    shape: tuple[int, ...] = static()

    bounded = True
    center = property(lambda self: namespace(self).broadcast_to(self.middle, self.shape))
    diameter = property(lambda self: 2 * self.radius)
    scale = property(lambda self: self.radius / 2**0.5)

    def norm(self, y: jax.Array) -> jax.Array:
        """Right to its last place, near 1."""
        raise NotImplementedError

    def size_of(self, x: jax.Array) -> jax.Array:
        """The norm of x's y."""
        return self.norm((x - self.middle) / self.radius)

    def empty(self) -> jax.Array:
        sound = (self.radius > 0) & (self.radius < np.inf) & jnp.isfinite(self.middle)
        return ~jnp.all(sound)

    @property
    def unit(self) -> Data:
        """The side of the one row: the radius, or 1 for an ellipsoid."""
        return 1 if self.radius.ndim else self.radius

    def slack(self, x: jax.Array) -> jax.Array:
        return (self.unit * (1 - self.size_of(x)))[None]

    def prices(self, state: Any, x: jax.Array, slope: jax.Array, weight: jax.Array) -> Prices:
        price = jnp.minimum(jnp.sum(slope * (x - self.middle)), 0) / self.unit
        return Prices(price[None], price[None][:0], jnp.zeros_like(x), jnp.zeros_like(x))

    def replace(self, b_ub: Any, b_eq: Any, bounds: Any) -> Self:
        if b_eq is not None or bounds is not None:
            raise ValueError("A ball has one row, its norm: pass only b_ub=[radius]")
        if b_ub is None:
            return self
        side = host.traceable_radius(host.traceable(b_ub, "b_ub", infinite=True).squeeze(), "b_ub")
        return dataclasses.replace(self, radius=self.radius * side if self.radius.ndim else side)


class NormBall(Normed, ClosedForm):
    """The ball of a norm on vectors."""

    def dual_norm(self, covector: jax.Array) -> jax.Array:
        raise NotImplementedError

    def steepest(self, covector: jax.Array) -> jax.Array:
        """A y of norm 1 whose product with the covector is its dual norm; 0 for 0."""
        raise NotImplementedError

    def enter(self, x: jax.Array) -> jax.Array:
        size = self.size_of(x)
        outside = size > 1 + 2 * _ROUNDINGS * epsilon(x)
        return jnp.where(outside, self.middle + share_inside(size) * (x - self.middle), x)

    def most(self, error: jax.Array) -> jax.Array:
        """The largest norm that leaves room for this error."""
        return 1 - 2 * _ROUNDINGS * epsilon(error) - self.norm(error / self.radius)

    def retreat(self, x: jax.Array, error: jax.Array) -> jax.Array:
        share = share_inside(self.size_of(x), most=self.most(error))
        return jnp.where(share < 1, self.middle + share * (x - self.middle), x)

    def holds(self, x: jax.Array) -> jax.Array:
        return self.size_of(x) < 1 - _ROUNDINGS * epsilon(x)

    def reach(self, direction: jax.Array, x: jax.Array) -> jax.Array:
        farthest = self.dual_norm(direction * self.radius) * (1 + 2 * _ROUNDINGS * epsilon(x))
        return direction * (x - self.middle) + farthest / self.size

    def lowest(self, cost: jax.Array, x: jax.Array) -> tuple[jax.Array, Data]:
        way = self.radius * self.steepest(cost * self.radius)
        # The way may cancel the middle, and then its rounding does not show in u's size.
        return self.middle - way, 2 * _ROUNDINGS * epsilon(way) * jnp.sum(cost * way)


@pytree
class Ball(NormBall):
    """Φ = −log(1 − ‖y‖²). Its gradient is λ·y, with λ·(1 − ‖y‖) = 2/(1 + ‖y‖)."""

    nu = property(lambda self: namespace(self).ones((), self.radius.dtype)[()])

    def term(self) -> norms.Ball:
        radius = self._flat(self.radius) if self.radius.ndim else self.radius
        return norms.Ball(self._flat(self.middle), radius)

    def barrier(self) -> Barrier:
        # Rounding errors add up over the coordinates, so each may have only its share.
        return self._barrier_of((self.term(),), LowRank(None, 1), self.radius / self.size**0.5)

    def intersect(self, other: Solver) -> "BallInBox | None":
        return BallInBox.of(self, other.resized(self.shape)) if isinstance(other, Box) else None

    def norm(self, y: jax.Array) -> jax.Array:
        return length(total(y * y))

    def dual_norm(self, covector: jax.Array) -> jax.Array:
        top = jnp.max(jnp.abs(covector))
        return top * length(jnp.sum(ratio(covector, top) ** 2))

    def steepest(self, covector: jax.Array) -> jax.Array:
        rough = ratio(covector, self.dual_norm(covector))
        return rough / self.norm(rough)

    def move(self, potential: Potential, refinements: int = 0) -> jax.Array:
        weight, tilt, curvature = normalised(potential, self.radius)
        y = (potential.origin - self.middle) / self.radius
        pull = curvature * y - tilt

        least, top = 2 * weight, largest(jnp.abs(pull) - curvature)

        def norm(level: jax.Array) -> tuple[jax.Array, jax.Array]:
            squares = (pull / (curvature + level)) ** 2
            whole, falls = reduce_all([squares, squares / (curvature + level)])
            return length(whole), ratio(falls, whole) if curvature.ndim else 1 / (curvature + level)

        ends, tries = (jnp.maximum(least, top), np.inf), _TRIES if curvature.ndim else 1
        level = multiplier(norm, lambda size: least / (1 + size), ends, tries * (1 + refinements))
        return -self.radius * (tilt + level * y) / (curvature + level)


@pytree
class BallInBox(ClosedForm):
    """The ball's multiplier is one more quadratic term in the box's potential."""

    ball: Ball
    box: Box
    center: Data

    bounded = True
    shape = property(lambda self: self.ball.shape)
    dim = property(lambda self: self.box.dim)
    nu = property(lambda self: self.box.nu + 1)
    diameter = property(lambda self: namespace(self).minimum(self.ball.diameter, self.box.diameter))

    @classmethod
    def of(cls, ball: Ball, box: Box) -> "BallInBox":
        """With its centre found. Raises EmptySetError."""
        blank = cls(ball, box, None)
        if traced(blank):
            return cls(ball, box, _center(cast(blank, jnp.result_type(float)), 0))
        with host.double():
            center = np.asarray(_center(cast(blank, np.float64), REFINEMENTS))
        if np.isnan(center).any():
            raise host.EmptySetError("The ball and the box leave no interior: loosen one of them")
        return cls(ball, box, center)

    @property
    def scale(self) -> Data:
        xp, box = namespace(self), self.box
        slack = xp.minimum(self.center - box.lower, box.upper - self.center)
        return xp.minimum(slack, self.ball.scale)

    def barrier(self) -> Barrier:
        resolution = namespace(self).clip(self.scale, 1e-30, self.ball.radius / self.size**0.5)
        return self._barrier_of((self.box.term(), self.ball.term()), LowRank(None, 1), resolution)

    def intersect(self, other: Solver) -> "BallInBox | None":
        box = self.box.intersect(other)
        return None if box is None else BallInBox.of(self.ball, box)

    def replace(self, b_ub: Any, b_eq: Any, bounds: Any) -> "BallInBox":
        return BallInBox.of(
            self.ball.replace(b_ub, b_eq, None), self.box.replace(None, None, bounds)
        )

    def tangent(self, state: Any, covector: jax.Array) -> jax.Array:
        return self.box.tangent(state, covector)

    def _nearest(self) -> tuple[jax.Array, jax.Array]:
        """The box's nearest point to the ball's centre, and its norm."""
        nearest = self.box.enter(jnp.asarray(self.ball.center))
        return nearest, self.ball.size_of(nearest)

    def _within(self, x: jax.Array, most: Data) -> jax.Array:
        nearest, least = self._nearest()
        share = share_inside(self.ball.size_of(x), least, most)
        return jnp.where(share < 1, nearest + share * (x - nearest), x)

    def empty(self) -> jax.Array:
        return self.ball.empty() | self.box.empty() | ~(self._nearest()[1] < 1)

    def enter(self, x: jax.Array) -> jax.Array:
        return self._within(self.box.enter(x), 1 + 2 * _ROUNDINGS * epsilon(x))

    def move(self, potential: Potential, refinements: int = 0) -> jax.Array:
        ball, box, x = self.ball, self.box, potential.origin
        y, square = (x - ball.middle) / ball.radius, potential.stiffness**2

        def solve(level: jax.Array) -> jax.Array:
            stiffness = jnp.sqrt(square + level / ball.radius**2)
            return box.move(
                Potential(potential.tilt + level * y / ball.radius, x, stiffness), refinements
            )

        def norm(level: jax.Array) -> tuple[jax.Array, jax.Array]:
            move = solve(level)
            slack = jnp.minimum(x - box.lower + move, box.upper - x - move) / ball.radius
            slack = jnp.clip(slack, epsilon(x) * jnp.abs(y), 1 / epsilon(x)) ** 2
            give = slack / (1 + slack * (square * ball.radius**2 + level))
            squares = (y + move / ball.radius) ** 2
            whole, falls = reduce_all([squares, squares * give])
            return length(whole), ratio(falls, whole)

        pull = ball.dual_norm(potential.pull(self._nearest()[0]) * ball.radius)
        most = 4 * (pull + self.size + 1) / jnp.maximum(1 - self._nearest()[1], epsilon(x)) ** 2
        ends = jnp.full_like(most, 2), jax.lax.stop_gradient(jnp.minimum(most, 1 / tiny(x)))
        tries = _TRIES_IN_A_BOX * (1 + refinements // 2)
        return solve(multiplier(norm, lambda size: 2 / (1 + size), ends, tries))

    def retreat(self, x: jax.Array, error: jax.Array) -> jax.Array:
        # The box's own retreat may add the error once more.
        x = self._within(x, self.ball.most(2 * error))
        return self.box.retreat(x, error + epsilon(x) * jnp.abs(x))

    def holds(self, x: jax.Array) -> jax.Array:
        return self.ball.holds(x) & self.box.holds(x)

    def _level(self, slope: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The multiplier that best balances `slope` on the coordinates far from a bound, and y."""
        offset, box = x - self.ball.middle, self.box
        free = (
            jnp.clip(ratio(jnp.minimum(x - box.lower, box.upper - x), jnp.abs(offset)), 0, 1) ** 2
        )
        y, room = offset / self.ball.radius, 1 - self.ball.size_of(x)
        level = ratio(-jnp.sum(free * slope * offset), jnp.sum(free * y * y) + room**2)
        return jnp.maximum(level, 0), y

    def reach(self, direction: jax.Array, x: jax.Array) -> jax.Array:
        """By weak duality, which holds for any multiplier."""
        ball = self.ball
        level = jnp.maximum(self._level(direction, x)[0], tiny(x) ** 0.5)
        best = self.box.enter(ball.middle - direction * ball.radius**2 / level)
        squares = ((best - ball.middle) / ball.radius) ** 2
        return direction * (x - best) + level / 2 * ((1 + 8 * epsilon(x)) / self.size - squares)

    def lowest(self, cost: jax.Array, x: jax.Array) -> tuple[jax.Array, Data]:
        u, excess = Newton(self.barrier()).lowest(cost.ravel(), x.ravel())
        return u.reshape(self.shape), excess

    def slack(self, x: jax.Array) -> jax.Array:
        return self.ball.slack(x)

    def prices(self, state: Any, x: jax.Array, slope: jax.Array, weight: jax.Array) -> Prices:
        level, y = self._level(slope, x)
        bounds = self.box.prices(state, x, slope + level * y / self.ball.radius, weight)
        return bounds._replace(ineqlin=(-level * self.ball.size_of(x) / self.ball.unit)[None])


@functools.partial(jax.jit, static_argnums=1)
def _center(blank: BallInBox, refinements: int) -> jax.Array:
    """Φ's minimiser, or with no refinements a point near it; NaN if the set is empty."""
    start = blank._nearest()[0]
    move = blank.move(Potential(0 * start, start, 0 * start), refinements)
    return jnp.where(blank.empty(), jnp.nan, start + move)
