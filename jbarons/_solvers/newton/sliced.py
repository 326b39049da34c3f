"""A shortcut for a large box cut by one equality, such as a simplex.

Among thousands of facets, some slack changes manyfold on every round, and Newton's method needs
about ten damped steps. But given the equality's multiplier the minimiser is a box's closed form,
so only that one number has to be sought.
"""

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import LowRank
from jbarons._barriers.linear import Bounds
from jbarons._compat import while_loop
from jbarons._numerics.arrays import select
from jbarons._numerics.reductions import reduce_all
from jbarons._solvers.newton import centering, separable
from jbarons._solvers.newton.step import Search, Task

_LEAST_SIZE = 1000  # Smaller sets need only a step or two.
_MAX_TRIES = 12  # On a simplex the search cannot overshoot twice, and takes about four.
_CLOSE = 0.1  # The last correction's length in the local norm, so that it stays inside.
_MAX_ROUNDING = 0.9  # As for any point that is kept, rounding must leave some of each slack.


def applies(barrier: Barrier) -> bool:
    """Whether the set is such a box."""
    form, boxed = barrier.form, [type(term) for term in barrier.terms] == [Bounds]
    return (
        boxed
        and isinstance(form, LowRank)
        and form.rank == 1
        and barrier.center.size >= _LEAST_SIZE
    )


def leap(search: Search, task: Task, allowed: jax.Array) -> Search:
    """Moves to the minimiser, if `allowed` and it is found inside. A step must still check it."""
    barrier, state = task.barrier, search.state
    x, found = _minimize(task, state.point.x)
    point, rounding = barrier.evaluate(x, state.point.weights), barrier.blur(x)
    there = search._replace(state=centering.at_point(state, point), rounding=rounding)
    return select(allowed & found & (rounding < _MAX_ROUNDING), there, search)


def _minimize(task: Task, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Newton's method on the multiplier, from that of a Newton step at `start`."""
    barrier, potential, bounds = task.barrier, task.potential, task.barrier.terms[0]
    normal = barrier.form.equalities.matrix[0]  # type: ignore[attr-defined]

    def give(x: jax.Array) -> jax.Array:
        """How far each coordinate falls as the multiplier rises."""
        curvature = bounds.mark(x, None, None) ** 2 + potential.stiffness**2
        return jnp.where(barrier.scale > 0, normal / curvature, 0)

    def attempt(carry: tuple) -> tuple:
        _, multiplier, _, tries = carry
        tilted = potential._replace(tilt=potential.tilt + multiplier * normal)
        x = potential.origin + separable.minimize(barrier, tilted, exact=False)
        miss, slope = reduce_all([normal * (x - start), normal * give(x)])
        change = miss / slope
        return x - change * give(x), multiplier + change, miss * change < _CLOSE**2, tries + 1

    gradient = bounds.gradient(start, None) + potential.pull(start)
    pull, slope = reduce_all([gradient * give(start), normal * give(start)])
    first = start, -pull / slope, jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    x, _, found, _ = while_loop(lambda c: ~c[2] & (c[3] < _MAX_TRIES), attempt, first, like=task)
    return barrier.restore(x), found
