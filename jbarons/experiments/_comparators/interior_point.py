"""Batches of linear and quadratic programs over one polytope, on the host in float64."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from jbarons import Domain
from jbarons._domains.system import LinearSystem

_TOLERANCE = 1e-11
_MAX_STEPS = 60
_BUDGET = 2**19  # Numbers in the largest temporary array.


class Reduced(NamedTuple):
    """The points center + basis·z with rows·z ≤ 1. The barrier's Hessian at z = 0 is I."""

    center: np.ndarray
    basis: np.ndarray
    rows: np.ndarray


def solvers(
    domain: Domain, system: LinearSystem
) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """A linear and a quadratic solver, as in `Programs`. The first needs a bounded set."""
    # Not before they are needed: a large sparse polytope has no room for them.
    reduced = functools.cache(lambda: _reduce(domain, system))
    inverse = functools.cache(lambda: np.linalg.pinv(reduced().basis))

    def linear(costs: np.ndarray) -> np.ndarray:
        center, basis, rows = reduced()
        slope = costs @ basis
        z, price = _minimize(np.zeros((len(costs), 1, 1)), slope, rows)
        # Weak duality. What the prices leave of the cost can gain at most the set's width.
        left = np.abs((slope + price @ rows) @ inverse()) @ domain._barrier.diameter
        gap = np.maximum(np.sum(slope * z, axis=1) + price.sum(axis=1) + left, 0)
        return np.column_stack([center + z @ basis.T, gap])

    def quadratic(x: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        center, basis, rows = reduced()
        slope = (gradient + _apply(hessian, center - x)) @ basis
        return center + _minimize(basis.T @ hessian @ basis, slope, rows)[0] @ basis.T

    return linear, quadratic


def _reduce(domain: Domain, system: LinearSystem) -> Reduced:
    barrier = domain._barrier
    center, scale = np.asarray(barrier.center, float), np.asarray(barrier.scale, float)
    basis = np.diag(scale)[:, scale > 0]  # A scale of 0 marks a fixed variable.
    equations = system.A_eq @ basis
    if equations.size:
        lengths = np.linalg.norm(equations, axis=1, keepdims=True)
        basis = basis @ linalg.null_space(equations / np.where(lengths > 0, lengths, 1), 1e-11)

    identity = sparse.eye_array(center.size)
    normals = sparse.vstack([system.A_ub, identity, -identity], format="csr")
    slack = np.concatenate([system.b_ub, system.upper, -system.lower]) - normals @ center
    rows = normals @ basis
    varies = np.linalg.norm(rows, axis=1) > 1e-9 * (abs(normals) @ scale)
    kept = varies & np.isfinite(slack) & (slack > 0)
    rows = rows[kept] / slack[kept, None]

    # An unbounded set may hold whole lines, along which the barrier is flat.
    values, vectors = np.linalg.eigh(rows.T @ rows)
    whitener = vectors / np.sqrt(np.where(values > 1e-14 * values.max(initial=0), values, 1))
    rows = np.vstack([rows @ whitener, np.zeros(len(values))])  # Never empty.
    return Reduced(center, basis @ whitener, rows)


def _minimize(curvature: np.ndarray, slope: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """The minimisers of ⟨slope, z⟩ + ½⟨z, curvature·z⟩ with rows·z ≤ 1, and the rows' prices."""
    size = np.abs(slope).max(axis=1, initial=0) + np.abs(curvature).max(axis=(1, 2), initial=0)
    size = np.where(size > 0, size, 1)[:, None]
    curvature = np.broadcast_to(curvature / size[..., None], (*slope.shape, slope.shape[1]))
    batch = max(1, _BUDGET // max(1, rows.size))
    parts = [slice(k, k + batch) for k in range(0, len(slope), batch)]
    with np.errstate(all="ignore"):  # On an unbounded set there may be no minimiser.
        found = [_mehrotra(curvature[part], slope[part] / size[part], rows) for part in parts]
    z, price = map(np.concatenate, zip(*found, strict=True))
    return [z, price * size]


def _mehrotra(curvature: np.ndarray, slope: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Mehrotra's method from the centre. Every iterate is inside."""
    z = np.zeros_like(slope)
    slack, price = np.ones((2, len(z), len(rows)))
    for _ in range(_MAX_STEPS):
        residual = _apply(curvature, z) + slope + price @ rows
        error = np.maximum(np.mean(slack * price, axis=1), np.abs(residual).max(axis=1, initial=0))
        live = (error > _TOLERANCE) & (np.mean(slack * price, axis=1) > _TOLERANCE**1.5)
        if not live.any():
            break
        changes = _step(curvature[live], rows, residual[live], slack[live], price[live])
        for array, change in zip((z, slack, price), changes, strict=True):
            array[live] += change
    return [z, price]


def _step(
    curvature: np.ndarray,
    rows: np.ndarray,
    residual: np.ndarray,
    slack: np.ndarray,
    price: np.ndarray,
) -> list[np.ndarray]:
    """One predictor-corrector step in z, the slacks and their prices."""
    matrix = curvature + (rows.T * (price / slack)[:, None]) @ rows
    diagonal = np.einsum("sii->si", matrix)
    diagonal += 1e-14 * diagonal + 1e-30  # Degenerate vertices and flat losses make it singular.

    def direction(target: np.ndarray | float, reach: float) -> list[np.ndarray]:
        pull = target / slack - price
        dz = np.linalg.solve(matrix, -(residual + pull @ rows)[..., None])[..., 0]
        dslack = -dz @ rows.T
        dprice = pull - price / slack * dslack
        fastest = np.maximum(-dslack / slack, -dprice / price).max(axis=1, keepdims=True)
        return [change / np.maximum(fastest / reach, 1) for change in (dz, dslack, dprice)]

    _, dslack, dprice = direction(0.0, 1.0)
    now = np.mean(slack * price, axis=1, keepdims=True)
    predicted = np.mean((slack + dslack) * (price + dprice), axis=1, keepdims=True)
    return direction(now * np.minimum(predicted / now, 1) ** 3 - dslack * dprice, 0.99)


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
