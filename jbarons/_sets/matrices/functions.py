"""Functions of a matrix's spectrum, from matrix products alone.

All rest on one step function, the second-order spectral projection with scaling and folding: each
product maps a spectrum in [0, 1] onto itself, and widens the gap around a threshold.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jbarons._compat import vary_like
from jbarons._numerics.arrays import dot, epsilon, inner_products, transposed

T = TypeVar("T")

_MAX_FOLDS = 64  # The narrowest gap that float64 allows takes about 50.
_MAX_ROOTS = 10  # Each divides a large norm by 2.6, and squares a small excess.
_LEAK = 1 / 16  # Of the width: how far an eigenvalue outside the gap may be moved.
_NUCLEAR_STEPS = 12  # Singular values down to 2.6⁻⁹ of the largest are counted in full.


class Clipped(NamedTuple):
    """A matrix, whether any eigenvalue came near the limit, and the products that it took."""

    matrix: jax.Array
    touched: jax.Array
    products: jax.Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def loop(test: Callable, body: Callable, limit: int, carry: T, context: Any) -> T:
    """At most `limit` times, `carry = body(carry, context)` while `test(carry, context)`.

    Unlike `lax.while_loop` it has a reverse derivative. The functions close over no traced array.
    """
    start = vary_like((jnp.zeros((), jnp.int32), carry), (carry, context))
    return jax.lax.while_loop(
        lambda c: (c[0] < limit) & test(c[1], context),
        lambda c: vary_like((c[0] + 1, body(c[1], context)), start),
        start,
    )[1]


@loop.defjvp
def _loop_jvp(test: Callable, body: Callable, limit: int, primals: Any, tangents: Any) -> Any:
    def scan(carry: Any, context: Any) -> Any:
        @jax.checkpoint
        def step(old: Any, _: None) -> tuple[Any, None]:
            def go(old: Any) -> Any:
                return vary_like(body(old, context), old)

            return jax.lax.cond(test(old, context), go, lambda old: old, old), None

        return jax.lax.scan(step, vary_like(carry, (carry, context)), length=limit)[0]

    return jax.jvp(scan, primals, tangents)


def shifted(matrix: jax.Array, shift: Any) -> jax.Array:
    """matrix + shift·I."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + shift, matrix)


def symmetric(matrix: jax.Array) -> jax.Array:
    """The symmetric part. The barrier keeps the compiler from rounding the two halves apart."""
    half = jax.lax.optimization_barrier(matrix / 2)
    return half + half.T


def frobenius(array: jax.Array) -> jax.Array:
    """The root of the sum of squares, with a derivative at 0. Entries must not be huge."""
    return jnp.sqrt(jnp.sum(array * array) + jnp.finfo(array.dtype).tiny)


def unit_of(array: jax.Array) -> jax.Array:
    """A positive number as large as any entry, to divide by before squaring."""
    tiny = jnp.finfo(array.dtype).tiny / epsilon(array)
    return jax.lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(array)), tiny))


def length(array: jax.Array) -> jax.Array:
    """The Frobenius norm of entries of any size."""
    unit = unit_of(array)
    return unit * frobenius(array / unit)


def rounding(matrix: jax.Array) -> float:
    """The error allowed to a chain of products, as a share of their norm."""
    return epsilon(matrix) * (16 + 2 * max(matrix.shape) ** 0.5)


def least_width(matrix: jax.Array) -> float:
    """The narrowest gap, as a share of the norm, across which rounding mixes no eigenvectors."""
    return epsilon(matrix) ** 0.5 / 2


def gram(matrix: jax.Array) -> jax.Array:
    """The smaller of matrixᵀ·matrix and matrix·matrixᵀ."""
    return inner_products(matrix if len(matrix) <= matrix.shape[1] else transposed(matrix))


def norm_bound(matrix: jax.Array) -> jax.Array:
    """At least the spectral norm, and at most rank^⅛ times it, from two products."""
    unit = unit_of(matrix)
    square = gram(matrix / unit)
    return unit * frobenius(dot(square, square)) ** 0.25


def _step(a: jax.Array, square: jax.Array, low: Any, high: Any, width: Any) -> tuple:
    """Q, with eigenvalues near 0 where a's are under −width and near 1 where they are over width.

    `square` is a², and a's spectrum lies in [low, high]. With Q come the most that it is
    on the low side, and the count of products.
    """

    def fold(ends: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """With x ↦ (scale·x + 1 − scale)², the wider side of the gap is folded onto itself."""
        scale = 2 / (2 - ends[0])
        return scale, 1 - scale, (scale * ends + 1 - scale) ** 2

    def unsettled(carry: tuple, tolerance: jax.Array) -> jax.Array:
        _, ends, flipped, _ = carry
        leaks = jnp.stack([ends[0], 1 - ends[1]])
        return jnp.any(jnp.where(flipped, leaks[::-1], leaks) > tolerance)

    def advance(carry: tuple, tolerance: jax.Array) -> tuple:
        x, ends, flipped, count = carry
        flip = ends.sum() < 1
        scale, shift, ends = fold(jnp.where(flip, 1 - ends[::-1], ends))
        x = shifted(jnp.where(flip, -scale, scale) * x, jnp.where(flip, 1, shift))
        return inner_products(x), ends, flipped ^ flip, count + 1

    span = high - low
    ends = (jnp.stack([-width, width]) - low) / span
    flip = ends.sum() < 1
    scale, shift, ends = fold(jnp.where(flip, 1 - ends[::-1], ends))
    slope = jnp.where(flip, -scale, scale) / span
    offset = jnp.where(flip, 1, shift) - slope * low
    x = shifted(slope**2 * square + 2 * slope * offset * a, offset**2)
    # On the low side Q is squared before it meets a.
    allowed = jnp.stack([jnp.sqrt(_LEAK * width / -low), _LEAK * width / high])
    tolerance = jnp.maximum(allowed, 4 * epsilon(a))
    start = x, ends, flip, jnp.zeros((), jnp.int32)
    x, ends, flipped, count = loop(unsettled, advance, _MAX_FOLDS, start, tolerance)
    leak = jnp.where(flipped, 1 - ends[1], ends[0])
    return shifted(jnp.where(flipped, -x, x), flipped.astype(a.dtype)), leak, count


def positive_part(a: jax.Array, square: jax.Array, low: Any, high: Any, width: Any) -> Clipped:
    """The symmetric `a` with each eigenvalue λ raised to max(λ, 0), smoothly within `width` of 0.

    `square` is a², and the spectrum lies in [low, high]. The result is Q·(a + width·(I − Q))·Q, so
    an error in the step function Q costs definiteness only its square. It stays under `high`, if
    that is at least twice the width.
    """
    clear = low > width
    low, high = jnp.minimum(low, -2 * width), jnp.maximum(high, 2 * width)
    q, leak, count = _step(a, square, low, high, jnp.where(clear, -low / 2, width))
    lift = -low * leak**2
    raised = shifted(dot(dot(q, shifted(a - width * q, width)), q.T), lift) * (high / (high + lift))
    touched = ~clear & (frobenius(shifted(q, -1)) > _LEAK)
    return Clipped(jnp.where(touched, raised, a), touched, count + 2)


def cap_norm(y: jax.Array, g: jax.Array, square: jax.Array, top: Any, width: Any) -> Clipped:
    """y with each singular value lowered to at most 1, smoothly where its square is within `width`.

    g is `gram(y)`, `square` is g², and `top` is at least g's norm. The result is y·B^−½, with
    B = g + max(I − g, 0). The root is approached from below, so stopping early is safe.
    """
    a = shifted(-g, 1)
    room = positive_part(a, shifted(square - 2 * g, 1), 1 - top, jnp.ones_like(top), width)
    excess = room.matrix - a  # B − I.

    def times(matrix: jax.Array, factor: jax.Array) -> jax.Array:
        return dot(factor, matrix) if len(matrix) <= matrix.shape[1] else dot(matrix, factor.T)

    def long(carry: tuple, tolerance: jax.Array) -> jax.Array:
        return carry[2] > tolerance

    def shorten(carry: tuple, tolerance: jax.Array) -> tuple:
        y, excess, most, count = carry
        # The cubic that keeps 1 and takes the largest possible value to 1, and its own peak.
        c = 1 / (1 + most + jnp.sqrt(1 + most))
        peak = 4 * (1 + c) ** 3 / (27 * c) - 1
        factor = shifted(-c * excess, 1)
        excess = shifted(dot(dot(factor, shifted(excess, 1)), factor.T), -1)
        return times(y, factor), excess, jnp.minimum(peak, frobenius(excess)), count + 3

    most = jnp.minimum(jnp.maximum(top - 1, 0) + width, frobenius(excess))
    start = y, excess, most, room.products
    tolerance = jnp.sqrt(width) / 2  # The last step leaves 3/8 of the excess's square.
    z, excess, _, count = loop(long, shorten, _MAX_ROOTS, start, tolerance)
    return Clipped(times(z, shifted(-excess / 2, 1)), room.touched, count + 1)


def nuclear_bound(matrix: jax.Array) -> jax.Array:
    """At least the sum of the singular values, and within about a thousandth of it."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    unit = length(wide)
    wide = wide / unit
    scales, least = [], 2.6**-9
    for _ in range(_NUCLEAR_STEPS):  # Newton–Schulz, scaled for singular values in [least, 1].
        scale = min((3 / (1 + least + least**2)) ** 0.5, 1.7)
        scales.append(scale)
        least = scale * least * (3 - (scale * least) ** 2) / 2

    def advance(x: jax.Array, scale: jax.Array) -> tuple[jax.Array, None]:
        return 1.5 * scale * x - scale**3 / 2 * dot(dot(x, x.T), x), None

    polar = jax.lax.scan(advance, wide, jnp.asarray(scales, wide.dtype))[0]
    # With P the polar factor so far, the matrix is P·Pᵀ·matrix and a rest, which is small.
    rest = wide - dot(dot(polar, polar.T), wide)
    return unit * (jnp.sum(polar * wide) + len(wide) ** 0.5 * frobenius(rest))
