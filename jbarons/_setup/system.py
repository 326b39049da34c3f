"""Linear constraints as sparse matrices."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jbarons._barriers.sparse import extended


class LinearSystem(NamedTuple):
    """A_ub·x ≤ b_ub, A_eq·x = b_eq and lower ≤ x ≤ upper."""

    A_ub: sparse.csr_array
    b_ub: np.ndarray
    A_eq: sparse.csr_array
    b_eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def unconstrained(size: int) -> LinearSystem:
    """The system that every vector of this size satisfies."""
    rows = sparse.csr_array((0, size)), np.zeros(0)
    return LinearSystem(*rows, *rows, np.full(size, -np.inf), np.full(size, np.inf))


def combine(*systems: LinearSystem) -> LinearSystem:
    """All the constraints of `systems`."""
    A_ub, b_ub, A_eq, b_eq, lower, upper = zip(*systems, strict=True)
    return LinearSystem(
        sparse.vstack(A_ub, format="csr"),
        np.concatenate(b_ub),
        sparse.vstack(A_eq, format="csr"),
        np.concatenate(b_eq),
        np.max(lower, axis=0),
        np.min(upper, axis=0),
    )


def finite_rows(system: LinearSystem) -> LinearSystem:
    """Without the rows that a side of infinity switches off."""
    on = system.b_ub != np.inf
    return system if on.all() else system._replace(A_ub=system.A_ub[on], b_ub=system.b_ub[on])


def bounds_as_rows(system: LinearSystem) -> LinearSystem:
    """Appends the finite lower, then upper, bounds of the variables that are not fixed to A_ub."""
    free = system.lower != system.upper
    below, above = free & (system.lower > -np.inf), free & (system.upper < np.inf)
    identity = sparse.eye_array(len(free), format="csr")
    return system._replace(
        A_ub=sparse.vstack([system.A_ub, -identity[below], identity[above]], format="csr"),
        b_ub=np.concatenate([system.b_ub, -system.lower[below], system.upper[above]]),
        lower=np.where(free, -np.inf, system.lower),
        upper=np.where(free, np.inf, system.upper),
    )


def exact_excess(matrix: sparse.csr_array, side: np.ndarray, points: np.ndarray) -> np.ndarray:
    """matrix·x − side for each row x of `points`, with far less error than one rounding of x."""
    rows, entries = matrix.tocoo().row, extended.halves(matrix.data)
    terms = np.abs(points) @ abs(matrix).T + np.where(np.isfinite(side), np.abs(side), 0)
    units, excess = np.ldexp(2.0, np.frexp(terms)[1]), np.empty_like(terms)
    for k, (x, unit) in enumerate(zip(points, units, strict=True)):
        products = extended.product(entries, extended.halves(x[matrix.indices]))
        parts = extended.summable((products[0] / unit[rows], products[1] / unit[rows]))
        high, low = (np.bincount(rows, part, len(side)) * unit for part in parts)
        excess[k] = (high - side) + low
    return excess
