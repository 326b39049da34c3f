"""The device's sparse Cholesky factorisation, followed in NumPy and float64.

Set-up factors several patterns a few times each, so compiling would cost more than it saves. Plain
arithmetic is tried first, and extended precision where that meets a pivot too small to trust.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from jbarons._barriers.sparse import extended
from jbarons._barriers.sparse.cholesky import CONSTANTS, Inverse, Schedule

LEAST_SHIFT = 1e-22  # Just above the error of extended precision.
_TRUSTED = 1e-8  # The least pivot of a unit diagonal that plain arithmetic leaves digits of.
_ATTEMPTS, _SHIFT_GROWTH = 8, 16.0


class _Top(NamedTuple):
    """The top's part of F: the inverse of `lower` on the rows `kept`, and `rest` for the others."""

    kept: np.ndarray
    lower: np.ndarray
    others: np.ndarray
    rest: np.ndarray

    def forward(self, v: np.ndarray) -> np.ndarray:
        result = np.empty_like(v)
        result[self.kept], result[self.others] = _solve(self.lower, v[self.kept]), self.rest @ v
        return result

    def backward(self, v: np.ndarray) -> np.ndarray:
        result = self.rest.T @ v[self.others]
        result[self.kept] += _solve(self.lower, v[self.kept], "T")
        return result


class HostInverse(NamedTuple):
    """F, with F·(B·Bᵀ + S²)·Fᵀ = I. It acts on the columns of a matrix.

    Attributes:
        pivots: The root of each row's pivot.
        delicate: Whether plain arithmetic would not have done.
    """

    stages: list[sparse.coo_array]
    pivots: np.ndarray
    top: _Top
    delicate: bool

    def forward(self, v: np.ndarray) -> np.ndarray:
        """F·v."""
        for stage in self.stages:
            v = v + stage @ v
        low = len(v) - self.top.rest.shape[1]
        return np.vstack([v[:low] / self.pivots[:low, None], self.top.forward(v[low:])])

    def backward(self, v: np.ndarray) -> np.ndarray:
        """Fᵀ·v."""
        low = len(v) - self.top.rest.shape[1]
        v = np.vstack([v[:low] / self.pivots[:low, None], self.top.backward(v[low:])])
        for stage in self.stages[::-1]:
            v = v + stage.T @ v
        return v

    def for_device(self) -> Inverse:
        """The same F, as the device applies it."""
        top = self.top.forward(np.eye(self.top.rest.shape[1]))
        scales = 1 / self.pivots[: len(self.pivots) - len(top)]
        return Inverse(tuple(stage.data for stage in self.stages), scales, top)


def factor(
    schedule: Schedule, entries: np.ndarray, diagonal: np.ndarray, shift: float, delicate: bool
) -> HostInverse:
    """As the device's `factor`. If the matrix is known to be `delicate`, no plain try is made."""
    with np.errstate(all="ignore"):
        found = None if delicate else _plain(schedule, entries, diagonal**2 + shift)
        for attempt in range(_ATTEMPTS):
            found = found or _extended(schedule, entries, diagonal, shift * _SHIFT_GROWTH**attempt)
    if found is None:
        raise np.linalg.LinAlgError("the rows cannot be factored")
    return found


def _workspace(schedule: Schedule, entries: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    low, top, first = schedule.low, schedule.top, CONSTANTS + entries.size
    corner = first + low + schedule.fill
    work = np.zeros(corner + top * top, diagonal.dtype)
    work[:CONSTANTS], work[CONSTANTS:first] = (0, 1, -1), entries
    work[first : first + low], work[corner :: top + 1] = diagonal[:low], diagonal[low:]
    return work


def _plain(schedule: Schedule, entries: np.ndarray, diagonal: np.ndarray) -> HostInverse | None:
    work, size = _workspace(schedule, entries, diagonal), schedule.top
    for target, a, b, pivot in zip(*schedule.updates, strict=True):
        np.subtract.at(work, target, work.take(a) * work.take(b) / work.take(pivot))
    own = work[CONSTANTS + entries.size :][: schedule.low]
    if not np.all(own > _TRUSTED):
        return None
    square = work[-(size**2) :].reshape(size, size).T
    lower, failed = lapack.dpotrf(square, lower=True, overwrite_a=True)
    if failed or not np.all(np.diag(lower) ** 2 > _TRUSTED):
        return None
    top = _Top(np.arange(size), lower, np.arange(0), np.zeros((0, size)))
    return HostInverse(_stages(schedule, work), np.append(own**0.5, np.diag(lower)), top, False)


def _extended(
    schedule: Schedule, entries: np.ndarray, diagonal: np.ndarray, shift: float
) -> HostInverse | None:
    """A complex number holds a high and a low part, so that both are fetched at once."""
    high, low = extended.summable(extended.product(*[extended.halves(diagonal)] * 2))
    work, size = _workspace(schedule, entries, high + 1j * (low + shift)), schedule.top
    for target, *sources in zip(*schedule.updates, strict=True):
        pairs = [(z.real, z.imag) for z in map(work.take, sources)]
        terms = np.empty(len(target), complex)
        terms.real, terms.imag = extended.eliminated(*pairs)
        np.subtract.at(work, target, terms)
    values = work.real[: -(size**2)] + work.imag[: -(size**2)]
    own = values[CONSTANTS + entries.size :][: schedule.low]
    if not np.all(own > shift / 2):
        return None
    try:
        top, roots = _delicate_top(work[-(size**2) :].reshape(size, size).T, shift)
    except np.linalg.LinAlgError:
        return None
    pivots = np.append(own**0.5, roots)
    return HostInverse(_stages(schedule, values), pivots, top, pivots.min() ** 2 < _TRUSTED)


def _delicate_top(square: np.ndarray, shift: float) -> tuple[_Top, np.ndarray]:
    """Factors the rows that can be trusted, and finds what they leave in extended precision."""
    size = len(square)
    rounded = square.real + square.imag
    upper, order, rank, _ = lapack.dpstrf(rounded.T, tol=_TRUSTED, overwrite_a=True)
    kept, others = order[:rank] - 1, order[rank:] - 1
    lower, roots = np.asfortranarray(upper[:rank, :rank]).T, np.empty(size)
    # Each column combines one of the other rows with the kept ones, so that nearly all cancels.
    ties = np.zeros((size, size - rank))
    ties[kept], ties[others] = -_solve(lower, upper[:rank, rank:], "T"), np.eye(size - rank)
    image = _exact_product(square, ties) if rank < size else ties
    missed = _solve(lower, image[kept])
    left = ties.T @ image - missed.T @ missed
    ties[kept] -= _solve(lower, missed, "T")
    last = np.linalg.cholesky((left + left.T) / 2)
    if not np.all(np.diag(last) ** 2 > shift / 2):
        raise np.linalg.LinAlgError("rounding has taken a pivot")
    roots[kept], roots[others] = np.diag(lower), np.diag(last)
    return _Top(kept, lower, others, _solve(last, ties.T)), roots


def _exact_product(square: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The symmetric matrix whose lower triangle is square.real + square.imag, times `columns`."""

    def times(triangle: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return linalg.blas.dsymm(1.0, triangle.T, matrix)

    lengths = np.ldexp(1.0, np.frexp(np.linalg.norm(columns, axis=0))[1])
    # Sums of products on these grids are exact, for rows of a length up to 8.
    coarse, fine = extended.on_grid(square.real, 2.0**-25)
    head, tail = extended.on_grid(columns / lengths, 2.0**-25)
    fine += square.imag
    exact, near = np.hsplit(times(coarse, np.hstack([head, tail])), 2)
    return (exact + (near + times(fine, head + tail))) * lengths


def _stages(schedule: Schedule, values: np.ndarray) -> list[sparse.coo_array]:
    shape = (schedule.low + schedule.top,) * 2
    return [
        sparse.coo_array((-values[slots] / values[pivots], (rows, columns)), shape)
        for rows, columns, slots, pivots in schedule.stages
    ]


def _solve(lower: np.ndarray, v: np.ndarray, trans: str = "N") -> np.ndarray:
    if not v.size:
        return v
    return linalg.solve_triangular(lower, v, trans=trans, lower=True, check_finite=False)
