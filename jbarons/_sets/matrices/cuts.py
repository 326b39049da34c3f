"""Intersections with a matrix set: as a `Slice` where the rest is a few linear rows."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jbarons._numerics.arrays import cast, traced
from jbarons._sets.domain import Domain
from jbarons._sets.linear import linear_system, stated_system
from jbarons._sets.matrices.ball import SpectralBall
from jbarons._sets.matrices.definite import Definite
from jbarons._sets.matrices.rows import LinearRows, Problem, meet
from jbarons._sets.matrices.slices import Slice, Stated
from jbarons._sets.matrices.solver import MatrixSolver
from jbarons._sets.matrices.spectrum import Limits
from jbarons._setup import host
from jbarons._setup.system import LinearSystem, bounds_as_rows, combine, unconstrained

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
    size, systems = math.prod(shape), list(map(_system, parts))
    small, most = size <= host.MAX_DENSE_VARIABLES, min(MAX_ROWS, host.MAX_ENTRIES // size)
    if len({solver.sides for solver in solvers}) > 1:
        reason = "they read the entries as matrices of different shapes"
    elif any(np.any(solver.offset) for solver in solvers):
        reason = "a spectral ball has a centre (subtract it from the parameters)"
    elif None in systems:
        reason = f"{parts[systems.index(None)]!r} is curved"
    else:
        solvers = cast(jax.device_get(solvers), np.float64)
        system = combine(*systems)  # type: ignore[arg-type]
        limited = np.isfinite([system.lower, np.where(_fixed(system), np.inf, system.upper)])
        unit = sum(
            s.sides[0] for s in solvers if isinstance(s, Slice) and s.rows.diagonal == "each"
        )
        count = len(system.b_ub) + len(system.b_eq) + np.sum(limited) - unit
        reason = f"they have {count} linear rows and bounds"
        if count <= most:
            first = [isinstance(part._solver, MatrixSolver) for part in parts].index(True)
            before = sum(len(own.b_ub) for own in systems[:first] if own)
            before += inner.counts[2] if (inner := getattr(solvers[0], "stated", None)) else 0
            try:
                return _intersection(solvers, system, before, shape)
            except host.EmptySetError:
                if not small:  # The general set-up also finds equalities that inequalities imply.
                    raise
    if small:
        return None
    raise ValueError(
        f"{' and '.join(map(repr, parts))} cannot intersect at this size: {reason}. A set of "
        f"matrices with over {host.MAX_DENSE_VARIABLES} entries takes only limits on its spectrum "
        f"and up to {most} linear rows or bounds. Keep those that matter most, and put the rest "
        "into the loss as a penalty"
    )


def _system(part: Domain) -> LinearSystem | None:
    """The part's rows as they were stated, or None if it is curved other than by its spectrum."""
    solver, free = part._solver, unconstrained(math.prod(part.shape))
    if not isinstance(solver, MatrixSolver):
        return linear_system(part) and stated_system(part)[0]
    if not isinstance(solver, Slice):
        return free
    rows, stated = cast(jax.device_get((solver.rows, solver.stated)), np.float64)
    if stated is None:
        return free._replace(A_eq=_diagonal(rows), b_eq=np.ones(rows.count))
    (count, equal, _), bounds = stated.counts, np.stack([free.lower, free.upper])
    matrix = sparse.csr_array((stated.entries, tuple(stated.indices)), (count + equal, solver.size))
    bounds[:, stated.places] = stated.bounds
    b_ub, b_eq = np.split(stated.sides, [count])
    return LinearSystem(matrix[:count], b_ub, matrix[count:], b_eq, *bounds)


def _fixed(system: LinearSystem) -> np.ndarray:
    return system.lower == system.upper


def _diagonal(rows: LinearRows) -> sparse.csr_array:
    """The rows that read the diagonal's entries, or their sum."""
    (k, m, n), places = rows.matrices.shape, np.arange(rows.matrices.shape[1])
    if rows.diagonal == "free":
        return sparse.csr_array((0, m * n))
    return sparse.csr_array(
        (np.ones(n), (places % (rows.count - k), places * (n + 1))), (rows.count - k, n * n)
    )


def _intersection(
    solvers: list, system: LinearSystem, before: int, shape: tuple[int, ...]
) -> Domain:
    base = _tightest([s.base if isinstance(s, Slice) else s for s in solvers], shape)
    (m, n), fixed, wide = base.sides, np.flatnonzero(_fixed(system)), bounds_as_rows(system)
    identity = sparse.eye_array(m * n, format="csr")
    below, equal = wide.A_ub, sparse.vstack([system.A_eq, identity[fixed]], format="csr")
    if base.hermitian:
        mirror = np.arange(n * n).reshape(n, n).T.ravel()
        below, equal = ((rows + rows[:, mirror]) / 2 for rows in (below, equal))
    unit = any(isinstance(s, Slice) and s.rows.diagonal == "each" for s in solvers)
    targets = np.append(system.b_eq, system.lower[fixed])
    rows, shares = _reduced(below, wide.b_ub, equal, targets, base, unit)
    dim = (n * (n + 1) // 2 if base.hermitian else m * n) - rows.count + rows.inequalities
    if not len(wide.b_ub) + len(targets):
        return Domain(base, shape, dim, "intersect")

    # The stated equalities' multipliers make up the force that the inequalities' leave.
    own = sparse.csr_array(rows.flat)
    own = sparse.vstack([own, _diagonal(rows) / (n**0.5 if rows.diagonal == "mean" else 1)])
    left = (equal @ own.T).toarray() - (equal @ below.T) @ shares
    balance = np.linalg.lstsq((equal @ equal.T).toarray(), left)[0]
    count, equalities = len(system.b_ub), len(system.b_eq)
    places = np.flatnonzero(np.isfinite([system.lower, system.upper]).any(axis=0))
    bounds = wide.A_ub[count:][:, places].T @ shares[count:]
    bounds[np.isin(places, fixed)] = balance[equalities:]
    matrix = sparse.vstack([system.A_ub, system.A_eq], format="coo")
    stated = Stated(
        entries=matrix.data,
        indices=np.array(matrix.coords, np.int32),
        sides=np.append(system.b_ub, system.b_eq),
        places=places.astype(np.int32),
        bounds=np.stack([system.lower[places], system.upper[places]]),
        pricing=-np.vstack([shares[:count], balance[:equalities], bounds]),
        counts=(count, equalities, before),
    )
    return Domain(_centered(base, rows, stated), shape, dim, "intersect")


def _tightest(bases: list, shape: tuple[int, ...]) -> SpectralBall | Definite:
    lower = np.asarray(max(base.limits[0] for base in bases))
    upper = min((base.limits[1] for base in bases if base.bounded), default=None)
    if upper is not None and lower >= upper:
        raise host.EmptySetError
    if any(base.hermitian for base in bases):
        return Definite(lower, upper, bases[0].sides)
    return SpectralBall(np.zeros(()), upper, shape)


def _reduced(
    below: Any, limits: np.ndarray, equal: Any, targets: np.ndarray, base: Any, unit: bool
) -> tuple[LinearRows, np.ndarray]:
    """The rows as `LinearRows` asks, and the matrix from their multipliers to those of `below`."""
    n, count, diagonal, level = base.sides[1], len(limits), "free", 0.0
    rows, sides = sparse.vstack([below, equal], format="csr"), np.append(limits, targets)
    lengths, places = sparse.linalg.norm(rows, axis=1), np.arange(n) * (n + 1)
    lengths = np.where(lengths > 0, lengths, 1)
    slop = _DEPENDENT * np.max(
        np.abs(sides / lengths), initial=min(base.depth, 1), where=sides < np.inf
    )
    if unit:
        diagonal, level, sides = "each", 1.0, sides - rows[:, places].sum(axis=1)
        rows = rows @ sparse.diags_array(1.0 - np.eye(n).ravel())
    kept = (np.arange(len(sides)) < count) | (sparse.linalg.norm(rows, axis=1) + np.abs(sides) > 0)
    rows = np.c_[rows[kept].toarray(), sides[kept]] / lengths[kept, None]  # Each ends in its side.
    below, equal = rows[:count], _orthonormal(rows[count:], slop)
    below = below - (below[:, :-1] @ equal[:, :-1].T) @ equal
    left = np.linalg.norm(below[:, :-1], axis=1)
    if np.any(below[left < _DEPENDENT, -1] < -slop):
        raise host.EmptySetError
    kept = np.flatnonzero((left >= _DEPENDENT) & (limits < np.inf))
    if base.hermitian and not unit:
        trace = equal[:, places].sum(axis=1) / n**0.5
        if abs(1 - trace @ trace) < _DEPENDENT**2:
            diagonal, level = "mean", trace @ equal[:, -1] / n**0.5
            equal = _orthonormal(equal - np.outer(trace, trace @ equal), np.inf)
    rows = np.vstack([below[kept] / left[kept, None], equal])
    matrices = rows[:, :-1].reshape(-1, *base.sides)
    matrices = (matrices + matrices.mT) / 2 if base.hermitian else matrices
    own = LinearRows(matrices, rows[:, -1], np.asarray(level), len(kept), diagonal, base.hermitian)
    shares = np.zeros((count, own.count))
    shares[kept, np.arange(len(kept))] = 1 / (left * lengths[:count])[kept]
    return own, shares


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
    flat, identity = rows.flat, np.eye(n).ravel()
    shares = np.linalg.lstsq(flat.T, identity)[0]
    if np.linalg.norm(shares @ flat - identity) > _DEPENDENT or np.any(shares[:k] < -_DEPENDENT):
        return None
    return np.asarray(shares @ rows.sides - n * base.lower)


def _centered(base: Any, rows: LinearRows, stated: Stated) -> Slice:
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
    return Slice(
        base, rows, stated, (x + x.T) / 2 if base.hermitian else x, room, extent, base.shape
    )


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
