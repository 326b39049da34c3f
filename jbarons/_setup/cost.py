"""Which form of the Hessian makes a round cheapest. The choice depends on the pattern alone."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from jbarons._barriers.sparse.projection import Pattern
from jbarons._barriers.term import Term
from jbarons._setup.host import MAX_DENSE_VARIABLES, MAX_ENTRIES, check_entries, double
from jbarons._setup.sparse.analysis import analyse
from jbarons._setup.sparse.ordering import PRODUCT_TIME, TOP_TIME, FillError
from jbarons._setup.system import LinearSystem

# Rough times on a CPU, in nanoseconds, as in ordering.py.
_LAUNCH_TIME = 1e5  # A sparse step's kernels, however short.
_SPARSE_ENTRY_TIME = 30.0  # An entry of the rows or of the factor, over a step's solves.
_DENSE_ENTRY_TIME = 2.0  # Likewise, for a dense matrix.
_FLOP_TIME = 0.05
_STEPS = 2  # In a round.
_REFRESHES = 0.3  # In a round.
_TALL = 1.5  # Rows for each variable, beyond which the variables' own Hessian has the less fill.


class Transposed(NamedTuple):
    """The analysis of A_ubᵀ, and which entry of A_ub each of its entries is."""

    pattern: Pattern
    order: np.ndarray


Analysis = Pattern | Transposed | None


class Layout(NamedTuple):
    """The Hessian's form: sparse if it has a pattern, else dense or a diagonal plus `rank` rows."""

    pattern: Analysis
    dense: bool
    rank: int

    @property
    def name(self) -> str:
        return "sparse" if self.pattern is not None else "dense" if self.dense else "low-rank"


def sparse_pattern(system: LinearSystem, curved: Sequence[Term] = ()) -> Analysis:
    """The analysis of the rows if the sparse form is the cheapest, and otherwise None."""
    size, own = len(system.lower), _curved_shape(curved, len(system.lower))[1]
    rival = _dense_time(system, curved)
    least = _round_time(system.A_ub.nnz + system.A_eq.nnz + own * size, 0)
    if least >= rival or not len(system.b_ub) + len(system.b_eq) + own:
        return None
    if not own and (tall := _transposed(system)):
        return tall if _round_time(*_sparse_work(tall.pattern)) < rival else None
    try:
        pattern = forced_pattern(system, curved)
    except FillError:
        if rival == np.inf:
            raise
        return None
    return pattern if _round_time(*_sparse_work(pattern)) < rival else None


def _transposed(system: LinearSystem) -> Transposed | None:
    """The analysis for the `Tall` form, if that suits the system."""
    matrix = system.A_ub
    if len(system.b_eq) or matrix.shape[0] <= _TALL * matrix.shape[1]:
        return None
    places = sparse.csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    places = sparse.csr_array(places.T)
    try:
        pattern = analyse(places, np.ones(matrix.shape[0], bool))
    except FillError:
        return None
    return None if pattern.dense.size else Transposed(pattern, places.data.astype(np.int32))


def forced_pattern(system: LinearSystem, curved: Sequence[Term]) -> Pattern:
    """The analysis of the inequalities, the curved terms' rows and the equalities."""
    size, own = len(system.lower), _curved_shape(curved, len(system.lower))[1]
    check_entries(own * size, "The Hessian")
    blocks = [system.A_ub, sparse.csr_array(np.ones((own, size))), system.A_eq]
    return analyse(sparse.vstack(blocks, format="csr"), system.lower < system.upper)


def choose_layout(
    system: LinearSystem, equalities: int, curved: Sequence[Term], pattern: Analysis
) -> Layout:
    """The layout for a system with this many independent equalities."""
    free = int(np.sum(system.lower < system.upper))
    rank = len(system.b_ub) + equalities + _curved_shape(curved, len(system.lower))[1]
    cheap = _has_few_rows(rank, free) and _has_diagonal(system, curved)
    return Layout(pattern, pattern is None and not cheap and bool(free), rank)


def refresh_cost(pattern: Pattern) -> float:
    """A sparse factorisation's cost in Newton steps."""
    entries, refresh = _sparse_work(pattern)
    return round(max(2.0, refresh / (_LAUNCH_TIME + _SPARSE_ENTRY_TIME * entries)), 1)


def _sparse_work(pattern: Pattern) -> tuple[float, float]:
    """The sparse entries that a step is worth, and the time of a factorisation."""
    schedule, dense = pattern.schedule, pattern.dense.size
    stages = sum(stage.rows.size for stage in schedule.stages)
    block = schedule.top**2 + dense * pattern.position.size
    refresh = PRODUCT_TIME * (schedule.updates[0].size + dense * stages)
    refresh += TOP_TIME * schedule.top**3 + 4 * _FLOP_TIME * dense * block
    return pattern.rows.size + stages + block * _DENSE_ENTRY_TIME / _SPARSE_ENTRY_TIME, refresh


def _round_time(entries: float, refresh: float) -> float:
    return _STEPS * (_LAUNCH_TIME + _SPARSE_ENTRY_TIME * entries) + _REFRESHES * refresh


def _dense_time(system: LinearSystem, curved: Sequence[Term]) -> float:
    """A round's time in the dense or the low-rank form; inf if neither is within the limits."""
    size, free = len(system.lower), float(np.sum(system.lower < system.upper))
    rows = len(system.b_ub) + len(system.b_eq) + _curved_shape(curved, size)[1]
    if rows * size > MAX_ENTRIES:
        return np.inf
    if _has_few_rows(rows, free) and _has_diagonal(system, curved):
        return rows * size * (_DENSE_ENTRY_TIME + 4 * _REFRESHES * _FLOP_TIME * rows)
    if free > MAX_DENSE_VARIABLES or free * size > MAX_ENTRIES:
        return np.inf
    return (rows + free) * size * (_DENSE_ENTRY_TIME / 2 + _REFRESHES * _FLOP_TIME * free)


def _has_few_rows(rows: int, free: float) -> bool:
    return bool(rows <= max(2, free / 4) or free > MAX_DENSE_VARIABLES)


def _curved_shape(curved: Sequence[Term], size: int) -> tuple[bool, int]:
    """Whether the terms' Hessian has a diagonal part, and how many rows it has besides."""
    with double():
        roots = [
            jax.eval_shape(lambda x, t=term: t.root(x, None), np.ones(size)) for term in curved
        ]
    rows = sum(root.rows.shape[0] for root in roots if root.rows is not None)
    return any(root.diagonal is not None for root in roots), rows


def _has_diagonal(system: LinearSystem, curved: Sequence[Term]) -> bool:
    bounded = np.isfinite(system.lower) | np.isfinite(system.upper)
    return bool(bounded.all()) or _curved_shape(curved, len(bounded))[0]
