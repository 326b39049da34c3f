"""Cuts the parameters into blocks, and groups like blocks so that each group is one program.

A block is what one solver works on: one leaf, several in a row, or each row of one leaf. Blocks are
alike if their solvers have one structure and their leaves the same shapes.
"""

import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._numerics.arrays import cast, namespace, traced
from jbarons._optimizers.matching import Cover, Leaf
from jbarons._optimizers.slices import split
from jbarons._sets.box import box
from jbarons._solvers.landing import Segments
from jbarons._solvers.solver import Solver

# A box takes each leaf in its own shape, which keeps the leaf's shards apart. Each shape is one
# more program, though, so leaves are joined if their shape holds under this share of the box's
# entries, or if the box has fewer entries than `_LEAST_SIZE`.
_LEAST_SHARE = 1 / 16
_LEAST_SIZE = 4096

Block = tuple[Leaf, ...]


class Group(NamedTuple):
    """Like blocks. Its arrays have an axis for the blocks if there are several, then the rows'.

    Attributes:
        axes: For `per_row`, the leaf's axes that a point runs along.
        shape: The solver's.
        stacked: For each of the solver's arrays, whether it differs from block to block.
    """

    blocks: tuple[Block, ...]
    axes: tuple[int, ...] | None
    shape: tuple[int, ...]
    stacked: tuple[bool, ...] = ()

    @property
    def dtype(self) -> np.dtype:
        return _working_dtype(self.blocks[0])

    @property
    def rows(self) -> tuple[int, ...]:
        shape = self.blocks[0][0].shape
        return () if self.axes is None else tuple(np.delete(shape, self.axes).tolist())

    @property
    def batch(self) -> tuple[int, ...]:
        return (len(self.blocks),) * (len(self.blocks) > 1) + self.rows

    def segments(self, block: Block) -> Segments:
        """The length and dtype of each stretch of a point."""
        if self.axes is not None:
            return ((math.prod(self.shape), block[0].dtype),)
        runs = itertools.groupby(block, lambda leaf: leaf.dtype)
        return tuple((sum(leaf.size for leaf in run), dtype) for dtype, run in runs)

    def gather(self, leaves: Sequence[Any] | None) -> Any:
        """The group's array, from a list like the parameters' leaves. None stays None."""
        if leaves is None or leaves[self.blocks[0][0].number] is None:
            return None
        dtype = self.dtype
        arrays = [[jnp.asarray(leaves[a.number], dtype) for a in block] for block in self.blocks]
        points = [a[0] if len(a) == 1 else jnp.concatenate([*map(jnp.ravel, a)]) for a in arrays]
        whole = points[0] if len(points) == 1 else jnp.stack(points)
        return jnp.moveaxis(whole, *self._moves()).reshape(self.batch + self.shape)

    def scatter(self, whole: Any) -> dict[int, jax.Array]:
        """The inverse of `gather`, by each leaf's number. The dtype stays the solver's."""
        if whole is None:
            return {}
        first, several = self.blocks[0], len(self.blocks) > 1
        point = first[0].shape if len(first) == 1 else (-1,)
        point = point if self.axes is None else tuple(point[axis] for axis in self.axes)
        whole = jnp.moveaxis(whole.reshape(self.batch + point), *self._moves()[::-1])
        stack = split(whole, [1] * len(self.blocks)) if several else [whole]
        leaves: dict[int, jax.Array] = {}
        for block, own in zip(self.blocks, stack, strict=True):
            parts = split(own.ravel(), [leaf.size for leaf in block]) if block[1:] else [own]
            leaves |= {a.number: b.reshape(a.shape) for a, b in zip(block, parts, strict=True)}
        return leaves

    def _moves(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        axes = self.axes or ()
        return axes, tuple(range(-len(axes), 0))

    def map(self, fn: Callable, solver: Solver | None, *trees: Any) -> Any:
        """`fn(solver, *trees)` for each point, where the trees have the group's leading axes."""
        for _ in self.rows:
            fn = jax.vmap(fn, (None, *[0] * len(trees)))
        if len(self.blocks) > 1:
            axes = [0 if stacked else None for stacked in self.stacked]
            own = None if solver is None else jax.tree.unflatten(jax.tree.structure(solver), axes)
            fn = jax.vmap(fn, (own, *[0] * len(trees)), axis_size=len(self.blocks))
        return fn(solver, *trees)

    def map_dtypes(self, make: Callable[[Segments], Callable], solver: Solver, *trees: Any) -> Any:
        """As `map`, with a function made for the dtypes that each block's parameters have.

        The state does not record those dtypes, so they must not decide the groups.
        """
        kinds, result = list(map(self.segments, self.blocks)), None
        for kind in dict.fromkeys(kinds):
            found = self.map(make(kind), solver, *trees)
            choose = functools.partial(_choose, np.array([own == kind for own in kinds]))
            result = found if result is None else jax.tree.map(choose, found, result)
        return result


def group(
    covers: list[Cover], choose: Callable[[Solver], Solver] | None, *, free: bool, join: bool
) -> tuple[tuple[Group, ...], list[Solver | None]]:
    """The groups, and each one's solver in its dtype.

    Args:
        choose: Replaces each set's own solver.
        free: Whether free leaves get no solver. Otherwise they get a box with no bounds.
        join: Whether a box may join up leaves.
    """
    loose = [leaf for cover in covers if cover.domain is None for leaf in cover.leaves]
    covers = [cover for cover in covers if cover.domain is not None]
    if any(leaf.size for leaf in loose):
        covers.append(Cover((), None if free else box(None, None), loose))
    if not covers:
        raise ValueError("params has no entries to optimise: pass some array of floats")
    alike: dict[Any, list[tuple[Block, Any]]] = defaultdict(list)
    for _, domain, leaves in covers:
        axes = None if domain is None else domain._axes
        if axes is not None:
            blocks: list[Block] = [(leaf,) for leaf in leaves]
        elif domain is None or not (domain.shape or choose):
            blocks = _split(leaves, join)
        else:
            blocks = [tuple(leaves)]
        for block in blocks:
            solver = None if domain is None else domain._solver
            shape = block[0].shape if len(block) == 1 else (sum(leaf.size for leaf in block),)
            if domain is not None and solver is not None:
                solver = solver if domain.shape else solver.resized(shape)
                solver = choose(solver) if choose else solver
                shape = solver.shape
            numbers, structure = jax.tree.flatten(solver)
            ndim = len(block[0].shape)
            ends = None if axes is None else tuple(axis % ndim - ndim for axis in axes)
            sizes = tuple(leaf.shape for leaf in block), tuple(map(np.shape, numbers))
            alike[ends, shape, structure, sizes, _working_dtype(block)].append((block, numbers))

    groups, solvers = [], []
    for (ends, shape, structure, _, dtype), members in alike.items():
        columns = list(zip(*(numbers for _, numbers in members), strict=True))
        stacked = tuple(not all(_same(column[0], a) for a in column[1:]) for column in columns)
        pairs = zip(columns, stacked, strict=True)
        arrays = [namespace(column).stack(column) if own else column[0] for column, own in pairs]
        groups.append(Group(tuple(block for block, _ in members), ends, shape, stacked))
        solvers.append(cast(jax.tree.unflatten(structure, arrays), dtype))
    return tuple(groups), solvers


def _split(leaves: list[Leaf], join: bool) -> list[Block]:
    sizes: Counter = Counter()
    for leaf in leaves:
        sizes[leaf.shape] += leaf.size
    whole = sizes.total()
    least = 1 if not join else np.inf if whole < _LEAST_SIZE else _LEAST_SHARE * whole
    rest = [leaf for leaf in leaves if sizes[leaf.shape] < least]
    alone = [(leaf,) for leaf in leaves if sizes[leaf.shape] >= least]
    if rest and not any(leaf.size for leaf in rest):  # Empty arrays ride along with another leaf.
        return [*alone[1:], (*itertools.chain(*alone[:1]), *rest)]
    return alone + [tuple(rest)] * bool(rest)


def _working_dtype(block: Block) -> np.dtype:
    return np.dtype(np.float64 if any(leaf.dtype == np.float64 for leaf in block) else np.float32)


def _same(a: Any, b: Any) -> bool:
    return a is b or (not traced(a, b) and np.array_equal(a, b))


def _choose(mask: np.ndarray, yes: jax.Array, no: jax.Array) -> jax.Array:
    return jnp.where(mask.reshape(-1, *[1] * (yes.ndim - 1)), yes, no)
