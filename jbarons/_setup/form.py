"""Gives a centred set its terms, its form, and the sizes that the optimizers need."""

from collections.abc import Sequence

import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Dense, Equalities, Form, LowRank
from jbarons._barriers.lee_sidford import LeeSidford
from jbarons._barriers.linear import Rows
from jbarons._barriers.sparse import cholesky
from jbarons._barriers.sparse.form import Sparse, spare_width
from jbarons._barriers.sparse.rows import Constraints, SparseRows
from jbarons._barriers.sparse.tall import Tall
from jbarons._barriers.term import Term
from jbarons._setup.center import Centered, free_bounds
from jbarons._setup.cost import refresh_cost
from jbarons._setup.metrics import DenseMetric, Metric, SparseMetric, TallMetric, dense_equalities
from jbarons._setup.presolve import Reduced
from jbarons._setup.sparse.factored import Factored
from jbarons._setup.system import LinearSystem, bounds_as_rows, finite_rows

_TINY = 1e-30
# Reflections that aim at this share of the last bound. On random sets 30 of them leave a third of
# it. They stop sooner where they would take over about a second.
_LEVEL, _MAX_LEVELLINGS, _LEVELLING_WORK = 0.7, 30, 10**9


def make_barrier(
    reduced: Reduced,
    curved: Sequence[Term],
    centered: Centered,
    rank: int,
    lewis: tuple[LeeSidford, np.ndarray] | None = None,
) -> Barrier:
    """The barrier in the form of the centre's metric.

    `lewis` is a Lee–Sidford term and its weights, to stand for the linear constraints.
    """
    system, (x, objective, metric) = reduced.system, centered
    terms = [*_linear_terms(system, metric), *curved] or [free_bounds(system)]
    rows = np.isfinite(system.b_ub).sum() + free_bounds(system).nu
    nu = max(1.0, rows + sum(float(term.nu) for term in curved))
    bounded, scale = not objective.pull, metric.scale()
    diameter = _diameter(system, x, metric, scale, nu, not curved) if bounded else np.inf
    diameter = np.minimum(diameter, system.upper - system.lower)
    weights = np.ones(1)
    if lewis is not None:
        terms, weights = [lewis[0], *curved], lewis[1]
        nu = sum(float(term.nu) for term in terms)

    form: Form
    if isinstance(metric, SparseMetric):
        form, noise = _sparse_form(reduced, metric, scale + np.abs(x)), np.zeros_like(x)
    elif isinstance(metric, TallMetric):
        central = metric.factored.row_scales, metric.factored.inverse.for_device()
        form = Tall(*metric.analysis, central, refresh_cost(metric.analysis.pattern))
        noise = np.zeros_like(x)
    else:
        # A variable that is far from its bounds can take up the rounding of its large terms.
        room = np.clip(np.minimum(x - system.lower, system.upper - x), scale, scale + np.abs(x))
        equalities = dense_equalities(reduced, room)
        form = LowRank(equalities, rank)
        if isinstance(metric, DenseMetric):
            form = Dense(metric.basis, equalities)
        noise = _noise(np.abs(x) + scale, equalities)
    resolution = np.maximum((scale + noise) / 4, _TINY)
    return Barrier(
        tuple(terms), form, x, scale, resolution, diameter, weights, np.float64(nu), bounded
    )


def _linear_terms(system: LinearSystem, metric: Metric) -> list[Term]:
    terms: list[Term] = []
    if len(system.b_ub) and isinstance(metric, SparseMetric | TallMetric):
        terms.append(SparseRows(Constraints.of(system.A_ub, system.b_ub)))
    elif len(system.b_ub):
        terms.append(Rows(system.A_ub.toarray(), system.b_ub, not isinstance(metric, DenseMetric)))
    bounds = free_bounds(system)
    return [*terms, bounds] if bounds.nu else terms


def _sparse_form(reduced: Reduced, metric: SparseMetric, sizes: np.ndarray) -> Sparse:
    pattern, (entries, slacks) = metric.pattern, metric.numbers
    equalities = Constraints.of(reduced.system.A_eq, reduced.system.b_eq)
    noise = np.float64(0)
    # The stored factor must serve float32 too.
    central, widths = metric.factored, np.minimum(metric.widths, spare_width(np.float32) * sizes)
    if np.any(widths < metric.widths / 2) or central.inverse.delicate:
        shift = cholesky.least_shift(np.zeros(0, np.float32))
        central = Factored.of(pattern, entries, widths, slacks, shift)
        terms = abs(reduced.system.A_eq)
        noise = np.max(terms @ central.noise() / (terms @ sizes), initial=0)
    independent = reduced.independent.astype(np.float64)
    stored = central.for_device()
    cost, redundant = refresh_cost(pattern), not independent.all()
    return Sparse(pattern, equalities, independent, stored, noise, cost, redundant)


def _diameter(
    system: LinearSystem, x: np.ndarray, metric: Metric, scale: np.ndarray, nu: float, linear: bool
) -> np.ndarray:
    """An upper bound on each coordinate's range over a set with the centre x."""
    if isinstance(metric, SparseMetric | TallMetric):
        # The scale is an estimate, with one chance in 10¹⁰ of being under a third of the truth.
        scale = np.minimum(3 * scale, metric.widths)
    if not isinstance(metric, DenseMetric) or not linear:
        # The set lies within its Dikin ellipsoid at the centre, blown up by ν + 2√ν.
        return 2.1 * (nu + 2 * nu**0.5) * scale
    # A coordinate is a combination of the slacks, each taken relative to the centre's. Those are
    # positive and sum to ν all over the set.
    matrix, limit = bounds_as_rows(finite_rows(system))[:2]
    rows = matrix @ metric.basis / (limit - matrix @ x)[:, None]  # Its columns are orthonormal.
    coefficients = rows @ metric.basis.T
    return 1.05 * nu * (_depth(coefficients, rows) + _depth(-coefficients, rows))


def _depth(coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """How far each column dips below 0, once it is levelled by what no point of the set can see."""
    least = best = coefficients.min(axis=0)
    for _ in range(min(_MAX_LEVELLINGS, _LEVELLING_WORK // (rows.size * len(least) + 1))):
        lift = np.maximum(_LEVEL * least - coefficients, 0)
        lift -= lift.mean(axis=0)
        coefficients = coefficients + 2 * (lift - rows @ (rows.T @ lift))
        least = coefficients.min(axis=0)
        best = np.maximum(best, least)
    return np.maximum(-best, 0)


def _noise(size: np.ndarray, equalities: Equalities | None) -> np.ndarray:
    """How far restoring the equalities moves each coordinate, in epsilons."""
    if equalities is None:
        return np.zeros_like(size)
    sums = np.abs(equalities.matrix) @ size
    return np.linalg.norm(sums[:, None] * equalities.inverse, axis=0)
