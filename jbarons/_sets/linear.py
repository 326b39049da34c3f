"""The linear constraints of a domain."""

from typing import Any

import jax
import numpy as np
from scipy import sparse

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.lee_sidford import LeeSidford
from jbarons._barriers.linear import Bounds, Rows
from jbarons._barriers.sparse.form import Sparse
from jbarons._barriers.sparse.rows import SparseRows
from jbarons._numerics.arrays import cast
from jbarons._sets.domain import Domain
from jbarons._sets.stated import Stated
from jbarons._setup.presolve import picking
from jbarons._setup.scaling import times_rows
from jbarons._setup.system import LinearSystem, combine, finite_rows, unconstrained

LINEAR_TERMS = (Bounds, Rows, SparseRows, LeeSidford)


def linear_part(domain: Domain) -> LinearSystem:
    """A domain's linear constraints, with implicit equalities made explicit."""
    return finite_rows(_held(domain._barrier))


def stated_system(domain: Domain) -> tuple[LinearSystem, np.ndarray]:
    """Its linear constraints as they were stated, and the empty rows that hold norms' radii."""
    solver, barrier = domain._solver, domain._barrier
    held = _held(barrier)
    if not isinstance(solver, Stated):
        norms = [term for term in barrier.terms if not term.linear and term.side is not None]
        sides = np.array([1 if np.ndim(term.radius) else term.radius for term in norms], float)
        size = len(held.lower)
        radii = unconstrained(size)._replace(A_ub=sparse.csr_array((len(sides), size)), b_ub=sides)
        return combine(held, radii), len(held.b_ub) + np.arange(len(sides))

    record, sides = cast(jax.device_get((solver.record, solver.sides)), np.float64)
    (count, equal, size), linear = record.counts, len(held.b_ub)
    form: Any = barrier.form
    equations = form.equalities.on_host(size)[0] if isinstance(form, Sparse) else held.A_eq
    matrix = record.others.on_host(size)[0]
    for (rows, factors), block, first in (
        ((part[:linear] for part in record.rows), held.A_ub, 0),
        (record.equalities, equations, count),
    ):
        back = times_rows((rows >= first) / factors, picking(rows, len(sides)))
        matrix = sparse.csr_array(matrix + back[:, : count + equal].T @ block)
    matrix.eliminate_zeros()
    b_ub, b_eq, lower, upper = np.split(sides[:-1], np.cumsum(record.counts))
    system = LinearSystem(matrix[:count], b_ub, matrix[count:], b_eq, lower, upper)
    return system, record.rows.rows[linear:]


def _held(barrier: Barrier) -> LinearSystem:
    """The barrier's own rows and bounds."""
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
