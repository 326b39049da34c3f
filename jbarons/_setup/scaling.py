"""Sizes for the variables and the rows of a linear system."""

from typing import Any

import numpy as np
from scipy import sparse

from jbarons._setup.system import LinearSystem, unconstrained

_SWEEPS = 30
_NO_RANGE = 1e100  # Stands for infinity in sums from which a term is taken back.


def typical_sizes(system: LinearSystem) -> np.ndarray:
    """A size for each variable that evens out the matrix, by geometric means."""
    sides = np.concatenate([system.b_ub, system.b_eq])
    finite = np.isfinite(sides)
    matrix = sparse.vstack([system.A_ub, system.A_eq], format="csr")[finite]
    logs = sparse.hstack([matrix, sparse.csr_array(sides[finite, None])], format="csr")
    present = logs.copy()
    logs.data, present.data = np.log(np.abs(logs.data)), np.ones(logs.nnz)

    width = system.upper - np.where(system.lower < system.upper, system.lower, -np.inf)
    known = np.append(np.isfinite(width), False)
    prior = np.log(np.where(known, np.append(width, 1), 1))
    row_sums, column_sums = logs.sum(axis=1), logs.sum(axis=0)
    row_counts = np.maximum(present.sum(axis=1), 1)
    column_counts = np.maximum(present.sum(axis=0) + known, 1)
    columns = prior
    for _ in range(_SWEEPS):
        rows = -(row_sums + present @ columns) / row_counts
        columns = (prior - column_sums - rows @ present) / column_counts
        columns -= columns[-1]  # The right-hand side keeps its scale.
    return np.minimum(np.exp(columns[:-1]), np.where(known[:-1], width, np.inf))


def capped_sizes(system: LinearSystem, unit: np.ndarray) -> np.ndarray:
    """No size over its variable's range: a term of an equality ranges no further than the rest."""
    entries = abs(system.A_eq).tocoo()
    ranges = system.upper - np.where(system.lower < system.upper, system.lower, -np.inf)
    ranges = np.where(system.lower < system.upper, np.minimum(ranges, _NO_RANGE), 0)
    for _ in range(_SWEEPS):
        terms, before = entries.data * ranges[entries.col], ranges.copy()
        totals = np.bincount(entries.row, terms)[entries.row]
        others = totals - terms
        # Where one term has swamped the rest, they are summed without it.
        swamping = others < 1e-9 * totals
        rest = np.bincount(entries.row, np.where(swamping, 0, terms))[entries.row]
        others = np.where(swamping, rest, others)
        np.minimum.at(ranges, entries.col, others / entries.data)
        if np.all(ranges >= before / 2):
            break
    return np.where(ranges > 0, np.minimum(unit, ranges), unit)


def matrix_sizes(matrix: sparse.csr_array) -> np.ndarray:
    """Sizes in which sides and bounds have no say."""
    alone = unconstrained(matrix.shape[1])._replace(A_eq=matrix, b_eq=np.zeros(matrix.shape[0]))
    return typical_sizes(alone)


def row_factors(matrix: sparse.csr_array, unit: np.ndarray) -> np.ndarray:
    """What brings each row's length, in these units, near 1. Powers of two add no rounding."""
    if 0 in matrix.shape:
        return np.ones(matrix.shape[0])
    lengths = abs(matrix.multiply(unit)).max(axis=1).toarray().ravel()
    return np.ldexp(1.0, -np.frexp(lengths)[1])


def scale_rows(
    matrix: sparse.csr_array, side: np.ndarray, unit: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The rows and their sides, times their `row_factors`."""
    factors = row_factors(matrix, unit)
    return times_rows(factors, matrix), side * factors


def times_rows(factors: np.ndarray, matrix: Any) -> Any:
    """diag(factors)·matrix. A sparse matrix keeps its entries' order."""
    if not sparse.issparse(matrix):
        return factors[:, None] * matrix
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
