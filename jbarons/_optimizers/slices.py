"""Cuts one array into many, so that the compiler makes one kernel for all that have one size."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._numerics.reductions import together

_FEW = 4  # So many slices compile faster than their offsets would.


def split(whole: jax.Array, sizes: list[int]) -> list[jax.Array]:
    """The stretches of these lengths along the first axis.

    XLA's CPU back end copies the arithmetic before a slice into the slice's kernel, and compiles a
    kernel for each offset that it knows. So there the offsets are hidden from it.
    """
    if len(sizes) <= _FEW or jax.default_backend() != "cpu":
        return _plain(tuple(sizes), whole)
    return _hidden(tuple(sizes), whole)


def _plain(sizes: tuple[int, ...], whole: jax.Array) -> list[jax.Array]:
    return jnp.split(whole, np.cumsum(sizes)[:-1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _hidden(sizes: tuple[int, ...], whole: jax.Array) -> list[jax.Array]:
    zero = jax.lax.optimization_barrier(np.int32(0))
    starts = together([zero + start for start in itertools.accumulate(sizes[:-1], initial=0)])
    cut = functools.partial(jax.lax.dynamic_slice_in_dim, whole, allow_negative_indices=False)
    return list(map(cut, starts, sizes))


_hidden.defjvp(
    lambda sizes, primals, tangents: (_hidden(sizes, *primals), _plain(sizes, *tangents))
)
