"""Derivatives of a round: those of its minimiser, by the implicit function theorem.

The steps that led there, and the state that steered them, have none.
"""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._solvers.newton import round
from jbarons._solvers.newton.state import NewtonState, Search, Task

T = TypeVar("T")

_PASSES = 2  # The second solves for what rounding left over. Near a facet that can be a tenth.


@jax.custom_jvp
def play(state: NewtonState, task: Task) -> Search:
    """`round.play`. Its point and its potential's origin have derivatives."""
    return round.play(state, task)


@play.defjvp
def _play_jvp(primals: tuple, tangents: tuple) -> tuple[Search, Search]:
    state, task = constant(primals, "A first derivative of an update")
    search = round.play(state, task)
    x, given = search.x, (task.barrier, task.potential)
    changes = tangents[1].barrier, tangents[1].potential
    weights = [it.weights for it in search.state.iterates if it.weights is not None]
    # A set that is empty has no Hessian, and the NaN of its solve must not flow back.
    solved = search.inside & (search.steps > 0)
    point = task.barrier.evaluate(x, *weights or [task.barrier.weights])
    landmark = task.barrier.exact_landmark(point, search.potential.stiffness, search.state.landmark)

    def newton(x: jax.Array, barrier: Any, potential: Any) -> jax.Array:
        """A full Newton step. At the minimiser, its derivative by x is 0."""
        potential = round.aim(barrier, potential, search.entered).scaled(search.strength)
        x = barrier.restore(x, landmark)
        force = barrier.evaluate(x, point.weights).gradient + potential.pull(x)
        return x - barrier.unwhiten(landmark, barrier.whiten(landmark, force))

    def gate(condition: jax.Array, tree: T) -> T:
        """A matrix has no derivative, and under `vmap` its zeros would be copied for each lane."""
        return jax.tree.map(
            lambda a: a if _is_void(a) or a.ndim > 1 else jnp.where(condition, a, 0), tree
        )

    # A round that starts afresh inside first puts its origin on the equalities.
    settled, still = (task.lost | ~task.moving) & search.inside & ~search.entered, changes[1].origin
    moves = gate(settled, (changes[0], still))
    still = jnp.where(settled, jax.jvp(Barrier.settle, (task.barrier, x), moves)[1], still)
    change, changes = still, (changes[0], changes[1]._replace(origin=still))
    for _ in range(_PASSES):
        change = jax.jvp(newton, (x, *given), gate(solved, (change, *changes)))[1]
    zeros = jax.tree.map(_zero, search)
    change = jnp.where(solved, change, still)
    return search, zeros._replace(x=change, potential=zeros.potential._replace(origin=still))


def _zero(leaf: jax.Array) -> Any:
    floating = jnp.issubdtype(leaf.dtype, np.floating)
    return jnp.zeros_like(leaf) if floating else np.zeros(leaf.shape, jax.dtypes.float0)


def _is_void(tangent: Any) -> bool:
    return tangent.dtype == jax.dtypes.float0


def constant(tree: T, what: str) -> T:
    """The tree as it is. Differentiating it raises, and says that `what` has no derivative."""

    def guard(leaf: Any) -> Any:
        return _refuse(what, leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(guard, tree)


@jax.custom_jvp
def borrow(value: jax.Array, source: jax.Array) -> jax.Array:
    """`value`, with the derivative of `source`, from which it differs by a correction."""
    return value


borrow.defjvp(lambda primals, tangents: (borrow(*primals), tangents[1]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(what: str, leaf: jax.Array) -> jax.Array:
    return leaf


@_refuse.defjvp
def _refuse_jvp(what: str, primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError(
        f"{what} cannot be differentiated. First derivatives pass through updates to the "
        "gradients, the start, the hyperparameters and a set's sides: hold the rest with "
        "jax.lax.stop_gradient"
    )
