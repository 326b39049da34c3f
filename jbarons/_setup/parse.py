"""Reads linear constraints from `linprog`'s argument forms."""

from typing import Any

import numpy as np
from scipy import optimize, sparse

from jbarons._numerics.arrays import namespace, traced
from jbarons._setup.host import check_entries, real_array, traceable
from jbarons._setup.system import LinearSystem

_INFINITY = 1e20  # As in HiGHS and in MPS files.


def parse(A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any) -> LinearSystem:
    """Checks `linprog`'s arguments, and gives them one form."""
    inequalities, limit = _block(A_ub, b_ub, "ub")
    equalities, target = _block(A_eq, b_eq, "eq")
    lower, upper = _bounds(bounds)
    blocks = {"A_ub": inequalities, "A_eq": equalities}
    sizes = {name: block.shape[1] for name, block in blocks.items() if block is not None}
    if lower.ndim and (lower.size != 1 or not sizes):
        sizes["bounds"] = lower.size
    if not sizes or 0 in sizes.values():
        raise ValueError(
            "The number of variables is unknown: give A_ub, A_eq or a pair of bounds for each "
            "variable, or use box(lower, upper)"
        )
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"The shapes disagree on the number of variables: {found}")
    (size,) = set(sizes.values())
    check_entries(size, "A point")
    none = sparse.csr_array((0, size))
    return LinearSystem(
        none if inequalities is None else inequalities,
        limit,
        none if equalities is None else equalities,
        target,
        np.where(lower <= -_INFINITY, -np.inf, lower) + np.zeros(size),
        np.where(upper >= _INFINITY, np.inf, upper) + np.zeros(size),
    )


def new_side(side: Any, name: str, count: int, radii: int = 0) -> Any:
    """`replace`'s b_ub or b_eq, which may be traced. One number serves all the rows."""
    side = traceable(side, name, infinite=name == "b_ub").squeeze()
    if side.shape not in ((), (count,)) or (not count and not side.ndim):
        balls = ", of which each ball's radius is one, in the order of intersect's arguments"
        raise ValueError(
            f"{name} has shape {side.shape}, and the set has {count} such rows"
            f"{balls if radii else ''}: give a side for each"
        )
    return namespace(side).broadcast_to(side, count)


def new_bounds(bounds: Any, size: int) -> list:
    """`replace`'s lower and upper bounds: a tuple of the two, or as for `parse`."""
    paired = isinstance(bounds, tuple) and len(bounds) == 2
    if paired and not all(isinstance(side, tuple) for side in bounds):
        ends = _open(bounds)
    elif not traced(bounds):
        ends = _bounds(bounds)
    else:
        if isinstance(bounds, list | tuple):
            bounds = [*map(_open, bounds if np.iterable(bounds[0]) else [bounds])]
        pairs = traceable(bounds, "bounds")
        ends = (pairs[..., 0], pairs[..., 1]) if pairs.shape[-1:] == (2,) else ()
    sides = [traceable(end, "bounds", infinite=True).ravel() for end in ends]
    if not sides or any(side.size not in (1, size) for side in sides):
        raise ValueError(
            f"bounds do not fit {size} variables: give a tuple (lower, upper) of numbers or "
            "arrays, or a pair for each variable"
        )
    xp = namespace(sides)
    sides = [xp.where(xp.abs(s) >= _INFINITY, xp.copysign(np.inf, s), s) for s in sides]
    return [xp.broadcast_to(side, size) for side in sides]


def _open(pair: Any) -> tuple:
    """A lower and an upper bound, with infinities for None."""
    if len(pair) != 2:
        raise ValueError(f"bounds has {len(pair)} numbers in place of a (lower, upper) pair")
    return -np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]


def _block(matrix: Any, side: Any, suffix: str) -> tuple[sparse.csr_array | None, np.ndarray]:
    A, b = f"A_{suffix}", f"b_{suffix}"
    if (matrix is None) != (side is None):
        raise ValueError(f"{A} and {b} go together: give both or neither")
    if matrix is None:
        return None, np.zeros(0)
    side = np.atleast_1d(real_array(side, b, infinite=suffix == "ub").squeeze())
    if not sparse.issparse(matrix):
        matrix = real_array(matrix, A)
        if matrix.size == 0 and side.size == 0 and not (matrix.ndim == 2 and matrix.shape[1]):
            return None, np.zeros(0)
    if matrix.ndim == 1:
        matrix = matrix.reshape(1, -1)
    if matrix.ndim != 2 or side.shape != matrix.shape[:1]:
        raise ValueError(
            f"{A} has shape {matrix.shape} and {b} has shape {side.shape}: "
            f"{A} must be a matrix with one row for each entry of {b}"
        )
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data = real_array(matrix.data, f"{A}.data")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, side


def _bounds(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, optimize.Bounds):
        bounds = np.stack([bounds.lb, bounds.ub], axis=-1)
    if bounds is None or (isinstance(bounds, list | tuple) and not bounds):
        bounds = (None, None)
    listed = isinstance(bounds, list | tuple) or getattr(bounds, "dtype", None) == np.dtype(object)
    pairs = np.array(bounds, dtype=object) if listed else bounds
    if np.ndim(pairs) not in (1, 2) or np.shape(pairs)[-1] != 2:
        raise ValueError(
            f"bounds has shape {np.shape(pairs)}: give one (lower, upper) pair for all variables, "
            "or one pair for each"
        )
    if listed:
        pairs = np.where(np.frompyfunc(lambda v: v is None, 1, 1)(pairs), [-np.inf, np.inf], pairs)
    pairs = real_array(pairs, "bounds", infinite=True)
    return pairs[..., 0], pairs[..., 1]
