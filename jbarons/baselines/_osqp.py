"""A large sparse polytope's projection, by OSQP on the host."""

import signal
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jbarons._extras import require
from jbarons._setup.system import LinearSystem

# A tenth of OSQP's default, and relative only, so that the set's overall size does not matter.
_SETTINGS = {"eps_rel": 1e-4, "eps_abs": 1e-30, "adaptive_rho_interval": 50, "verbose": False}
_FIRST_PENALTY = 0.1  # OSQP's default ρ.


class Projector:
    """One solver serves all lanes. Each brings its warm start: multipliers and the penalty ρ."""

    def __init__(self, system: LinearSystem) -> None:
        self._osqp = require("osqp", "projected_ogd on a large sparse polytope")
        self._system, self._lock = system, threading.Lock()
        self._solver: Any = None
        self._penalty: float | None = None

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
        y, near, multipliers, penalty = (np.asarray(a, np.float64) for a in arguments)
        x = y
        with self._lock:
            if np.isfinite(y).all():
                solver = self._solver = self._solver or self._set_up()
                if self._penalty != penalty:  # A new ρ costs a factorisation.
                    solver.update_settings(rho=float(penalty))
                solver.update(q=-y)
                solver.warm_start(x=near, y=multipliers)
                result = solver.solve(raise_error=False)
                while result.info.status_val == self._osqp.SolverStatus.OSQP_SIGINT:
                    signal.raise_signal(signal.SIGINT)  # OSQP has kept Ctrl-C for itself.
                    result = solver.solve(raise_error=False)
                adapted = result.info.rho_updates > 0
                self._penalty = None if adapted else float(penalty)
                penalty = result.info.rho_estimate if adapted else penalty
                x, multipliers = result.x, result.y
        with np.errstate(over="ignore"):
            return x.astype(dtype), (multipliers.astype(dtype), np.asarray(penalty, dtype))

    def _set_up(self) -> Any:
        system, solver = self._system, self._osqp.OSQP()
        identity = sparse.eye_array(len(system.lower))
        solver.setup(
            _compressed(identity),
            np.zeros(len(system.lower)),
            _compressed(sparse.vstack([system.A_ub, system.A_eq, identity])),
            np.concatenate([np.full(len(system.b_ub), -np.inf), system.b_eq, system.lower]),
            np.concatenate([system.b_ub, system.b_eq, system.upper]),
            **_SETTINGS,
        )
        return solver


def _compressed(array: Any) -> sparse.csc_matrix:
    """The one sparse type that OSQP takes as it is."""
    matrix = sparse.csc_matrix(array)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
