"""Makes a domain from any mix of constraints, by a line of stages."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jbarons._barriers.l1 import L1Ball
from jbarons._barriers.term import Term
from jbarons._sets.domain import Domain
from jbarons._setup.center import find_center
from jbarons._setup.cost import choose_layout, sparse_pattern
from jbarons._setup.faces import only_face
from jbarons._setup.form import make_barrier
from jbarons._setup.host import EXACT, MAX_DENSE_VARIABLES, Precision, check_entries, logger
from jbarons._setup.interior import find_interior
from jbarons._setup.lewis import lewis_center
from jbarons._setup.presolve import first_findings
from jbarons._setup.scaling import implied_ranges, typical_sizes
from jbarons._setup.system import LinearSystem, combine


def assemble(
    system: LinearSystem,
    curved: Sequence[Term],
    shape: tuple[int, ...],
    kind: str,
    *,
    guess: np.ndarray | None = None,
    unit: np.ndarray | None = None,
    precision: Precision = EXACT,
    lewis: bool = False,
    p: float | None = None,
) -> Domain:
    """The domain of a linear system and some curved terms. Raises EmptySetError.

    Args:
        guess: Where the search for a point inside starts.
        unit: A typical size for each variable.
        precision: The rounding errors of the data, within which constraints agree.
        lewis: Whether the linear part gets the Lee–Sidford barrier, with the exponent `p`.
    """
    if lewis:
        _check_dense(system)
    unit = typical_sizes(system) if unit is None else unit
    ranges = implied_ranges(system)
    unit = np.where(ranges > 0, np.minimum(unit, ranges), unit)
    guess = np.zeros_like(unit) if guess is None else guess

    rows = len(system.b_ub) + len(system.b_eq)
    logger.info("Presolving %d variables and %d rows", len(unit), rows)
    findings = first_findings(system)
    logger.info("Finding the interior")
    reduced, x = find_interior(findings, unit, guess, precision)
    for ball in [term for term in curved if isinstance(term, L1Ball)]:
        if face := only_face(ball, reduced.system, x, precision):
            curved = [term for term in curved if term is not ball]
            findings = first_findings(combine(reduced.system, face))
            reduced, x = find_interior(findings, unit, guess, precision)

    system, equalities = reduced.system, int(reduced.independent.sum())
    dim = int(np.sum(reduced.unit > 0)) - equalities
    pattern = sparse_pattern(system, curved) if curved else reduced.pattern
    layout = choose_layout(system, equalities, curved, pattern)
    if lewis and dim:
        layout = layout._replace(pattern=None, dense=True)

    logger.info("Finding the centre, in %d dimensions", dim)
    centered = find_center(reduced, curved, layout, x, guess)
    logger.info("Building the %s form", layout.name)
    barrier = make_barrier(reduced, curved, centered, layout.rank)
    if lewis and dim:
        term, centered, weights = lewis_center(system, centered, p)
        weighted = make_barrier(reduced, curved, centered, layout.rank, (term, weights))
        barrier = dataclasses.replace(weighted, diameter=barrier.diameter)
    return Domain(barrier, shape, dim, kind, _precision=precision)


def _check_dense(system: LinearSystem) -> None:
    size = len(system.lower)
    if size > MAX_DENSE_VARIABLES:
        raise ValueError(
            f"{size} variables are past the size limit of {MAX_DENSE_VARIABLES} for the "
            "Lee–Sidford barrier, whose Hessian is dense: use barrier='log', or split the set"
        )
    check_entries((len(system.b_ub) + len(system.b_eq) + 2 * size) * size, "The rows and bounds")
