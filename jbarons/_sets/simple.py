"""Sets whose centre is known in closed form."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Equalities, Form, LowRank, Spectral
from jbarons._barriers.linear import Bounds
from jbarons._barriers.log_det import LogDet
from jbarons._barriers.norms import Ball, L1Ball
from jbarons._barriers.term import Term
from jbarons._sets.domain import Domain, is_tree
from jbarons._setup import host
from jbarons._setup.host import EmptySetError, constant


def box(lower: Any, upper: Any) -> Domain:
    """The arrays with lower ≤ x ≤ upper, at O(d) a round.

    Args:
        lower: A number, an array, or a tree of them like the parameters, in which a number
            covers all that lies under its path. None or −inf means no bound. An array over a tree
            of parameters follows the order of `jax.tree.leaves`, which sorts a dict's keys.
        upper: Likewise. If both are numbers, the box fits parameters of any shape.

    Example:
        >>> jbarons.box(0, [2, 4]).center.tolist()
        [1.0, 2.0]
        >>> bounds = jbarons.box({"w": 0, "b": None}, 1)
        >>> bool(bounds.contains({"w": jnp.array([0.5, 0.25]), "b": -3.0}))
        True
    """
    if is_tree(lower) or is_tree(upper):
        return _tree_box(lower, upper)
    lower = host.real_array(-np.inf if lower is None else lower, "lower", infinite=True)
    upper = host.real_array(np.inf if upper is None else upper, "upper", infinite=True)
    try:
        shape = np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(
            f"lower has shape {lower.shape} and upper has shape {upper.shape}: they must broadcast"
        ) from None
    host.point_shape(shape)
    lower, upper = (np.broadcast_to(side, shape).ravel() for side in (lower, upper))
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        i = int(np.argmax(empty))
        raise EmptySetError(
            f"The box is empty: entry {i} has lower bound {lower[i]} and upper bound {upper[i]}. "
            "Swap or correct them"
        )
    width, fixed = upper - lower, lower == upper
    edge = np.where(lower > -np.inf, lower, np.where(upper < np.inf, upper, 0))
    inset = np.where(width < np.inf, width / 2, np.maximum(1, np.abs(edge)))
    center = edge + inset * np.where(lower > -np.inf, 1, np.where(upper < np.inf, -1, 0))
    term = Bounds(np.where(fixed, -np.inf, lower), np.where(fixed, np.inf, upper))
    barrier = closed_form(term, LowRank(None, 0), center, inset / 2**0.5, width)
    return Domain(barrier, shape, int(np.sum(~fixed)), "box")


def _tree_box(lower: Any, upper: Any) -> Domain:
    """A box for each branch, and as the barrier all their bounds in a row."""
    lead = lower if is_tree(lower) else upper
    tree: Any
    branches, tree = jax.tree.flatten(lead, is_leaf=lambda node: node is not lead)
    try:
        sides = [
            tree.flatten_up_to(s) if is_tree(s) else [s] * len(branches) for s in (lower, upper)
        ]
    except ValueError as error:
        raise ValueError(f"lower and upper must be trees of one structure: {error}") from None
    parts = list(map(box, *sides))
    rows = np.concatenate([np.empty((2, 0)), *map(_sides, parts)], axis=1)
    return dataclasses.replace(box(*rows), _parts=tree.unflatten(parts))


def _sides(domain: Domain) -> np.ndarray:
    barrier: Any = domain._barrier
    (term,) = barrier.terms
    return np.where(barrier.scale > 0, [term.lower, term.upper], barrier.center)


def widen(domain: Domain, shape: tuple[int, ...]) -> Domain:
    """A box with scalar bounds, for points of this shape."""
    size = math.prod(shape)

    def spread(leaf: Any) -> Any:
        numpy = jnp if isinstance(leaf, jax.Array) else np
        return numpy.broadcast_to(leaf, (size,)) if leaf.ndim else leaf * size

    barrier = jax.tree.map(spread, domain._barrier)
    kept = {name: getattr(domain._barrier, name) for name in ("weights", "signature")}
    barrier = dataclasses.replace(barrier, **kept)
    return Domain(barrier, shape, domain.dim * size, "box")


def simplex(dim: int | tuple[int, ...]) -> Domain:
    """The arrays of `dim` non-negative entries that sum to 1, at O(d) a round.

    Example:
        >>> jbarons.simplex(4).center.tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    shape = host.point_shape(dim)
    n = math.prod(shape)
    term = Bounds(constant(0, n), constant(np.inf, n))
    form = LowRank(Equalities(constant(1, 1, n), np.ones(1), constant(1 / n, 1, n)), 1)
    center = constant(1 / n, n)
    barrier = closed_form(term, form, center, center, constant(1, n), grain=constant(2 / n, n))
    return Domain(barrier, shape, n - 1, "simplex")


def ball(dim: int | tuple[int, ...], radius: float = 1.0, *, center: Any = None) -> Domain:
    """The arrays within the Euclidean distance `radius` of `center`, at O(d) a round.

    Args:
        dim: A point's length or shape.
        radius: A positive number.
        center: The default is 0.

    Example:
        >>> jbarons.ball(2, 5.0).contains([[3, 3], [4, 4]]).tolist()
        [True, False]
    """
    shape = host.point_shape(dim)
    return stretched_ball(shape, host.positive_number(radius, "radius"), center, "ball")


def stretched_ball(shape: tuple[int, ...], radius: np.ndarray, center: Any, kind: str) -> Domain:
    """A ball with one radius, or with one for each coordinate."""
    n, center = math.prod(shape), flat_center(center, shape)
    scale, diameter = constant(radius / 2**0.5, n), constant(2 * radius, n)
    # Rounding errors add up over the coordinates, so each may have only its share.
    grain = constant(radius / n**0.5, n)
    barrier = closed_form(Ball(center, radius), LowRank(None, 1), center, scale, diameter, grain)
    return Domain(barrier, shape, n, kind)


def flat_center(center: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The user's `center` as a vector."""
    center = host.real_array(0 if center is None else center, "center")
    if center.shape not in ((), shape):
        raise ValueError(f"center has shape {center.shape}, but a point has shape {shape}")
    return constant(center.ravel(), math.prod(shape))


def l1_ball(dim: int | tuple[int, ...], radius: float = 1.0, *, center: Any = None) -> Domain:
    """The arrays within the ℓ1 distance `radius` of `center`, at O(d) a round.

    Args:
        dim: A point's length or shape.
        radius: A positive number.
        center: The default is 0.

    Example:
        >>> jbarons.l1_ball(2).contains([[0.4, -0.4], [0.6, -0.6]]).tolist()
        [True, False]
    """
    shape, size = host.point_shape(dim), host.positive_number(radius, "radius")
    n, center = math.prod(shape), flat_center(center, shape)
    scale, diameter = constant(2**0.5 * size / (2 * n + 1), n), constant(2 * size, n)
    barrier = closed_form(L1Ball(size, center, n), LowRank(None, 1), center, scale, diameter)
    return Domain(barrier, shape, n, "l1_ball")


def spectraplex(n: int) -> Domain:
    """The n×n positive semidefinite matrices of trace 1, at O(n³) a round.

    Example:
        >>> jbarons.spectraplex(2).center.tolist()
        [[0.5, 0.0], [0.0, 0.5]]
    """
    n = host.positive_integer(n, "n")
    host.point_shape((n, n))
    term, center = LogDet(n), np.eye(n).ravel() / n
    scale, grain = constant(1 / n, n * n), constant(n**-1.5, n * n)
    barrier = closed_form(term, Spectral(term), center, scale, constant(1, n * n), grain)
    return Domain(barrier, (n, n), n * (n + 1) // 2 - 1, "spectraplex")


def closed_form(
    term: Term,
    form: Form,
    center: np.ndarray,
    scale: np.ndarray,
    diameter: np.ndarray,
    grain: np.ndarray | None = None,
) -> Barrier:
    """The barrier of one term whose geometry is known."""
    if grain is None:
        grain = scale if np.all(scale > 0) else np.maximum(scale, 1e-30)
    nu, bounded = np.float64(max(1, term.nu)), bool(np.all(diameter < np.inf))
    return Barrier((term,), form, center, scale, grain, diameter, np.ones(1), nu, bounded)
