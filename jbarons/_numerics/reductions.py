"""Several sums and maxima in one pass.

On short vectors a round's time goes on launching kernels, and XLA spends three on each plain
reduction. One variadic reduction takes a single kernel for all the vectors of a length.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp

from jbarons._compat import vary_like
from jbarons._numerics.arrays import greater

T = TypeVar("T")

SAFE_RUN = 128  # So many terms, added one by one, stay within what an equality may be missed by.
_SHORT = 2**15  # Longer vectors are better reduced in blocks, which is also more accurate.
# On a CPU a long vector is first folded this many times over, if one divides its length. That
# pass reads its inputs once for all the reductions, and is the one shape that every XLA vectorises.
_FOLDS = (8, 10, 12, 9, 7, 6, 11, 13, 5, 4, 3, 2)
_MAX_FOLDED = 3  # XLA does not vectorise a longer pass, which then takes four times as long.


def reduce_all(
    sums: Sequence[jax.Array] = (), maxima: Sequence[Sequence[jax.Array]] = ()
) -> list[jax.Array]:
    """The sum of each of `sums`, then the largest entry in each group of `maxima`.

    A maximum counts NaN as inf.
    """
    tops = [jnp.where(array < jnp.inf, array, jnp.inf) for group in maxima for array in group]
    # An array of several axes is reduced as it lies: to flatten it would gather its shards.
    arrays = [a.sum() if a.ndim > 1 else a for a in sums]
    arrays = [a.ravel() for a in (*arrays, *(a.max() if a.ndim > 1 else a for a in tops))]
    by_length = defaultdict(list)
    for i, array in enumerate(arrays):
        by_length[array.size].append(i)
    results: dict[int, jax.Array] = {}
    for indices in by_length.values():
        found = _reduce(tuple(i < len(sums) for i in indices), [arrays[i] for i in indices])
        results.update(zip(indices, found, strict=True))
    ordered = (results[i] for i in range(len(arrays)))
    totals = [next(ordered) for _ in sums]
    return totals + [functools.reduce(jnp.maximum, [next(ordered) for _ in g]) for g in maxima]


def largest(*arrays: jax.Array) -> jax.Array:
    """The largest entry of all; inf if one is NaN."""
    return reduce_all(maxima=[arrays])[0]


def together(tree: T) -> T:
    """The tree as it is, with all its scalars computed by one kernel.

    XLA gives a kernel to each scalar that is used twice or kept. A variadic reduction is the one
    operation with many results, so each scalar is summed with a zero.
    """
    leaves, structure = jax.tree.flatten(tree)
    scalars = {id(v): v for v in leaves if isinstance(v, jax.core.Tracer) and not v.ndim}
    if len(scalars) > 1:
        joined = dict(zip(scalars, _together([*scalars.values()]), strict=True))
        leaves = [joined.get(id(leaf), leaf) for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


def pairwise_sum(terms: jax.Array) -> jax.Array:
    """The sum over the last axis. Under `vmap` XLA may add the terms one by one."""
    if terms.shape[-1] > SAFE_RUN:
        while terms.shape[-1] > 32:
            padding = [(0, 0)] * (terms.ndim - 1) + [(0, terms.shape[-1] % 2)]
            terms = jnp.add(*jnp.split(jnp.pad(terms, padding), 2, axis=-1))
    return jnp.sum(terms, axis=-1)


@jax.custom_jvp
def _together(scalars: list[jax.Array]) -> list[jax.Array]:
    def add(left: list, right: list) -> list:
        return [a | b if a.dtype == bool else a + b for a, b in zip(left, right, strict=True)]

    zeros = [jnp.zeros((), scalar.dtype) for scalar in scalars]
    scalars, zeros = vary_like((scalars, zeros), scalars)
    pairs = [jax.lax.pad(a[None], b, [(0, 1, 0)]) for a, b in zip(scalars, zeros, strict=True)]
    return list(jax.lax.reduce(pairs, zeros, add, (0,)))


_together.defjvp(lambda primals, tangents: (_together(*primals), tangents[0]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _reduce(summed: tuple[bool, ...], arrays: list[jax.Array]) -> list[jax.Array]:
    size = arrays[0].size
    if size == 1:
        return [array[0] for array in arrays]
    if size <= _SHORT:
        return _variadic(summed, arrays)
    # An accelerator joins plain reductions by itself, and would copy a vector to fold it.
    folded, plain = (functools.partial(way, summed) for way in (_folded, _plain))
    return jax.lax.platform_dependent(arrays, cpu=folded, default=plain)


@_reduce.defjvp
def _reduce_jvp(summed: tuple[bool, ...], primals: tuple, tangents: tuple) -> tuple:
    parts = zip(primals[0], tangents[0], summed, strict=True)
    slopes = [t.sum() if add else t[jnp.argmax(a)] for a, t, add in parts]
    return _reduce(summed, *primals), slopes


def _plain(summed: tuple[bool, ...], arrays: list[jax.Array]) -> list[jax.Array]:
    return [a.sum() if add else a.max() for a, add in zip(arrays, summed, strict=True)]


def _folded(summed: tuple[bool, ...], arrays: list[jax.Array]) -> list[jax.Array]:
    if len(arrays) > _MAX_FOLDED:
        half = len(arrays) // 2
        return _folded(summed[:half], arrays[:half]) + _folded(summed[half:], arrays[half:])
    if fold := next((fold for fold in _FOLDS if arrays[0].size % fold == 0), None):
        arrays = _variadic(summed, [a.reshape(fold, -1) for a in arrays])
    return _plain(summed, arrays)


def _variadic(summed: tuple[bool, ...], arrays: list[jax.Array]) -> list[jax.Array]:
    """Reduces the first axis."""
    if len(arrays) == 1:  # A second operand, whose result is as good as nothing, keeps it variadic.
        first, second = _variadic((*summed, False), [arrays[0], -jnp.abs(arrays[0])])
        return [jnp.where(second > 0, second, first)]

    def combine(left: list, right: list) -> list:
        triples = zip(left, right, summed, strict=True)
        return [a + b if add else greater(a, b) for a, b, add in triples]

    starts = [jnp.array(0 if add else -jnp.inf, arrays[0].dtype) for add in summed]
    arrays, starts = vary_like((arrays, starts), arrays)
    return list(jax.lax.reduce(arrays, starts, combine, (0,)))
