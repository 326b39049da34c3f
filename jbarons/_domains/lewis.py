"""The centre of the Lee–Sidford barrier, with its Lewis weights."""

import numpy as np

from jbarons._domains.interior import Metric, Objective
from jbarons._domains.pieces import Interval


def lewis_center(
    objective: Objective, x: np.ndarray, metric: Metric, reduced: np.ndarray, p: float
) -> tuple[np.ndarray, Metric, np.ndarray]:
    """Alternates a sweep over the weights with half a Newton step on the weighted log barrier.

    The first piece of `objective` holds the rows, and `reduced` is them on the affine hull.
    """
    rows, *others = objective.pieces
    weights = np.full(len(reduced), reduced.shape[1] / len(reduced))
    for _ in range(1000):
        scaled = (weights ** (0.5 - 1 / p) / rows.image(x))[:, None] * reduced
        whitened = scaled @ np.linalg.inv(np.linalg.qr(scaled, mode="r"))
        old, weights = weights, np.maximum(np.sum(whitened**2, axis=1), 1e-30)
        weighted = rows._replace(oracle=Interval(0.0, np.inf, weights))
        current = objective._replace(pieces=[weighted, *others])
        metric = current.metric(current.roots(x), metric)
        target, decrement = current.descend(x, metric)
        x = (x + target) / 2
        if max(decrement, np.abs(np.log(weights / old)).max()) < 1e-9:
            break
    return x, metric, weights
