"""The limits' Jacobian J: a tree like the parameters, with a leading axis of one row a limit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jbarons._compat import vary_like
from jbarons._numerics.arrays import epsilon
from jbarons._optimizers.placement import compiler_sharded

_ROUNDINGS = 8  # Two compilations of a function differ by fewer epsilons of a value's terms.


class Products(NamedTuple):
    """All that a round needs to know of J and of the other trees.

    Attributes:
        gram: JJᵀ.
        moved: J times the parameters' change since the last round.
        stepped: J times the optimizer's step.
        margin: How much each value may depend on how the function is compiled.
        rounding: How much rounding the parameters to their dtype may change each value.
        slope: The norms of J's rows.
        size: The norm of the parameters.
        step: The norm of the optimizer's step u.
        signal: The norm of g + Jᵀλ, which the optimizer is given.
        loss: The norm of the gradient g.
    """

    gram: jax.Array
    moved: jax.Array
    stepped: jax.Array
    margin: jax.Array
    rounding: jax.Array
    slope: jax.Array
    size: jax.Array
    step: jax.Array
    signal: jax.Array
    loss: jax.Array


def linearise(fn: Callable, params: Any) -> tuple[jax.Array, Any]:
    """The values and J, by one forward pass and a reverse pass for each limit."""
    values, pull_back = jax.vjp(fn, params)
    rows = vary_like(jnp.eye(len(values), dtype=values.dtype), values)
    return values, jax.vmap(pull_back)(rows)[0]


@jax.jit
def plus_rows(tree: Any, weights: jax.Array, jacobian: Any) -> Any:
    """tree + Jᵀ·weights, in the tree's dtypes."""

    def one(leaf: jax.Array, rows: jax.Array) -> jax.Array:
        terms = weights.reshape(-1, *[1] * leaf.ndim) * rows.astype(weights.dtype)
        return (leaf.astype(weights.dtype) + terms.sum(0)).astype(leaf.dtype)

    return jax.tree.map(one, tree, jacobian)


def products(values: jax.Array, jacobian: Any, params: Any, *vectors: Any) -> Products:
    """`vectors` are the last round's parameters, the step, the signal and the gradient."""

    def of_leaf(eps: float, rows: Any, x: Any, old: Any, *others: Any) -> tuple:
        axes = tuple(range(1, rows.ndim))
        gram = jnp.tensordot(rows, rows, (axes, axes), precision="highest")
        moved, stepped = ((rows * vector[None]).sum(axes) for vector in (x - old, others[0]))
        terms = jnp.square(rows * x[None]).sum(axes)
        norms = (jnp.square(vector).sum() for vector in (x, *others))
        return gram, moved, stepped, terms, eps**2 * terms, *norms

    def of_trees(values: jax.Array, *trees: Any) -> Products:
        parts = [
            of_leaf(epsilon(leaves[1]), *(leaf.astype(values.dtype) for leaf in leaves))
            for leaves in zip(*map(jax.tree.leaves, trees), strict=True)
        ]
        totals: list = [sum(terms) for terms in zip(*parts, strict=True)]
        terms, rounding, *norms = map(jnp.sqrt, totals[3:])
        margin = _ROUNDINGS * epsilon(values) * (jnp.abs(values) + terms)
        slope = jnp.sqrt(jnp.diagonal(totals[0]))
        return Products._make([*totals[:3], margin, rounding, slope, *norms])

    everywhere = Products._make([PartitionSpec()] * len(Products._fields))
    return compiler_sharded(of_trees, everywhere, values, jacobian, params, *vectors)
