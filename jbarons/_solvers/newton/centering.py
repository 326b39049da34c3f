"""Newton's method with a Hessian from the last landmark, and the rule that moves the landmark.

One step with the landmark's Hessian is nearly always enough. Further steps are counted, and the
landmark moves once they have cost as much as moving it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Factor
from jbarons._compat import while_loop
from jbarons._numerics.arrays import epsilon, select
from jbarons._numerics.lanes import lazy_cond
from jbarons._numerics.reductions import together
from jbarons._solvers.newton.step import NewtonState, Search, Task, refresh, step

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
        safe: The last point that was surely inside, or else the first.
    """

    search: Search
    strength: jax.Array
    record: jax.Array
    budget: jax.Array
    age: jax.Array
    refreshed: jax.Array
    safe: jax.Array


def start(barrier: Barrier, x: jax.Array, landmark: Factor) -> Search:
    """A search from x, which may be outside the inequalities. The landmark's refresh is due."""
    size, zero, weights = barrier.size(x), jnp.zeros_like(x, shape=()), jnp.asarray(barrier.weights)
    error = epsilon(x) * size
    iterates = tuple(t.marked(x, t.start(x, weights, error), error) for t in barrier.terms)
    numbers = zero + 1, zero + jnp.inf, jnp.asarray(barrier.form.side), zero + barrier.signature
    state = NewtonState(iterates, landmark, size, jnp.zeros_like(x), *numbers)
    rounding = jnp.maximum(barrier.rounding(x), barrier.drift(x))
    return Search.at(x, state, rounding < 1)._replace(rounding=rounding)


def center(
    search: Search,
    task: Task,
    strength: jax.typing.ArrayLike = 1.0,
    max_rounding: jax.typing.ArrayLike = jnp.inf,
    wanted: jax.typing.ArrayLike = True,
) -> Path:
    """Steps until the point is centred, if that is `wanted`.

    If `strength` is under 1, it follows the central path from there, and stops early where rounding
    may take the share `max_rounding` of a slack.
    """
    barrier, cost = task.barrier, task.barrier.refresh_cost

    def advance(path: Path) -> Path:
        search, state = path.search, path.search.state
        # Multipliers show how far along the path the point is, and so when to go back along it.
        if barrier.primal_dual:
            factor = _PATH_FACTOR / search.products
        else:
            factor = jnp.where(search.centered, _PATH_FACTOR, 1)
        factor = jnp.where(search.rounding < max_rounding, factor, jnp.minimum(factor, 1))
        strength = jnp.minimum(factor * path.strength, 1)
        factor = strength / path.strength
        pairs = zip(barrier.terms, state.iterates, strict=True)
        state = state._replace(
            iterates=tuple(term.rescale(own, factor) for term, own in pairs),
            extra_steps=state.extra_steps + (search.steps > 0),
        )
        search = search._replace(state=state, products=factor * search.products)
        stage = task._replace(potential=task.potential.scaled(strength))

        due = (state.extra_steps >= cost) | (path.age >= _STALL_STEPS)
        due = (due & ~search.fresh) | (factor != 1)
        if cost > 1:
            search = lazy_cond(due, refresh, search, stage)
        else:
            search = select(due, refresh(search, stage), search)
        search = step(search, stage, damped=True)

        onward = strength > 2 * path.record
        stuck = search.fresh & (search.state.length < _LEAST_LENGTH)
        return Path(
            search=search,
            strength=strength,
            record=jnp.where(onward, strength, path.record),
            budget=jnp.where(stuck, 0, jnp.where(onward, _MAX_STEPS, path.budget) - 1),
            age=jnp.where(due, 0, path.age) + 1,
            refreshed=path.refreshed | due,
            safe=jnp.where(search.inside, search.x, path.safe),
        )

    def unfinished(path: Path) -> jax.Array:
        onward = (path.strength < 1) & (path.search.rounding < max_rounding)
        return (~path.search.centered | onward) & (path.budget > 0)

    strength = strength * jnp.ones_like(search.products)
    budget, no = jnp.where(wanted, _MAX_STEPS, 0).astype(jnp.int32), jnp.zeros((), bool)
    first = Path(search, strength, strength, budget, search.steps, no, search.x)
    return while_loop(unfinished, lambda path: together(advance(path)), first, like=task)
