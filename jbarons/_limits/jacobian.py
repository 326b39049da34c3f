"""The limits' Jacobian J: a tree like the parameters, with a leading axis of one row a limit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jbarons._compat import vary_like
from jbarons._numerics.arrays import epsilon
from jbarons._optimizers.placement import compiler_sharded


class Products(NamedTuple):
    """All that a round needs to know of J and of the other trees.

    Attributes:
        gram: JJᵀ.
        moved: J times the parameters' change since the last round.
        stepped: J times the optimizer's step.
        reach: For each row, the norm of its products with the parameters. Rounding the parameters
            changes a value by about this times their epsilon.
        rounding: That change.
        size: The norm of the parameters. The rest are norms too.
    """

    gram: jax.Array
    moved: jax.Array
    stepped: jax.Array
    reach: jax.Array
    rounding: jax.Array
    size: jax.Array
    step: jax.Array
    signal: jax.Array
    given: jax.Array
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


def products(dtype: Any, jacobian: Any, params: Any, previous: Any, *vectors: Any) -> Products:
    """`vectors` are the step and the three gradients, in the order of `Products`."""

    def of_leaf(epsilon: float, rows: Any, x: Any, old: Any, *others: Any) -> tuple:
        axes = tuple(range(1, rows.ndim))
        reach = jnp.square(rows * x[None]).sum(axes)
        return (
            jnp.tensordot(rows, rows, (axes, axes), precision="highest"),
            (rows * (x - old)[None]).sum(axes),
            (rows * others[0][None]).sum(axes),
            reach,
            epsilon**2 * reach,
            *(jnp.square(vector).sum() for vector in (x, *others)),
        )

    def of_trees(*trees: Any) -> Products:
        parts = [
            of_leaf(epsilon(leaves[1]), *(leaf.astype(dtype) for leaf in leaves))
            for leaves in zip(*map(jax.tree.leaves, trees), strict=True)
        ]
        totals: list = [sum(terms) for terms in zip(*parts, strict=True)]
        return Products(*totals[:3], *map(jnp.sqrt, totals[3:]))

    everywhere = Products._make([PartitionSpec()] * len(Products._fields))
    return compiler_sharded(of_trees, everywhere, jacobian, params, previous, *vectors)
