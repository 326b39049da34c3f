"""Finds where linear constraints leave only a face of an ℓ1 ball, which is then a linear system.

The ball's barrier needs an interior. Written as x = center + plus − minus, the ball is one more
row, and the search for a polytope's interior tells whether that row is always tight.
"""

import numpy as np
from scipy import sparse

from jbarons._barriers.l1 import L1Ball
from jbarons._setup.host import Precision
from jbarons._setup.hull import TOLERANCE
from jbarons._setup.interior import find_interior
from jbarons._setup.presolve import first_findings
from jbarons._setup.system import LinearSystem, combine, unconstrained


def only_face(
    ball: L1Ball, system: LinearSystem, x: np.ndarray, precision: Precision
) -> LinearSystem | None:
    """The face that holds all that `system` leaves of the ball, if one does. x is in `system`.

    Its one row is the ball's, and is tight. Raises EmptySetError if nothing is left.
    """
    center, radius = np.asarray(ball.center, np.float64), float(ball.radius)
    surface = radius * (1 - max(TOLERANCE, 4 * max(precision)))
    if np.abs(x - center).sum() < surface:
        return None
    A_ub, b_ub, A_eq, b_eq, lower, upper = system
    size = len(center)
    split = LinearSystem(
        sparse.vstack([sparse.hstack([A_ub, -A_ub]), np.ones((1, 2 * size))], format="csr"),
        np.append(b_ub - A_ub @ center, radius),
        sparse.hstack([A_eq, -A_eq], format="csr"),
        b_eq - A_eq @ center,
        np.maximum(np.append(lower - center, center - upper), 0),
        np.maximum(np.append(upper - center, center - lower), 0),
    )
    unit = np.full(2 * size, radius / size)
    parts = find_interior(first_findings(split), unit, 0 * unit, precision)[1]
    if parts.sum() < surface:
        return None
    signs = np.sign(parts[:size] - parts[size:])
    # The system's own sides say where the face is, to their rounding.
    return unconstrained(size)._replace(
        A_ub=sparse.csr_array(signs[None]),
        b_ub=np.array([parts.sum() + signs @ center]),
        lower=np.where(signs < 0, -np.inf, center),
        upper=np.where(signs > 0, np.inf, center),
    )


def with_face(system: LinearSystem, face: LinearSystem, row: int) -> LinearSystem:
    """The system with the face's bounds, and its row in place of the ball's empty one."""
    both, order = combine(system, face), np.arange(len(system.b_ub))
    order[row] = len(order)
    return both._replace(A_ub=both.A_ub[order], b_ub=both.b_ub[order])
