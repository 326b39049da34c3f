"""The matrices of bounded spectral norm.

The barrier's answer keeps Y's singular vectors. It leaves a singular value far below the radius
alone, and stops one beyond it just short, over a width that is the root of the barrier's weight.
`cap_norm` has the same shape, and needs no decomposition.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.term import Term
from jbarons._numerics.arrays import Data, epsilon, inner_products, namespace, pytree
from jbarons._numerics.sums import scramble
from jbarons._sets.ball import Normed, checked_center
from jbarons._sets.domain import Domain
from jbarons._sets.matrices import functions
from jbarons._sets.matrices.barrier import SpectralNorm
from jbarons._sets.matrices.functions import gram, length, loop, unit_of
from jbarons._sets.matrices.solver import Answer, MatrixSolver, plain
from jbarons._setup import host

# The bend is this times the root of the barrier's weight wide. A singular value at the radius then
# moves as far as the exact barrier would move it.
_WIDTH = 16.0
_MAX_WIDTH = 0.5  # This width leaves singular values under 0.7 of the radius to the quadratic term.
_LONGEST = 8.0  # A step is cut to so many radii, because rounding errors grow with ‖Y‖².
_MAX_CUTS = 8  # Each cut at least halves the step, and the first nearly always suffices.


@pytree
class SpectralBall(Normed, MatrixSolver):
    """‖X − middle‖₂ < radius. Without a centre, `middle` is the number 0."""

    hermitian = False
    nu = property(lambda self: min(self.sides))
    depth = property(lambda self: self.radius)
    limits = property(lambda self: (-self.radius, self.radius))
    offset = property(lambda self: self.middle.reshape(self.sides if self.middle.ndim else ()))

    def terms(self) -> tuple[Term, ...]:
        return (SpectralNorm(self.radius, self.sides, self.middle.reshape(-1)),)

    def norm(self, y: jax.Array) -> jax.Array:
        return jnp.linalg.svd(y.reshape(self.sides), compute_uv=False)[0]

    def numbers(self) -> jax.Array:
        numbers = super().numbers()
        return jnp.append(numbers, _checksum(self.middle)) if self.middle.ndim else numbers

    def toward_center(self, z: jax.Array, share: Data) -> jax.Array:
        return z - share * (z - self.offset)

    def answer(self, old: Answer, tilt: jax.Array, curvature: jax.Array) -> Answer:
        # Φ's own curvature at the centre joins the quadratic term, which may be 0.
        x, inside = (old.z - self.offset) / self.radius, old.room > 0
        weight = jnp.where(inside, 1 / (curvature * self.radius**2 + 2), 0)
        step = jnp.where(inside, -(weight * self.radius) * tilt - 2 * weight * x, x)
        return self._cap(jnp.where(inside, x, 0), step, weight)

    def _cap(self, x: jax.Array, step: jax.Array, weight: jax.Array) -> Answer:
        """The answer to x + step, in radii. Too long a step is cut, as by more stiffness."""
        share = jnp.minimum(1, _LONGEST / unit_of(step))
        blank = jnp.zeros((min(x.shape),) * 2, x.dtype)
        start = share, blank, blank, jnp.zeros_like(share), jnp.zeros((), jnp.int32)
        share, g, square, top, products = loop(_unfit, _fit, _MAX_CUTS, start, (x, step))
        y, weight, top = x + share * step, share * weight, top * (1 + functions.rounding(x))
        root = jnp.sqrt(weight + jnp.finfo(x.dtype).tiny)
        size = jnp.maximum(top, 1)
        # No singular value of the barrier's own answer comes closer than this.
        room = weight / (jnp.sqrt(size) - 1 + root + 2 * weight)
        # Adding the centre rounds each entry to the centre's last place.
        error = functions.rounding(x) * size + epsilon(x) * length(self.middle) / self.radius
        level = 1 - room - 2 * error
        width = jnp.clip(_WIDTH * root, functions.least_width(x) * size, _MAX_WIDTH)
        z, touched, count = functions.cap_norm(
            y / level, g / level**2, square / level**4, top / level**2, width
        )
        z, room = jnp.where(touched, level * z, y), jnp.maximum(room, 1 - top**0.5) + error
        room = jnp.where(level > 0, room - error / 2, -1)
        return plain(self.offset + self.radius * z, self.radius * room, products + count)

    def least(self, cost: jax.Array) -> jax.Array:
        return -self.radius * functions.nuclear_bound(cost)


def _checksum(array: jax.Array) -> jax.Array:
    """A number that changes with any entry. Sums of integers are the same in any order."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(array).astype(np.float32), np.int32)
    odd = 2 * jnp.arange(array.size, dtype=np.int32).reshape(array.shape) + 1
    return scramble(jnp.sum(odd * (bits ^ (bits >> 16)), dtype=np.int32), array.dtype)


def _unfit(carry: tuple, context: tuple) -> jax.Array:
    return (carry[3] > _LONGEST**2) | (carry[4] == 0)


def _fit(carry: tuple, context: tuple) -> tuple:
    """A share of the step; the Gram matrix there, its square, and a bound on its norm."""
    (share, _, _, top, products), (x, step) = carry, context
    share *= jax.lax.rsqrt(jnp.maximum(4 * top / _LONGEST**2, 1))
    g = gram(x + share * step)
    square = inner_products(g)
    top = jnp.minimum(jnp.sqrt(length(square)), (1 + share * length(step)) ** 2)
    return share, g, square, top, products + 2


def spectral_ball(shape: tuple[int, ...], radius: Any = 1.0, *, center: Any = None) -> Domain:
    """The matrices within the spectral distance `radius` of `center`, by matrix products alone.

    A round takes time of the order of m·n·min(m, n), and the state has a few numbers an entry.

    Args:
        shape: A point's shape. With more than two axes, the last is the columns. So for a
            convolution the bound is on the reshaped kernel, not on the layer's own norm.
        radius: A positive number, or infinity for no limit. It may be traced.
        center: Such as pretrained weights. The default is 0. It may be traced.

    Example:
        >>> domain = jbarons.spectral_ball((2, 2))
        >>> domain.contains([[[0.9, 0], [0, 0.9]], [[0.6, 0.6], [0.6, 0.6]]]).tolist()
        [True, False]
    """
    if not isinstance(shape, tuple | list) or len(shape) < 2:
        raise ValueError(
            f"shape must have two or more axes, got {shape!r}: for vectors, use jbarons.ball"
        )
    shape = host.point_shape(shape)
    middle = checked_center(center, shape)
    middle = middle if center is None else namespace(middle).broadcast_to(middle, shape)
    solver = SpectralBall(middle, host.traceable_radius(radius), shape)
    return Domain(solver, shape, math.prod(shape), "spectral_ball")
