"""Inequalities that repeat the equalities but for the last decimal that was typed.

Taken at its word, such a row cuts the set at a place that only its rounding decides, or empties it.
"""

import warnings

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from jbarons._setup.host import Precision
from jbarons._setup.scaling import times_rows
from jbarons._setup.system import LinearSystem

_LAST_PLACE = 5e-8  # The error of a number typed to seven decimals or more.
_MOST_DECIMALS = 12  # A float64 with more was computed, and is right as it stands.
_MOST_SHARE = 1e-4  # A larger share of a number is no rounding, however small the number is.
_EXACT = 1e-13  # A smaller share is float64's own rounding, which presolve allows for.
_ITERATIONS = 200  # A least-squares solve that stops short here only leaves a row as it is.


def without_rounding(system: LinearSystem, precision: Precision) -> LinearSystem:
    """The system with each such row made the exact combination, which presolve finds implied."""
    on = np.flatnonzero(np.isfinite(system.b_ub))
    if not on.size or not system.A_eq.nnz:
        return system
    rows = sparse.hstack([system.A_ub[on], system.b_ub[on, None]], format="csr")
    equalities = sparse.hstack([system.A_eq, system.b_eq[:, None]], format="csr")
    lengths = np.maximum(sparse.linalg.norm(equalities, axis=1), np.finfo(float).tiny)
    columns = times_rows(1 / lengths, equalities).T

    def weights(vector: np.ndarray) -> np.ndarray:
        found, _, count, *_ = lsqr(columns, vector, atol=0, btol=0, conlim=0, iter_lim=_ITERATIONS)
        return found if count < _ITERATIONS else 0 * found

    # A combination of the equalities is orthogonal to what they leave of a random vector.
    probe = np.random.default_rng(0).normal(size=rows.shape[1])
    probe -= columns @ weights(probe)
    off, size = np.abs(rows @ probe), abs(rows) @ np.abs(probe)
    mended = {}
    for k in np.flatnonzero((off > _EXACT * size) & (off < _MOST_SHARE * size)):
        row = rows[[k]].toarray()[0]
        found = weights(row)
        found = np.where(np.abs(found) > _MOST_SHARE * np.abs(found).max(), found, 0) / lengths
        exact, terms = found @ equalities, np.abs(found) @ abs(equalities)
        typed = np.array_equal(row, row.round(_MOST_DECIMALS))
        error = np.minimum(typed * _LAST_PLACE * (1 + np.abs(found).sum()), _MOST_SHARE * terms)
        miss = np.abs(row - exact)
        if np.all(miss <= error + 2 * max(precision) * terms) and np.any(miss > _EXACT * terms):
            mended[int(on[k])] = exact
    if not mended:
        return system
    warnings.warn(
        f"Rows {[*mended]} of A_ub repeat the equalities but for rounding, and are taken as "
        "redundant. Leave them out, or if they are meant, subtract the equalities from them",
        stacklevel=4,
    )
    A_ub, b_ub = sparse.lil_array(system.A_ub), system.b_ub.copy()
    for number, exact in mended.items():
        A_ub[[number]], b_ub[number] = exact[:-1], exact[-1]
    return system._replace(A_ub=sparse.csr_array(A_ub), b_ub=b_ub)
