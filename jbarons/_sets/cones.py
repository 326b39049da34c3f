"""Ellipsoids, second-order cone constraints and linear matrix inequalities."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jbarons._barriers.affine import Affine
from jbarons._barriers.log_det import LogDet
from jbarons._barriers.norms import Ball, Lorentz
from jbarons._numerics.arrays import traced
from jbarons._sets.assemble import assemble
from jbarons._sets.ball import checked_center, stretched_ball
from jbarons._sets.domain import Domain
from jbarons._setup.host import (
    RADIUS_OFF,
    EmptySetError,
    check_entries,
    real_array,
    rounding_error,
    traceable,
)
from jbarons._setup.system import unconstrained

_TYPED = 1e-8  # The relative error of a matrix that was saved as text.


def ellipsoid(matrix: Any, center: Any = None) -> Domain:
    """The x with (x − center)ᵀ·matrix·(x − center) ≤ 1.

    Args:
        matrix: Symmetric and positive semidefinite, of shape (d, d). A singular one gives a
            cylinder. A positive diagonal matrix, or its diagonal alone, costs O(d) a round. The
            diagonal alone may be traced.
        center: The default is 0.

    Example:
        >>> jbarons.ellipsoid([1, 0.01]).contains([[0, 9], [9, 0]]).tolist()
        [True, False]
    """
    if traced(matrix) and (diagonal := traceable(matrix, "matrix")).ndim == 1:
        diagonal = jnp.where(diagonal == 0, RADIUS_OFF**-2, diagonal)
        return stretched_ball(diagonal.shape, diagonal**-0.5, center, "ellipsoid")
    given, matrix = matrix, real_array(matrix, "matrix")
    if matrix.shape not in (matrix.shape[:1], matrix.shape[:1] * 2) or matrix.size < 1:
        raise ValueError(f"matrix must be square, or a diagonal, got shape {matrix.shape}")
    matrix = np.atleast_1d(matrix)
    shape, diagonal = matrix.shape[:1], np.diag(matrix) if matrix.ndim == 2 else matrix
    if np.count_nonzero(matrix) == len(matrix) and np.all(diagonal > 0):
        return stretched_ball(shape, diagonal**-0.5, center, "ellipsoid")
    check_entries(len(matrix) ** 2, "The matrix")
    square = _symmetric(matrix, "matrix") if matrix.ndim == 2 else np.diag(matrix)
    root = matrix_root(square, rounding_error(given))
    center = np.broadcast_to(real_array(checked_center(center, shape), "center"), shape)
    term = Affine(Ball(np.zeros(len(root)), np.ones(())), root, -root @ center)
    return _preimage(term, "ellipsoid", center)


def second_order_cone(A: Any, b: Any, c: Any, d: float) -> Domain:
    """The x with ‖A·x + b‖ ≤ c·x + d. It is often unbounded until `intersect` bounds it.

    Args:
        A: Shape (k, n).
        b: Shape (k,).
        c: Shape (n,).
        d: A number.

    Example:
        >>> cone = jbarons.second_order_cone([[1, 0]], [0], [0, 1], 0)  # |x| ≤ y
        >>> cone.contains([[1, 2], [2, 1]]).tolist()
        [True, False]
    """
    A, b, c, last = real_array(A, "A"), real_array(b, "b"), real_array(c, "c"), real_array(d, "d")
    if A.ndim != 2 or A.shape != b.shape + c.shape or b.ndim != 1 or last.ndim or not A.size:
        raise ValueError(
            f"A, b, c and d have shapes {A.shape}, {b.shape}, {c.shape} and {last.shape}: "
            "they must be (k, n), (k,), (n,) and ()"
        )
    return _preimage(Affine(Lorentz(), np.vstack([c, A]), np.append(last, b)), "second_order_cone")


def linear_matrix_inequality(constant: Any, matrices: Any) -> Domain:
    """The x for which constant + Σ x[i]·matrices[i] is positive semidefinite.

    Args:
        constant: Symmetric, of shape (n, n).
        matrices: Symmetric, of shape (d, n, n).

    Example:
        >>> interval = jbarons.linear_matrix_inequality(np.eye(2), [[[0, 1], [1, 0]]])
        >>> interval.contains([[0.9], [1.1]]).tolist()
        [True, False]
    """
    constant, matrices = real_array(constant, "constant"), real_array(matrices, "matrices")
    square = matrices.shape[-1:] * 2
    if not (
        matrices.size and constant.ndim == 2 and constant.shape == matrices.shape[1:] == square
    ):
        raise ValueError(
            f"constant has shape {constant.shape} and matrices has shape {matrices.shape}: "
            "they must be (n, n) and (d, n, n)"
        )
    columns = _symmetric(matrices, "matrices").reshape(len(matrices), -1).T
    term = Affine(LogDet(len(constant)), columns, _symmetric(constant, "constant").ravel())
    return _preimage(term, "linear_matrix_inequality")


def _symmetric(matrix: np.ndarray, name: str) -> np.ndarray:
    mirror = np.swapaxes(matrix, -1, -2)
    if np.abs(matrix - mirror).max() > 1e-5 * np.abs(matrix).max():
        raise ValueError(f"{name} is not symmetric: average it with its transpose")
    return (matrix + mirror) / 2


def matrix_root(matrix: np.ndarray, rounding: float) -> np.ndarray:
    """Rows R with RᵀR = matrix, less the eigenvalues that are 0 but for `rounding`."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    unit = np.where(size > 0, size, 1)  # In these units a small variance is not taken for none.
    values, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
    noise = len(matrix) * max(values[-1], 1)
    if values[0] > np.finfo(np.float64).eps * noise:
        return np.linalg.cholesky(matrix).T
    if values[0] < -max(rounding, _TYPED) * noise:
        raise ValueError(
            "matrix is not positive semidefinite, so the set is not convex: set its negative "
            "eigenvalues to 0"
        )
    kept = values > np.finfo(np.float64).eps * noise
    kept[-1] = True  # A matrix of zeros keeps one row of them.
    return np.sqrt(values[kept].clip(0))[:, None] * vectors.T[kept] * size


def _preimage(term: Affine, kind: str, guess: np.ndarray | None = None) -> Domain:
    lengths = np.linalg.norm(term.matrix, axis=0)
    size = 1.0 if guess is not None else float(np.linalg.norm(term.offset)) or 1.0
    unit = np.where(lengths > 0, size, 1) / np.where(lengths > 0, lengths, 1)
    sides = np.zeros(0) if term.side is None else term.side  # A radius is held by an empty row.
    rows, radii = sparse.csr_array((len(sides), len(unit))), range(len(sides))
    system = unconstrained(len(unit))._replace(A_ub=rows, b_ub=sides)
    try:
        return assemble(system, [term], unit.shape, kind, radii=radii, guess=guess, unit=unit)
    except EmptySetError:
        raise EmptySetError(
            f"The set is empty, or has no interior: loosen the {kind.replace('_', ' ')}"
        ) from None
