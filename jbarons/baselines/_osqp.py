"""A large sparse polytope's projection, by OSQP on the host. The benchmarks race this one too."""

import logging
import signal
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jbarons._extras import require
from jbarons._setup.system import LinearSystem
from jbarons.baselines._rule import BaselineState

TOLERANCE = 1e-5  # At OSQP's default, 1e-3, small variables can break their bounds by far.
# What suits a long series of warm solves: test for the end often, adapt the penalty early, and ask
# nothing of the duality gap, which keeps solves going long after the point has settled.
_SETTINGS = {
    "check_termination": 5,
    "adaptive_rho_interval": 25,
    "adaptive_rho_tolerance": 2,
    "check_dualgap": False,
    "verbose": False,
}
_FIRST_PENALTY = 0.1  # OSQP's default ρ.


class WarmOSQP:
    """Projects one point after another, each from the last answer.

    OSQP holds every row to one tolerance, relative to the largest, so each is scaled to length 1.
    The tolerance is also its absolute one, but shrinks with a set whose sides are all under 1,
    since it could otherwise exceed the whole set.
    """

    def __init__(self, system: LinearSystem, tolerance: float) -> None:
        self._osqp = require("osqp", "projected_ogd on a large sparse polytope")
        self.solver, identity = self._osqp.OSQP(), sparse.eye_array(len(system.lower))
        low = np.concatenate([np.full(len(system.b_ub), -np.inf), system.b_eq, system.lower])
        high = np.concatenate([system.b_ub, system.b_eq, system.upper])
        rows = sparse.vstack([system.A_ub, system.A_eq, identity], format="csr")
        lengths = np.sqrt(rows.multiply(rows).sum(axis=1))
        self.kept = (np.isfinite(low) | np.isfinite(high)) & (lengths > 0)
        scales = 1 / lengths[self.kept]
        rows, low, high = (sparse.diags_array(scales) @ a[self.kept] for a in (rows, low, high))
        sides = np.abs(np.append(low, high))
        self.solver.setup(
            _compressed(identity),
            np.zeros(len(system.lower)),
            _compressed(rows),
            low,
            high,
            eps_rel=tolerance,
            eps_abs=tolerance * np.clip(np.max(sides, where=sides < np.inf, initial=0), 1e-30, 1),
            **_SETTINGS,
        )

    def project(self, y: np.ndarray) -> tuple[Any, bool]:
        """OSQP's result, and whether it met the tolerance. If not, it holds the last iterate."""
        self.solver.update(q=-y)
        result = self.solver.solve(raise_error=False)
        while result.info.status_val == self._osqp.SolverStatus.OSQP_SIGINT:
            signal.raise_signal(signal.SIGINT)  # OSQP has kept Ctrl-C for itself.
            result = self.solver.solve(raise_error=False)
        if "infeasible" in result.info.status:  # A false alarm, which leaves no iterate.
            result.x, result.y = np.full_like(y, np.nan), np.zeros_like(result.y)
        return result, result.info.status_val == self._osqp.SolverStatus.OSQP_SOLVED


class ProjectedState(BaselineState):
    """Its memory is OSQP's multipliers and penalty ρ, which is negated after a failed solve."""

    __slots__ = ()

    @property
    def unsolved(self) -> Any:
        return self.memory[1] < 0


class Projector:
    """One solver serves all lanes. Each brings its warm start: multipliers and the penalty ρ."""

    def __init__(self, system: LinearSystem, tolerance: float) -> None:
        require("osqp", "projected_ogd on a large sparse polytope")
        self._system, self._tolerance, self._lock = system, tolerance, threading.Lock()
        self._warm: WarmOSQP | None = None
        self._penalty: float | None = None
        self._has_failed = False

    def start(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The warm start of the first round."""
        rows = len(self._system.b_ub) + len(self._system.b_eq) + x.size
        return jnp.zeros(rows, x.dtype), jnp.full((), _FIRST_PENALTY, x.dtype)

    def project(self, y: jax.Array, near: jax.Array, warm: tuple) -> tuple[jax.Array, tuple]:
        """The closest point to y, to OSQP's tolerance, and the next warm start."""
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (y, warm))
        return jax.pure_callback(self._solve, shapes, y, near, *warm, vmap_method="sequential")

    def _solve(self, *arguments: Any) -> tuple:
        dtype = arguments[0].dtype
        y, near, multipliers, signed = (np.array(a, np.float64) for a in arguments)
        x, penalty, solved = y, abs(float(signed)), False
        with self._lock:
            if np.isfinite(y).all():
                warm = self._warm = self._warm or WarmOSQP(self._system, self._tolerance)
                if self._penalty != penalty:  # A new ρ costs a factorisation.
                    warm.solver.update_settings(rho=penalty)
                warm.solver.warm_start(x=near, y=multipliers[warm.kept])
                result, solved = warm.project(y)
                adapted = result.info.rho_updates > 0
                self._penalty = None if adapted else penalty
                penalty = result.info.rho_estimate if adapted else penalty
                x, multipliers[warm.kept] = result.x, result.y
                if not solved and not self._has_failed:
                    self._has_failed = True
                    logging.getLogger("jbarons").warning(
                        "OSQP stopped short of its tolerance (%s), so projected_ogd's point may be "
                        "far outside the set; state.unsolved marks such rounds",
                        result.info.status,
                    )
        with np.errstate(over="ignore"):
            stored = np.asarray(penalty if solved else -penalty, dtype)
            return x.astype(dtype), (multipliers.astype(dtype), stored)


def _compressed(array: Any) -> sparse.csc_matrix:
    """The one sparse type that OSQP takes as it is."""
    matrix = sparse.csc_matrix(array)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
