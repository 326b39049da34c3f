"""Newton's method with a Hessian from the last landmark, and the rule that moves the landmark.

One step with the landmark's Hessian is nearly always enough. Further steps are counted, and the
landmark moves once they have cost as much as moving it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import Data
from jbarons._numerics.lanes import choose, lazy_cond, loop
from jbarons._numerics.reductions import together
from jbarons._numerics.sums import power_of_two
from jbarons._solvers.newton.state import Search, Task, refresh
from jbarons._solvers.newton.step import step

_MAX_STEPS = 50  # For each point of the path. What is left undone waits for the next round.
_STALL_STEPS = 6  # Steps within one round after which a landmark is replaced, whatever that costs.
_PATH_FACTOR = 10.0  # The usual choice for a long-step barrier method.
_LEAST_LENGTH = 1e-3  # If a fresh Hessian's step fails at this length, rounding is the cause.


class Path(NamedTuple):
    """A search along the central path.

    Attributes:
        strength: The share of the potential's own terms that has been reached.
        record: The strength at which the budget was last renewed.
        budget: Steps left.
        age: Steps since the landmark was set, or the round began.
        seeking: Whether a path that began at the centre has yet to find its `inner` point.
        safe: The last point that was surely inside, or else the first.
    """

    search: Search
    strength: jax.Array
    record: jax.Array
    budget: jax.Array
    age: jax.Array
    refreshed: jax.Array
    seeking: jax.Array
    safe: jax.Array


def center(
    search: Search,
    task: Task,
    strength: Data = 1.0,
    max_rounding: Data = jnp.inf,
    wanted: Data = True,
) -> Path:
    """Steps until the point is centred, if that is `wanted`.

    If `strength` is under 1, it follows the central path from there, and stops early where rounding
    may take the share `max_rounding` of a slack.
    """
    one, no = jnp.ones_like(search.products), jnp.zeros((), bool)
    strength, budget = (
        power_of_two(strength * one),
        jnp.where(wanted, _MAX_STEPS, 0).astype("int32"),
    )
    first = Path(search, strength, strength, budget, search.steps, no, strength < 1, search.x)
    return loop(_unfinished, _advance, together(first), (task, max_rounding * one), 2 * _MAX_STEPS)


def _unfinished(path: Path, context: tuple) -> jax.Array:
    onward = (path.strength < 1) & (path.search.rounding < context[1])
    return (~path.search.centered | onward) & (path.budget > 0)


def _advance(path: Path, context: tuple) -> Path:
    (task, max_rounding), search, state = context, path.search, path.search.state
    barrier = task.barrier
    # Multipliers show how far along the path the point is, and so when to go back along it.
    if barrier.primal_dual:
        factor = jnp.minimum(_PATH_FACTOR / search.products, jnp.where(path.seeking, 1, jnp.inf))
    else:
        factor = jnp.where(search.centered, _PATH_FACTOR, 1)
    factor = jnp.where(search.rounding < max_rounding, factor, jnp.minimum(factor, 1))
    strength = power_of_two(jax.lax.stop_gradient(jnp.minimum(factor * path.strength, 1)))
    factor, extra = (
        strength / path.strength,
        state.extra_steps + jnp.where(search.steps > 0, 1.0, 0.0),
    )
    due = (extra >= barrier.refresh_cost) | (path.age >= _STALL_STEPS)
    due = (due & ~search.fresh) | (factor != 1)
    numbers = together((strength, factor, extra, due, factor * search.products))
    strength, factor, extra, due, products = jax.lax.stop_gradient(numbers)

    pairs = zip(barrier.terms, state.iterates, strict=True)
    iterates = tuple(term.rescale(own, factor) for term, own in pairs)
    state = state._replace(iterates=iterates, extra_steps=extra)
    stage = task._replace(potential=task.potential.scaled(strength))
    search = lazy_cond(due, refresh, search._replace(state=state, products=products), stage)
    moved, stayed, kept = step(search, stage, damped=True)
    search = choose(kept, moved, stayed)

    inner = jnp.where(path.seeking & search.inside, search.x, search.state.inner)
    onward = strength > 2 * path.record
    stuck = search.fresh & (search.state.length < _LEAST_LENGTH)
    return together(
        Path(
            search=search._replace(state=search.state._replace(inner=inner)),
            strength=strength,
            record=jnp.where(onward, strength, path.record),
            budget=jnp.where(stuck, 0, jnp.where(onward, _MAX_STEPS, path.budget) - 1),
            age=jnp.where(due, 0, path.age) + 1,
            refreshed=path.refreshed | due,
            seeking=path.seeking & ~search.inside,
            safe=jnp.where(search.inside, search.x, path.safe),
        )
    )
