"""The barrier's exact answer to a point Y, and its derivative, from one decomposition.

Each eigenvalue or singular value y becomes the z between the limits that solves

    z − y = weight/(z − lower) − weight/(upper − z)
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import dot, epsilon
from jbarons._sets.matrices.functions import loop

_NEWTON_STEPS = 5  # For the far limit's share, which is at most half: enough for float64.
_MAX_SHIFTS = 60  # Newton's method for the trace needs under ten, but for many equal eigenvalues.


class Limits(NamedTuple):
    """The eigenvalues' limits, of which the upper may be None, and the barrier's weight."""

    lower: Any
    upper: Any
    weight: Any


class Spectrum(NamedTuple):
    """The answer as left·diag(values)·right, and the values' distances from the limits.

    The distances are in units of the weight's root; `above` is None without an upper limit.
    """

    left: jax.Array
    values: jax.Array
    right: jax.Array
    below: jax.Array
    above: jax.Array | None

    @property
    def matrix(self) -> jax.Array:
        return dot(self.left * self.values, self.right)


def ramp(y: jax.Array) -> jax.Array:
    """The positive z with z − y = 1/z."""
    far = jnp.abs(y) / 2 + jnp.hypot(y / 2, 1)
    return jnp.where(y > 0, far, 1 / far)


def _between(y: jax.Array, limits: Limits) -> tuple[jax.Array, jax.Array, jax.Array | None]:
    lower, upper, root = limits.lower, limits.upper, jnp.sqrt(limits.weight)
    if upper is None:
        below = ramp((y - lower) / root)
        return lower + root * below, below, None
    low = y - lower < upper - y
    depth, span = jnp.where(low, y - lower, upper - y) / root, (upper - lower) / root
    near = jnp.minimum(ramp(depth), span / 2)
    for _ in range(_NEWTON_STEPS):
        aim = ramp(depth - 1 / (span - near))
        slope = 1 / ((1 + aim**-2) * (span - near) ** 2)
        near = (aim + slope * near) / (1 + slope)
    z = jnp.where(low, lower + root * near, upper - root * near)
    return z, jnp.where(low, near, span - near), jnp.where(low, span - near, near)


def _shift_for(trace: jax.Array, y: jax.Array, limits: Limits) -> jax.Array:
    """The τ for which y − τ has an answer of this trace, with no upper limit."""
    root, top = jnp.sqrt(limits.weight), y[-1]
    total, depths = (trace - len(y) * limits.lower) / root, (y - top) / root

    def advance(carry: tuple, context: tuple) -> tuple:
        z = ramp(context[0] - carry[0])
        excess = jnp.sum(z) - context[1]
        return carry[0] + excess / jnp.sum(1 / (1 + z**-2)), excess

    def unsettled(carry: tuple, context: tuple) -> jax.Array:
        return carry[1] > 4 * epsilon(carry[1]) * context[1]

    # The sum is convex in τ, so from where the top value alone is enough, no step overshoots.
    shift, _ = loop(unsettled, advance, _MAX_SHIFTS, (1 / total - total, total), (depths, total))
    return top - limits.lower + root * shift


def factors(y: jax.Array, hermitian: bool) -> Any:
    """y as left·diag(values)·right, with its rising eigenvalues or else its singular values."""
    if not hermitian:
        return jnp.linalg.svd(y, full_matrices=False)
    values, vectors = jnp.linalg.eigh(y)
    return vectors, values, vectors.T


def decompose(
    y: jax.Array, limits: Limits, hermitian: bool, trace: jax.Array | None = None
) -> tuple[Spectrum, jax.Array]:
    """The answer to y − τ·I, and τ: the shift that gives it this trace, or else 0."""
    left, values, right = factors(y, hermitian)
    shift = jnp.zeros((), y.dtype) if trace is None else _shift_for(trace, values, limits)
    z, below, above = _between(values - shift, limits)
    return Spectrum(left, z, right, below, above), shift


def _slopes(*pairs: tuple) -> jax.Array:
    """The answer's divided differences, for pairs of distances from each limit."""
    return jnp.reciprocal(1 + sum(1 / (a[:, None] * b) for a, b in pairs if a is not None))


def derivative(spectrum: Spectrum, change: jax.Array, hermitian: bool) -> jax.Array:
    """How the answer moves with Y. It is a symmetric map with eigenvalues in (0, 1)."""
    left, _, right, below, above = spectrum
    alike, top = _slopes((below, below), (above, above)), dot(left.T, change)
    inner = dot(top, right.T)
    if hermitian:
        return dot(dot(left, alike * inner), right)
    # A singular value σ stands for the eigenvalues σ and −σ; the longer side adds some at 0.
    assert above is not None
    opposite, middle = _slopes((below, above), (above, below)), (below + above)[:1] / 2
    beside = _slopes((below, middle), (above, middle))
    core = (alike * (inner + inner.T) + opposite * (inner - inner.T)) / 2
    if left.shape[0] > left.shape[1]:
        rest = (dot(change, right.T) - dot(left, inner)) * beside.T
        return dot(dot(left, core) + rest, right)
    return dot(left, dot(core, right) + beside * (top - dot(inner, right)))


def drift(spectrum: Spectrum, limits: Limits, change: Limits) -> jax.Array:
    """The change of Y that does to the answer what this change of the limits does."""
    left, _, right, below, above = spectrum
    push = change.weight * jax.lax.rsqrt(limits.weight)
    values = (push + change.lower / below) / below
    if above is not None:
        values += (change.upper / above - push) / above
    return dot(left * values, right)
