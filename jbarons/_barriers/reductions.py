"""Several sums and maxima in one pass.

On short vectors a round's time goes on launching kernels, and XLA spends three on each plain
reduction. One variadic reduction takes a single kernel for all the vectors of a length.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence

import jax
import jax.numpy as jnp

_SHORT = 4096  # Longer vectors are better reduced in blocks, which is also more accurate.


def reduce_all(
    sums: Sequence[jax.Array] = (), maxima: Sequence[Sequence[jax.Array]] = ()
) -> list[jax.Array]:
    """The sum of each of `sums`, then the largest entry in each group of `maxima`.

    A maximum counts NaN as inf.
    """
    tops = [jnp.where(jnp.isnan(array), jnp.inf, array) for group in maxima for array in group]
    arrays = [array.ravel() for array in (*sums, *tops)]
    by_length = defaultdict(list)
    for i, array in enumerate(arrays):
        by_length[array.size].append(i)
    results: dict[int, jax.Array] = {}
    for indices in by_length.values():
        found = _reduce([arrays[i] for i in indices], [i < len(sums) for i in indices])
        results.update(zip(indices, found, strict=True))
    ordered = (results[i] for i in range(len(arrays)))
    totals = [next(ordered) for _ in sums]
    return totals + [functools.reduce(jnp.maximum, [next(ordered) for _ in g]) for g in maxima]


def largest(*arrays: jax.Array) -> jax.Array:
    """The largest entry of all; inf if one is NaN."""
    return reduce_all(maxima=[arrays])[0]


def pairwise_sum(terms: jax.Array) -> jax.Array:
    """The sum over the last axis. XLA's own can be off by ten epsilons on a million like terms."""
    if terms.shape[-1] > _SHORT:
        while terms.shape[-1] > 32:
            padding = [(0, 0)] * (terms.ndim - 1) + [(0, terms.shape[-1] % 2)]
            terms = jnp.add(*jnp.split(jnp.pad(terms, padding), 2, axis=-1))
    return jnp.sum(terms, axis=-1)


def _reduce(arrays: list[jax.Array], summed: list[bool]) -> Sequence[jax.Array]:
    if not 32 < arrays[0].size <= _SHORT:
        return [a.sum() if add else a.max() for a, add in zip(arrays, summed, strict=True)]
    if summed == [False]:  # A second operand, which changes nothing, makes it variadic.
        return [jnp.maximum(*_reduce([arrays[0], jnp.minimum(arrays[0], 0)], [False, False]))]

    def combine(left: list, right: list) -> list:
        triples = zip(left, right, summed, strict=True)
        return [a + b if add else jnp.maximum(a, b) for a, b, add in triples]

    starts = [jnp.array(0 if add else -jnp.inf, arrays[0].dtype) for add in summed]
    return jax.lax.reduce(arrays, starts, combine, (0,))
