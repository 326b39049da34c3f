"""Linear constraints as sparse matrices, and those of a domain."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jbarons._barriers.lee_sidford import LeeSidford
from jbarons._barriers.linear import Bounds, Rows
from jbarons._barriers.sparse.rows import SparseRows
from jbarons._domains.domain import Domain

LINEAR_TERMS = (Bounds, Rows, SparseRows, LeeSidford)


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


def linear_part(domain: Domain) -> LinearSystem:
    """A domain's linear constraints, with implicit equalities made explicit."""
    barrier = domain._barrier
    center, fixed = np.asarray(barrier.center, np.float64), np.asarray(barrier.scale) == 0
    free = unconstrained(center.size)
    matrix, target = barrier.form.equations(center.size)
    parts = [
        free._replace(
            A_eq=sparse.csr_array(matrix, dtype=np.float64),
            b_eq=np.asarray(target, np.float64),
            lower=np.where(fixed, center, -np.inf),
            upper=np.where(fixed, center, np.inf),
        )
    ]
    for term in barrier.terms:
        rows = term.rows if isinstance(term, LeeSidford) else term
        if isinstance(rows, Bounds):
            parts.append(free._replace(lower=rows.lower, upper=rows.upper))
        elif isinstance(rows, Rows):
            parts.append(free._replace(A_ub=sparse.csr_array(rows.matrix), b_ub=rows.limit))
        elif isinstance(rows, SparseRows):
            matrix, limit = rows.constraints.on_host(center.size)
            parts.append(free._replace(A_ub=matrix, b_ub=limit))
    return combine(*parts)


def linear_system(domain: Domain) -> LinearSystem | None:
    """All of a domain's constraints, or None if it is not a polytope."""
    linear = all(isinstance(term, LINEAR_TERMS) for term in domain._barrier.terms)
    return linear_part(domain) if linear else None
