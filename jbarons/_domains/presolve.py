"""Tidies and scales a linear system without changing its set."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from jbarons._barriers.forms import Equalities
from jbarons._domains.host import EmptySetError, check_entries
from jbarons._domains.system import LinearSystem

_TOLERANCE = 1e-9


class Reduced(NamedTuple):
    """A system with independent equalities and no row that is constant.

    Attributes:
        unit: A typical size for each variable; 0 for a fixed one.
    """

    system: LinearSystem
    unit: np.ndarray


def presolve(system: LinearSystem, unit: np.ndarray) -> Reduced:
    """Reduces `system`, or raises EmptySetError where that much shows it to be empty."""
    system = single_rows_as_bounds(system)
    lower, upper = system.lower, system.upper
    if np.any(lower == np.inf) or np.any(upper == -np.inf) or np.any(system.b_ub == -np.inf):
        raise EmptySetError
    fixed = np.isclose(lower, upper, rtol=1e-15, atol=0)
    if np.any(~fixed & (lower > upper)):
        raise EmptySetError
    free_unit, values = np.where(fixed, 0, unit), np.where(fixed, lower, 0)

    A_ub, b_ub = _varying_rows(system.A_ub, system.b_ub, free_unit, values)
    _varying_rows(-system.A_eq, -system.b_eq, free_unit, values)
    A_eq, b_eq = _varying_rows(system.A_eq, system.b_eq, free_unit, values)
    check_entries((len(b_ub) + len(b_eq)) * len(unit), "The constraints, stored densely,")
    system = LinearSystem(A_ub, b_ub, A_eq, b_eq, lower, np.where(fixed, lower, upper))
    if not len(b_eq):
        return Reduced(system, free_unit)

    keep, solution, settled = _independent_rows(A_eq, b_eq - A_eq @ values, free_unit)
    system = system._replace(A_eq=A_eq[keep], b_eq=b_eq[keep])
    if not settled.any():
        return Reduced(system, free_unit)
    inside = np.clip(solution, lower, upper)
    if np.any(settled & (np.abs(inside - solution) > _TOLERANCE * (unit + np.abs(solution)))):
        raise EmptySetError
    pinned = np.where(settled, inside, lower), np.where(settled, inside, system.upper)
    return presolve(system._replace(lower=pinned[0], upper=pinned[1]), unit)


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
    return sparse.csr_array(matrix.multiply(factors[:, None])), side * factors


def equalities(system: LinearSystem, unit: np.ndarray) -> Equalities | None:
    """The equalities, with the correction that is shortest in these units."""
    if not len(system.b_eq):
        return None
    matrix = system.A_eq.toarray()
    q, r = linalg.qr((matrix * unit).T, mode="economic")
    return Equalities(matrix, system.b_eq, linalg.solve_triangular(r, q.T) * unit)


def single_rows_as_bounds(system: LinearSystem) -> LinearSystem:
    """Makes a row of one entry its variable's bound, if it has none on that side yet."""
    matrix, sides = system.A_ub, np.stack([system.lower, system.upper])
    keep = system.b_ub < np.inf
    rows = np.flatnonzero((np.diff(matrix.indptr) == 1) & np.isfinite(system.b_ub))
    entries = matrix.data[matrix.indptr[rows]]
    slots = (entries > 0) * sides.shape[1] + matrix.indices[matrix.indptr[rows]]
    slots, first = np.unique(slots, return_index=True)
    vacant = sides.ravel()[slots] == np.where(entries[first] > 0, np.inf, -np.inf)
    slots, first = slots[vacant], first[vacant]
    sides.ravel()[slots] = system.b_ub[rows[first]] / entries[first]
    keep[rows[first]] = False
    return system._replace(
        A_ub=matrix[keep], b_ub=system.b_ub[keep], lower=sides[0], upper=sides[1]
    )


def _varying_rows(
    matrix: sparse.csr_array, side: np.ndarray, unit: np.ndarray, values: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Drops the rows of matrix·x ≤ side that involve no free variable, and scales the rest."""
    varying = abs(matrix) @ unit > 0
    rounding = _TOLERANCE * (abs(matrix) @ np.abs(values))
    excess = matrix @ values - side - rounding
    if np.any(~varying & (excess > np.where(rounding > 0, 0, 1e-12))):
        raise EmptySetError
    return scale_rows(matrix[varying], side[varying], unit)


def _independent_rows(
    matrix: sparse.csr_array, side: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows to keep, a solution, and the variables that the rows leave no freedom."""
    scaled = matrix.toarray() * unit
    q, r, order = linalg.qr(scaled.T, mode="economic", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(r)) > 1e-10 * abs(r[0, 0])))
    q = q[:, :rank]
    solution = q @ linalg.solve_triangular(r[:rank, :rank], side[order[:rank]], trans="T")
    if np.any(np.abs(scaled @ solution - side) > _TOLERANCE * (1 + np.abs(solution).max())):
        raise EmptySetError
    suspects = np.flatnonzero(np.sum(q * q, axis=1) > 1 - 1e-8)
    freedom = q @ q[suspects].T
    freedom[suspects, np.arange(len(suspects))] -= 1
    settled = np.zeros(len(unit), bool)
    settled[suspects] = np.linalg.norm(freedom, axis=0) < 1e-12
    solution[np.abs(solution) < 1e-13 * np.abs(solution).max()] = 0
    return np.sort(order[:rank]), solution * unit, settled
