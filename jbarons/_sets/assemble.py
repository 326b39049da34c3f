"""Makes a domain from any mix of constraints, by a line of stages.

Scale, presolve with the affine hull, find the interior, centre, build the form, and keep a record.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jbarons._barriers.l1 import L1Ball
from jbarons._barriers.term import Term
from jbarons._sets.domain import Domain
from jbarons._sets.stated import Stated
from jbarons._setup.center import find_center
from jbarons._setup.cost import choose_layout, sparse_pattern
from jbarons._setup.faces import only_face, with_face
from jbarons._setup.form import make_barrier
from jbarons._setup.host import EXACT, MAX_DENSE_VARIABLES, Precision, check_entries, logger
from jbarons._setup.interior import find_interior
from jbarons._setup.lewis import lewis_center
from jbarons._setup.presolve import first_findings, tighten
from jbarons._setup.record import make_record
from jbarons._setup.scaling import capped_sizes, typical_sizes
from jbarons._setup.system import LinearSystem
from jbarons._setup.typed import without_rounding


def assemble(
    system: LinearSystem,
    curved: Sequence[Term],
    shape: tuple[int, ...],
    kind: str,
    *,
    radii: Sequence[int] = (),
    guess: np.ndarray | None = None,
    unit: np.ndarray | None = None,
    diameter: Any = np.inf,
    precision: Precision = EXACT,
    merge: bool = False,
    lewis: bool = False,
    p: float | None = None,
) -> Domain:
    """The domain of a linear system and some curved terms. Raises EmptySetError.

    Args:
        radii: For each curved term that has a radius, the empty row of `system` that holds it.
        guess: Where the search for a point inside starts.
        unit: A typical size for each variable.
        diameter: A bound on each variable's range, if one is known.
        precision: The rounding errors of the data, within which constraints agree.
        merge: Whether a row of one entry and a bound on the same side count as one.
        lewis: Whether the linear part gets the Lee–Sidford barrier, with the exponent `p`.
    """
    if lewis:
        _check_dense(system)
    system = without_rounding(system, precision)
    unit = capped_sizes(system, typical_sizes(system) if unit is None else unit)
    guess = np.zeros_like(unit) if guess is None else guess

    logger.info("Presolving %d variables and %d rows", len(unit), len(system[1]) + len(system[3]))
    findings = first_findings(system, merge)
    logger.info("Finding the interior")
    reduced, x = find_interior(findings, unit, guess, precision)
    norms = dict(zip([term for term in curved if term.side is not None], radii, strict=True))
    faces: list[int] = []
    for ball in [term for term in curved if isinstance(term, L1Ball)]:
        if face := only_face(ball, reduced.system, x, precision):
            curved, faces = [term for term in curved if term is not ball], [*faces, norms.pop(ball)]
            system = with_face(system, face, faces[-1])
            findings = tighten(first_findings(system, merge), np.array(faces))
            reduced, x = find_interior(findings, unit, guess, precision)

    equalities = int(reduced.independent.sum())
    dim = int(np.sum(reduced.unit > 0)) - equalities
    pattern = sparse_pattern(reduced.system, curved) if curved else reduced.pattern
    layout = choose_layout(reduced.system, equalities, curved, pattern)
    if lewis and dim:
        layout = layout._replace(pattern=None, dense=True)

    logger.info("Finding the centre, in %d dimensions", dim)
    centered = find_center(reduced, curved, layout, x, guess)

    logger.info("Building the %s form", layout.name)
    barrier = make_barrier(reduced, curved, centered, layout.rank)
    diameter = np.minimum(diameter, barrier.diameter)
    if lewis and dim:
        term, centered, weights = lewis_center(reduced.system, centered, p)
        barrier = make_barrier(reduced, curved, centered, layout.rank, (term, weights))
    barrier = dataclasses.replace(barrier, diameter=diameter)

    gap = "its other constraints leave only a face of its ℓ1 ball" if faces else ""
    record = make_record(system, reduced, barrier, list(norms.values()), precision, gap)
    solver = Stated(barrier, record=record, sides=record.built)
    return Domain(solver, shape, dim, kind, _precision=precision)


def _check_dense(system: LinearSystem) -> None:
    size = len(system.lower)
    if size > MAX_DENSE_VARIABLES:
        raise ValueError(
            f"{size} variables are past the size limit of {MAX_DENSE_VARIABLES} for the "
            "Lee–Sidford barrier, whose Hessian is dense: use barrier='log', or split the set"
        )
    check_entries((len(system.b_ub) + len(system.b_eq) + 2 * size) * size, "The rows and bounds")
