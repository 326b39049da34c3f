"""A small or dense polytope's projection, by DAQP's active sets on the host."""

import threading
from typing import Any

import jax
import numpy as np

from jbarons._extras import require
from jbarons.baselines._polytope import Polytope

# DAQP's tolerance is absolute, so lengths are counted in distances to the typical facet.
_TOLERANCE = 1e-9


class ActiveSets:
    """A solver for each lane of a `vmap`, which starts from that lane's last active set.

    The answer is exact, so it does not depend on the start, and the optimizer needs no state.
    """

    def __init__(self, polytope: Polytope) -> None:
        self._daqp = require("daqp", "projected_ogd with solver='daqp'")
        self._polytope, self._lock = polytope, threading.Lock()
        self._unit = float(np.median(polytope.distances)) if len(polytope.distances) else 1.0
        self._solvers: dict[int, Any] = {}

    def start(self, x: jax.Array) -> tuple:
        """Nothing: see the class."""
        return ()

    def project(self, y: jax.Array, near: jax.Array, memory: tuple) -> tuple[jax.Array, tuple]:
        """The closest point to y; NaN, which skips the round, if DAQP finds none."""
        like = jax.ShapeDtypeStruct(y.shape, y.dtype)
        return jax.pure_callback(self._project, like, y, vmap_method="expand_dims"), memory

    def _project(self, y: Any) -> np.ndarray:
        polytope = self._polytope
        with self._lock, np.errstate(invalid="ignore", over="ignore"):
            offsets = np.asarray(y, np.float64).reshape(-1, y.shape[-1]) - polytope.center
            targets = polytope.reduce(offsets)
            outside = np.any(targets @ polytope.normals.T > polytope.distances, axis=1)
            for lane in np.flatnonzero(outside & np.isfinite(targets).all(axis=1)).tolist():
                targets[lane] = self._unit * self._solve(lane, targets[lane] / self._unit)
            return (polytope.center + polytope.expand(targets)).astype(y.dtype).reshape(y.shape)

    def _solve(self, lane: int, target: np.ndarray) -> np.ndarray:
        for _ in range(2):  # A warm start can cycle where a cold one does not.
            solver = self._solvers.pop(lane, None) or self._set_up()
            solver.update(f=-target)
            x, _, status, _ = solver.solve()
            if status > 0:
                self._solvers[lane] = solver
                return x
        return target * np.nan

    def _set_up(self) -> Any:
        normals, solver = np.array(self._polytope.normals, order="C"), self._daqp.Model()
        size = normals.shape[1]
        solver.setup(np.eye(size), np.zeros(size), normals, self._polytope.distances / self._unit)
        solver.settings = {"primal_tol": _TOLERANCE}
        return solver
