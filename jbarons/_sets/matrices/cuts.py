"""Intersections with a matrix set: as a `Slice` where the rest is a few linear rows."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._numerics.arrays import cast, traced
from jbarons._sets.domain import Domain
from jbarons._sets.linear import linear_system
from jbarons._sets.matrices.ball import SpectralBall
from jbarons._sets.matrices.definite import Definite
from jbarons._sets.matrices.rows import LinearRows, Problem, meet
from jbarons._sets.matrices.slices import Slice
from jbarons._sets.matrices.solver import MatrixSolver
from jbarons._sets.matrices.spectrum import Limits
from jbarons._setup import host
from jbarons._setup.system import bounds_as_rows, combine, unconstrained

MAX_ROWS = 32  # Each is stored as a dense matrix.
_DEPENDENT = 1e-6  # A unit row this close to the span of others lies in it, to float32's rounding.
_CENTERINGS = 6  # Proximal steps toward the centre, each of which gains two digits or more.


def with_matrices(parts: list[Domain], shape: tuple[int, ...]) -> Domain | None:
    """The intersection, or None if it has no matrix set or is small enough for Newton's method.

    Raises:
        ValueError: It would need a Hessian over all the entries of a large matrix.
    """
    solvers = [part._solver for part in parts if isinstance(part._solver, MatrixSolver)]
    if not solvers or len(parts) == 1 or traced(parts):
        return None
    others = [part for part in parts if not isinstance(part._solver, MatrixSolver)]
    solvers, size = cast(jax.device_get(solvers), np.float64), math.prod(shape)
    small, systems = size <= host.MAX_DENSE_VARIABLES, list(map(linear_system, others))
    if len({solver.sides for solver in solvers}) > 1:
        reason = "they read the entries as matrices of different shapes"
    elif any(system is None for system in systems):
        reason = f"{others[systems.index(None)]!r} is curved"
    else:
        system = bounds_as_rows(combine(unconstrained(size), *systems))  # type: ignore[arg-type]
        count = len(system.b_ub) + len(system.b_eq) + np.sum(system.lower == system.upper)
        reason = f"the other sets have {count} rows and bounds"
        if count <= min(MAX_ROWS, host.MAX_ENTRIES // size):
            try:
                return _intersection(solvers, system, shape)
            except host.EmptySetError:
                if small:  # The general set-up also finds equalities that inequalities imply.
                    return None
                raise
    if small:
        return None
    raise ValueError(
        f"{' and '.join(map(repr, parts))} cannot intersect at this size: {reason}. A set of "
        f"matrices with over {host.MAX_DENSE_VARIABLES} entries takes only limits on its spectrum "
        f"and up to {min(MAX_ROWS, host.MAX_ENTRIES // size)} linear rows or bounds. Keep those "
        "that matter most, and put the rest into the loss as a penalty"
    )


def _intersection(solvers: list, system: Any, shape: tuple[int, ...]) -> Domain:
    slices = [solver for solver in solvers if isinstance(solver, Slice)]
    base = _tightest([s.base if isinstance(s, Slice) else s for s in solvers], shape)
    (m, n), fixed = base.sides, np.flatnonzero(system.lower == system.upper)
    entries = np.zeros((len(fixed), m * n))
    entries[np.arange(len(fixed)), fixed] = 1
    below = [np.c_[system.A_ub.toarray(), system.b_ub]]
    equal = [np.c_[system.A_eq.toarray(), system.b_eq], np.c_[entries, system.lower[fixed]]]
    for rows in (solver.rows for solver in slices):
        own = np.c_[rows.matrices.reshape(-1, m * n), rows.sides]
        below.append(own[: rows.inequalities])
        equal.append(own[rows.inequalities :])
        if rows.diagonal == "mean":
            equal.append(np.append(np.eye(n), n * rows.level)[None])
    unit = any(solver.rows.diagonal == "each" for solver in slices)
    rows = _reduced(np.vstack(below), np.vstack(equal), base, unit)
    dim = (n * (n + 1) // 2 if base.hermitian else m * n) - rows.count + rows.inequalities
    return Domain(_centered(base, rows) if rows.count else base, shape, dim, "intersect")


def _tightest(bases: list, shape: tuple[int, ...]) -> SpectralBall | Definite:
    lower = np.asarray(max(base.limits[0] for base in bases))
    upper = min((base.limits[1] for base in bases if base.bounded), default=None)
    if upper is not None and lower >= upper:
        raise host.EmptySetError
    if any(base.hermitian for base in bases):
        return Definite(lower, upper, bases[0].sides)
    return SpectralBall(upper, shape)


def _reduced(below: np.ndarray, equal: np.ndarray, base: Any, unit: bool) -> LinearRows:
    """The rows, each with its side as a last column, made orthonormal as `LinearRows` asks."""
    n, rows = base.sides[1], np.vstack([below, equal])
    lengths = np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
    rows /= np.where(lengths > 0, lengths, 1)
    slop = _DEPENDENT * np.max(np.abs(rows[:, -1]), initial=min(base.depth, 1))
    if base.hermitian:
        squares = rows[:, :-1].reshape(-1, n, n)
        rows[:, :-1] = (squares + squares.mT).reshape(-1, n * n) / 2
    diagonal, level, places = "free", 0.0, np.arange(n) * (n + 1)
    if unit:
        diagonal, level = "each", 1.0
        rows[:, -1] -= rows[:, places].sum(axis=1)
        rows[:, places] = 0
    below, equal = rows[: len(below)], _orthonormal(rows[len(below) :], slop)
    below = below - (below[:, :-1] @ equal[:, :-1].T) @ equal
    lengths = np.linalg.norm(below[:, :-1], axis=1)
    if np.any(below[lengths < _DEPENDENT, -1] < -slop):
        raise host.EmptySetError
    below = below[lengths >= _DEPENDENT] / lengths[lengths >= _DEPENDENT, None]
    if base.hermitian and not unit:
        trace = equal[:, places].sum(axis=1) / n**0.5
        if abs(1 - trace @ trace) < _DEPENDENT**2:
            diagonal, level = "mean", trace @ equal[:, -1] / n**0.5
            equal = _orthonormal(equal - np.outer(trace, trace @ equal), np.inf)
    rows = np.vstack([below, equal])
    matrices = rows[:, :-1].reshape(-1, *base.sides)
    matrices = (matrices + matrices.mT) / 2 if base.hermitian else matrices
    return LinearRows(
        matrices, rows[:, -1], np.asarray(level), len(below), diagonal, base.hermitian
    )


def _orthonormal(rows: np.ndarray, slop: float) -> np.ndarray:
    """Orthonormal equalities that say the same. Sides must agree to within `slop`."""
    left, values, _ = np.linalg.svd(rows[:, :-1], full_matrices=False)
    left, values = left[:, values > _DEPENDENT], values[values > _DEPENDENT]
    if np.any(np.abs(rows[:, -1] - left @ (left.T @ rows[:, -1])) > slop):
        raise host.EmptySetError
    return (left / values).T @ rows


def _extent(base: Any, rows: LinearRows) -> np.ndarray | None:
    """How far an eigenvalue can be from the lower limit, if the rows plainly bound that."""
    n, k = base.sides[0], rows.inequalities
    if base.bounded:
        return np.asarray(base.diameter)
    if rows.diagonal != "free":
        return np.asarray(n * (rows.level - base.lower))
    flat, identity = rows.matrices.reshape(-1, n * n), np.eye(n).ravel()
    shares = np.linalg.lstsq(flat.T, identity)[0]
    if np.linalg.norm(shares @ flat - identity) > _DEPENDENT or np.any(shares[:k] < -_DEPENDENT):
        return None
    return np.asarray(shares @ rows.sides - n * base.lower)


def _centered(base: Any, rows: LinearRows) -> Slice:
    """The slice, with the barrier's minimiser as its centre; if it is unbounded, a point inside."""
    extent = _extent(base, rows)
    if extent is not None and extent <= 0:
        raise host.EmptySetError
    size = np.max(np.abs(rows.sides), initial=base.depth) if extent is None else extent
    x, multipliers = np.asarray(base.center).reshape(base.sides), np.zeros(rows.count)
    with host.double():
        for _ in range(1 if extent is None else _CENTERINGS):
            limits = Limits(
                base.limits[0], base.limits[1], size**2 * (1 if extent is None else 1e4)
            )
            x, multipliers, room, slack = _toward_center(
                *cast((rows, limits), np.float64), x, multipliers
            )
        x, room = np.asarray(x), np.asarray(room)
        if not min(room, np.min(slack, initial=np.inf)) > 1e-9 * min(
            size, np.max(np.abs(x)) + room
        ):
            raise host.EmptySetError
    solver = Slice(base, rows, x, room, extent, base.shape)
    return dataclasses.replace(solver, middle=(x + x.T) / 2) if base.hermitian else solver


@jax.jit
def _toward_center(rows: LinearRows, limits: Limits, x: jax.Array, start: jax.Array) -> tuple:
    """A point on the equalities, its multipliers, its room in the spectrum, and its slacks."""
    x = rows.restore(x)[0]
    slack = rows.slack(x)
    found = meet(rows, Problem(x, limits, slack, 0 * slack), start, 1e-14 * limits.weight**0.5)
    x, change = rows.restore(found.z)
    room = jnp.min(found.values) - limits.lower
    room = room if limits.upper is None else jnp.minimum(room, limits.upper - jnp.max(found.values))
    return x, found.multipliers, room - change, rows.slack(x)
