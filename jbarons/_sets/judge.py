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
from jbarons._barriers.sparse.form import Sparse
from jbarons._barriers.sparse.rows import SparseRows
from jbarons._setup.system import exact_excess


def violation(barrier: Barrier, points: np.ndarray) -> np.ndarray:
    """The most by which each point breaks an inequality; inf for NaN."""

    def excess(term: Any) -> np.ndarray:
        if isinstance(term, Bounds):
            return np.maximum(term.lower - points, points - term.upper)
        if isinstance(term, SparseRows):
            return exact_excess(*term.constraints.on_host(points.shape[1]), points)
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
        matrix, side = form.equalities.on_host(points.shape[1])
        errors, terms = exact_excess(matrix, side, points), size @ abs(matrix).T + np.abs(side)
    elif isinstance(form, WithEqualities) and form.equalities is None:
        errors = terms = points[:, :0]
    else:
        errors, terms = _misses(form, points, size)
    errors = np.abs(np.hstack([errors, np.where(barrier.scale > 0, 0, points - barrier.center)]))
    terms = np.hstack([terms, size]) if relative else 1
    return np.where(errors == 0, 0, errors / terms).max(axis=1)


_slacks = jax.jit(jax.vmap(lambda term, x: term.slack(x), (None, 0)))
_misses = jax.jit(jax.vmap(lambda form, x, size: form.misses(x, size), (None, 0, 0)))
