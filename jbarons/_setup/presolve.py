"""Tidies and scales a linear system without changing its set.

The stated rows are never edited. What is learned of them is written beside them, in `Findings`, and
the reduced system is drawn from the two.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jbarons._setup.cost import Analysis, sparse_pattern
from jbarons._setup.host import EmptySetError, Precision
from jbarons._setup.hull import TOLERANCE, Hull, affine_hull
from jbarons._setup.scaling import row_factors, times_rows
from jbarons._setup.system import LinearSystem

_PASSES = 30  # Of the search for forced variables. Later stages find what it leaves.


class Findings(NamedTuple):
    """A system's rows, A_ub over A_eq, and what is known of them.

    Its *sides* are numbered as in [b_ub, b_eq, lower, upper, 1].

    Attributes:
        counts: How many sides b_ub, b_eq and lower have.
        lower: The bounds, which are equal for each variable that was found to be fixed.
        singles: The rows of one entry that serve as their variable's bound.
        tight: The rows and bounds that hold with equality all over the set.
        fixing: Each fixed variable's value, as a combination of the sides.
        rooms: For each time that inequalities were found to be tight: the combinations of the
            sides that show it, by being 0, and the numbers of those inequalities.
    """

    matrix: sparse.csr_array
    side: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    singles: np.ndarray
    tight: np.ndarray
    fixing: sparse.csr_array
    counts: tuple[int, int, int]
    rooms: tuple[tuple[sparse.csr_array, np.ndarray], ...] = ()


class Source(NamedTuple):
    """Which stated rows a block holds, and what each was multiplied by."""

    rows: Any
    factors: Any


class Reduced(NamedTuple):
    """A system with consistent equalities, and no row or free variable that they make constant.

    Attributes:
        unit: A typical size for each variable; 0 for a fixed one.
        independent: Which equalities to keep so that they imply the others.
        pattern: The analysis of A_ub over A_eq, if sparse algebra is the cheapest for them.
        ties: Finds, for each other equality, the combination of stated rows that shows it to be
            implied; or None if that is too much work.
    """

    system: LinearSystem
    unit: np.ndarray
    independent: np.ndarray
    pattern: Analysis
    findings: Findings
    inequalities: Source
    equalities: Source
    ties: Callable[[], sparse.csr_array | None]


def first_findings(system: LinearSystem, merge: bool = False) -> Findings:
    """What can be read off the system. Raises EmptySetError where its bounds cross.

    A row of one entry becomes a bound where there is none, or with `merge` where there is.
    """
    singles, (lower, upper) = _single_rows_as_bounds(system, merge)
    fixed = np.isclose(lower, upper, rtol=1e-15, atol=0)
    hopeless = (lower == np.inf) | (upper == -np.inf) | (~fixed & (lower > upper))
    if hopeless.any() or np.any(system.b_ub == -np.inf):
        raise EmptySetError
    matrix = sparse.vstack([system.A_ub, system.A_eq], format="csr")
    tight = np.zeros(matrix.shape[0] + 2 * len(lower), bool)
    tight[len(system.b_ub) : matrix.shape[0]] = True
    side, none = np.append(system.b_ub, system.b_eq), sparse.csr_array((len(lower), len(tight) + 1))
    counts = len(system.b_ub), len(system.b_eq), len(lower)
    findings = Findings(matrix, side, lower, upper, singles, tight, none, counts)
    ends = len(side) + np.flatnonzero(fixed) + [[0], [len(lower)]]
    rooms = _rest(findings, ends[1]) - _rest(findings, ends[0])
    return _noted(tighten(findings, ends.ravel()), findings, rooms)


def tighten(findings: Findings, sides: np.ndarray) -> Findings:
    """Makes equalities of the rows and bounds with these numbers."""
    count, size = findings.matrix.shape
    tight, bounds = findings.tight.copy(), np.sort(sides[sides >= count]) - count
    tight[sides] = True
    columns, first = np.unique(bounds % size, return_index=True)
    values = np.append(findings.lower, findings.upper)[bounds[first]]
    fixing = picking(count + bounds[first], len(tight) + 1)
    return _fix(findings._replace(tight=tight), columns, values, fixing)


def tighten_by(findings: Findings, sides: np.ndarray, proofs: sparse.csr_array) -> Findings:
    """As `tighten`. Each of the `proofs` combines rows and bounds so that no variable is left."""
    used = np.unique(proofs.indices)
    return _noted(tighten(findings, sides), findings, proofs[:, used] @ _rest(findings, used))


def _noted(findings: Findings, before: Findings, rooms: sparse.csr_array) -> Findings:
    new = np.flatnonzero(findings.tight & ~before.tight)
    return findings._replace(rooms=(*findings.rooms, (rooms, new))) if len(new) else findings


def presolve(findings: Findings, unit: np.ndarray, precision: Precision) -> Reduced:
    """The reduced system. Raises EmptySetError where that much shows the set to be empty."""
    share = max(TOLERANCE, 2 * max(precision))
    while True:
        findings = _fix_forced(findings, max(precision))
        matrix, side, lower, upper = findings[:4]
        free_unit, equal = np.where(lower == upper, 0, unit), findings.tight[: len(side)]
        varying = abs(matrix) @ free_unit > 0
        _check_constant(findings, ~varying, share)
        varying[findings.singles] = False
        A_ub, b_ub, inequalities = _scaled(findings, varying & ~equal, free_unit)
        A_eq, b_eq, equalities = _scaled(findings, varying & equal, free_unit)
        system = LinearSystem(A_ub, b_ub, A_eq, b_eq, lower, upper)
        pattern = sparse_pattern(system)
        hull = affine_hull(system, pattern, precision)

        side = side.copy()
        side[equalities.rows] = hull.target / equalities.factors
        system, findings = system._replace(b_eq=hull.target), findings._replace(side=side)
        if not len(hull.settled):
            ties = functools.partial(_ties, hull, equalities, len(findings.tight) + 1)
            sources = inequalities, equalities
            return Reduced(system, free_unit, hull.independent, pattern, findings, *sources, ties)
        inside = np.clip(hull.values, lower[hull.settled], upper[hull.settled])
        if np.any(np.abs(inside - hull.values) > share * (unit[hull.settled] + abs(hull.values))):
            raise EmptySetError
        if hull.weights is None:  # They count as constants, which `replace` cannot move.
            ones = np.full(len(inside), len(findings.tight))
            fixing = times_rows(inside, picking(ones, len(findings.tight) + 1))
        else:
            fixing = hull.weights @ times_rows(equalities.factors, _rest(findings, equalities.rows))
        findings = _fix(findings, hull.settled, inside, fixing)


def inequality_sources(reduced: Reduced) -> Source:
    """Where the rows of `bounds_as_rows(reduced.system)` come from."""
    (rows, factors), first = reduced.inequalities, len(reduced.findings.side)
    bounds = np.flatnonzero(np.isfinite(reduced.system[4:]) & (reduced.unit > 0))
    signs = np.where(bounds < len(reduced.unit), -1, 1)
    return Source(np.append(rows, first + bounds), np.append(factors, signs))


def _ties(hull: Hull, source: Source, width: int) -> sparse.csr_array | None:
    if (ties := hull.ties()) is None:
        return None
    ties = sparse.csr_array(ties @ times_rows(source.factors, picking(source.rows, width)))
    return times_rows(1 / source.factors[~hull.independent], ties)


def _single_rows_as_bounds(system: LinearSystem, merge: bool) -> tuple[np.ndarray, np.ndarray]:
    """At most one row of one entry for each bound, and the new bounds."""
    matrix, sides = system.A_ub, np.stack([system.lower, system.upper])
    rows = np.flatnonzero((np.diff(matrix.indptr) == 1) & np.isfinite(system.b_ub))
    entries = matrix.data[matrix.indptr[rows]]
    slots = (entries > 0) * sides.shape[1] + matrix.indices[matrix.indptr[rows]]
    slots, first = np.unique(slots, return_index=True)
    taken = merge | np.isinf(sides.ravel()[slots])
    slots, rows, entries = slots[taken], rows[first[taken]], entries[first[taken]]
    tighter = system.b_ub[rows] < entries * sides.ravel()[slots]
    sides.ravel()[slots[tighter]] = (system.b_ub[rows] / entries)[tighter]
    return rows, sides


def _fix_forced(findings: Findings, precision: float) -> Findings:
    """Fixes the variables of each row that holds, to rounding, only if all are at a bound."""
    count, size = findings.matrix.shape
    forward = np.delete(np.arange(count), findings.singles)
    numbers = np.append(forward, np.flatnonzero(findings.tight[:count]))
    signs = np.where(np.arange(len(numbers)) < len(forward), 1.0, -1.0)
    rows, sides = times_rows(signs, findings.matrix[numbers]), signs * findings.side[numbers]
    owner, columns = np.repeat(np.arange(len(sides)), np.diff(rows.indptr)), rows.indices
    for _ in range(_PASSES):
        best = np.where(rows.data > 0, findings.lower[columns], findings.upper[columns])
        least = np.bincount(owner, rows.data * best, len(sides))
        rounding = 2 * precision * np.bincount(owner, np.abs(rows.data * best), len(sides))
        forcing = np.isfinite(least) & (sides - np.where(np.isinf(least), 0, least) <= rounding)
        forced = forcing[owner] & (findings.lower < findings.upper)[columns]
        if not forced.any():
            break
        # An equality's last variable follows its side, and only happens to be at a bound.
        last = (np.bincount(owner, forced, len(sides)) == 1) & findings.tight[numbers]
        held = forced & ~last[owner]
        entries = np.flatnonzero(forced & ~np.isin(columns, columns[held]))
        entries = entries[np.unique(columns[entries], return_index=True)[1]]
        own = owner[entries]
        fixing = times_rows(signs[own] / rows.data[entries], _rest(findings, numbers[own]))
        findings = _fix(findings, columns[entries], best[entries], fixing)
        bounds = count + columns[held] + size * (rows.data[held] < 0)
        own = np.unique(owner[held])
        tightened = tighten(findings, np.append(numbers[own], bounds))
        rooms = times_rows(signs[own], _rest(tightened, numbers[own]))
        findings = _noted(tightened, findings, rooms)
    return findings


def _fix(findings: Findings, columns: np.ndarray, values: np.ndarray, fixing: Any) -> Findings:
    lower, upper = findings.lower.copy(), findings.upper.copy()
    lower[columns] = upper[columns] = values
    fixing = sparse.csr_array(findings.fixing + picking(columns, len(lower)).T @ fixing)
    return findings._replace(lower=lower, upper=upper, fixing=fixing)


def picking(columns: np.ndarray, width: int) -> sparse.csr_array:
    """These rows of the identity."""
    count = len(columns)
    return sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), (count, width))


def _rest(findings: Findings, sides: np.ndarray) -> sparse.csr_array:
    """What the fixed variables leave of these rows or free bounds, as combinations of the sides."""
    chosen = picking(sides, findings.fixing.shape[1])
    return chosen - chosen[:, : len(findings.side)] @ findings.matrix @ findings.fixing


def _check_constant(findings: Findings, rows: np.ndarray, share: float) -> None:
    """Raises EmptySetError if the fixed variables break one of these rows."""
    matrix, values = findings.matrix[rows], findings.lower
    excess, rounding = matrix @ values - findings.side[rows], share * (abs(matrix) @ np.abs(values))
    excess = np.where(findings.tight[: len(rows)][rows], np.abs(excess), excess)
    if np.any(excess > np.where(rounding > 0, rounding, 1e-12)):
        raise EmptySetError


def _scaled(
    findings: Findings, rows: np.ndarray, unit: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, Source]:
    matrix = findings.matrix[rows]
    source = Source(np.flatnonzero(rows), row_factors(matrix, unit))
    return times_rows(source.factors, matrix), source.factors * findings.side[rows], source
