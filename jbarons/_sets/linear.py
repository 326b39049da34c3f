"""The linear constraints of a domain."""

import numpy as np
from scipy import sparse

from jbarons._barriers.lee_sidford import LeeSidford
from jbarons._barriers.linear import Bounds, Rows
from jbarons._barriers.sparse.rows import SparseRows
from jbarons._sets.domain import Domain
from jbarons._setup.system import LinearSystem, combine, finite_rows, unconstrained

LINEAR_TERMS = (Bounds, Rows, SparseRows, LeeSidford)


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
    return finite_rows(combine(*parts))


def linear_system(domain: Domain) -> LinearSystem | None:
    """All of a domain's constraints, or None if it is not a polytope."""
    linear = all(isinstance(term, LINEAR_TERMS) for term in domain._barrier.terms)
    return linear_part(domain) if linear else None
