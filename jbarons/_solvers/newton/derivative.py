"""Where derivatives stop, and where one array takes another's."""

import functools
from typing import Any, TypeVar

import jax

T = TypeVar("T")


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
