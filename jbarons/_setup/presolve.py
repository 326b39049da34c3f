"""Tidies and scales a linear system without changing its set."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jbarons._barriers.sparse.projection import Pattern
from jbarons._setup.cost import sparse_pattern
from jbarons._setup.host import EmptySetError, Precision
from jbarons._setup.hull import TOLERANCE, affine_hull
from jbarons._setup.scaling import scale_rows
from jbarons._setup.system import LinearSystem

_PASSES = 30  # Of the search for forced variables. Later stages find what it leaves.


class Reduced(NamedTuple):
    """A system with consistent equalities, and no row or free variable that they make constant.

    Attributes:
        unit: A typical size for each variable; 0 for a fixed one.
        independent: Which equalities to keep so that they imply the others.
        pattern: The analysis of A_ub over A_eq, if sparse algebra is the cheapest for them.
    """

    system: LinearSystem
    unit: np.ndarray
    independent: np.ndarray
    pattern: Pattern | None


def presolve(system: LinearSystem, unit: np.ndarray, precision: Precision) -> Reduced:
    """Reduces `system`, or raises EmptySetError where that much shows it to be empty."""
    system = _single_rows_as_bounds(system)
    lower, upper = system.lower, system.upper
    if np.any(lower == np.inf) or np.any(upper == -np.inf) or np.any(system.b_ub == -np.inf):
        raise EmptySetError
    fixed = np.isclose(lower, upper, rtol=1e-15, atol=0)
    if np.any(~fixed & (lower > upper)):
        raise EmptySetError
    system = _fix_forced(system._replace(upper=np.where(fixed, lower, upper)), max(precision))
    lower, upper = system.lower, system.upper
    free_unit, values = np.where(lower == upper, 0, unit), np.where(lower == upper, lower, 0)

    context = free_unit, values, max(TOLERANCE, 2 * max(precision))
    A_ub, b_ub = _varying_rows(system.A_ub, system.b_ub, *context)
    _varying_rows(-system.A_eq, -system.b_eq, *context)
    A_eq, b_eq = _varying_rows(system.A_eq, system.b_eq, *context)
    system = LinearSystem(A_ub, b_ub, A_eq, b_eq, lower, upper)
    pattern = sparse_pattern(system)
    if not len(b_eq):
        return Reduced(system, free_unit, np.ones(0, bool), pattern)

    independent, target, solution, settled = affine_hull(system, pattern, precision)
    system = system._replace(b_eq=target)
    if not settled.any():
        return Reduced(system, free_unit, independent, pattern)
    inside = np.clip(solution, lower, upper)
    if np.any(settled & (np.abs(inside - solution) > context[2] * (unit + np.abs(solution)))):
        raise EmptySetError
    pinned = np.where(settled, inside, lower), np.where(settled, inside, upper)
    return presolve(system._replace(lower=pinned[0], upper=pinned[1]), unit, precision)


def _single_rows_as_bounds(system: LinearSystem) -> LinearSystem:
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


def _fix_forced(system: LinearSystem, precision: float) -> LinearSystem:
    """Fixes the variables of each row that holds, to rounding, only if all are at a bound."""
    rows = sparse.vstack([system.A_ub, system.A_eq, -system.A_eq], format="csr")
    sides = np.concatenate([system.b_ub, system.b_eq, -system.b_eq])
    lower, upper = system.lower.copy(), system.upper.copy()
    owner, columns = np.repeat(np.arange(len(sides)), np.diff(rows.indptr)), rows.indices
    for _ in range(_PASSES):
        best = np.where(rows.data > 0, lower[columns], upper[columns])
        least = np.bincount(owner, rows.data * best, len(sides))
        rounding = 2 * precision * np.bincount(owner, np.abs(rows.data * best), len(sides))
        forcing = np.isfinite(least) & (sides - least <= rounding)
        forced = forcing[owner] & (lower < upper)[columns]
        if not forced.any():
            break
        lower[columns[forced]] = upper[columns[forced]] = best[forced]
    return system._replace(lower=lower, upper=upper)


def _varying_rows(
    matrix: sparse.csr_array, side: np.ndarray, unit: np.ndarray, values: np.ndarray, share: float
) -> tuple[sparse.csr_array, np.ndarray]:
    """Drops the rows of matrix·x ≤ side that involve no free variable, and scales the rest."""
    varying = abs(matrix) @ unit > 0
    rounding = share * (abs(matrix) @ np.abs(values))
    excess = matrix @ values - side - rounding
    if np.any(~varying & (excess > np.where(rounding > 0, 0, 1e-12))):
        raise EmptySetError
    return scale_rows(matrix[varying], side[varying], unit)
