"""The Lee–Sidford barrier of a polytope: its centre, and its Lewis weights there."""

import numpy as np

from jbarons._barriers.lee_sidford import LeeSidford
from jbarons._barriers.linear import Rows
from jbarons._setup.center import Centered
from jbarons._setup.metrics import DenseMetric
from jbarons._setup.pieces import Curved, Interval, Piece
from jbarons._setup.scaling import scale_rows
from jbarons._setup.system import LinearSystem, bounds_as_rows, finite_rows


def lewis_center(
    system: LinearSystem, centered: Centered, p: float | None
) -> tuple[LeeSidford, Centered, np.ndarray]:
    """The term, its centre and its weights, from the log barrier's centre.

    It alternates a sweep over the weights with half a Newton step on the weighted log barrier.
    """
    x, objective, metric = centered
    assert isinstance(metric, DenseMetric)
    matrix, limit = scale_rows(*bounds_as_rows(finite_rows(system))[:2], objective.unit)
    matrix = matrix.toarray()
    reduced = matrix @ metric.basis
    if np.linalg.matrix_rank(reduced / (limit - matrix @ x)[:, None]) < reduced.shape[1]:
        raise ValueError(
            "The polytope is unbounded along a whole line, where the Lee–Sidford barrier is not "
            "defined: bound the free variables, or use barrier='log' with a radius"
        )
    p = max(4.0, float(np.log(len(limit)))) if p is None else p
    others = [piece for piece in objective.pieces if isinstance(piece.oracle, Curved)]
    weights = np.full(len(reduced), reduced.shape[1] / len(reduced))
    for _ in range(1000):
        scaled = (weights ** (0.5 - 1 / p) / (limit - matrix @ x))[:, None] * reduced
        whitened = scaled @ np.linalg.inv(np.linalg.qr(scaled, mode="r"))
        old, weights = weights, np.maximum(np.sum(whitened**2, axis=1), 1e-30)
        weighted = Piece(Interval(0.0, np.inf, weights), -matrix, limit)
        objective = objective._replace(pieces=[weighted, *others])
        metric = objective.metric(x, objective.roots(x), metric)
        target, decrement = objective.descend(x, metric)
        x = (x + target) / 2
        if max(decrement, np.abs(np.log(weights / old)).max()) < 1e-9:
            break
    assert isinstance(metric, DenseMetric)
    term = LeeSidford(Rows(matrix, limit), matrix @ metric.basis, p)
    return term, Centered(x, objective, metric), weights
