"""Matches a tree of domains to a tree of parameters. Each domain covers the leaves under it."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._sets.domain import Domain, is_domain

_DTYPES = ("float64", "float32", "bfloat16", "float16")


class Leaf(NamedTuple):
    """A parameter array: its number in the tree's order, its shape and its dtype."""

    number: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Cover(NamedTuple):
    """A domain, or None for free parameters, and the leaves under its path."""

    path: tuple
    domain: Domain | None
    leaves: list[Leaf]


def is_set(node: Any) -> bool:
    """For `is_leaf`, in a tree of domains."""
    return node is None or is_domain(node)


def domain_leaves(domains: Any) -> list[tuple[Any, Domain | None]]:
    """Each domain of a tree, with its path."""
    found = jax.tree.leaves_with_path(domains, is_leaf=is_set)
    if not found or not all(is_set(domain) for _, domain in found):
        raise ValueError(
            "domain must be a set such as jbarons.box(0, 1), or a tree of sets with None for each "
            f"free leaf, got {domains!r}"
        )
    return found


def match(domains: Any, params: Any) -> list[Cover]:
    """Gives each leaf of `params` to the domain whose path it starts with."""
    leaves = jax.tree.leaves_with_path(params)
    paths = [_place(path) for path, _ in leaves]
    covers = {_place(path): Cover(path, d, []) for path, d in _expanded(domains, set(paths))}
    for number, (place, (path, array)) in enumerate(zip(paths, leaves, strict=True)):
        name = f"params{jax.tree_util.keystr(path)}"
        above = [covers[place[:n]] for n in range(len(place) + 1) if place[:n] in covers]
        if not above:
            raise ValueError(
                f"{name} has no domain: for its shape {np.shape(array)}, give it one, or None to "
                f"leave it free. The domains are at {_listed(covers.values())}"
            )
        if above[0].domain is None and not is_real(array):
            array = jax.eval_shape(as_real, array)
        above[0].leaves.append(Leaf(number, np.shape(array), _dtype(array, name)))
    # A key that holds None, or that optax has masked, is there all the same.
    nodes = jax.tree.leaves_with_path(params, is_leaf=lambda node: not jax.tree.leaves(node))
    known = {_place(path)[:n] for path, _ in nodes for n in range(len(path) + 1)}
    hollow = {_place(path) for path, _ in nodes}.difference(paths)
    for place, cover in covers.items():
        masked = any(place[:n] in hollow for n in range(len(place)))
        if cover.domain is not None and place not in known and not masked:
            warnings.warn(
                f"There is no params{jax.tree_util.keystr(cover.path)}, so {cover.domain!r} "
                "constrains nothing: correct the key, or take it out of the tree of domains",
                stacklevel=2,
            )
    found = [cover for cover in covers.values() if cover.leaves]
    for cover in found:
        _check(cover, [f"params{jax.tree_util.keystr(leaves[a.number][0])}" for a in cover.leaves])
    return found


def is_real(leaf: Any) -> bool:
    """Whether a leaf is neither complex nor of whole numbers."""
    return np.dtype(getattr(leaf, "dtype", type(leaf))).kind not in "biuc"


def as_real(leaf: Any) -> Any:
    """What a rule sees of a free leaf: both parts of complex numbers, and nothing of integers."""
    if is_real(leaf):
        return leaf
    if jnp.iscomplexobj(leaf):
        return jnp.stack([jnp.real(leaf), jnp.imag(leaf)], axis=-1)
    return jnp.zeros((0,) * max(np.ndim(leaf), 1), jnp.float32)


def path_keys(path: Sequence[Any]) -> tuple:
    """A path's plain keys, so that a dict's matches a dataclass's."""
    return tuple(getattr(k, "key", getattr(k, "name", getattr(k, "idx", k))) for k in path)


def _place(path: Sequence[Any]) -> tuple:
    """Flax NNX wraps each array in a variable, and unwraps it for `update`."""
    wrapped = path and getattr(path[-1], "name", None) in ("value", "raw_value")
    return path_keys(path[:-1] if wrapped else path)


def _expanded(domains: Any, leaves: set, above: tuple = ()) -> Iterator[tuple[Any, Domain | None]]:
    """As `domain_leaves`, with the branches of a box of trees wherever the parameters branch."""
    for path, domain in domain_leaves(domains):
        if domain is None or domain._parts is None or _place(above + path) in leaves:
            yield above + path, domain
        else:
            yield from _expanded(domain._parts, leaves, above + path)


def _listed(covers: Any) -> str:
    names = [f"{jax.tree_util.keystr(cover.path)}: {cover.domain!r}" for cover in covers]
    return ", ".join(names[:4]) + (", …" if len(names) > 4 else "")


def _dtype(array: Any, name: str) -> np.dtype:
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(getattr(array, "dtype", type(array))))
    if dtype.name in _DTYPES:
        return dtype
    remedy = f"convert it to one of {', '.join(_DTYPES)}"
    if dtype.kind == "c":
        remedy = (
            "a set holds real numbers, and Hermitian or other sets of complex matrices are not "
            "offered. For a box or a ball, wrap this optimizer in "
            "optax.contrib.split_real_and_imaginary, and size the set for both parts"
        )
    raise ValueError(f"{name} has the dtype {dtype.name}, which is not supported: {remedy}")


def _check(cover: Cover, names: list[str]) -> None:
    domain, leaves = cover.domain, cover.leaves
    if domain is None:
        return
    if domain._stacked:
        raise ValueError("This is a stack of domains: build the optimizer inside jax.vmap")
    if domain._axis is not None:
        for name, leaf in zip(names, leaves, strict=True):
            if not leaf.size or not domain._fits_rows(leaf.shape):
                raise ValueError(
                    f"{name} has shape {leaf.shape}, which does not fit {domain!r}: the lengths "
                    f"along those axes must make up {domain.shape}"
                )
        return
    shapes, size = [leaf.shape for leaf in leaves], sum(leaf.size for leaf in leaves)
    if len(shapes) == 1 and len(shapes[0]) > 1 and len(domain.shape) > 1:
        fits = shapes[0] == domain.shape
    else:
        fits = not domain.shape or size == math.prod(domain.shape)
    if not fits or not size:
        name = names[0] if len(names) == 1 else f"params{jax.tree_util.keystr(cover.path)}"
        raise ValueError(
            f"{name} has shape {', '.join(map(str, shapes))}, which does not fit {domain!r}: match "
            "the sizes, or use per_row to constrain each row or column"
        )
