"""Branches that stay lazy under `vmap`, and loops that have derivatives in both modes.

`vmap` turns `lax.cond` into a select, so every lane would pay for the rare branch on every
round. The batching rule here visits only the lanes whose condition holds.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jbarons._compat import vary_like, while_loop

T = TypeVar("T")
Axes = tuple[tuple[bool, ...], ...]


def lazy_cond(condition: jax.Array, fn: Callable[[T, Any], T], value: T, context: Any) -> T:
    """`fn(value, context)` if `condition`, else `value`. `fn` must close over no traced array."""
    values, value_tree = jax.tree.flatten(value)
    contexts, context_tree = jax.tree.flatten(context)
    # An array that is passed twice would have to be copied, whether or not the branch is taken.
    places = {id(leaf): i for i, leaf in enumerate(values)}
    shared = [places.get(id(leaf)) for leaf in contexts]
    contexts = [leaf for leaf, place in zip(contexts, shared, strict=True) if place is None]
    condition, values = vary_like((condition, values), (condition, values, contexts))

    @jax.jit  # Traced once, however many batching rules ask for it.
    def branch(values: list, contexts: list) -> list:
        rest = iter(contexts)
        contexts = [next(rest) if place is None else values[place] for place in shared]
        own = jax.tree.unflatten(value_tree, values), jax.tree.unflatten(context_tree, contexts)
        return vary_like(jax.tree.leaves(fn(*own)), values)

    def plain(condition: jax.Array, values: list, contexts: list) -> list:
        return jax.lax.cond(condition, branch, lambda values, _: values, values, contexts)

    run = _with_derivative(_batched(branch, ((),) * len(contexts)), jax.checkpoint(plain))
    return jax.tree.unflatten(value_tree, run(condition, values, contexts))


def loop(going: Callable, body: Callable[[T, Any], T], start: T, context: Any, most: int) -> T:
    """`body(value, context)` while `going(value, context)`. Neither may close over a traced array.

    While it is being differentiated, the loop ends after `most` passes.
    """

    def run(start: T, context: Any) -> T:
        return while_loop(lambda v: going(v, context), lambda v: body(v, context), start, context)

    @jax.checkpoint
    def one_pass(value: T, context: Any) -> T:
        def onward() -> T:
            return vary_like(body(value, context), value)

        return jax.lax.cond(going(value, context), onward, lambda: value)

    def bounded(start: T, context: Any) -> T:
        start = vary_like(start, (start, context))
        return jax.lax.fori_loop(0, most, lambda _, value: one_pass(value, context), start)

    return _with_derivative(run, bounded)(start, context)


def choose(condition: jax.Array, yes: T, no: T) -> T:
    """As `select`, for code that is rarely run: a branch compiles to no kernels."""
    (firsts, tree), seconds = jax.tree.flatten(yes), jax.tree.leaves(no)
    differ = [i for i, first in enumerate(firsts) if first is not seconds[i]]
    if not differ:
        return yes
    a, b = ([leaves[i] for i in differ] for leaves in (firsts, seconds))
    a, b = vary_like((a, b), (a, b, condition))
    for i, leaf in zip(differ, jax.lax.cond(condition, lambda: a, lambda: b), strict=True):
        firsts[i] = leaf
    return jax.tree.unflatten(tree, firsts)


def _with_derivative(fn: Callable, same: Callable) -> Callable:
    """`fn`, which is differentiated as the `same` function in another form."""
    wrapped = jax.custom_jvp(lambda *args: fn(*args))
    wrapped.defjvp(lambda primals, tangents: jax.jvp(same, primals, tangents))
    return wrapped


def chunk_size(lanes: int) -> int:
    """How many lanes an accelerator visits at once: it is idle on one. A CPU takes them singly."""
    return min(lanes, max(8, lanes // 8))


def _batched(branch: Callable, axes: Axes) -> Callable:
    """The conditional under some `vmap`s. `axes` says which of them each context array has."""

    @custom_vmap
    def run(condition: jax.Array, values: list, contexts: list) -> list:
        if condition.ndim == 0:
            return jax.lax.cond(condition, branch, lambda values, _: values, values, contexts)
        chunk = chunk_size(condition.size)
        return jax.lax.platform_dependent(
            condition,
            values,
            contexts,
            cpu=functools.partial(_visit, branch, axes, 1),
            default=functools.partial(_visit, branch, axes, chunk),
        )

    @run.def_vmap
    def add_axis(size: int, mapped: list, condition: jax.Array, values: list, contexts: list):  # type: ignore[no-untyped-def]
        def spread(array: jax.Array, has_axis: bool) -> jax.Array:
            return array if has_axis else jnp.broadcast_to(array, (size, *jnp.shape(array)))

        more = tuple((new, *old) for new, old in zip(mapped[2], axes, strict=True))
        values = jax.tree.map(spread, values, mapped[1])
        result = _batched(branch, more)(spread(condition, mapped[0]), values, contexts)
        return result, [True] * len(result)

    return run


def _visit(
    branch: Callable, axes: Axes, chunk: int, condition: jax.Array, values: list, contexts: list
) -> list:
    shape, lanes = condition.shape, math.prod(condition.shape)

    def one_lane(lane: jax.Array, values: list) -> list:
        index = jnp.unravel_index(lane, shape)
        own = [
            array[tuple(i for i, has in zip(index, mask, strict=True) if has)]
            if any(mask)
            else array
            for array, mask in zip(contexts, axes, strict=True)
        ]
        return branch([value[lane] for value in values], own)

    def visit(carry: tuple) -> tuple:
        waiting, values = carry
        if chunk == 1:
            index = jnp.argmax(waiting)
            results = one_lane(index, values)
        else:  # Not flatnonzero, which the TPU's compiler does not finish for several chips.
            index = jnp.argsort(~waiting, stable=True)[:chunk]
            index = jnp.where(waiting[index], index, index[0])  # A short chunk repeats a lane.
            results = jax.vmap(one_lane, (0, None))(index, values)
        values = [value.at[index].set(new) for value, new in zip(values, results, strict=True)]
        return waiting.at[index].set(False), values

    flat = [value.reshape(lanes, *value.shape[len(shape) :]) for value in values]
    flat = jax.lax.while_loop(lambda carry: carry[0].any(), visit, (condition.ravel(), flat))[1]
    return [new.reshape(old.shape) for new, old in zip(flat, values, strict=True)]
