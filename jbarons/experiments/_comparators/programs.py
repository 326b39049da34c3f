"""Batches of linear and quadratic programs over a domain, each by the best means it allows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from jbarons import Domain
from jbarons._domains.system import LinearSystem, linear_system
from jbarons.experiments._comparators import central_path, interior_point

_SMALL = 64
_MAX_DENSE_ENTRIES = 20_000


class Programs(NamedTuple):
    """Solvers that take and give float64 arrays with one flat row for each seed.

    Attributes:
        linear: From costs c to minimisers x of ⟨c, x⟩. One more column holds at most how far each
            value is above the least: 0 if it is exact, and infinity if there is no least.
        quick: The same, by a method that need not end on a vertex if that is faster.
        quadratic: From (x, g, H) to minimisers y of ⟨g, y − x⟩ + ½⟨y − x, H(y − x)⟩.
    """

    linear: Callable[[np.ndarray], np.ndarray]
    quick: Callable[[np.ndarray], np.ndarray]
    quadratic: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def programs(domain: Domain) -> Programs:
    """Closed forms, then the polytopes' solvers, then the barrier for any other set."""
    system = linear_system(domain)
    if system is None:
        linear, quadratic = central_path.solvers(domain)
        general = Programs(linear, linear, quadratic)
    else:
        general = _on_polytope(domain, system)
    if domain.kind not in _VERTICES or not domain.bounded:
        return general

    def closed_form(costs: np.ndarray) -> np.ndarray:
        return np.pad(_VERTICES[domain.kind](domain, system, costs), ((0, 0), (0, 1)))

    return general._replace(linear=closed_form, quick=closed_form)


def _on_polytope(domain: Domain, system: LinearSystem) -> Programs:
    """HiGHS suits sparse rows. Small or dense ones go many times faster through BLAS."""
    inner, quadratic = interior_point.solvers(domain, system)
    highs = functools.partial(_highs, system)
    rows, size = system.A_ub.shape
    dense = rows >= size and system.A_ub.nnz > rows * size / 2
    if not domain.bounded or not (dense or size <= _SMALL):
        return Programs(highs, highs, quadratic)
    return Programs(inner if system.A_ub.nnz > _MAX_DENSE_ENTRIES else highs, inner, quadratic)


def _box(domain: Domain, system: Any, costs: np.ndarray) -> np.ndarray:
    return np.where(costs > 0, system.lower, system.upper)


def _simplex(domain: Domain, system: Any, costs: np.ndarray) -> np.ndarray:
    return (np.arange(costs.shape[1]) == costs.argmin(axis=1, keepdims=True)).astype(float)


def _ball(domain: Domain, system: Any, costs: np.ndarray) -> np.ndarray:
    term: Any = domain._barrier.terms[0]
    lengths = np.linalg.norm(costs, axis=1, keepdims=True)
    return domain._barrier.center - term.radius * costs / np.where(lengths > 0, lengths, 1)


def _spectraplex(domain: Domain, system: Any, costs: np.ndarray) -> np.ndarray:
    square = costs.reshape(-1, *domain.shape)
    least = np.linalg.eigh(square + square.mT).eigenvectors[:, :, :1]
    return (least @ least.mT).reshape(costs.shape)


_VERTICES = {"box": _box, "simplex": _simplex, "ball": _ball, "spectraplex": _spectraplex}


def _highs(system: LinearSystem, costs: np.ndarray) -> np.ndarray:
    constraints = (system.A_ub, system.b_ub, system.A_eq, system.b_eq)
    bounds = np.column_stack([system.lower, system.upper])
    rows = np.zeros((len(costs), costs.shape[1] + 1))
    for row, cost in zip(rows, costs, strict=True):
        # Without presolve HiGHS is quicker on dense rows, and tells unbounded from infeasible.
        for presolve in (False, True):
            unit = cost / (np.abs(cost).max() or 1)
            outcome = optimize.linprog(unit, *constraints, bounds, options={"presolve": presolve})
            if outcome.status in (0, 3):
                break
        if outcome.status == 0:
            row[:-1] = outcome.x
        elif outcome.status == 3:
            row[-1] = np.inf
        else:
            raise ValueError(
                f"HiGHS found no best fixed point ({outcome.message}); rescale the variables"
            )
    return rows
