"""A point inside a polytope, and the inequalities that can only hold with equality.

Every inequality is loosened until it holds a point on the equalities. Mehrotra's predictor and
corrector then follow the centre while the loosening is taken back. If the set has an interior, the
point enters it. If not, some slacks vanish, and the search starts again: with those inequalities as
equalities if that is proved of them, and otherwise in smaller units. In an empty set they
contradict each other, which presolve finds.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jbarons._setup.conflict import name_sides
from jbarons._setup.cost import Layout
from jbarons._setup.flat import prove_tight
from jbarons._setup.host import MAX_DENSE_VARIABLES, EmptySetError, Precision, logger
from jbarons._setup.metrics import WIDEST, Metric, first_metric
from jbarons._setup.presolve import (
    Findings,
    Reduced,
    Source,
    inequality_sources,
    presolve,
    tighten_by,
)
from jbarons._setup.scaling import times_rows
from jbarons._setup.system import bounds_as_rows

_ITERATIONS = 200
_TO_BOUNDARY = 0.95
_LEAST_CENTERING = 0.01  # No step takes back more than the rest of the loosening.
# A slack has vanished below this share of its own terms, or a hundredth of it of the whole point.
_VANISHED = 1e-11
# Slacks within _SMALL of that are vanishing too if they fall like this power of the loosening, over
# a short fall, which shows one that has begun to level off, and a long one, which evens out noise.
_SMALL, _PACE, _SPANS = 1e5, 0.8, (3.0, 100.0)
_HISTORY = 15  # Steps that are remembered.
_CIRCLES = 1e1, 1e3, 1e5  # Slacks up to these multiples of the vanishing ones may join a proof.
_ZOOMS = 4  # Searches in smaller units. Each resolves slacks about 10⁸ times smaller.
_ENTERED = 1e-3  # A point is inside once each true slack is this share of the loosened one.


def find_interior(
    findings: Findings, unit: np.ndarray, guess: np.ndarray, precision: Precision
) -> tuple[Reduced, np.ndarray]:
    """The system with all its equalities explicit, and a point strictly inside the rest.

    An inequality with no more room than the data's rounding has none. Raises EmptySetError.
    """
    reduced, x, zooms = presolve(findings, unit, precision), guess, 0
    while True:
        rows = _inequalities(reduced)
        x, slack, metric, suspects = _search(reduced, rows, x)
        inside = not suspects.any()
        if inside:
            missed = np.abs(reduced.system.A_eq @ x - reduced.system.b_eq)[reduced.independent]
            rounding = 2 * max(precision) * (abs(rows.matrix) @ np.abs(x)) + missed.max(initial=0)
            slack = rows.limit - rows.matrix @ x
            suspects = slack < rounding
        if not suspects.any():
            return reduced, x
        tight, proofs = _proved(reduced, rows, slack, suspects, precision)
        if inside and not len(tight):
            return reduced, x
        findings, proved = reduced.findings, len(tight)
        if not proved and zooms < _ZOOMS:
            unit, zooms = np.where(reduced.unit > 0, np.abs(x) + metric.scale(), unit), zooms + 1
        else:
            tight = tight if proved else rows.source.rows[suspects]
            logger.info("Making equalities of %d inequalities that are always tight", len(tight))
            findings = tighten_by(findings, tight, proofs)
        try:
            reduced = presolve(findings, unit, precision)
        except EmptySetError:
            if inside:
                return reduced, x
            raise
        if len(tight) and not proved:
            warnings.warn(
                f"Set-up cannot tell little room from none at {name_sides(tight, findings.counts)}"
                ", and keeps to equality there, so the set may be smaller than stated. "
                "Rescale the variables, or state the equalities that you mean",
                stacklevel=4,
            )


def _proved(
    reduced: Reduced, rows: "_Rows", slack: np.ndarray, suspects: np.ndarray, precision: Precision
) -> tuple[np.ndarray, sparse.csr_array]:
    """The numbers of some sides that are always tight, and the proofs of that.

    A proof may need inequalities that vanish later than the suspects.
    """
    system, free = reduced.system, reduced.unit > 0
    matrix = sparse.vstack([rows.matrix, system.A_eq[reduced.independent]], format="csr")
    side = np.append(rows.limit, system.b_eq[reduced.independent])
    values = np.where(free, 0, system.lower)
    terms = np.abs(side) + abs(matrix) @ np.abs(values)
    rounding, side = max(10 * _VANISHED, 4 * max(precision)) * terms, side - matrix @ values
    wider = (slack <= factor * slack[suspects].max() for factor in _CIRCLES)
    for chosen in map(np.flatnonzero, (suspects, *wider)):
        own = np.append(chosen, np.arange(len(slack), len(side)))
        proof = prove_tight(matrix[own][:, free], side[own], len(chosen), rounding[own])
        if len(tight := chosen[proof.multipliers[: len(chosen)] > 0]):
            break
    pairs = zip(rows.source, reduced.equalities, strict=True)
    sides, factors = (np.append(a, b[reduced.independent])[own] for a, b in pairs)
    used = proof.multipliers != 0
    index = np.unique(proof.groups[used], return_inverse=True)[1], sides[used]
    shape = index[0].max(initial=-1) + 1, reduced.findings.fixing.shape[1]
    proofs = sparse.csr_array(((proof.multipliers * factors)[used], index), shape)
    return rows.source.rows[tight], proofs


class _Rows(NamedTuple):
    """matrix·x ≤ limit: first the rows of `general` that are `on`, then the bounds."""

    matrix: sparse.csr_array
    limit: np.ndarray
    general: np.ndarray | sparse.csr_array
    on: np.ndarray
    unit: np.ndarray
    source: Source

    def metric(self, x: np.ndarray, weights: np.ndarray, previous: Metric) -> Metric:
        """Factors matrixᵀ·diag(weights)·matrix."""
        count, factors = self.on.sum(), np.zeros(len(self.on))
        factors[self.on] = weights[:count] ** 0.5
        diagonal = np.sqrt(weights[count:] @ self.matrix[count:].power(2))
        sizes = np.where(self.unit > 0, self.unit + np.abs(x), np.inf)
        diagonal = np.where(diagonal > 0, diagonal, 1 / (WIDEST * sizes))
        return previous.refactor(x, diagonal, [times_rows(factors, self.general)])


def _inequalities(reduced: Reduced) -> _Rows:
    """Those with a finite side, each bound in its variable's unit."""
    system, unit = reduced.system, reduced.unit
    count, (matrix, limit) = len(system.b_ub), bounds_as_rows(system)[:2]
    factors = np.append(np.ones(count), 1 / (abs(matrix[count:]) @ unit))
    general, on = system.A_ub.toarray() if reduced.pattern is None else system.A_ub, limit < np.inf
    numbers, before = inequality_sources(reduced)
    source = Source(numbers[on], (before * factors)[on])
    scaled = times_rows(factors, matrix)[on], (factors * limit)[on]
    return _Rows(*scaled, general, on[:count], unit, source)


def _search(reduced: Reduced, rows: _Rows, guess: np.ndarray) -> tuple:
    """A point, its loosened slacks and metric, and those that vanish. It is inside if none does."""
    (_, b_ub, A_eq, b_eq, lower, upper), unit, independent, pattern = reduced[:4]
    inset = np.minimum(unit, (upper - lower) / 2)
    x = np.where((lower < guess) & (guess < upper), guess, guess.clip(lower + inset, upper - inset))
    matrix, limit, sizes = rows.matrix, rows.limit, abs(rows.matrix)

    rank, free = len(b_ub) + int(independent.sum()), int(np.sum(unit > 0))
    dense = free / 2 <= rank and 0 < free <= MAX_DENSE_VARIABLES
    metric = first_metric(reduced, Layout(pattern, dense, rank))
    if independent.any():
        metric = rows.metric(x, 1 / np.maximum(limit - matrix @ x, 1) ** 2, metric)
        x = x + metric.correction(x)
    slack = limit - matrix @ x
    slack = np.maximum(slack, 0) + max(1, -2 * slack.min(initial=0))
    dual, history, equal_sizes = 1 / slack, [(1.0, slack)], abs(A_eq)
    for _ in range(_ITERATIONS):
        extent = max(np.max(np.abs(x) / np.where(unit > 0, unit, np.inf)), _VANISHED)
        floor = _VANISHED * (sizes @ np.abs(x) + extent / 100)
        # Once the factorisation runs out of digits, the equalities give way in place of the slacks.
        allowed = _VANISHED * (equal_sizes @ np.abs(x) + extent / 100)
        strayed = np.any(independent & (np.abs(A_eq @ x - b_eq) > allowed))
        if strayed and (tight := _vanishing(history[:-1], floor)).any():
            return x, slack, metric, tight
        if np.all(limit - matrix @ x > np.maximum(floor, _ENTERED * slack)):
            return x, slack, metric, np.zeros(len(limit), bool)
        if np.any(slack <= floor):
            return x, slack, metric, _vanishing(history, floor) | (slack <= floor)
        metric = rows.metric(x, dual / slack, metric)
        x, slack, dual, kept = _step(rows, metric, x, slack, dual)
        history = [*history[-_HISTORY:], (history[-1][0] * kept, slack)]
    raise ValueError("No point inside was found: rescale the constraints, or loosen them")


def _vanishing(history: list[tuple[float, np.ndarray]], floor: np.ndarray) -> np.ndarray:
    """The small slacks that keep pace with the loosening, from its share and the slacks so far."""
    if not history:
        return np.zeros(len(floor), bool)
    now, slack = history[-1]
    vanishing = slack < _SMALL * floor
    for span in _SPANS:
        then, before = next((past for past in history[::-1] if past[0] > span * now), history[0])
        vanishing &= before > max(then / now, span) ** _PACE * slack
    return vanishing


def _step(
    rows: _Rows, metric: Metric, x: np.ndarray, slack: np.ndarray, dual: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """One of Mehrotra's steps, and the share of the loosening that it leaves.

    Slacks times duals have the mean 1 before it and after it.
    """
    matrix, drift = rows.matrix, metric.correction(x)
    excess = matrix @ (x + drift) + slack - rows.limit

    def direction(share: float, change: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Takes back a share of the residuals, and changes each slack times its dual."""
        dx = -metric.solve((share * dual + (change + share * dual * excess) / slack) @ matrix)[0]
        ds = -share * excess - matrix @ dx
        return dx, ds, (change - dual * ds) / slack

    def longest(ds: np.ndarray, dz: np.ndarray) -> float:
        return 1 / max(1e-9, np.max(-ds / slack), np.max(-dz / dual))

    _, ds, dz = direction(1, -slack * dual)
    reach = min(1, longest(ds, dz))
    centering = np.clip((1 - reach) ** 2, _LEAST_CENTERING, 0.9)
    dx, ds, dz = direction(1 - centering, centering - slack * dual - reach * ds * dz)
    t = min(1, max(_TO_BOUNDARY, 1 - centering / 2) * longest(ds, dz))
    slack, dual = slack + t * ds, dual + t * dz
    return x + drift + t * dx, slack, dual / np.mean(slack * dual), 1 - t * (1 - centering)
