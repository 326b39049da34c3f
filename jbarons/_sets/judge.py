"""Judges points on the host, in float64. Each function takes a row for each point.

A sparse polytope is judged in NumPy alone. Without a CPU backend JAX would do it on the
accelerator, and a TPU takes minutes to compile a sparse product in float64.
"""

from typing import Any

import jax
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import WithEqualities
from jbarons._barriers.linear import Bounds
from jbarons._barriers.sparse import extended
from jbarons._barriers.sparse.form import Sparse
from jbarons._barriers.sparse.rows import Constraints, SparseRows


def violation(barrier: Barrier, points: np.ndarray) -> np.ndarray:
    """The most by which each point breaks an inequality; inf for NaN."""

    def excess(term: Any) -> np.ndarray:
        if isinstance(term, Bounds):
            return np.maximum(term.lower - points, points - term.upper)
        if isinstance(term, SparseRows):
            return _excess(term.constraints, points)
        return -np.asarray(_slacks(term, points))

    worst = np.column_stack([*map(excess, barrier.terms)]).max(axis=1)
    return np.where(np.isnan(worst), np.inf, worst)


def residual(barrier: Barrier, points: np.ndarray, relative: bool = False) -> np.ndarray:
    """The most by which each point breaks an equality, or moves a fixed variable.

    If `relative`, each error is a share of its own terms at `Barrier.size`.
    """
    form, size = barrier.form, np.abs(points)
    size += np.minimum(barrier.resolution, size.max(axis=1, keepdims=True))
    if isinstance(form, Sparse):
        errors, terms = _excess(form.equalities, points), _magnitude(form.equalities, size)
    elif isinstance(form, WithEqualities) and form.equalities is None:
        errors = terms = points[:, :0]
    else:
        errors, terms = _misses(form, points, size)
    errors = np.abs(np.hstack([errors, np.where(barrier.scale > 0, 0, points - barrier.center)]))
    terms = np.hstack([terms, size]) if relative else 1
    return np.where(errors == 0, 0, errors / terms).max(axis=1)


_slacks = jax.jit(jax.vmap(lambda term, x: term.slack(x), (None, 0)))
_misses = jax.jit(jax.vmap(lambda form, x, size: form.misses(x, size), (None, 0, 0)))


def _magnitude(constraints: Constraints, sizes: np.ndarray) -> np.ndarray:
    matrix, side = constraints.on_host(sizes.shape[1])
    return sizes @ abs(matrix).T + np.where(np.isfinite(side), np.abs(side), 0)


def _excess(constraints: Constraints, points: np.ndarray) -> np.ndarray:
    """A·x − b, as exact as `Constraints.excess`: a slack may be a single rounding of its terms."""
    matrix, side = constraints.on_host(points.shape[1])
    rows, entries = matrix.tocoo().row, extended.halves(matrix.data)
    units = np.ldexp(2.0, np.frexp(_magnitude(constraints, np.abs(points)))[1])
    excess = np.empty_like(units)
    for k, (x, unit) in enumerate(zip(points, units, strict=True)):
        terms = extended.product(entries, extended.halves(x[matrix.indices]))
        parts = extended.summable((terms[0] / unit[rows], terms[1] / unit[rows]))
        high, low = (np.bincount(rows, part, len(side)) * unit for part in parts)
        excess[k] = (high - side) + low
    return excess
