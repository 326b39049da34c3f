"""Linear programs over a polytope. HiGHS proposes a point and prices, and we check both.

HiGHS's tolerances are absolute and it drops tiny entries, so it gets the program in units that do
not depend on the user's. Its answers are judged in the user's units, by weak duality.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from jbarons._sets.domain import Domain
from jbarons._setup.scaling import scale_rows, typical_sizes
from jbarons._setup.system import LinearSystem

# A sum counts as zero below this share of its terms: what a solve with a basis leaves in float64.
_ROUNDING = 1e-11
# A gap above this share of the objective's terms is worth another attempt.
_TARGET = 1e-8
# HiGHS's least tolerances.
_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# Small programs are solved side by side, up to this many entries: a call costs more than each.
_STACKED_ENTRIES = 5000
_UNBOUNDED = 3


class Answer(NamedTuple):
    """What a solver claims: a point, and prices of the inequalities and of the equalities."""

    x: np.ndarray
    row_prices: np.ndarray
    equality_prices: np.ndarray


def lowest(
    domain: Domain, system: LinearSystem, costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `jbarons._programs.linear.lowest`."""
    barrier = domain._host_barrier()
    center, diameter = barrier.center, barrier.diameter
    enclosed = system._replace(
        lower=np.maximum(system.lower, center - diameter),
        upper=np.minimum(system.upper, center + diameter),
    )
    points, gaps = np.tile(center, (len(costs), 1)), np.full(len(costs), np.inf)
    pending = np.arange(len(costs))
    entries = system.A_ub.nnz + system.A_eq.nnz + center.size
    stack = max(1, _STACKED_ENTRIES // entries) if domain.bounded else 1
    for unit, presolve in _attempts(domain, system):
        for first in range(0, len(pending), stack):
            some = pending[first : first + stack]
            status, answers = _solve(system, costs[some], unit, presolve)
            if status == _UNBOUNDED and not domain.bounded:
                points[some[np.isinf(gaps[some])]] = np.nan
            for k, answer in zip(some, answers, strict=False):
                x = feasible(system, answer.x, center, unit)
                gap = duality_gap(enclosed, costs[k], answer._replace(x=x))
                if gap < gaps[k] or (np.isinf(gaps[k]) and not costs[k] @ points[k] < costs[k] @ x):
                    points[k], gaps[k] = x, gap
        # An optimum at the origin has no terms, so the centre's count a little.
        terms = np.sum(np.abs(costs) * (np.abs(points) + _TARGET * np.abs(center)), axis=1)
        pending, stack = np.flatnonzero(~(gaps <= _TARGET * terms)), 1
        if not pending.size:
            break
    return points, gaps


def feasible(
    system: LinearSystem, x: np.ndarray, center: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """x, drawn towards the centre until it meets every constraint to rounding."""
    # A solve's errors follow the largest entry, even in rows whose own terms are all zero.
    size = np.abs(x) + 1e-3 * unit * np.max(np.abs(x) / unit)
    fixed = system.lower == system.upper
    x = np.where(fixed, system.lower, x)

    def excess(x: np.ndarray) -> np.ndarray:
        off = np.abs(system.A_eq @ x - system.b_eq)
        return np.concatenate(
            [system.A_ub @ x - system.b_ub, off, system.lower - x, x - system.upper]
        )

    terms = np.concatenate([abs(system.A_ub) @ size, abs(system.A_eq) @ size, size, size])
    here, there = excess(x), excess(center)
    broken = here > _ROUNDING * terms
    # The centre has no slack in an equality, so an x that breaks one gives way to it entirely.
    share = here[broken] / (here[broken] + np.maximum(-there[broken], 0))
    return np.clip(x + share.max(initial=0) * (center - x), system.lower, system.upper)


def duality_gap(system: LinearSystem, cost: np.ndarray, answer: Answer) -> float:
    """⟨cost, x⟩ less the Lagrangian's minimum within the bounds. Any prices give a valid gap."""
    x, y, z = answer.x, np.maximum(answer.row_prices, 0), answer.equality_prices
    reduced = cost + y @ system.A_ub + z @ system.A_eq
    terms = np.abs(cost) + y @ abs(system.A_ub) + np.abs(z) @ abs(system.A_eq)
    priced = np.abs(reduced) > _ROUNDING * terms
    room = x - np.where(reduced > 0, system.lower, system.upper)
    by_rows = y @ np.abs(system.b_ub - system.A_ub @ x)
    by_equalities = np.abs(z) @ np.abs(system.b_eq - system.A_eq @ x)
    return float(np.abs(reduced * np.where(priced, room, x)).sum() + by_rows + by_equalities)


def _attempts(domain: Domain, system: LinearSystem) -> Iterator[tuple[np.ndarray, bool]]:
    """Units for the variables, and whether to presolve.

    The set's own extent is free of the user's units, but a loose bound inflates it. Balancing the
    matrix from there removes that, and suits most programs better.
    """
    extent = np.asarray(domain._barrier.scale, np.float64)
    scaled, _, _ = _in_units(system, np.where(extent > 0, extent, 0))
    free = np.full(extent.size, np.inf)
    extent = np.where(extent > 0, extent, 1)
    balanced = extent * typical_sizes(scaled._replace(lower=-free, upper=free))
    # Presolve is slow on dense rows, and without it HiGHS tells unbounded from infeasible.
    presolve = domain.bounded and not is_dense(system)
    yield from ((balanced, presolve), (extent, presolve), (balanced, not presolve))


def is_dense(system: LinearSystem) -> bool:
    """Whether the inequalities outnumber the variables, and most of their entries are there."""
    rows, size = system.A_ub.shape
    return rows >= size and system.A_ub.nnz > rows * size / 2


def _in_units(
    system: LinearSystem, unit: np.ndarray
) -> tuple[LinearSystem, np.ndarray, np.ndarray]:
    """The system in x/unit, with its fixed variables at 0, and the factors on its two blocks."""
    fixed = system.lower == system.upper
    held, columns = np.where(fixed, system.lower, 0), np.where(fixed, 0, unit)

    def block(matrix: sparse.csr_array, side: np.ndarray) -> tuple:
        varying = sparse.csr_array(matrix @ sparse.diags_array(columns))
        varying.eliminate_zeros()
        rows, factors = scale_rows(varying, np.ones(len(side)), np.ones(len(unit)))
        return rows, (side - matrix @ held) * factors, factors

    A_ub, b_ub, by_row = block(system.A_ub, system.b_ub)
    A_eq, b_eq, by_equality = block(system.A_eq, system.b_eq)
    lower, upper = ((side - held) / np.where(unit > 0, unit, 1) for side in system[-2:])
    return LinearSystem(A_ub, b_ub, A_eq, b_eq, lower, upper), by_row, by_equality


def _solve(
    system: LinearSystem, costs: np.ndarray, unit: np.ndarray, presolve: bool
) -> tuple[int, list[Answer]]:
    """HiGHS's status for all the costs together, and its answers if it has any."""
    scaled, by_row, by_equality = _in_units(system, unit)
    count, objectives = len(costs), np.where(system.lower < system.upper, costs * unit, 0)
    largest = np.abs(objectives).max(axis=1, keepdims=True)
    largest[largest == 0] = 1
    outcome = optimize.linprog(
        (objectives / largest).ravel(),
        sparse.block_diag([scaled.A_ub] * count),
        np.tile(scaled.b_ub, count),
        sparse.block_diag([scaled.A_eq] * count),
        np.tile(scaled.b_eq, count),
        np.tile(np.column_stack([scaled.lower, scaled.upper]), (count, 1)),
        options=_OPTIONS | {"presolve": presolve},
    )
    if outcome.status != 0:
        return outcome.status, []
    points = outcome.x.reshape(count, -1) * unit
    row_prices = -outcome.ineqlin.marginals.reshape(count, -1) * by_row * largest
    equality_prices = -outcome.eqlin.marginals.reshape(count, -1) * by_equality * largest
    return outcome.status, list(map(Answer, points, row_prices, equality_prices))
