"""The equalities' rank, the variables that they settle, and whether they agree."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from jbarons._barriers.sparse.projection import Pattern
from jbarons._setup.cost import Analysis
from jbarons._setup.host import EmptySetError, Precision
from jbarons._setup.scaling import matrix_sizes, times_rows
from jbarons._setup.sparse.cholesky import LEAST_SHIFT
from jbarons._setup.sparse.factored import Factored
from jbarons._setup.system import LinearSystem, exact_excess

TOLERANCE = 1e-9  # The least share of its terms by which a row must fail to count as broken.
_OWN_ROUNDING = 2e-6  # The share of that which float64's own arithmetic leaves: ten epsilons.
_DEPENDENT = 1e-10  # A row of length 1 that is this close to the others' span lies in it.
_RANK_SHIFT = 30 * LEAST_SHIFT  # Enough for a dependent row's pivot to stand out from rounding.
_SETTLED = 1e-12  # A unit vector that is this close to the rows' span lies in it.
_NOISE = 1e-13  # The share of a solve's largest number that stands for 0.
_MOST_WEIGHTS = 10**7  # Combinations times the size of a solve: about a second's work.


class Hull(NamedTuple):
    """What the equalities say.

    Attributes:
        independent: Rows that imply the others.
        target: b_eq, moved by no more than its rounding so that they do.
        ties: Finds, for each other row, the combination of it and those that is 0; or None if
            there are too many.
        settled: The free variables that have one value at all points on them: `values`.
        weights: Those values, as combinations of what the fixed variables leave of b_eq. None if
            there are too many.
    """

    independent: np.ndarray
    target: np.ndarray
    ties: Callable[[], sparse.csr_array | None]
    settled: np.ndarray = np.zeros(0, int)
    values: np.ndarray = np.zeros(0)
    weights: sparse.csr_array | None = None


class _Basis(NamedTuple):
    """Independent rows of a matrix, their pseudo-inverse, and its transpose."""

    independent: np.ndarray
    shortest: Callable[[np.ndarray], np.ndarray]
    multipliers: Callable[[np.ndarray], np.ndarray]
    settled: np.ndarray


def affine_hull(system: LinearSystem, pattern: Analysis, precision: Precision) -> Hull:
    """Raises EmptySetError if the equalities disagree by more than the data's rounding."""
    if not len(system.b_eq):
        return Hull(np.ones(0, bool), system.b_eq, lambda: sparse.csr_array((0, 0)))
    free = system.lower < system.upper
    values = np.where(free, 0, system.lower)
    # Rank is the matrix's own affair, so sides and bounds have no say in this scaling.
    unit = np.where(free, matrix_sizes(system.A_eq), 0)
    matrix = system.A_eq.copy()
    matrix.data *= unit[matrix.indices]
    lengths = np.sqrt(matrix.power(2).sum(axis=1))
    matrix = times_rows(1 / lengths, matrix)
    side = (system.b_eq - system.A_eq @ values) / lengths
    given = (np.abs(system.b_eq) + abs(system.A_eq) @ np.abs(values)) / lengths

    near = max(_DEPENDENT, 8 * precision.matrix)
    if not isinstance(pattern, Pattern):
        basis = _dense_basis(matrix, given, near)
    else:
        basis = _sparse_basis(matrix, pattern, system.A_ub, near)
    solution, change = basis.shortest(side), np.zeros_like(side)
    if not basis.independent.all():
        terms = abs(matrix) @ np.abs(solution)
        errors = 2 * max(precision) * given + 2 * precision.matrix * terms
        noise = TOLERANCE * (given + terms + 1e-4 * np.abs(solution).max())
        own = _OWN_ROUNDING * noise
        # An implied row collects the errors of the others, so plain sums would feign a conflict.
        left = (
            -exact_excess(system.A_eq, system.b_eq, (values + unit * solution)[None])[0] / lengths
        )
        conflict = np.abs(matrix @ basis.shortest(left) - left)[~basis.independent]
        if np.any(conflict > own[~basis.independent]):
            change = _reconcile(matrix, left, basis, errors + own)
            solution = basis.shortest(side + change)
        if np.any(np.abs(matrix @ solution - side) > errors + noise):
            raise EmptySetError
    target = system.b_eq + np.where(given > 0, change * lengths, 0)
    settled, ties = np.flatnonzero(basis.settled & free), lambda: _ties(matrix, basis, lengths)
    weights = _combinations(sparse.eye_array(len(free), format="csr")[settled], basis)
    if weights is None:
        return Hull(basis.independent, target, ties, settled, (unit * _cleaned(solution))[settled])
    # A value comes from the few sides that it depends on, so a large one elsewhere costs no digits.
    found, terms = weights @ (side + change), abs(weights) @ given
    found = unit[settled] * np.where(np.abs(found) < _NOISE * terms, 0, found)
    weights = times_rows(unit[settled], weights) @ sparse.diags_array(1 / lengths)
    return Hull(basis.independent, target, ties, settled, found, weights)


def _combinations(vectors: sparse.csr_array, basis: _Basis) -> sparse.csr_array | None:
    """Each of these vectors in the rows' span, as a combination of the independent rows."""
    (count, size), rows = vectors.shape, len(basis.independent)
    if count * (size + rows) > _MOST_WEIGHTS:
        return None
    found = (_cleaned(basis.multipliers(vectors[[i]].toarray()[0])) for i in range(count))
    blocks = [sparse.csr_array((0, rows)), *(sparse.csr_array(row[None]) for row in found)]
    return sparse.vstack(blocks, format="csr")


def _ties(matrix: sparse.csr_array, basis: _Basis, lengths: np.ndarray) -> sparse.csr_array | None:
    """`matrix` has the rows over their `lengths`. Each tie has a 1 for its implied row."""
    implied = ~basis.independent
    if (weights := _combinations(matrix[implied], basis)) is None:
        return None
    ties = sparse.eye_array(len(lengths), format="csr")[implied] - weights
    return times_rows(lengths[implied], sparse.csr_array(ties @ sparse.diags_array(1 / lengths)))


def _cleaned(solved: np.ndarray) -> np.ndarray:
    return np.where(np.abs(solved) < _NOISE * np.abs(solved).max(), 0, solved)


def _reconcile(
    matrix: sparse.csr_array, side: np.ndarray, basis: _Basis, errors: np.ndarray
) -> np.ndarray:
    """A change that makes the sides consistent, and is nearly the least as a share of `errors`."""
    implied = matrix[~basis.independent]

    def conflict(sides: np.ndarray) -> np.ndarray:
        return sides[~basis.independent] - implied @ basis.shortest(sides)

    def blame(weights: np.ndarray) -> np.ndarray:
        rows = -basis.multipliers(weights @ implied)
        rows[~basis.independent] = weights
        return rows

    def least_change(scales: np.ndarray) -> np.ndarray:
        operator = LinearOperator(
            (implied.shape[0], len(side)),
            matvec=lambda shares: conflict(scales * shares),
            rmatvec=lambda weights: scales * blame(weights),
            dtype=np.float64,
        )
        return scales * lsqr(operator, -found / size, 1e-10, 1e-10, iter_lim=50)[0] * size

    found = conflict(side)
    size = np.abs(found).max()
    if not size:
        return np.zeros_like(side)
    # Least squares, and then one of Lawson's steps towards the least largest share.
    relative = errors / errors.max()
    shares = np.abs(least_change(relative)) / relative
    return least_change(relative / np.sqrt(np.maximum(shares / (shares.max() or 1), 1e-4)))


def _dense_basis(matrix: sparse.csr_array, sizes: np.ndarray, near: float) -> _Basis:
    """Prefers rows with small sides: an implied row holds only to the others' rounding."""
    rows = matrix.toarray()
    r, order = linalg.qr(rows.T, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(r)) > near))
    independent = np.ones(len(rows), bool)
    if rank < len(rows):
        ties = linalg.solve_triangular(r[:rank, :rank], r[:rank, rank:])
        ties = np.hstack([np.where(np.abs(ties) > near, ties, 0).T, np.eye(len(rows) - rank)])
        weights = np.maximum(sizes[order] / (sizes.max() or 1), 1e-6)
        dropped = linalg.qr(ties * weights, mode="r", pivoting=True)[1][: len(ties)]
        independent[order[dropped]] = False
    q, triangle = linalg.qr(rows[independent].T, mode="economic")

    def multipliers(v: np.ndarray) -> np.ndarray:
        found = np.zeros(len(rows))
        found[independent] = linalg.solve_triangular(triangle, v @ q)
        return found

    def shortest(side: np.ndarray) -> np.ndarray:
        return q @ linalg.solve_triangular(triangle, side[independent], trans="T")

    suspects = np.flatnonzero(np.sum(q * q, axis=1) > 1 - 1e-8)
    freedom = q @ q[suspects].T
    freedom[suspects, np.arange(len(suspects))] -= 1
    settled = np.zeros(len(q), bool)
    settled[suspects] = np.linalg.norm(freedom, axis=0) < _SETTLED
    return _Basis(independent, shortest, multipliers, settled)


def _sparse_basis(
    matrix: sparse.csr_array, pattern: Pattern, inequalities: sparse.csr_array, near: float
) -> _Basis:
    """`pattern` also has the inequalities, which are ignored."""
    (rows, size), first = matrix.shape, inequalities.shape[0]
    entries = np.pad(matrix.data, (inequalities.nnz, 0))

    def factor(kept: np.ndarray, shift: float = LEAST_SHIFT) -> Factored:
        slacks = np.where(np.pad(kept, (first, 0)), 0, np.inf)
        return Factored.of(pattern, entries, np.ones(size), slacks, shift)

    final = whole = factor(np.ones(rows, bool), max(near**2 / 100, _RANK_SHIFT))
    independent = ~whole.dependent()[first:]
    if pattern.dense.size and not independent.all():
        suspects = np.flatnonzero(~independent)
        r, order = linalg.qr(whole.dense_part()[first + suspects].T, mode="r", pivoting=True)
        independent[suspects[order[: np.sum(np.abs(np.diag(r)) > 100 * near)]]] = True
    if whole.inverse.delicate or near > _DEPENDENT:
        final = factor(independent)
    return _Basis(
        independent,
        lambda side: final.nearest(np.zeros(0), np.pad(side, (first, 0)))[0][:size],
        lambda v: final.nearest(v)[1][first:],
        final.freedom(batches=1) < _SETTLED,
    )
