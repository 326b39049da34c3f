"""The symmetric matrices whose eigenvalues lie between two limits.

The barrier's answer keeps Y's eigenvectors, and bends each eigenvalue away from a limit over a
width that is the root of the barrier's weight. `positive_part` does so for one limit at a time.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.log_det import LogDet
from jbarons._barriers.term import Term
from jbarons._numerics.arrays import Data, inner_products, namespace, pytree, static
from jbarons._sets.domain import Domain
from jbarons._sets.matrices import functions
from jbarons._sets.matrices.functions import frobenius, length, positive_part, shifted, symmetric
from jbarons._sets.matrices.solver import Answer, MatrixSolver, identity, plain, shortened
from jbarons._setup import host
from jbarons._solvers.solver import Prices

# The bend is this times the root of the barrier's weight wide. An eigenvalue at a limit then moves
# as far as the exact barrier would move it.
_WIDTH = 8.0


@pytree
class Definite(MatrixSolver):
    """lower·I ≺ X ≺ upper·I, where `upper` may be None."""

    lower: Data
    upper: Data
    shape: tuple[int, ...] = static()

    hermitian = True
    bounded = property(lambda self: self.upper is not None)
    nu = property(lambda self: self.shape[0] * (1 + self.bounded))
    center = property(lambda self: identity(self.shape[0], self.lower + self.depth))
    scale = property(lambda self: self.depth / 2**0.5)
    diameter = property(lambda self: self.depth * (2 if self.bounded else np.inf))
    limits = property(lambda self: (self.lower, self.upper))

    @property
    def depth(self) -> Data:
        if self.bounded:
            return self.upper / 2 - self.lower / 2
        return namespace(self).maximum(abs(self.lower), 1)

    def terms(self) -> tuple[Term, ...]:
        below = LogDet(n := self.shape[0], self.lower)
        return (below, LogDet(n, self.upper, -1)) if self.bounded else (below,)

    def toward_center(self, z: jax.Array, share: Data) -> jax.Array:
        return shifted((1 - share) * z, share * (self.lower + self.depth))

    def inward(self, z: jax.Array, room: jax.Array, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
        return super().inward(z, room, gain) if self.bounded else (shifted(z, gain), room + gain)

    def answer(self, old: Answer, tilt: jax.Array, curvature: jax.Array) -> Answer:
        # Φ's own curvature at the centre joins the quadratic term, which may be 0.
        x, ridge = old.z, 2 / self.depth**2 if self.bounded else 0.0
        pull = symmetric(tilt) + ridge * shifted(x, -self.lower - self.depth)
        weight = shortened(curvature + ridge, pull, shifted(x, -self.lower), self.diameter)
        inside = old.room > 0
        return self._clip(
            jnp.where(inside, x - weight * pull, self._near(x)), jnp.where(inside, weight, 0)
        )

    def _near(self, x: jax.Array) -> jax.Array:
        """A start, scaled down if its rounding would fill the range, and raised from the tip."""
        size = length(shifted(x, -self.lower))
        most = len(x) * 8 * self.diameter
        share = most / jnp.maximum(size, most) if self.bounded else 1.0
        tip = size < jnp.finfo(x.dtype).tiny ** 0.5
        rise = jnp.where(tip, functions.least_width(x) * jnp.minimum(self.depth, 1), 0)
        return shifted(share * symmetric(x), (1 - share) * self.lower + rise)

    def _clip(self, y: jax.Array, weight: jax.Array) -> Answer:
        a, rounding = shifted(y, -self.lower), functions.rounding(y)
        root = jnp.sqrt(weight + jnp.finfo(y.dtype).tiny)
        unit = jax.lax.stop_gradient(functions.unit_of(a) + root + rounding * jnp.abs(self.lower))
        a, root = a / unit, root / unit
        square = inner_products(a)
        size = jnp.sqrt(frobenius(square)) * (1 + rounding)
        error = rounding * (size + root + jnp.abs(self.lower) / unit)
        width = jnp.maximum(_WIDTH * root, functions.least_width(y) * size + error)
        # No eigenvalue of the barrier's own answer comes much closer to a limit than this.
        room = root**2 / (size + root)
        if self.bounded:
            # A limit beyond the matrix's norm is as good as any such, and costs no digits.
            span = jnp.minimum(self.diameter / unit, 4 * (size + 3 * width + room + error))
            room = jnp.minimum(room, span / 8)
            gap = span - 2 * room - 4 * error - 2 * rounding * span
            width = jnp.minimum(width, gap / 2)
        level = room + 2 * error
        square = shifted(square - 2 * level * a, level**2)
        z, touched, products = positive_part(shifted(a, -level), square, -size - level, size, width)
        if self.bounded:
            a, most = shifted(-z, gap), jnp.maximum(size, 2 * width)
            over, capped, more = positive_part(a, inner_products(a), gap - most, gap, width)
            z, touched = jnp.where(capped, shifted(-over, gap), z), touched | capped
            products, room = products + more + 1, jnp.where(gap > 0, room, -error)
        z = jnp.where(touched, symmetric(shifted(unit * z, self.lower + unit * level)), y)
        return plain(z, unit * (room + error), products + 1)

    def least(self, cost: jax.Array) -> jax.Array:
        middle = (self.lower + self.depth) * jnp.trace(cost)
        return middle - self.depth * functions.nuclear_bound(cost)

    def slack(self, x: jax.Array) -> jax.Array:
        values = jnp.linalg.eigvalsh(x)
        above = [self.upper - values[-1]] if self.bounded else []
        return jnp.stack([values[0] - self.lower, *above])

    def prices(self, state: Any, x: jax.Array, slope: jax.Array, weight: Data) -> Prices:
        """At the optimum the slope lies in the eigenspaces at the limits, which x tells apart."""
        upper = jnp.sum(slope * shifted(x, -self.lower)) / self.diameter
        rows = jnp.minimum(jnp.stack([upper - jnp.trace(slope), upper]), 0)[: 1 + self.bounded]
        return Prices(rows, rows[:0], jnp.zeros_like(x), jnp.zeros_like(x))


def positive_definite(n: int, lower: Any = 0.0, upper: Any = None) -> Domain:
    """The symmetric n×n matrices with all eigenvalues between two limits, by products alone.

    A round takes time of the order of n³, and the state has a few numbers an entry.

    Args:
        n: The number of rows.
        lower: A finite number, which may be traced.
        upper: A larger one, likewise. None means no limit.

    Example:
        >>> domain = jbarons.positive_definite(2, lower=0.5)
        >>> domain.contains([[[2, 1], [1, 2]], [[1, 0.9], [0.9, 1]]]).tolist()
        [True, False]
    """
    n = host.positive_integer(n, "n")
    shape = host.point_shape((n, n))
    lower = _limit(lower, "lower")
    unlimited = upper is None or (isinstance(upper, float) and upper == np.inf)
    upper = None if unlimited else _limit(upper, "upper")
    if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray) and lower >= upper:
        raise host.EmptySetError(
            f"No eigenvalue lies strictly between lower={lower} and upper={upper}: swap or correct "
            "them"
        )
    return Domain(Definite(lower, upper, shape), shape, n * (n + 1) // 2, "positive_definite")


def _limit(value: Any, name: str) -> Data:
    limit = host.traceable(value, name)
    if limit.ndim:
        raise ValueError(f"{name} must be one number for all eigenvalues, got shape {limit.shape}")
    return limit
