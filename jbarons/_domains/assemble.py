"""Makes a barrier from any mix of constraints, in the cheapest form that their structure allows."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Dense, Equalities, LowRank
from jbarons._barriers.lee_sidford import LeeSidford
from jbarons._barriers.linear import Bounds, Rows
from jbarons._barriers.term import Term
from jbarons._domains import presolve
from jbarons._domains.degeneracy import expose_equalities
from jbarons._domains.domain import Domain
from jbarons._domains.host import MAX_DENSE_VARIABLES, EmptySetError, check_entries, double
from jbarons._domains.interior import Metric, Objective, find_center, find_inside, null_basis
from jbarons._domains.lewis import lewis_center
from jbarons._domains.pieces import Interval, Piece, curved_piece
from jbarons._domains.system import LinearSystem, bounds_as_rows

_TINY = 1e-30


class Layout(NamedTuple):
    """A reduced system, the objective whose minimiser is its centre, and a first metric."""

    system: LinearSystem
    objective: Objective
    metric: Metric
    rank: int


def assemble(
    system: LinearSystem,
    curved: Sequence[Term],
    shape: tuple[int, ...],
    kind: str,
    *,
    guess: np.ndarray | None = None,
    unit: np.ndarray | None = None,
    lewis: bool = False,
    p: float | None = None,
    dense: bool | None = None,
) -> Domain:
    """The domain of a linear system and some curved terms. Raises EmptySetError.

    Args:
        guess: Where the search for a point inside starts.
        unit: A typical size for each variable.
        lewis: Whether the linear part gets the Lee–Sidford barrier, with the exponent `p`.
        dense: Overrides the choice between a dense Hessian and a diagonal plus low rank.
    """
    size = len(system.lower)
    if size > MAX_DENSE_VARIABLES and (
        lewis or not _has_diagonal(presolve.single_rows_as_bounds(system), curved)
    ):
        raise ValueError(
            f"{size} variables are past the size limit of {MAX_DENSE_VARIABLES} for a dense "
            "Hessian: give every variable a bound and use the log barrier, or split the set"
        )
    unit = presolve.typical_sizes(system) if unit is None else unit
    guess = np.zeros_like(unit) if guess is None else guess
    reduced, x = _relative_interior(system, unit, guess)
    layout = _lay_out(reduced, curved, guess, True if lewis else dense)
    system, objective, metric, rank = layout
    if curved:
        x = _required(find_inside(objective, x, metric, 1e-12))

    # An unbounded set has no centre. A pull towards the origin gives it one.
    centered = find_center(objective, x, metric)
    bounded = centered is not None
    if centered is None:
        objective = objective._replace(pull=1.0)
        centered = find_center(objective, x, metric)
    if centered is None:
        raise ValueError("The set is too thin to be centred in float64: rescale its variables")
    x, metric = centered

    dim = int(np.sum(objective.unit > 0)) - len(system.b_eq)
    terms = [*_linear_terms(system, pairwise=metric.basis is None), *curved] or [_bounds(system)]
    nu = max(1.0, sum(float(term.nu) for term in terms))
    diameter = _diameter(system, x, metric, nu, linear=not curved) if bounded else np.inf
    diameter = np.minimum(diameter, system.upper - system.lower)
    weights = np.ones(1)
    if lewis and dim:
        term, x, metric, weights = _lee_sidford(system, objective, x, metric, len(curved), p)
        terms, nu = [term, *curved], dim + sum(float(other.nu) for other in curved)

    scale = metric.scale()
    equalities = presolve.equalities(system, scale)
    form = LowRank(equalities, rank) if metric.basis is None else Dense(metric.basis, equalities)
    grain = _grain(x, scale, equalities)
    barrier = Barrier(
        tuple(terms), form, x, scale, grain, diameter, weights, np.float64(nu), bounded
    )
    return Domain(barrier, shape, dim, kind)


def _relative_interior(
    system: LinearSystem, unit: np.ndarray, guess: np.ndarray
) -> tuple[presolve.Reduced, np.ndarray]:
    """The system with all its equalities explicit, and a point strictly inside the rest."""
    reduced = presolve.presolve(system, unit)
    x = _inner_point(reduced, guess, 1e-6)
    if x is not None:
        rows = bounds_as_rows(reduced.system)
        if np.all(rows.b_ub - rows.A_ub @ x > 1e-8 * (abs(rows.A_ub) @ (np.abs(x) + unit))):
            return reduced, x
    system, guess = expose_equalities(reduced)
    reduced = presolve.presolve(system, unit)
    return reduced, _required(_inner_point(reduced, guess, 1e-13))


def _inner_point(reduced: presolve.Reduced, guess: np.ndarray, shrink: float) -> np.ndarray | None:
    (*_, lower, upper), unit = reduced
    inset = np.minimum(unit, (upper - lower) / 2)
    x = np.where((lower < guess) & (guess < upper), guess, guess.clip(lower + inset, upper - inset))
    # Free variables get their diagonal from the search's own pull.
    few = len(reduced.system.b_ub) + len(reduced.system.b_eq) < len(unit) / 2
    few |= len(unit) > MAX_DENSE_VARIABLES
    _, objective, metric, _ = _lay_out(reduced, (), guess, dense=not few)
    return find_inside(objective, x, metric, shrink)


def _required(point: np.ndarray | None) -> np.ndarray:
    if point is None:
        raise EmptySetError
    return point


def _lay_out(
    reduced: presolve.Reduced, curved: Sequence[Term], guess: np.ndarray, dense: bool | None
) -> Layout:
    system, unit = reduced
    free = unit > 0
    bounds = _bounds(system)
    pieces = [Piece(Interval(bounds.lower, bounds.upper))]
    if len(system.b_ub):
        pieces.append(Piece(Interval(0.0, np.inf), -system.A_ub.toarray(), system.b_ub))
    pieces += [curved_piece(term) for term in curved]

    rank = len(system.b_ub) + len(system.b_eq) + _curved_shape(curved, len(unit))[1]
    check_entries(rank * len(unit), "The Hessian")
    if dense is None:
        cheap = rank <= max(2, free.sum() / 4) or free.sum() > MAX_DENSE_VARIABLES
        dense = not (cheap and _has_diagonal(system, curved))
    dense &= bool(free.any())
    equalities = presolve.equalities(system, unit)
    origin = guess.clip(system.lower, system.upper)
    metric = Metric(null_basis(equalities, unit) if dense else None)
    return Layout(system, Objective(pieces, equalities, unit, origin), metric, rank)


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


def _bounds(system: LinearSystem) -> Bounds:
    fixed = system.lower == system.upper
    return Bounds(np.where(fixed, -np.inf, system.lower), np.where(fixed, np.inf, system.upper))


def _linear_terms(system: LinearSystem, pairwise: bool) -> list[Term]:
    bounds = _bounds(system)
    rows = [Rows(system.A_ub.toarray(), system.b_ub, pairwise)] if len(system.b_ub) else []
    return [*rows, bounds] if bounds.nu else [*rows]


def _lee_sidford(
    system: LinearSystem,
    objective: Objective,
    x: np.ndarray,
    metric: Metric,
    curved: int,
    p: float | None,
) -> tuple[LeeSidford, np.ndarray, Metric, np.ndarray]:
    check_entries((len(system.b_ub) + 2 * len(x)) * len(x), "The rows and bounds")
    matrix, limit = presolve.scale_rows(*bounds_as_rows(system)[:2], objective.unit)
    rows = Rows(matrix.toarray(), limit)
    reduced = rows.matrix @ metric.basis
    relative = reduced / (limit - rows.matrix @ x)[:, None]
    if np.linalg.matrix_rank(relative) < reduced.shape[1]:
        raise ValueError(
            "The polytope is unbounded along a whole line, where the Lee–Sidford barrier is not "
            "defined: bound the free variables, or use barrier='log' with a radius"
        )
    p = max(4.0, float(np.log(len(limit)))) if p is None else p
    others = objective.pieces[len(objective.pieces) - curved :]
    pieces = [Piece(Interval(0.0, np.inf), -rows.matrix, limit), *others]
    x, metric, weights = lewis_center(objective._replace(pieces=pieces), x, metric, reduced, p)
    return LeeSidford(rows, rows.matrix @ metric.basis, p), x, metric, weights


def _diameter(
    system: LinearSystem, x: np.ndarray, metric: Metric, nu: float, linear: bool
) -> np.ndarray:
    """An upper bound on each coordinate's range over a set with the centre x."""
    if metric.basis is None or not linear:
        # The set lies within its Dikin ellipsoid at the centre, blown up by ν + 2√ν.
        return 2.1 * (nu + 2 * nu**0.5) * metric.scale()
    # A coordinate is a combination of the slacks, each taken relative to the centre's. Those are
    # positive and sum to ν all over the set.
    matrix, limit = bounds_as_rows(system)[:2]
    coefficients = (matrix @ metric.basis / (limit - matrix @ x)[:, None]) @ metric.basis.T
    return 1.05 * nu * np.ptp(coefficients, axis=0)


def _grain(x: np.ndarray, scale: np.ndarray, equalities: Equalities | None) -> np.ndarray:
    if equalities is None:
        return np.maximum(scale / 4, _TINY)
    sums = np.abs(equalities.matrix) @ (np.abs(x) + scale)
    noise = np.linalg.norm(sums[:, None] * equalities.inverse, axis=0)
    return np.maximum((scale + noise) / 4, _TINY)
