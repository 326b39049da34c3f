"""Mends an update until the function itself finds the stored parameters within their limits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jbarons._compat import while_loop
from jbarons._limits.jacobian import Products, plus_rows
from jbarons._limits.multipliers import length, normalised, solve
from jbarons._numerics.arrays import ratio, select, traced

_SHRINK = 0.25  # A step that shrinks by this factor has a sixteenth of the linear model's error.
_TRIES = 24  # Every second try shrinks the step, so the last is float32's epsilon of the first.


class Trial(NamedTuple):
    """An update, the values that it leads to, and how many were tried before it."""

    update: Any
    values: jax.Array
    tries: jax.Array


def mend(
    fn: Callable,
    params: Any,
    update: Any,
    values: jax.Array,
    jacobian: Any,
    found: Products,
    sides: tuple[jax.Array, jax.Array],
    active: jax.Array,
) -> tuple[Any, jax.Array]:
    """The update, and whether it is 0 because no other kept feasible parameters feasible.

    The tries take turns. One moves along J's rows, to as far inside as the last was outside, which
    undoes the limits' curvature. The next shrinks the update. From an infeasible point there is
    only one such try, and it is kept only if it is feasible.
    """
    (lower, upper), room, slope = sides, found.margin, found.slope
    gram = normalised(found.gram, slope)
    feasible = jnp.all((lower - room <= values) & (values <= upper + room))

    def inside(trial: Trial) -> jax.Array:
        within = (lower + room <= trial.values) & (trial.values <= upper - room)
        return jnp.all(within & jnp.isfinite(trial.values))

    def attempt(update: Any, tries: jax.Array) -> Trial:
        # The barrier keeps the compiler from skipping the rounding to the parameters' dtype.
        update = jax.lax.optimization_barrier(update)
        stored = jax.lax.optimization_barrier(optax.apply_updates(params, update))
        return Trial(update, fn(stored), tries)

    def going(trial: Trial) -> jax.Array:
        return active & ~inside(trial) & (trial.tries < jnp.where(feasible, _TRIES, 1))

    def again(trial: Trial) -> Trial:
        low, high = lower - trial.values, upper - trial.values
        depth = jax.nn.relu(jnp.maximum(low, -high)) + 2 * room + found.rounding
        depth = jnp.minimum(depth, (upper - lower) / 2)
        low, high = ratio(low + depth, slope), ratio(high - depth, slope)
        change = solve(gram, low, high, jnp.zeros_like(low), jnp.inf)
        # A move longer than the step is beyond the linear model, and NaN fails this test too.
        near = length(gram, change) <= found.step + ratio(3 * room + found.rounding, slope).sum()
        moves = (trial.tries % 2 == 0) & near
        moved = plus_rows(trial.update, -ratio(change, slope), jacobian)
        shrunk = optax.tree.scale(_SHRINK, trial.update)
        return attempt(select(moves, moved, shrunk), trial.tries + 1)

    trial = attempt(update, jnp.zeros((), jnp.int32))
    if traced(trial, active):
        trial = while_loop(going, again, trial, (jacobian, active))
    else:  # Without `jit`, a loop of JAX's would be compiled anew for each round's function.
        while going(trial):
            trial = again(trial)
    stuck = feasible & ~inside(trial)
    fallback = select(stuck, optax.tree.zeros_like(update), update)
    return select(inside(trial), trial.update, fallback), stuck
