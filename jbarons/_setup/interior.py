"""A point inside a polytope, and the inequalities that can only hold with equality.

Every inequality is loosened until it holds a point on the equalities. Mehrotra's predictor and
corrector then follow the centre while the loosening is taken back. If the set has an interior, the
point enters it. If not, some slacks vanish: those inequalities become equalities, and the search
starts again. In an empty set they contradict each other, which presolve finds.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jbarons._setup.cost import Layout
from jbarons._setup.host import MAX_DENSE_VARIABLES, EmptySetError, Precision, logger
from jbarons._setup.metrics import WIDEST, Metric, first_metric
from jbarons._setup.presolve import Reduced, presolve
from jbarons._setup.scaling import times_rows
from jbarons._setup.system import LinearSystem, bounds_as_rows

_ITERATIONS = 200
_TO_BOUNDARY = 0.95
_LEAST_CENTERING = 0.01  # No step takes back more than the rest of the loosening.
# A slack has vanished below this share of its own terms, or a hundredth of it of the whole point.
_VANISHED = 1e-11
# Slacks within _SMALL of that are vanishing too if they fall like this power of the loosening, over
# a short fall, which shows one that has begun to level off, and a long one, which evens out noise.
_SMALL, _PACE, _SPANS = 1e5, 0.8, (3.0, 100.0)
_HISTORY = 15  # Steps that are remembered.
_ENTERED = 1e-3  # A point is inside once each true slack is this share of the loosened one.


class Interior(NamedTuple):
    """A system with all its equalities explicit, and a point strictly inside the rest."""

    reduced: Reduced
    x: np.ndarray


def find_interior(reduced: Reduced, guess: np.ndarray, precision: Precision) -> Interior:
    """Raises EmptySetError. An inequality with no more room than the data's rounding has none."""
    unit = np.where(reduced.unit > 0, reduced.unit, 1)
    x, tight = _search(reduced, guess)
    while tight.any():
        logger.info("Making equalities of %d inequalities that are always tight", tight.sum())
        reduced = presolve(_tighten(reduced.system, tight), unit, precision)
        x, tight = _search(reduced, x)
    rows = bounds_as_rows(reduced.system)
    thin = rows.b_ub - rows.A_ub @ x < 2 * max(precision) * (abs(rows.A_ub) @ np.abs(x))
    if thin.any():
        with contextlib.suppress(EmptySetError):
            flat = presolve(_tighten(reduced.system, thin), unit, precision)
            return find_interior(flat, x, precision)
    return Interior(reduced, x)


def _tighten(system: LinearSystem, tight: np.ndarray) -> LinearSystem:
    """Makes equalities of some rows of `bounds_as_rows(system)`."""
    free = system.lower < system.upper
    below, above = (np.flatnonzero(free & np.isfinite(side)) for side in system[4:])
    rows, at_lower, at_upper = np.split(tight, np.cumsum([len(system.b_ub), len(below)]))
    lower, upper = system.lower.copy(), system.upper.copy()
    upper[below[at_lower]] = lower[below[at_lower]]
    lower[above[at_upper]] = upper[above[at_upper]]
    return LinearSystem(
        system.A_ub[~rows],
        system.b_ub[~rows],
        sparse.vstack([system.A_eq, system.A_ub[rows]], format="csr"),
        np.concatenate([system.b_eq, system.b_ub[rows]]),
        lower,
        upper,
    )


class _Rows(NamedTuple):
    """matrix·x ≤ limit: first `general`, then the bounds, in units of their variables."""

    matrix: sparse.csr_array
    limit: np.ndarray
    general: np.ndarray | sparse.csr_array
    unit: np.ndarray

    def metric(self, x: np.ndarray, weights: np.ndarray, previous: Metric) -> Metric:
        """Factors matrixᵀ·diag(weights)·matrix."""
        count = self.general.shape[0]
        diagonal = np.sqrt(weights[count:] @ self.matrix[count:].power(2))
        sizes = np.where(self.unit > 0, self.unit + np.abs(x), np.inf)
        diagonal = np.where(diagonal > 0, diagonal, 1 / (WIDEST * sizes))
        return previous.refactor(x, diagonal, [times_rows(weights[:count] ** 0.5, self.general)])


def _search(reduced: Reduced, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A point, and the inequalities that are always tight. It is inside if there are none."""
    (A_ub, b_ub, A_eq, b_eq, lower, upper), unit, independent, pattern = reduced
    inset = np.minimum(unit, (upper - lower) / 2)
    x = np.where((lower < guess) & (guess < upper), guess, guess.clip(lower + inset, upper - inset))
    matrix, limit = bounds_as_rows(reduced.system)[:2]
    factors = np.append(np.ones(len(b_ub)), 1 / (abs(matrix[len(b_ub) :]) @ unit))
    general = A_ub.toarray() if pattern is None else A_ub
    rows = _Rows(times_rows(factors, matrix), factors * limit, general, unit)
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
            return x, tight
        if np.all(limit - matrix @ x > np.maximum(floor, _ENTERED * slack)):
            return x, np.zeros(len(limit), bool)
        if np.any(slack <= floor):
            return x, _vanishing(history, floor) | (slack <= floor)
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
