"""Derivatives of a minimiser, by the implicit function theorem.

Where ∇Φ(x) + pull(x) = 0, a change of the potential moves x by the inverse Hessian times minus the
change of the pull. That is one solve, and no pass back through Newton's loop.
"""

import functools
from typing import Any, TypeVar

import jax

from jbarons._barriers.barrier import Barrier, Landmark, Point
from jbarons._numerics.arrays import reciprocal
from jbarons._solvers.potential import Potential

T = TypeVar("T")


def minimizer(
    barrier: Barrier, potential: Potential, point: Point, landmark: Landmark
) -> jax.Array:
    """`point.x`, which minimises `potential`, with the derivative that it has for that reason."""
    return _implicit(potential.pull(point.x), potential.stiffness, (barrier, point, landmark))


def constant(tree: T, what: str) -> T:
    """The tree as it is. Differentiating it raises, and says that `what` has no derivative."""

    def guard(leaf: Any) -> Any:
        return _refuse(what, leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(guard, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def power(base: jax.Array, exponent: float) -> jax.Array:
    """The power ½, −½ or −1, with a derivative that is 0 at 0 and does not overflow on its way."""
    return {0.5: jax.lax.sqrt, -0.5: jax.lax.rsqrt, -1: lambda v: 1 / v}[exponent](base)


@power.defjvp
def _power_jvp(exponent: float, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    value = power(primals[0], exponent)
    return value, (tangents[0] * reciprocal(primals[0])) * (exponent * value)


@jax.custom_jvp
def borrow(value: jax.Array, source: jax.Array) -> jax.Array:
    """`value`, with the derivative of `source`, from which it differs by a correction."""
    return value


borrow.defjvp(lambda primals, tangents: (borrow(*primals), tangents[1]))


@jax.custom_jvp
def _implicit(pull: jax.Array, stiffness: jax.Array, site: tuple) -> jax.Array:
    return site[1].x


@_implicit.defjvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    pull, stiffness, (barrier, point, landmark) = primals
    pull, stiffness = constant((pull, stiffness), "A first derivative of an update")
    fresh = barrier.exact_landmark(point, stiffness, landmark)
    return _implicit(*primals), -barrier.unwhiten(fresh, barrier.whiten(fresh, tangents[0]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(what: str, leaf: jax.Array) -> jax.Array:
    return leaf


@_refuse.defjvp
def _refuse_jvp(what: str, primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError(
        f"{what} cannot be differentiated. First derivatives pass through updates to the "
        "gradients, the start and the hyperparameters: hold the rest with jax.lax.stop_gradient"
    )
