"""The best constant rebalanced portfolio, on the host in float64, with a duality gap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jbarons._domains.system import LinearSystem

_GAP = 1e-9
_MAX_ITERATIONS = 200
_PATIENCE = 8  # Iterations without a better gap, once rounding is all that is left.


class _Program(NamedTuple):
    """Maximise Σlog(offset + gains·w) with rows·w ≤ limit, equalities·w = target, and bounds."""

    gains: np.ndarray
    offset: np.ndarray
    rows: np.ndarray
    limit: np.ndarray
    equalities: np.ndarray
    target: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def best_rebalanced(
    relatives: np.ndarray, system: LinearSystem, start: np.ndarray
) -> tuple[np.ndarray, float]:
    """The weights of greatest log wealth, and a bound on how much more any others could earn.

    Args:
        relatives: Shape (T, d), with a gain at `start` on every row.
        system: A polytope within the simplex.
        start: A point of its interior.
    """
    free = system.lower < system.upper
    if not free.any():
        return start, 0.0
    weights, held = start.copy(), np.where(free, 0, start)
    program = _Program(
        relatives[:, free],
        relatives @ held,
        system.A_ub.toarray()[:, free],
        system.b_ub - system.A_ub @ held,
        system.A_eq.toarray()[:, free],
        system.b_eq - system.A_eq @ held,
        system.lower[free],
        # A bound of 2 is never met, and keeps every slack finite.
        np.minimum(system.upper[free], 2),
    )
    weights[free], gap = _maximise(program, start[free])
    return weights, gap


def _maximise(program: _Program, w: np.ndarray) -> tuple[np.ndarray, float]:
    """A primal-dual interior point method.

    A period's gain counts as one more slack, whose product with its multiplier aims at 1 while
    those of the constraints aim at a falling μ.
    """
    gains, offset, rows, limit, equalities, target, lower, upper = program
    cuts = np.cumsum([len(gains), w.size, w.size])
    periods, coupling = cuts[0], np.vstack([rows, equalities])
    slack = np.concatenate([offset + gains @ w, w - lower, upper - w, limit - rows @ w])
    dual, prices = 1 / slack, np.zeros(len(equalities))
    best, gap, idle, length = w, np.inf, 0, 0.0
    for _ in range(_MAX_ITERATIONS):
        by_row = dual[cuts[2] :]
        latest = _duality_gap(program, w, by_row, prices)
        mu = np.mean((slack * dual)[periods:])
        best, gap, idle = (w, latest, 0) if latest < gap else (best, gap, idle + (mu < _GAP))
        if gap <= _GAP or idle > _PATIENCE:
            break
        aim = np.full(slack.size, max(mu * (0.1 if length > 0.5 else 0.7), _GAP / 20 / w.size))
        aim[:periods] = 1
        pull, stiff = np.split(aim / slack, cuts), np.split(dual / slack, cuts)
        force = pull[0] @ gains + pull[1] - pull[2] - by_row @ rows - prices @ equalities
        solve = _inverse(stiff[1] + stiff[2], gains * np.sqrt(stiff[0])[:, None])

        # The rows join the equalities in a Schur complement: their stiffness grows like 1/μ.
        solved = solve(np.vstack([force, coupling]).T)
        give = np.append(1 / stiff[3], np.zeros(len(equalities)))
        excess = np.append((pull[3] - by_row) / stiff[3], equalities @ w - target)
        schur = coupling @ solved[:, 1:] + np.diag(give)
        change = _cholesky(schur)(coupling @ solved[:, :1] + excess[:, None])[:, 0]
        dw = solved[:, 0] - solved[:, 1:] @ change

        d_slack = np.concatenate([gains @ dw, dw, -dw, -rows @ dw])
        d_dual = (aim - dual * d_slack) / slack - dual
        d_dual[cuts[2] :] = change[: len(rows)]
        length = 1 / max(1, np.max(-d_slack / slack) / 0.99, np.max(-d_dual / dual) / 0.99)
        w, slack, dual = w + length * dw, slack + length * d_slack, dual + length * d_dual
        prices = prices + length * change[len(rows) :]
    return best, gap


def _duality_gap(program: _Program, w: np.ndarray, by_row: np.ndarray, prices: np.ndarray) -> float:
    """By concavity and weak duality, no feasible point beats w by more. by_row is not negative."""
    gains, offset, rows, limit, equalities, target, lower, upper = program
    reduced = (1 / (offset + gains @ w)) @ gains - by_row @ rows - prices @ equalities
    gap = np.sum(np.maximum(reduced * (np.minimum(upper, 1) - w), reduced * (lower - w)))
    return float(gap + by_row @ np.abs(limit - rows @ w) + abs(prices @ (target - equalities @ w)))


def _inverse(diagonal: np.ndarray, root: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with diag(diagonal) + rootᵀ·root, through a matrix of root's shorter side."""
    if len(root) >= diagonal.size:
        return _cholesky(root.T @ root + np.diag(diagonal))
    widths = diagonal[:, None] ** -0.5
    _, values, axes = np.linalg.svd(root * widths.T, full_matrices=False)

    def solve(sides: np.ndarray) -> np.ndarray:
        along = axes @ (widths * sides)
        across = widths * sides - axes.T @ along
        across -= axes.T @ (axes @ across)
        return widths * (across + axes.T @ (along / (1 + values[:, None] ** 2)))

    return solve


def _cholesky(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with a matrix that identical assets or parallel limits make nearly singular."""
    for shift in (1e-15, 1e-13, 1e-11, 1e-9, 1e-6):
        try:
            factor = scipy.linalg.cho_factor(matrix + np.diag(shift * np.diag(matrix)))
        except np.linalg.LinAlgError:
            continue
        return lambda sides: scipy.linalg.cho_solve(factor, sides)
    raise ValueError("the best portfolio's equations are singular; remove limits that repeat")
