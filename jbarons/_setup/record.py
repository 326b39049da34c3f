"""The record of what was stated and what presolve made of it.

Sides are numbered as in [b_ub, b_eq, lower, upper, 1]. Each number of the barrier is a linear
function of them, and so is each condition under which presolve's reductions hold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.lee_sidford import LeeSidford
from jbarons._barriers.linear import Bounds
from jbarons._barriers.sparse.form import Sparse
from jbarons._barriers.sparse.rows import Constraints
from jbarons._numerics.arrays import Data, pytree, static
from jbarons._setup.host import Precision
from jbarons._setup.hull import TOLERANCE
from jbarons._setup.presolve import Reduced, Source, inequality_sources, picking
from jbarons._setup.system import LinearSystem, bounds_as_rows

ROUNDINGS = 8  # By how many epsilons of their terms sides may disagree, as computed sides do.


class Singles(NamedTuple):
    """Rows of one entry that serve as bounds: their numbers, the bounds', and the entries."""

    rows: Data
    bounds: Data
    entries: Data


class Fixed(NamedTuple):
    """The fixed variables.

    Attributes:
        values: Under the sides that the set was built with.
        fixing: The values, as combinations of the sides.
        terms: Their entries in each row and bound.
        constant: The rows and bounds that have no other entries.
        tight: Which of those must hold with equality.
    """

    columns: Data
    values: Data
    fixing: Constraints
    terms: Constraints
    constant: Data
    tight: Data


class Rooms(NamedTuple):
    """Combinations of the sides that are 0, each of which shows that some inequalities are tight.

    Attributes:
        stages: When each was found. Later ones rest on earlier ones.
        shown: For each entry, whether its side is one of those inequalities.
    """

    sums: Constraints
    stages: Data
    shown: Data


@pytree
class Record:
    """How a barrier follows from the stated sides.

    Attributes:
        built: The sides that set-up saw.
        rows: Where `Barrier.sides` come from: the linear rows, and then `radii` norms.
        equalities: Likewise for the form's `side`.
        absent: Sides for which the barrier has no place, so that they must stay infinite.
        implied: The equalities that the others imply.
        ties: For each of those, the combination of the equalities in which all variables cancel.
        others: The rows of A_ub over A_eq, without those that the barrier holds as they are.
        tolerance: The share of their terms by which sides may disagree.
        counts: How many sides b_ub, b_eq and lower have.
        gap: Why the record is incomplete, if it is.
    """

    built: Data
    rows: Source
    equalities: Source
    singles: Singles
    fixed: Fixed
    absent: Data
    implied: Data
    ties: Constraints
    rooms: Rooms
    others: Constraints
    tolerance: Data
    radii: int = static()
    counts: tuple[int, int, int] = static()
    gap: str = static()


def make_record(
    stated: LinearSystem,
    reduced: Reduced,
    barrier: Barrier,
    radii: Sequence[int],
    precision: Precision,
    gap: str = "",
) -> Record:
    """`radii` are the rows of `stated` that stand for the barrier's norms."""
    findings, fixed = reduced.findings, np.flatnonzero(reduced.unit == 0)
    matrix, (count, size) = findings.matrix, findings.matrix.shape
    built = np.concatenate([findings.side, stated.lower, stated.upper, [1]])
    rows, norms = _linear_rows(reduced, barrier), np.array(radii, int)
    factors = barrier.sides[len(rows.rows) :] / built[norms]
    rows = Source(np.append(rows.rows, norms), np.append(rows.factors, factors))
    kept = reduced.independent | isinstance(barrier.form, Sparse)
    equalities = Source(*(part[kept] for part in reduced.equalities))

    own = matrix[findings.singles]
    singles = Singles(findings.singles, count + own.indices + size * (own.data > 0), own.data)
    varying = np.concatenate([findings.singles, reduced.inequalities.rows, reduced.equalities.rows])
    constant = np.delete(np.arange(count), varying)
    constant = np.concatenate([constant, count + fixed, count + size + fixed])
    columns = picking(fixed, size).T
    terms = sparse.vstack([matrix @ columns, columns, columns, sparse.csr_array((1, len(fixed)))])
    values, fixing, tight = findings.lower[fixed], findings.fixing[fixed], findings.tight[constant]

    placed = np.zeros(len(built) - 1, bool)
    placed[count:] = any(isinstance(term, Bounds) for term in barrier.terms)
    placed[np.concatenate([rows.rows, constant, findings.singles, reduced.equalities.rows])] = True
    ties, implied = reduced.ties(), reduced.equalities.rows[~reduced.independent]
    if ties is None or fixing[:, -1:].count_nonzero():
        gap, ties = "too many of its equalities imply others or fix a variable", None
    if ties is None:
        ties, implied = sparse.csr_array((0, len(built))), implied[:0]

    held = np.zeros(len(built), bool)
    held[rows.rows] = True
    held[equalities.rows[equalities.rows >= findings.counts[0]]] = True
    return Record(
        built=built,
        rows=rows,
        equalities=equalities,
        singles=singles,
        fixed=Fixed(fixed, values, _entries(fixing), _entries(terms), constant, tight),
        absent=np.flatnonzero(~placed),
        implied=implied,
        ties=_entries(ties),
        rooms=_rooms(findings.rooms, len(built)),
        others=_entries(sparse.diags_array(1.0 * ~held[:count], shape=(count, count)) @ matrix),
        tolerance=np.float64(max(TOLERANCE, ROUNDINGS * max(precision))),
        radii=len(norms),
        counts=findings.counts,
        gap=gap,
    )


def _linear_rows(reduced: Reduced, barrier: Barrier) -> Source:
    if not isinstance(term := barrier.terms[0], LeeSidford):
        return reduced.inequalities
    # It holds the finite rows and bounds, scaled once more.
    (matrix, limit), (rows, factors) = (
        bounds_as_rows(reduced.system)[:2],
        inequality_sources(reduced),
    )
    on = limit < np.inf
    again = np.abs(term.rows.matrix).max(axis=1) / abs(matrix[on]).max(axis=1).toarray().ravel()
    return Source(rows[on], factors[on] * again)


def _rooms(stages: Sequence[tuple[sparse.csr_array, np.ndarray]], width: int) -> Rooms:
    since = np.full(width, -1)
    for stage, (_, sides) in enumerate(stages):
        since[sides] = stage
    blocks = [block for block, _ in stages]
    sums = _entries(sparse.vstack([sparse.csr_array((0, width)), *blocks]))
    numbers = np.repeat(np.arange(len(blocks)), [block.shape[0] for block in blocks])
    return Rooms(sums, numbers, since[sums.columns] == numbers[sums.rows])


def _entries(matrix: sparse.sparray) -> Constraints:
    matrix = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    matrix.eliminate_zeros()
    return Constraints.of(matrix, np.zeros(matrix.shape[0]))
