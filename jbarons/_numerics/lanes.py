"""A loop of branches that stays lazy under `vmap`.

A lane is one entry of a batch. `vmap` turns `lax.cond` into a select, so every lane would pay for
a rare branch on every round. The batching rule here keeps one loop and one branch for the whole
batch, and an accelerator waits for the host at each of those.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jbarons._compat import vary_like, while_loop

T = TypeVar("T")
# For each array of a context, which of the `vmap`s give it an axis.
Axes = tuple[tuple[bool, ...], ...]


DONE, USUAL, RARE = range(3)


def run(rare: Callable[[T, Any], T], usual: Callable[[T, Any], T], value: T, context: Any) -> T:
    """Applies `rare` while the value's first leaf is `RARE` or more, and `usual` while `USUAL`.

    Each takes the value and the context, and closes over no traced array. Under `vmap`, `rare`
    visits only the lanes that wait for it, a few at a time, and then all lanes take `usual`
    together. No lane's result depends on another's.
    """
    values, value_tree = jax.tree.flatten(value)
    contexts, context_tree = jax.tree.flatten(context)
    values = vary_like(values, (values, contexts))

    def flat(fn: Callable) -> Callable:
        @jax.jit  # It is traced once, however many batching rules ask for it.
        def changes(values: list, contexts: list) -> dict[int, jax.Array]:
            given = value_tree.unflatten(values), context_tree.unflatten(contexts)
            results = enumerate(jax.tree.leaves(fn(*given)))
            return vary_like({i: new for i, new in results if new is not values[i]}, values)

        return changes

    loop = _loop(flat(rare), flat(usual), ((),) * len(contexts))
    return value_tree.unflatten(loop(values, contexts))


def lazy_cond(condition: jax.Array, fn: Callable[[T, Any], T], value: T, context: Any) -> T:
    """`fn(value, context)` if `condition`, and otherwise `value`."""

    def once(given: tuple, context: Any) -> tuple:
        return DONE * given[0], fn(given[1], context)

    return run(once, lambda given, _: given, (RARE * condition.astype("int32"), value), context)[1]


def chunk_size(lanes: int, cpu: bool) -> int:
    """How many lanes take a rare branch at once. An accelerator would be idle on a few."""
    return 1 if cpu else min(lanes, max(8, lanes // 8))


def _loop(rare: Callable, usual: Callable, axes: Axes) -> Callable:
    @custom_vmap
    def loop(values: list, contexts: list) -> list:
        def visit(fn: Callable, way: Callable, waiting: Any, go: jax.Array, values: list) -> list:
            # A branch whose other side reads none of its results is one that XLA runs in place.
            changed = jax.eval_shape(fn, *_one_lane(values, contexts, axes))

            def taken() -> dict:
                return way(fn, axes, waiting, values, contexts) if waiting.ndim else fn(values, contexts)

            changes = jax.lax.cond(go, taken, lambda: {i: values[i] for i in changed})
            return [changes.get(i, old) for i, old in enumerate(values)]

        def body(values: list) -> list:
            values = visit(rare, _in_chunks, values[0] >= RARE, values[0].max() >= RARE, values)
            return visit(usual, _in_all, values[0] == USUAL, values[0].max() == USUAL, values)

        return while_loop(lambda values: values[0].max() > DONE, body, values)

    @loop.def_vmap
    def add_axis(size: int, mapped: list, values: list, contexts: list) -> tuple[list, list]:
        def spread(array: jax.Array, has_axis: bool) -> jax.Array:
            return array if has_axis else jnp.broadcast_to(array, (size, *jnp.shape(array)))

        more = tuple((new, *old) for new, old in zip(mapped[1], axes, strict=True))
        results = _loop(rare, usual, more)(jax.tree.map(spread, values, mapped[0]), contexts)
        return results, [True] * len(results)

    return loop


def _one_lane(values: list, contexts: list, axes: Axes, index: tuple | None = None) -> tuple:
    index = index or (0,) * values[0].ndim
    shares = (tuple(itertools.compress(index, mask)) for mask in axes)
    return [a[index] for a in values], [a[at] for a, at in zip(contexts, shares, strict=True)]


def _in_all(fn: Callable, axes: Axes, waiting: jax.Array, values: list, contexts: list) -> dict:
    def masked(waits: jax.Array, values: list, contexts: list) -> dict:
        return {i: jnp.where(waits, new, values[i]) for i, new in fn(values, contexts).items()}

    for level in reversed(range(waiting.ndim)):
        masked = jax.vmap(masked, (0, 0, [0 if has[level] else None for has in axes]))
    return masked(waiting, values, contexts)


def _in_chunks(fn: Callable, axes: Axes, waiting: jax.Array, values: list, contexts: list) -> dict:
    shape, lanes = waiting.shape, math.prod(waiting.shape)

    def one_lane(lane: jax.Array) -> dict:
        return fn(*_one_lane(values, contexts, axes, jnp.unravel_index(lane, shape)))

    def visit(size: int) -> dict:
        if size == 1:
            lane = jnp.argmax(waiting)
            index, results = jnp.unravel_index(lane, shape), one_lane(lane)
            return {i: values[i].at[index].set(new) for i, new in results.items()}
        # Not flatnonzero, which the TPU's compiler does not finish for several chips.
        chunk = jnp.argsort(~waiting.ravel(), stable=True)[:size]
        first, *rest = index = jnp.unravel_index(chunk, shape)
        # Lanes that only fill the chunk are written out of bounds, and so not at all.
        index = jnp.where(waiting[index], first, first + shape[0]), *rest
        results = jax.vmap(one_lane)(chunk).items()
        return {i: values[i].at[index].set(a, mode="drop", unique_indices=True) for i, a in results}

    cpu, default = (functools.partial(visit, chunk_size(lanes, cpu)) for cpu in (True, False))
    return jax.lax.platform_dependent(cpu=cpu, default=default)
