"""The simplex. Given its equality's multiplier, each coordinate is the root of a quadratic."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Equalities, LowRank
from jbarons._barriers.linear import Bounds
from jbarons._numerics.arrays import Data, epsilon, namespace, pytree, ratio, static
from jbarons._numerics.reductions import reduce_all
from jbarons._sets.domain import Domain
from jbarons._setup import host
from jbarons._solvers.closed_form import ClosedForm, length, normalised, repeat, tiny, total
from jbarons._solvers.potential import Potential
from jbarons._solvers.solver import Prices


def simplex(dim: int | tuple[int, ...]) -> Domain:
    """The arrays of `dim` non-negative entries that sum to 1, at O(d) a round.

    Example:
        >>> jbarons.simplex(4).center.tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    shape = host.point_shape(dim)
    n = math.prod(shape)
    return Domain(Simplex(np.float64(1 / n), shape), shape, n - 1, "simplex")


def corner(scores: jax.Array) -> jax.Array:
    """1 at the first of the highest scores, and 0 elsewhere."""
    return jax.nn.one_hot(jnp.argmax(scores), scores.size, dtype=scores.dtype).reshape(scores.shape)


def positive_root(slope: Data, curvature: Data, weight: Data) -> tuple[jax.Array, jax.Array]:
    """The z > 0 with slope + curvature·z = weight/z, and how fast it falls as the slope rises."""
    spread = jnp.hypot(slope, 2 * length(curvature) * jnp.sqrt(weight))
    both, up = jnp.abs(slope) + spread, slope > 0
    z = jnp.where(up, 2 * weight, both) / jnp.where(up, both, 2 * curvature + tiny(both))
    return z, z / spread


def parts_sum(
    slope: Data, curvature: Data, weight: Data, rest: Data = 0.0
) -> tuple[jax.Array, jax.Array]:
    """The sum of the positive roots, and its rate of fall as all the slopes rise.

    The rate is for the whole way to where the sum and `rest` make 1. It takes the sum as linear
    where the quadratic term rules, and its inverse elsewhere.
    """
    z, falls = positive_root(slope, curvature, weight)
    whole, give, bent = reduce_all([z, falls, falls * falls * curvature])
    return whole, ratio(give, whole + rest + (1 - whole - rest) * ratio(bent, give))


@pytree
class Simplex(ClosedForm):
    """`scale` is one over the size."""

    scale: Data
    shape: tuple[int, ...] = static()

    bounded = True
    center = property(lambda self: namespace(self).broadcast_to(self.scale, self.shape))
    diameter = property(lambda self: namespace(self).ones_like(self.scale))
    nu = property(lambda self: self.size * self.diameter)

    def barrier(self) -> Barrier:
        one = self._flat(self.diameter)
        term = Bounds(self._flat(0 * self.scale), self._flat(np.inf * self.scale))
        equality = Equalities(one[None], one[:1], self._flat(self.scale)[None])
        return self._barrier_of((term,), LowRank(equality, 1), 2 * self.scale)

    def tangent(self, state: Any, covector: jax.Array) -> jax.Array:
        return covector - jnp.mean(covector)

    def enter(self, x: jax.Array) -> jax.Array:
        positive = jnp.clip(x, tiny(x), tiny(x) ** -0.5)
        whole = total(positive)
        return positive / jnp.where(jnp.abs(whole - 1) > 4 * epsilon(x), whole, 1)

    def move(self, potential: Potential, refinements: int = 0) -> jax.Array:
        x = potential.origin
        weight, tilt, curvature = normalised(potential, 1.0)

        def least(tilt: jax.Array) -> jax.Array:
            """A multiplier below its entry would take that coordinate past 1."""
            return weight - tilt - curvature * (1 - x)

        # The first guess, a Newton step's multiplier at x, joins the tilt. What is left to find is
        # then small, and keeps its digits.
        share = x / (weight + curvature * x * x)
        pull, give, floor = reduce_all([share * (weight - tilt * x), share * x], [[least(tilt)]])
        tilt += jax.lax.stop_gradient(jnp.fmax(pull / give, floor))
        floor = jnp.max(least(tilt))
        slope = tilt - curvature * x

        def improve(level: jax.Array) -> jax.Array:
            whole, give = parts_sum(slope + level, curvature, weight)
            return jnp.maximum(level + ratio(whole - 1, give), floor)

        tries = 3 + math.ceil(math.log2(self.size) / 3)  # Each drops many coordinates.
        level = repeat(improve, jnp.maximum(floor, 0), tries, refinements)
        z = positive_root(slope + level, curvature, weight)[0]
        return z / total(z) - x

    def retreat(self, x: jax.Array, error: jax.Array) -> jax.Array:
        return jnp.maximum(x, error)

    def holds(self, x: jax.Array) -> jax.Array:
        return x > 0

    def reach(self, direction: jax.Array, x: jax.Array) -> jax.Array:
        least = jnp.min(direction)
        return (direction - least) * x + jnp.abs(least) * 4 * epsilon(x) * self.scale

    def lowest(self, cost: jax.Array, x: jax.Array) -> tuple[jax.Array, Data]:
        return corner(-cost), 0

    def prices(self, state: Any, x: jax.Array, slope: jax.Array, weight: jax.Array) -> Prices:
        level = jnp.sum(x * x * slope) / jnp.sum(x * x)
        return Prices(self.slack(x), level[None], jnp.maximum(slope - level, 0), jnp.zeros_like(x))
