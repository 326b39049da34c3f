"""How `constrain` shows the barrier's force to an optimizer, a line search and L-BFGS."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jbarons._numerics.arrays import epsilon, select

_NOISE = 100  # Gradients that differ by under this many roundings show no curvature.


@jax.jit
def with_force(grads: Any, force: Any) -> Any:
    """Their sum, in the gradients' dtypes. A free leaf's force is None."""

    def add(g: jax.Array, f: jax.Array | None) -> jax.Array:
        return g if f is None else (g.astype(f.dtype) + f).astype(g.dtype)

    return jax.tree.map(add, grads, force)


def lagrangian(extra: dict, force: Any, params: Any) -> dict:
    """A line search's arguments, for the loss plus ⟨force, z − params⟩."""

    @functools.wraps(extra["value_fn"])
    def value_fn(z: Any, *args: Any, **kwargs: Any) -> jax.Array:
        value = extra["value_fn"](z, *args, **kwargs)
        work = jax.tree.map(
            lambda a, b, f: 0 if f is None else jnp.sum(f * (a - b)), z, params, force
        )
        return value + jnp.asarray(sum(jax.tree.leaves(work)), value.dtype)

    grad = {"grad": with_force(extra["grad"], force)} if "grad" in extra else {}
    return {"value_fn": value_fn} | grad


def searches(inner: Any) -> bool:
    """Whether this is the state of an optimizer with one of optax's line searches."""

    def own(node: Any) -> bool:
        kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
        return isinstance(node, kinds)

    return any(map(own, jax.tree.leaves(inner, is_leaf=own)))


def recall(inner: Any, grads: Any, force: Any) -> Any:
    """Adds this round's force to the gradient that L-BFGS remembers.

    The difference of two gradients then shows the loss's curvature alone. Against a facet the point
    hardly moves, and where that leaves only rounding errors, the difference is made 0.
    """

    def shift(old: Any) -> Any:
        change = optax.tree.norm(optax.tree.sub(grads, old), ord="inf")
        noise = _NOISE * epsilon(change) * optax.tree.norm(grads, ord="inf")
        return with_force(select(change <= noise, grads, old), force)

    return _remembered(shift, inner, force)


def remember(inner: Any, force: Any) -> Any:
    """Takes the force out again."""
    return _remembered(lambda old: with_force(old, optax.tree.scale(-1, force)), inner, force)


def _remembered(fn: Callable, inner: Any, force: Any) -> Any:
    def remembers(node: Any) -> bool:
        return isinstance(node, optax.ScaleByLBFGSState)

    def one(node: Any) -> Any:
        like: Any = jax.tree.structure(force, is_leaf=lambda leaf: leaf is None)
        fits = remembers(node) and jax.tree.structure(node.updates) == like
        return node._replace(updates=fn(node.updates)) if fits else node

    return jax.tree.map(one, inner, is_leaf=remembers)
