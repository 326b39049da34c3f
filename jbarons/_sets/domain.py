"""The class of all sets."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import ROUNDINGS, Barrier
from jbarons._numerics.arrays import cast, pytree, static
from jbarons._setup.host import EXACT, Precision, double


@pytree
class Domain:
    """A convex set with its barrier. Functions such as `polytope` and `ball` make one.

    A domain is a pytree: it can be an argument of a jitted function, and domains of one structure
    can be stacked and vmapped.

    Attributes:
        shape: A point's shape. It is () for a box with scalar bounds, which fits any shape.
        dim: The dimension of the set, which equalities lower.
        kind: The name of the function that made it, such as ``"simplex"``.

    Example:
        >>> domain = jbarons.simplex(2)
        >>> domain.center.tolist(), domain.dim, bool(domain.contains([0.25, 0.75]))
        ([0.5, 0.5], 1, True)
    """

    _barrier: Barrier
    shape: tuple[int, ...] = static()
    dim: int = static()
    kind: str = static()
    _axis: int | None = static(default=None)
    _precision: Precision = EXACT
    _parts: Any = None  # For a box with trees as bounds, the tree of its boxes.

    @property
    def center(self) -> Any:
        """The barrier's minimiser, or some point well inside if the set is unbounded."""
        if self._parts is not None:
            return jax.tree.map(lambda part: part.center, self._parts, is_leaf=is_domain)
        center = jnp.asarray(self._barrier.center[...], float)
        return center.reshape(center.shape[:-1] + self.shape)

    @property
    def nu(self) -> Any:
        """The barrier parameter ν."""
        return self._barrier.nu

    @property
    def concordance(self) -> float:
        """The barrier's self-concordance constant M."""
        return self._barrier.concordance

    @property
    def bounded(self) -> bool:
        """Whether the set is bounded. If not, `algorithm1` needs a `radius`."""
        return self._barrier.bounded

    def violation(self, x: Any) -> np.ndarray:
        """The most by which x breaks an inequality: negative strictly inside.

        It is computed on the host in float64, with each linear row rescaled to suit the set's
        size, so that it is not a distance. Leading axes of x are batch axes, and a tree is one
        point.
        """
        return self._judge(_violation, x)

    def residual(self, x: Any) -> np.ndarray:
        """The most by which x breaks an equality, judged as by `violation`."""
        return self._judge(_residual, x)

    def contains(self, x: Any) -> np.ndarray:
        """Whether x is strictly inside, and on each equality to the rounding of its own terms."""
        dtypes = [np.asarray(leaf).dtype for leaf in (jax.tree.leaves(x) if is_tree(x) else [x])]
        eps = max(
            float(jnp.finfo(d if jnp.issubdtype(d, jnp.floating) else float).eps) for d in dtypes
        )
        return (self.violation(x) < 0) & (self._judge(_relative_residual, x) <= ROUNDINGS * eps)

    def _judge(self, measure: Callable, x: Any) -> np.ndarray:
        if is_tree(x):
            return self._judge_tree(measure, x)
        if np.iscomplexobj(x):
            raise ValueError("x is complex, but a set holds real points: pass x.real or abs(x)")
        points = np.asarray(x, np.float64)
        if self._axis is not None:
            points = np.moveaxis(points, self._axis, -1)
        split = points.ndim - len(self.shape)
        if split < 0 or points.shape[split:] != self.shape:
            raise ValueError(f"x has shape {points.shape}, but a point has shape {self.shape}")
        with double():
            flat = points.reshape(-1, math.prod(self.shape))
            values = jax.vmap(measure, (None, 0))(cast(self._barrier, np.float64), flat)
            return np.asarray(values).reshape(points.shape[:split])[()]

    def _judge_tree(self, measure: Callable, x: Any) -> np.ndarray:
        if self._parts is not None:
            tree: Any
            parts, tree = jax.tree.flatten(self._parts, is_leaf=is_domain)
            pairs = zip(parts, tree.flatten_up_to(x), strict=True)
            return np.max([np.max(part._judge(measure, own)) for part, own in pairs])
        leaves = jax.tree.leaves(x)
        if self._axis is not None or not self.shape:
            return np.max([np.max(self._judge(measure, leaf)) for leaf in leaves])
        flat = np.concatenate([np.ones(1) * np.ravel(leaf) for leaf in leaves])
        fits = flat.size == math.prod(self.shape)
        return self._judge(measure, flat.reshape(self.shape) if fits else flat)

    def __repr__(self) -> str:
        text = f"{self.kind}(shape={self.shape}, dim={self.dim})"
        return text if self._axis is None else f"per_row({text}, axis={self._axis})"


def is_domain(node: Any) -> bool:
    """For `is_leaf`, since a domain is a pytree itself."""
    return isinstance(node, Domain)


def is_tree(value: Any) -> bool:
    """Whether `value` is a tree of arrays, and not one array or the nested lists that spell one."""
    if type(value) in (list, tuple):
        nodes = [node for node in value if type(node) not in (int, float)]
        shapes = {node.shape for node in nodes if hasattr(node, "shape")}
        return len(shapes) > 1 or any(map(is_tree, nodes))
    return value is not None and not jax.tree_util.all_leaves([value])


@jax.jit
def _violation(barrier: Barrier, x: jax.Array) -> jax.Array:
    return barrier.violation(x)


@jax.jit
def _residual(barrier: Barrier, x: jax.Array) -> jax.Array:
    fixed = jnp.where(barrier.scale > 0, 0, x - barrier.center)
    return jnp.max(jnp.abs(jnp.append(barrier.form.residual(x), fixed)))


@jax.jit
def _relative_residual(barrier: Barrier, x: jax.Array) -> jax.Array:
    moved = (barrier.scale == 0) & (x != barrier.center)
    fixed = jnp.max(jnp.where(moved, jnp.abs(x - barrier.center) / barrier.size(x), 0))
    return jnp.maximum(barrier.relative_residual(x), fixed)


def per_row(domain: Domain, axis: int = -1) -> Domain:
    """Applies `domain` to each vector along `axis` of an array. Each gets a learner of its own.

    Args:
        domain: A set of vectors.
        axis: The axis that a vector runs along: −1 for a matrix's rows, and 0 for its columns,
            which are the neurons of a Flax kernel.

    Example:
        >>> stochastic = jbarons.per_row(jbarons.simplex(2))
        >>> stochastic.contains([[0.25, 0.75], [0.5, 0.75]]).tolist()
        [True, False]
    """
    if not isinstance(domain, Domain) or len(domain.shape) > 1 or domain._axis is not None:
        raise ValueError(f"per_row needs a domain whose points are vectors, got {domain!r}")
    return dataclasses.replace(domain, _axis=int(axis)) if domain.shape else domain
