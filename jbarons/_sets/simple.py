"""Sets whose centre is known in closed form."""

import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Form, Spectral
from jbarons._barriers.log_det import LogDet
from jbarons._barriers.term import Term
from jbarons._sets.domain import Domain
from jbarons._setup import host
from jbarons._setup.host import constant


def spectraplex(n: int) -> Domain:
    """The n×n positive semidefinite matrices of trace 1, at O(n³) a round.

    Example:
        >>> jbarons.spectraplex(2).center.tolist()
        [[0.5, 0.0], [0.0, 0.5]]
    """
    n = host.positive_integer(n, "n")
    host.point_shape((n, n))
    term, center = LogDet(n), np.eye(n).ravel() / n
    scale, grain = constant(1 / n, n * n), constant(n**-1.5, n * n)
    barrier = closed_form(term, Spectral(term), center, scale, constant(1, n * n), grain)
    return Domain(barrier, (n, n), n * (n + 1) // 2 - 1, "spectraplex")


def closed_form(
    term: Term,
    form: Form,
    center: np.ndarray,
    scale: np.ndarray,
    diameter: np.ndarray,
    grain: np.ndarray | None = None,
) -> Barrier:
    """The barrier of one term whose geometry is known."""
    if grain is None:
        grain = scale if np.all(scale > 0) else np.maximum(scale, 1e-30)
    nu, bounded = np.float64(max(1, term.nu)), bool(np.all(diameter < np.inf))
    return Barrier((term,), form, center, scale, grain, diameter, np.ones(1), nu, bounded)
