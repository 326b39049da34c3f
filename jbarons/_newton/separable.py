"""A box's potential, minimised coordinate by coordinate in closed form.

The logarithm of the nearer bound is kept. The farther bound's is replaced by its parabola at the
middle, which leaves a quadratic equation. That is a self-concordant barrier in its own right, with
the log barrier's centre and its Hessian there.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._newton.potential import Potential

_FAR = 1e15  # In strides: as good as infinite, with a square that float32 holds.
_REFINEMENTS = 3  # Each moves the parabola to the last result, and more than doubles the digits.


def bounds(barrier: Barrier) -> tuple[jax.Array, jax.Array]:
    """The box's lower and upper bounds, which are equal for a fixed coordinate."""
    term: Any = barrier.terms[0]
    free = barrier.scale > 0
    return jnp.where(free, term.lower, barrier.center), jnp.where(free, term.upper, barrier.center)


def minimize(barrier: Barrier, potential: Potential, exact: bool) -> jax.Array:
    """The move from the origin to the minimiser; if `exact`, to that of the log barrier itself."""
    (lower, upper), x = bounds(barrier), potential.origin
    two_sided = (lower > -jnp.inf) & (upper < jnp.inf) & (lower < upper)
    middle = jnp.where(two_sided, barrier.center, x)
    from_below = jnp.where(two_sided, potential.pull(middle) > 0, lower > -jnp.inf)
    inward = jnp.where(from_below, 1, -1).astype(x.dtype)
    near, far = jnp.where(from_below, lower, upper), jnp.where(from_below, upper, lower)
    slack = jnp.where(jnp.isinf(near), _FAR**2, inward * (x - jnp.where(jnp.isinf(near), 0, near)))

    def solve(site: jax.Array) -> jax.Array:
        """The m with (force + m/stride²)·(slack + m) = 1, for the parabola at `site`."""
        push = jnp.where(two_sided, inward / jnp.where(two_sided, far - site, 1), 0)
        force = inward * potential.tilt + push * (1 + push * inward * (x - site))
        stride = jax.lax.rsqrt(jnp.clip(potential.stiffness**2 + push**2, _FAR**-2, _FAR**2))
        a = jnp.clip(force * stride, -_FAR, _FAR)
        s = jnp.minimum(slack, _FAR * stride) / stride
        root = jnp.sqrt((a - s) ** 2 + 4)
        # Of the two forms of the root, the one that does not cancel.
        small = 2 * (1 - a * s) / (jnp.abs(a + s) + root)
        return inward * stride * jnp.where(a + s > 0, small, (root - a - s) / 2)

    move = solve(middle)
    for _ in range(_REFINEMENTS if exact else 0):
        move = solve(x + move)
    return jnp.where(lower < upper, move, 0)
