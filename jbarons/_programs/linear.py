"""Linear programs over a domain, each by the best means that the set allows."""

from typing import Any

import numpy as np

from jbarons._programs import central_path, highs
from jbarons._sets.domain import Domain
from jbarons._sets.linear import linear_system

# With more dense entries than this HiGHS takes longer than compiling Newton's method, which runs
# on BLAS.
_MAX_DENSE_ENTRIES = 50_000


def lowest(domain: Domain, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row c of `costs`, a feasible x, and at most how far ⟨c, x⟩ is above the least.

    Points are flat and in float64. If there is no least, x is NaN and the gap infinite.
    """
    if domain.dim == 0:
        return np.tile(np.float64(domain._barrier.center), (len(costs), 1)), np.zeros(len(costs))
    if domain.bounded and domain.kind in _VERTICES:
        return _VERTICES[domain.kind](domain, costs), np.zeros(len(costs))
    system = linear_system(domain)
    if system is None or (
        domain.bounded and highs.is_dense(system) and system.A_ub.nnz > _MAX_DENSE_ENTRIES
    ):
        return central_path.lowest(domain, costs)
    return highs.lowest(domain, system, costs)


def convex_gap(domain: Domain, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """At most how far convex functions with these gradients are above their least on the set.

    No value is below the tangent's least, and that is bounded from the dual side.
    """
    vertices, gaps = lowest(domain, gradients)
    gains = np.sum(gradients * (points - vertices), axis=1)
    return np.where(np.isfinite(gaps), np.maximum(gains + gaps, 0), np.inf)


def _box(domain: Domain, costs: np.ndarray) -> np.ndarray:
    system: Any = linear_system(domain)
    return np.where(costs > 0, system.lower, system.upper)


def _simplex(domain: Domain, costs: np.ndarray) -> np.ndarray:
    return (np.arange(costs.shape[1]) == costs.argmin(axis=1, keepdims=True)).astype(float)


def _ball(domain: Domain, costs: np.ndarray) -> np.ndarray:
    term: Any = domain._barrier.terms[0]
    lengths = np.linalg.norm(costs, axis=1, keepdims=True)
    return domain._barrier.center - term.radius * costs / np.where(lengths > 0, lengths, 1)


def _l1_ball(domain: Domain, costs: np.ndarray) -> np.ndarray:
    term: Any = domain._barrier.terms[0]
    steepest = _simplex(domain, -np.abs(costs))
    return domain._barrier.center - term.radius * np.sign(costs) * steepest


def _spectraplex(domain: Domain, costs: np.ndarray) -> np.ndarray:
    square = costs.reshape(-1, *domain.shape)
    least = np.linalg.eigh(square + square.mT).eigenvectors[:, :, :1]
    return (least @ least.mT).reshape(costs.shape)


_VERTICES = {
    "box": _box,
    "simplex": _simplex,
    "ball": _ball,
    "l1_ball": _l1_ball,
    "spectraplex": _spectraplex,
}
