"""A box's potential, minimised coordinate by coordinate in closed form.

The logarithm of the nearer bound is kept. The farther bound's is replaced by its parabola at the
middle, which leaves a quadratic equation. That is a self-concordant barrier in its own right, with
the log barrier's centre and its Hessian there.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._solvers.potential import Potential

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
    slack = jnp.minimum(jnp.where(from_below, x - lower, upper - x), _FAR**2)

    def solve(site: jax.Array, far_slack: jax.Array) -> jax.Array:
        """The m with (force + m/stride²)·(slack + m) = 1, for the parabola at `site`."""
        push = jnp.where(two_sided, 1 / jnp.where(two_sided, far_slack, 1), 0)
        force = inward * potential.tilt + push * (1 + push * inward * (x - site))
        curvature = jnp.clip(potential.stiffness**2 + push**2, _FAR**-2, _FAR**2)
        stride = jax.lax.rsqrt(curvature)
        a = jnp.clip(force * stride, -_FAR, _FAR)
        s = jnp.minimum(slack, _FAR * stride) * (curvature * stride)
        total = jnp.abs(a + s) + jnp.sqrt((a - s) ** 2 + 4)
        # Of the two forms of the root, the one that does not cancel. XLA keeps the result of a
        # division, so with that last it computes all the rest in the same pass.
        top = inward * stride * jnp.where(a + s > 0, 2 * (1 - a * s), total)
        return jnp.where(lower < upper, top, 0) / jnp.where(a + s > 0, total, 2)

    move = solve(middle, upper / 2 - lower / 2)
    for _ in range(_REFINEMENTS if exact else 0):
        move = solve(x + move, jnp.where(from_below, upper - x - move, x + move - lower))
    return move
