"""A loop of branches that stays lazy under `vmap`.

A lane is one entry of a batch. `vmap` turns `lax.cond` into a select, so every lane would pay for
a rare branch on every round. The batching rule here keeps one loop and one branch for the whole
batch. An accelerator waits for the host at each of those.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jbarons._compat import vary_like, while_loop
from jbarons._numerics.reductions import together

T = TypeVar("T")
# For each array of a context, which of the `vmap`s give it an axis.
Axes = tuple[tuple[bool, ...], ...]
# Takes one lane's values and contexts, and gives the values that it changes, by their numbers.
Change = Callable[[list, list], dict[int, jax.Array]]

DONE, USUAL, RARE = range(3)


def run(usual: Callable[[T, Any], T], rare: dict[int, Callable], value: T, context: Any) -> T:
    """Changes the value until its first leaf, an integer, is `DONE`.

    While that is `USUAL`, the `usual` branch is taken. Each `rare` branch serves the numbers from
    its key up to the next key. A branch takes the value and the context, and closes over no traced
    array. Under `vmap` only the lanes that wait for a rare branch take one, and then all lanes take
    the usual branch together. No lane's result depends on another's.
    """
    contexts, context_tree = jax.tree.flatten(context)
    values, unpack = _pack(vary_like(value, (value, contexts)))

    def flat(fn: Callable) -> Change:
        @jax.jit  # It is traced once, however many batching rules ask for it.
        def changes(values: list, contexts: list) -> dict[int, jax.Array]:
            results = _pack(fn(unpack(values), jax.tree.unflatten(context_tree, contexts)))[0]
            return vary_like({i: a for i, a in enumerate(results) if a is not values[i]}, values)

        return changes

    keys, branches = sorted(rare), [flat(rare[key]) for key in sorted(rare)]

    def choose(values: list, contexts: list) -> dict[int, jax.Array]:
        changed = set().union(*(jax.eval_shape(fn, values, contexts) for fn in branches))
        kept = {i: values[i] for i in changed}
        index = sum(jnp.int32(_todo(values) >= key) for key in keys[1:])
        return jax.lax.switch(index, [lambda fn=fn: kept | fn(values, contexts) for fn in branches])

    return unpack(_loop(choose, flat(usual), ((),) * len(contexts))(values, contexts))


def lazy_cond(condition: jax.Array, fn: Callable[[T, Any], T], value: T, context: Any) -> T:
    """`fn(value, context)` if `condition`, and otherwise `value`."""

    def once(given: tuple, context: Any) -> tuple:
        return DONE * given[0], fn(given[1], context)

    first = RARE * condition.astype("int32"), value
    return run(lambda given, _: given, {RARE: once}, first, context)[1]


def _pack(tree: T) -> tuple[list, Callable[[list], T]]:
    """The leaves, with the scalars joined into a vector of integers and one of each float dtype.

    A loop spends a kernel or a copy on each array that it carries, however small that is.
    """
    leaves, structure = jax.tree.flatten(tree)
    dtypes, members = [leaf.dtype for leaf in leaves], dict[Any, list[int]]()
    for i, leaf in enumerate(leaves):
        if not leaf.ndim:
            leaves[i] = leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.int32(leaf)
            members.setdefault(leaves[i].dtype, []).append(i)
    leaves = together(leaves)
    others = [i for i, leaf in enumerate(leaves) if leaf.ndim]

    def unpack(arrays: list) -> T:
        found = dict(zip(others, arrays[len(members) :], strict=True))
        for vector, numbers in zip(arrays, members.values(), strict=False):
            found |= {i: vector[k].astype(dtypes[i]) for k, i in enumerate(numbers)}
        return jax.tree.unflatten(structure, [found[i] for i in range(len(dtypes))])

    vectors = [jnp.stack([leaves[i] for i in numbers]) for numbers in members.values()]
    return vectors + [leaves[i] for i in others], unpack


def _loop(rare: Change, usual: Change, axes: Axes) -> Callable:
    @custom_vmap
    def loop(values: list, contexts: list) -> list:
        def body(values: list) -> list:
            cpu, other = (
                functools.partial(way, rare, usual, axes) for way in (_singly, _in_chunks)
            )
            if not _todo(values).ndim:
                return cpu(values, contexts)
            return jax.lax.platform_dependent(values, contexts, cpu=cpu, default=other)

        return while_loop(lambda values: _todo(values).max() > DONE, body, values)

    @loop.def_vmap
    def add_axis(size: int, mapped: list, values: list, contexts: list) -> tuple[list, list]:
        def spread(array: jax.Array, has_axis: bool) -> jax.Array:
            return array if has_axis else jnp.broadcast_to(array, (size, *jnp.shape(array)))

        more = tuple((new, *old) for new, old in zip(mapped[1], axes, strict=True))
        results = _loop(rare, usual, more)(jax.tree.map(spread, values, mapped[0]), contexts)
        return results, [True] * len(results)

    return loop


def _singly(rare: Change, usual: Change, axes: Axes, values: list, contexts: list) -> list:
    """A CPU's pass: one lane takes the rare branch, and once none waits, all take the usual one.

    XLA updates the arrays in place only if the other side of each branch does nothing.
    """

    def first(values: list) -> list:
        index = jnp.unravel_index(jnp.argmax(_todo(values)), _todo(values).shape)
        changes = rare(*_lane(values, contexts, axes, index))
        return [
            old.at[index].set(changes[i]) if i in changes else old for i, old in enumerate(values)
        ]

    def rest(values: list) -> list:
        return _in_all(usual, axes, values, contexts)

    values = jax.lax.cond(_todo(values).max() >= RARE, first, list, values)
    return jax.lax.cond(_todo(values).max() == USUAL, rest, list, values)


def _in_chunks(rare: Change, usual: Change, axes: Axes, values: list, contexts: list) -> list:
    """An accelerator's pass. It would be idle on one lane, so a quarter take the rare branch.

    On an H100, smaller chunks need more passes and larger ones waste more work, from d = 20 to 100.
    """
    waiting = _todo(values) >= RARE
    size = max(8, waiting.size // 4)
    # Not flatnonzero, which the TPU's compiler does not finish for several chips.
    first, *rest = index = jnp.unravel_index(jnp.argsort(~waiting.ravel())[:size], waiting.shape)

    def taken() -> dict:
        return jax.vmap(lambda index: rare(*_lane(values, contexts, axes, index)))(index)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(taken))
    changes = jax.lax.cond(waiting.any(), taken, lambda: vary_like(zeros, values))
    # Lanes that only fill the chunk are written out of bounds, and so not at all.
    kept = jnp.where(waiting[index], first, first + len(waiting)), *rest
    values = [
        old.at[kept].set(changes[i], mode="drop", unique_indices=True) if i in changes else old
        for i, old in enumerate(values)
    ]
    return _in_all(usual, axes, values, contexts)


def _in_all(fn: Change, axes: Axes, values: list, contexts: list) -> list:
    """Every lane computes `fn`, and those whose turn it is keep the result."""

    def masked(values: list, contexts: list) -> dict:
        waits = _todo(values) == USUAL
        return {i: jnp.where(waits, new, values[i]) for i, new in fn(values, contexts).items()}

    batched = masked if _todo(values).ndim else fn
    for level in reversed(range(_todo(values).ndim)):
        batched = jax.vmap(batched, (0, [0 if has[level] else None for has in axes]))
    changes = batched(values, contexts)
    return [changes.get(i, old) for i, old in enumerate(values)]


def _lane(values: list, contexts: list, axes: Axes, index: tuple) -> tuple[list, list]:
    shares = (tuple(itertools.compress(index, mask)) for mask in axes)
    return [a[index] for a in values], [a[at] for a, at in zip(contexts, shares, strict=True)]


def _todo(values: list) -> jax.Array:
    return values[0][..., 0]
