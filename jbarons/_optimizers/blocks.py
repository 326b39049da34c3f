"""Matches a tree of domains to a tree of parameters. Each domain covers one block of leaves."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._sets.domain import Domain, is_domain
from jbarons._sets.simple import widen

_DTYPES = ("float64", "float32", "bfloat16", "float16")


class Block(NamedTuple):
    """The leaves that one domain covers, seen as one vector, or with an `axis` as rows."""

    leaves: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    axis: int | None

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the solver's arithmetic."""
        return np.dtype(np.float64 if np.dtype(np.float64) in self.dtypes else np.float32)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def segments(self) -> tuple[tuple[int, np.dtype], ...]:
        """The length and dtype of each stretch of a vector."""
        if self.axis is not None:
            return ((self.shapes[0][self.axis], self.dtypes[0]),)
        if len(set(self.dtypes)) == 1:
            return ((self.size, self.dtypes[0]),)
        return tuple(zip(map(math.prod, self.shapes), self.dtypes, strict=True))

    def gather(self, leaves: Sequence[Any]) -> jax.Array:
        arrays = [jnp.asarray(leaves[i]).astype(self.dtype) for i in self.leaves]
        if self.axis is None:
            return jnp.concatenate([array.ravel() for array in arrays])
        rows = [jnp.moveaxis(array, self.axis, -1) for array in arrays]
        return jnp.concatenate([array.reshape(-1, array.shape[-1]) for array in rows])

    def scatter(self, values: jax.Array) -> dict[int, jax.Array]:
        """The inverse of `gather`, by each leaf's number. The dtype stays the solver's."""
        cuts = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        parts = jnp.split(values.ravel(), cuts) if len(cuts) else [values]
        leaves = {}
        for i, part, shape in zip(self.leaves, parts, self.shapes, strict=True):
            if self.axis is not None:
                rest = np.delete(shape, self.axis).tolist()
                part = jnp.moveaxis(part.reshape(*rest, shape[self.axis]), -1, self.axis)
            leaves[i] = part.reshape(shape)
        return leaves


def domain_leaves(domains: Any) -> list[tuple[Any, Domain]]:
    """Each domain of a tree, with its path."""
    found = jax.tree.leaves_with_path(domains, is_leaf=is_domain)
    if not found or not all(isinstance(domain, Domain) for _, domain in found):
        raise ValueError(
            f"domain must be a set such as jbarons.box(0, 1), or a tree of sets, got {domains!r}"
        )
    return found


def match(domains: Any, params: Any) -> list[tuple[Barrier, Block]]:
    """Gives each leaf of `params` to the domain whose path it starts with."""
    leaves = jax.tree.leaves_with_path(params)
    waiting, matched = set(range(len(leaves))), []
    for path, domain in _expanded(domains, [path_keys(at) for at, _ in leaves]):
        own = [
            i for i, (at, _) in enumerate(leaves) if path_keys(at[: len(path)]) == path_keys(path)
        ]
        waiting -= set(own)
        # No leaves at all is optax's placeholder, which asks only for the state's structure.
        if own or not leaves:
            arrays = [leaves[i][1] for i in own] or [jax.ShapeDtypeStruct(domain.shape, "float32")]
            shapes = tuple(tuple(getattr(array, "shape", ())) for array in arrays)
            block = Block(tuple(own), shapes, tuple(map(_dtype, arrays)), domain._axis)
            if own:
                _check_shapes(domain, block, f"params{jax.tree_util.keystr(path)}")
            else:
                block = block._replace(axis=None)
            scalar = domain.kind == "box" and not domain.shape
            matched.append(((widen(domain, (block.size,)) if scalar else domain)._barrier, block))
    if waiting:
        raise ValueError(
            f"params{jax.tree_util.keystr(leaves[min(waiting)][0])} has no domain: give it one, or "
            "hand it to another optimizer with optax.partition"
        )
    return matched


def _expanded(domains: Any, leaves: list, above: tuple = ()) -> Iterator[tuple[Any, Domain]]:
    """As `domain_leaves`, with the branches of a box of trees wherever the parameters branch."""
    for path, domain in domain_leaves(domains):
        if domain._parts is None or path_keys(above + path) in leaves:
            yield above + path, domain
        else:
            yield from _expanded(domain._parts, leaves, above + path)


def path_keys(path: Sequence[Any]) -> list[Any]:
    """A path's plain keys, so that a dict's matches a dataclass's."""
    return [getattr(k, "key", getattr(k, "name", getattr(k, "idx", k))) for k in path]


def _dtype(array: Any) -> np.dtype:
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(getattr(array, "dtype", type(array))))
    if dtype.name not in _DTYPES:
        remedy = "keep the real and imaginary parts apart" if dtype.kind == "c" else "convert them"
        raise ValueError(
            f"Parameters of dtype {dtype.name} are not supported: {remedy} as real arrays of "
            f"{', '.join(_DTYPES)}"
        )
    return dtype


def _check_shapes(domain: Domain, block: Block, name: str) -> None:
    shapes = block.shapes
    if np.ndim(domain.nu):
        raise ValueError("This is a stack of domains: build the optimizer inside jax.vmap")
    if block.axis is not None:
        if len(set(block.dtypes)) > 1:
            raise ValueError(f"{name} mixes dtypes under one per_row: give each leaf its own")
        fits = all(
            -len(s) <= block.axis < len(s) and (s[block.axis],) == domain.shape for s in shapes
        )
    elif domain.kind == "box" and not domain.shape:
        fits = True
    elif len(shapes) == 1 and len(shapes[0]) > 1 and len(domain.shape) > 1:
        fits = shapes[0] == domain.shape
    else:
        fits = block.size == math.prod(domain.shape)
    if not fits or not block.size:
        raise ValueError(
            f"{name} has shape {', '.join(map(str, shapes))}, which does not fit {domain!r}: match "
            "the sizes, or use per_row to constrain each row or column"
        )
