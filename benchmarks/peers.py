"""Projected online gradient descent with warm-started DAQP and OSQP, as host loops.

Each solver is set up once, outside the timed loop. A round changes only the linear term, and
starts from the last round's active set or iterates. A step that stays inside skips the solver.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import daqp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jbarons._setup.system import LinearSystem
from jbarons.baselines._osqp import TOLERANCE, WarmOSQP

STRIDE = 5
_DAQP_EQUALITY = 5
_DAQP_INFINITY = 1e30


class Constraints(NamedTuple):
    """A_ub·x ≤ b_ub, A_eq·x = b_eq and lower ≤ x ≤ upper. Matrices may be sparse."""

    A_ub: Any
    b_ub: Any
    A_eq: Any = None
    b_eq: Any = None
    lower: Any = -np.inf
    upper: Any = np.inf


class Run(NamedTuple):
    """One run of T rounds.

    Attributes:
        iterates: The point played on each round, before its gradient is seen. Shape (T, d).
        losses: Each round's ⟨gradient, point⟩. Shape (T,).
        seconds: The time of all rounds together.
        setup_seconds: The time to set the solver up.
        failures: Rounds on which the solver stopped short. The point is then its last iterate, or
            stays if it has none.
        clock: The seconds at the end of each round. Shape (T,).
    """

    iterates: np.ndarray
    losses: np.ndarray
    seconds: float
    setup_seconds: float
    failures: int
    clock: np.ndarray


Projection = Callable[[np.ndarray], np.ndarray | None]


def daqp_ogd(
    constraints: Constraints, gradients: ArrayLike, learning_rate: ArrayLike, start: ArrayLike
) -> Run:
    """Projected OGD with DAQP's dual active-set method.

    Args:
        constraints: The polytope.
        gradients: Shape (T, d).
        learning_rate: One step size, or one for each round.
        start: The first point played. Shape (d,).
    """
    return _descend(
        lambda size: daqp_projection(constraints, size), gradients, learning_rate, start
    )


def osqp_ogd(
    constraints: Constraints,
    gradients: ArrayLike,
    learning_rate: ArrayLike,
    start: ArrayLike,
    tolerance: float = TOLERANCE,
    limit: float = np.inf,
) -> Run:
    """As `daqp_ogd`, with the OSQP of `jbarons.baselines.projected_ogd`. Its points break rows.

    The run ends early, at a multiple of `STRIDE` rounds, once it has taken `limit` seconds.
    """
    unsolved: list[bool] = []

    def set_up(size: int) -> Projection:
        rows, low, high = _ranged(constraints, size)
        rows, equal = rows[size:], (low == high)[size:]
        sides = rows[~equal], high[size:][~equal], rows[equal], high[size:][equal]
        solver = WarmOSQP(LinearSystem(*sides, low[:size], high[:size]), tolerance)
        solver.solver.warm_start(x=np.array(start, np.float64))
        feasible = _feasibility_test(constraints, size)

        def project(linear: np.ndarray) -> np.ndarray | None:
            if feasible(-linear):
                return -linear
            result, solved = solver.project(-linear)
            unsolved.append(not solved)
            return None if np.isnan(result.x[0]) else result.x

        return project

    return _descend(set_up, gradients, learning_rate, start, limit)._replace(failures=sum(unsolved))


def _descend(
    set_up: Callable[[int], Projection],
    gradients: ArrayLike,
    learning_rate: ArrayLike,
    start: ArrayLike,
    limit: float = np.inf,
) -> Run:
    gradients, x = np.asarray(gradients, np.float64), np.array(start, np.float64)
    steps = np.reshape(learning_rate, (-1, 1)) * gradients
    iterates, failures = np.zeros_like(gradients), 0
    clock = []
    began = time.perf_counter()
    project = set_up(x.size)
    ready = time.perf_counter()
    for t, step in enumerate(steps):
        iterates[t] = x
        projected = project(step - x)  # The linear term of ½‖y − (x − step)‖².
        if projected is None:
            failures += 1
        else:
            x = projected
        clock.append(time.perf_counter() - ready)
        if clock[-1] > limit and (t + 1) % STRIDE == 0:
            gradients, iterates = gradients[: t + 1], iterates[: t + 1]
            break
    losses = np.sum(gradients * iterates, axis=1)
    return Run(iterates, losses, clock[-1], ready - began, failures, np.array(clock))


def _ranged(constraints: Constraints, size: int) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """low ≤ rows·x ≤ high, with the bounds as the first `size` rows."""
    A_ub, b_ub, A_eq, b_eq, lower, upper = constraints
    blocks = [sparse.csr_array(block) for block in (A_ub, A_eq) if block is not None]
    equal = np.ravel([] if b_eq is None else b_eq)
    low = [np.broadcast_to(lower, size), np.full(np.size(b_ub), -np.inf), equal]
    high = [np.broadcast_to(upper, size), np.ravel(b_ub), equal]
    rows = sparse.vstack([sparse.eye_array(size), *blocks], format="csr")
    return rows, np.concatenate(low, dtype=float), np.concatenate(high, dtype=float)


def _feasibility_test(constraints: Constraints, size: int) -> Callable[[np.ndarray], bool]:
    """Whether a point needs no projection. With equalities it nearly always does."""
    rows, low, high = _ranged(constraints, size)
    if (low == high).any():
        return lambda x: False
    matrix, limit, lower, upper = rows[size:], high[size:], low[:size], high[:size]
    if matrix.nnz > 0.1 * size * len(limit) or size * len(limit) < 10**4:
        matrix = matrix.toarray()
    if np.isinf(lower).all() and np.isinf(upper).all():
        return lambda x: bool((matrix @ x <= limit).all())
    return lambda x: bool(((lower <= x) & (x <= upper)).all() and (matrix @ x <= limit).all())


def daqp_projection(constraints: Constraints, size: int) -> Projection:
    """A function from −y to y's projection, or to None if DAQP fails. It keeps its warm start."""
    rows, low, high = _ranged(constraints, size)
    if np.isinf(low[:size]).all() and np.isinf(high[:size]).all():
        low, high = low[size:], high[size:]
    # Entries beyond the matrix's rows come first, and are bounds, which cost DAQP less than rows.
    model = daqp.Model()
    status, _ = model.setup(
        np.eye(size),
        np.zeros(size),
        rows[size:].toarray(),
        np.minimum(high, _DAQP_INFINITY),
        np.maximum(low, -_DAQP_INFINITY),
        np.where(low == high, _DAQP_EQUALITY, 0).astype(np.intc),
    )
    if status < 0:
        raise ValueError(f"DAQP refused the polytope with status {status}; is it empty?")

    feasible, hopeful = _feasibility_test(constraints, size), True

    def project(linear: np.ndarray) -> np.ndarray | None:
        nonlocal hopeful
        if hopeful and feasible(-linear):
            return -linear
        model.update(f=linear)
        x, _, status, _ = model.solve()
        # The test pays only in the interior. Any one entry hints at whether the point is there.
        hopeful = x[0] == -linear[0]
        return x if status > 0 else None

    return project
