"""Derivatives of a minimiser, by the implicit function theorem.

Where ∇Φ(x) + pull(x) = 0, a change of the potential or of the set's sides moves x by one Newton
step. That is one solve, and no pass back through Newton's loop.
"""

import dataclasses
import functools
from typing import Any, TypeVar

import jax

from jbarons._barriers.barrier import Barrier
from jbarons._solvers.newton.step import NewtonState
from jbarons._solvers.potential import Potential

T = TypeVar("T")


def minimizer(
    barrier: Barrier, potential: Potential, x: jax.Array, state: NewtonState
) -> jax.Array:
    """x, which minimises `potential`, with the derivative that it has for that reason."""
    # Sides may have derivatives. Whatever also changes the set's scale, such as a matrix, may not.
    barrier = dataclasses.replace(barrier, scale=constant(barrier.scale, "A domain"))
    return _implicit(barrier, potential, (x, state.iterates, state.landmark))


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


@jax.custom_jvp
def _implicit(barrier: Barrier, potential: Potential, site: tuple) -> jax.Array:
    return site[0]


@_implicit.defjvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    barrier, potential, (x, iterates, landmark) = primals
    potential = constant(potential, "A first derivative of an update")
    fresh = barrier.factor(x, iterates, potential.stiffness, landmark)
    pairs = zip(barrier.terms, iterates, strict=True)
    iterates = tuple(term.marked(x, own, 0 * x) for term, own in pairs)

    def newton_step(barrier: Barrier, potential: Potential) -> tuple[jax.Array, jax.Array]:
        restored = barrier.restore(barrier.restore(x, fresh), fresh)
        restored = x + (restored - jax.lax.stop_gradient(restored))
        force, one = potential.pull(restored), jax.numpy.ones_like(x, shape=())
        for term, own in zip(barrier.terms, iterates, strict=True):
            own = term.recall(restored, own, exact=True)
            force += term.force(restored, own, one, None)
        return restored, force

    shift, force = jax.jvp(newton_step, (barrier, potential), tangents[:2])[1]
    return _implicit(*primals), shift - barrier.unwhiten(fresh, barrier.whiten(fresh, force))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(what: str, leaf: jax.Array) -> jax.Array:
    return leaf


@_refuse.defjvp
def _refuse_jvp(what: str, primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError(
        f"{what} cannot be differentiated. First derivatives pass through updates to the "
        "gradients, the start and the hyperparameters: hold the rest with jax.lax.stop_gradient"
    )
