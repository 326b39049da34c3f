"""The ℓ1 ball, as the differences y = p − m of positive arrays whose entries sum to under 1."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers import l1
from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import LowRank
from jbarons._numerics.arrays import namespace, pytree, ratio
from jbarons._sets.ball import NormBall, checked_center
from jbarons._sets.domain import Domain
from jbarons._sets.simplex import corner, parts_sum, positive_root
from jbarons._setup import host
from jbarons._solvers.closed_form import length, normalised, repeat, total
from jbarons._solvers.potential import Potential


def l1_ball(dim: int | tuple[int, ...], radius: Any = 1.0, *, center: Any = None) -> Domain:
    """The arrays within the ℓ1 distance `radius` of `center`, at O(d) a round.

    Args:
        dim: A point's length or shape.
        radius: A positive number, or infinity for no limit. It may be traced, as may the centre.
        center: The default is 0.

    Example:
        >>> jbarons.l1_ball(2).contains([[0.4, -0.4], [0.6, -0.6]]).tolist()
        [True, False]
    """
    shape = host.point_shape(dim)
    solver = L1Ball(checked_center(center, shape), host.traceable_radius(radius), shape)
    return Domain(solver, shape, math.prod(shape), "l1_ball")


@pytree
class L1Ball(NormBall):
    """Φ = −Σ log p − Σ log m − log(1 − Σp − Σm), at its least over the p and m that give y.

    The quadratic term takes p² + m² for y², which separates them. That adds at most 1 to the
    potential for each coordinate, and nothing where the barrier or the quadratic term rules alone.
    """

    scale = property(lambda self: 2**0.5 * self.radius / (2 * self.size + 1))
    nu = property(lambda self: (2 * self.size + 1) * namespace(self).ones_like(self.radius)[()])

    def barrier(self) -> Barrier:
        term = l1.L1Ball(self.radius, self._flat(self.middle), self.size)
        return self._barrier_of((term,), LowRank(None, 1), self.scale)

    def norm(self, y: jax.Array) -> jax.Array:
        return total(jnp.abs(y))

    def dual_norm(self, covector: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(covector))

    def steepest(self, covector: jax.Array) -> jax.Array:
        return jnp.sign(covector) * corner(jnp.abs(covector))

    def move(self, potential: Potential, refinements: int = 0) -> jax.Array:
        weight, tilt, curvature = normalised(potential, self.radius)
        y = (potential.origin - self.middle) / self.radius
        slopes, base = jnp.stack([tilt - curvature * y, curvature * y - tilt]), 0 * weight
        # The multiplier is at least `base`, which joins the slopes so that the rest keeps its
        # digits. The second pass takes up the rounding error of the first.
        for _ in range(2):
            shift = jax.lax.stop_gradient(jnp.maximum(jnp.max(-slopes - curvature), -base))
            slopes, base = slopes + shift, base + shift

        def improve(level: jax.Array) -> jax.Array:
            # It solves (base + λ)·(1 − Σp − Σm) = weight, with the sums taken as linear in λ.
            price = base + level
            whole, give = parts_sum(slopes + level, curvature, weight, weight / price)
            room = 1 - whole
            middle = room + give * price
            root = jnp.abs(middle) + length((room - give * price) ** 2 + 4 * give * weight)
            top = jnp.where(middle > 0, 2 * (weight - room * price), root)
            return jnp.maximum(level + ratio(top, jnp.where(middle > 0, root, 2 * give)), weight)

        tries = 5 + math.ceil(math.log2(self.size))  # Each drops many coordinates.
        level = repeat(improve, weight, tries, refinements)
        parts = positive_root(slopes + level, curvature, weight)[0]
        return self.radius * ((parts[0] - parts[1]) / jnp.maximum(jnp.sum(parts), 1) - y)
