"""Newton's method on the host: a point inside the curved terms, then the analytic centre."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jbarons._barriers.linear import Bounds
from jbarons._barriers.term import Term
from jbarons._setup.cost import Layout
from jbarons._setup.host import EmptySetError
from jbarons._setup.metrics import Metric, SparseMetric, first_metric
from jbarons._setup.pieces import (
    Curved,
    Interval,
    Piece,
    curved_piece,
    hessian_product,
    stack_roots,
)
from jbarons._setup.presolve import Reduced
from jbarons._setup.system import LinearSystem

_ITERATIONS = 200
_THINNEST = 1e-12  # The share of the way at which the search for a point inside gives up.


class Objective(NamedTuple):
    """Σ pieces + ½‖pull·(x − origin)/unit‖² on the equalities. A variable of unit 0 is fixed."""

    pieces: list[Piece]
    unit: np.ndarray
    origin: np.ndarray
    pull: float = 0.0

    @property
    def stiffness(self) -> np.ndarray:
        return self.pull / np.where(self.unit > 0, self.unit, np.inf)

    def inside(self, x: np.ndarray) -> bool:
        return all(piece.oracle.inside(piece.image(x)) for piece in self.pieces)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        parts = (piece.pull(piece.oracle.gradient(piece.image(x))) for piece in self.pieces)
        return sum(parts, self.stiffness**2 * (x - self.origin))

    def roots(self, x: np.ndarray) -> list:
        return [piece.oracle.root(piece.image(x)) for piece in self.pieces]

    def metric(self, x: np.ndarray, roots: list, previous: Metric) -> Metric:
        """Factors the Hessian in the form of `previous`. Raises LinAlgError if it is singular."""
        diagonal, rows = stack_roots(self.pieces, roots, len(self.unit))
        return previous.refactor(x, np.hypot(diagonal, self.stiffness), rows)

    def descend(self, x: np.ndarray, metric: Metric) -> tuple[np.ndarray, float]:
        """One Newton step with a line search, and the decrement before it."""
        step, decrement = metric.solve(-self.gradient(x))

        def slope(t: float) -> float:
            trial = x + t * step
            return float(self.gradient(trial) @ step) if self.inside(trial) else np.inf

        if decrement < 0.25 and self.inside(x + step):
            return x + step, decrement
        t = 1.0
        while t < 100 and slope(2 * t) < 0:
            t *= 2
        while t > 1e-12 and not slope(t) < decrement**2 / 4:
            t *= 0.6
        return (x + t * step if t > 1e-12 else x), decrement


class Centered(NamedTuple):
    """The minimiser of `objective`, and the Hessian there. An unbounded set's has a pull."""

    x: np.ndarray
    objective: Objective
    metric: Metric


def find_center(
    reduced: Reduced, curved: Sequence[Term], layout: Layout, x: np.ndarray, guess: np.ndarray
) -> Centered:
    """The centre, from an x inside the linear constraints. Raises EmptySetError."""
    system, bounds = reduced.system, free_bounds(reduced.system)
    pieces = [Piece(Interval(bounds.lower, bounds.upper))]
    if len(system.b_ub):
        rows = system.A_ub.toarray() if layout.pattern is None else system.A_ub
        pieces.append(Piece(Interval(-np.inf, system.b_ub), rows))
    pieces += [curved_piece(term) for term in curved]
    objective = Objective(pieces, reduced.unit, guess.clip(system.lower, system.upper))
    metric = first_metric(reduced, layout)
    outside = not objective.inside(x)
    x = _enter(objective, x, metric) if outside else x
    if centered := _minimise(objective, x, metric):
        return _polished(centered)
    # An unbounded set has no centre. A pull towards the guess gives it one, and must be weak
    # enough not to press it against the facets that keep the guess out.
    pulled = objective._replace(pull=1.0)
    if outside and (nearest := _minimise(pulled, x, metric)):  # The way in ends far down a cone.
        x = nearest.x
    pulled = pulled._replace(unit=np.maximum(pulled.unit, abs(x - pulled.origin)))
    if centered := _minimise(pulled, x, metric):
        return _polished(centered)
    raise ValueError("The set is too thin to be centred in float64: rescale its variables")


def _polished(centered: Centered) -> Centered:
    """Puts even the least of a sparse set's variables on the equalities to their own rounding."""
    x, objective, metric = centered
    if not isinstance(metric, SparseMetric):
        return centered
    metric = metric.narrowed(x)
    restored = x + metric.correction(x)
    return Centered(restored if objective.inside(restored) else x, objective, metric)


def free_bounds(system: LinearSystem) -> Bounds:
    """The bounds of the variables that are not fixed."""
    fixed = system.lower == system.upper
    return Bounds(np.where(fixed, -np.inf, system.lower), np.where(fixed, np.inf, system.upper))


def _enter(objective: Objective, x: np.ndarray, metric: Metric) -> np.ndarray:
    """A point inside, from an x that breaks only curved terms.

    Each broken term is first moved until it holds x. Newton steps then move it back, and give up
    where the set has no interior.
    """
    pieces = objective.pieces
    shifts = [
        oracle.inner_point(y) - y if isinstance(oracle, Curved) and not oracle.inside(y) else 0.0
        for oracle, y in ((piece.oracle, piece.image(x)) for piece in pieces)
    ]

    def relaxed(share: float) -> Objective:
        pairs = zip(pieces, shifts, strict=True)
        moved = [piece._replace(offset=piece.offset + share * shift) for piece, shift in pairs]
        return objective._replace(pieces=moved, pull=1e-3)

    left = 1.0
    for _ in range(_ITERATIONS):
        current = relaxed(left)
        x = current.descend(x, metric := current.metric(x, current.roots(x), metric))[0]
        metric = current.metric(x, roots := current.roots(x), metric)
        force = sum(
            piece.pull(hessian_product(root, left * shift + np.zeros_like(piece.image(x))))
            for piece, root, shift in zip(pieces, roots, shifts, strict=True)
        )
        move, t = metric.solve(np.asarray(force))[0], 1.0
        while t > 1e-4 and not relaxed(left * (1 - 1.1 * t)).inside(x + 1.1 * t * move):
            t *= 0.8
        x, left = x + t * move, left * (1 - t)
        if left == 0:
            return x
        if t <= 1e-4 or left < _THINNEST:
            break
    raise EmptySetError


def _minimise(objective: Objective, x: np.ndarray, metric: Metric) -> Centered | None:
    """The minimiser, or None if the iterates run off, as in an unbounded set.

    A decrement below 1 proves that there is a minimiser, and so that the set is bounded.
    """
    start, before = x, np.inf
    reach = 1e13 * (objective.unit + np.abs(x))
    for _ in range(_ITERATIONS):
        try:
            metric = objective.metric(x, objective.roots(x), metric)
        except np.linalg.LinAlgError:
            return None
        old, (x, decrement) = x, objective.descend(x, metric)
        if x is old and decrement >= 1:  # So far out that rounding leaves no way down.
            return None
        if objective.inside(restored := x + metric.correction(x)):
            x = restored
        if np.any(np.abs(x - start) > reach):
            return None
        if decrement < 1e-9 or before <= decrement < 0.1:
            return None if metric.singular() else Centered(x, objective, metric)
        before = decrement
    return None
