"""Sizes for the variables and the rows of a linear system."""

from typing import Any

import numpy as np
from scipy import sparse

from jbarons._setup.system import LinearSystem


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
    for _ in range(30):
        rows = -(row_sums + present @ columns) / row_counts
        columns = (prior - column_sums - rows @ present) / column_counts
        columns -= columns[-1]  # The right-hand side keeps its scale.
    return np.minimum(np.exp(columns[:-1]), np.where(known[:-1], width, np.inf))


def scale_rows(
    matrix: sparse.csr_array, side: np.ndarray, unit: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Brings each row's length, in these units, near 1. Powers of two add no rounding error."""
    if not len(side):
        return matrix, side
    lengths = abs(matrix.multiply(unit)).max(axis=1).toarray().ravel()
    factors = np.ldexp(1.0, -np.frexp(lengths)[1])
    return times_rows(factors, matrix), side * factors


def times_rows(factors: np.ndarray, matrix: Any) -> Any:
    """diag(factors)·matrix. A sparse matrix keeps its entries' order."""
    if not sparse.issparse(matrix):
        return factors[:, None] * matrix
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
