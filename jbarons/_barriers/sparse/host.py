"""Judges points of a sparse polytope in NumPy.

Without a CPU backend JAX would do it on the accelerator, and a TPU takes minutes to compile a
sparse product in float64. Each function takes a row for each point.
"""

import numpy as np
from scipy import sparse

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.linear import Bounds
from jbarons._barriers.sparse import extended
from jbarons._barriers.sparse.form import Sparse
from jbarons._barriers.sparse.rows import Constraints, SparseRows
from jbarons._barriers.sparse.tall import Tall


def applies(barrier: Barrier) -> bool:
    """Whether the set is a polytope in a sparse form."""
    linear = all(isinstance(term, Bounds | SparseRows) for term in barrier.terms)
    return linear and isinstance(barrier.form, Sparse | Tall)


def violation(barrier: Barrier, points: np.ndarray) -> np.ndarray:
    """The most by which each point breaks an inequality."""
    errors = [np.zeros((len(points), 0))]
    for term in barrier.terms:
        if isinstance(term, Bounds):
            errors += [np.asarray(term.lower) - points, points - np.asarray(term.upper)]
        elif isinstance(term, SparseRows):
            errors.append(_excess(term.constraints, points))
    return np.max([error.max(axis=1, initial=-np.inf) for error in errors], axis=0)


def residual(barrier: Barrier, points: np.ndarray) -> np.ndarray:
    """The most by which each point breaks an equality, or moves a fixed variable."""
    return _misses(barrier, points).max(axis=1)


def relative_residual(barrier: Barrier, points: np.ndarray) -> np.ndarray:
    """As `residual`, with each error as a share of its own terms at `Barrier.size`."""
    size, misses = np.abs(points), _misses(barrier, points)
    size += np.minimum(np.asarray(barrier.resolution), size.max(axis=1, keepdims=True))
    terms = np.hstack([_magnitude(_equalities(barrier), size), size])
    return np.where(misses == 0, 0, misses / terms).max(axis=1)


def _equalities(barrier: Barrier) -> Constraints:
    if isinstance(barrier.form, Sparse):
        return barrier.form.equalities
    return Constraints.of(sparse.csr_array((0, barrier.center.size)), np.zeros(0))


def _misses(barrier: Barrier, points: np.ndarray) -> np.ndarray:
    moves = np.where(np.asarray(barrier.scale) > 0, 0, points - np.asarray(barrier.center))
    return np.abs(np.hstack([_excess(_equalities(barrier), points), moves]))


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
