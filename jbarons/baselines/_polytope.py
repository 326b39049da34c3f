"""A polytope as dense rows in its own dimension: its projection, by qpax, and its gauge."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.custom_batching import sequential_vmap
from scipy import sparse

from jbarons._barriers.term import first_crossing
from jbarons._extras import require
from jbarons._numerics.arrays import Data, epsilon, pytree, reciprocal
from jbarons._programs.highs import is_dense
from jbarons._sets.domain import Domain
from jbarons._setup.system import LinearSystem, bounds_as_rows
from jbarons.baselines._sets import Oracles, unit

_MAX_ENTRIES = 10**8
_MAX_ITERATIONS = 30
_MAX_QUICK_COST = 10**7  # The `dense_cost` of a projection that takes about ten milliseconds.


@pytree
class Polytope(Oracles):
    """The points center + basis·y with normals·y ≤ distances.

    Attributes:
        basis: Orthonormal columns that span the equalities' null space; None if there are none.
        normals: Unit rows, bounds included.
        radius: A bound on ‖y‖.
    """

    center: Data
    basis: Data
    normals: Data
    distances: Data
    radius: Data

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        if not len(self.normals):
            return self.center + self.tangent(y - self.center)
        # qpax's tolerances are absolute, so it gets the step from an inner point, at length 1.
        # The answer is no longer than that, so facets further off can be brought in to 2.
        anchor = self._inside(self.reduce(near - self.center))
        direction, length = unit(self.reduce(y - self.center) - anchor)
        slack = jnp.maximum(self.distances - self.normals @ anchor, 0)
        room = jnp.where(slack < 2 * length, slack * reciprocal(length), 2)
        free = first_crossing(self.normals @ direction / jnp.maximum(room, epsilon(y)))
        # On a CPU, batched factorisations that run side by side can deadlock jaxlib's threads.
        step = jax.lax.platform_dependent(
            free, direction, self.normals, room, cpu=sequential_vmap(_shorten), default=_shorten
        )
        step = jnp.where(jnp.all(jnp.isfinite(step)), step, free * direction)
        return self.center + self.expand(self._inside(anchor + length * step))

    def gauge(self, offset: jax.Array) -> jax.Array:
        return self._gauge(self.reduce(offset))

    def reach(self) -> jax.Array:
        return self.radius

    def tangent(self, v: jax.Array) -> jax.Array:
        return self.expand(self.reduce(v))

    def _gauge(self, y: jax.Array) -> jax.Array:
        return jnp.max(self.normals @ y / self.distances, initial=0)

    def _inside(self, y: jax.Array) -> jax.Array:
        return y / jnp.maximum(self._gauge(y), 1)

    def reduce(self, v: Data) -> Data:
        """The coordinates in `basis` of each vector along the last axis."""
        return v if self.basis is None else v @ self.basis

    def expand(self, y: Data) -> Data:
        """The inverse of `reduce`."""
        return y if self.basis is None else y @ self.basis.T


def _shorten(free: Data, direction: Data, normals: Data, room: Data) -> jax.Array:
    """The projection of `direction`, which is itself if the share `free` of it stays inside."""
    return jax.lax.cond(free >= 1, lambda: direction, lambda: _project(direction, normals, room))


def _project(target: jax.Array, normals: jax.Array, room: jax.Array) -> jax.Array:
    """The closest point to a unit vector among those with normals·x ≤ room."""
    qpax = require("qpax", "projected_ogd on a polytope")
    size, dtype = target.size, target.dtype
    # qpax holds slacks and multipliers above √eps. Scaled up, the answer is clear of that floor;
    # a tolerance under three times the floor would never be met. In float64 these settings cost
    # one iteration more than qpax's defaults, for a fifth of the error or less.
    scale, tolerance = (10, 1e-5) if dtype == np.float64 else (100, 4 * epsilon(target) ** 0.5)

    def solve(backend: str) -> tuple[jax.Array, jax.Array]:
        point, slack, dual, *_ = qpax.solve_qp(
            jnp.eye(size, dtype=dtype),
            -scale * target,
            jnp.zeros((0, size), dtype),
            jnp.zeros(0, dtype),
            normals,
            scale * room,
            backend=backend,
            solver_tol=scale * tolerance,
            max_iter=_MAX_ITERATIONS,
        )
        return point / scale, jnp.max(slack * dual) <= scale**2 * tolerance

    # Now and then the explicit backend cycles or overflows. The implicit one is sure but slow,
    # so it sits in a loop that runs at most once, which unlike a `cond` stays lazy under `vmap`.
    def rescue(carry: tuple) -> tuple:
        point, solved = solve("i")
        return jnp.where(solved | ~jnp.all(jnp.isfinite(carry[0])), point, carry[0]), True

    return jax.lax.while_loop(lambda carry: ~carry[1], rescue, solve("e"))[0]


def dense_cost(domain: Domain, system: LinearSystem) -> int:
    """The multiplications in one of qpax's iterations."""
    return (len(bounds_as_rows(system).b_ub) + domain.dim) * domain.dim**2


def suits_dense(domain: Domain, system: LinearSystem) -> bool:
    """Whether a dense projection is quick, or the set has no structure that would be quicker."""
    if max(bounds_as_rows(system).A_ub.shape) ** 2 > _MAX_ENTRIES:
        return False
    return dense_cost(domain, system) <= _MAX_QUICK_COST or is_dense(system)


def reduce_polytope(system: LinearSystem, center: np.ndarray, radius: float) -> Polytope:
    """Eliminates the equalities. `radius` is inf if no bound is known, as after `replace`."""
    rows, limit, *_ = bounds_as_rows(system)
    if max(rows.shape) ** 2 > _MAX_ENTRIES:
        raise ValueError(
            f"this method stores a polytope densely, with at most {_MAX_ENTRIES**0.5:.0f} "
            f"variables and as many inequalities; this one has {center.size} and {rows.shape[0]}. "
            "Use frank_wolfe, or projected_ogd with its default solver, which keep its structure"
        )
    slack = limit - rows @ center
    basis = _null_space(system.A_eq.toarray(), system.lower == system.upper)
    normals = rows.toarray() if basis is None else rows @ basis
    lengths = np.linalg.norm(normals, axis=1)
    facets = lengths > 1e-12 * sparse.linalg.norm(rows, axis=1)
    normals, distances = normals[facets] / lengths[facets, None], slack[facets] / lengths[facets]
    if radius == np.inf and len(normals) > normals.shape[1]:
        # A polytope lies in its centre's Dikin ellipsoid, stretched by the number of its rows.
        least = scipy.linalg.svdvals(normals / distances[:, None])[-1]
        radius = len(normals) / least if least else np.inf
    return Polytope(center, basis, normals, distances, radius)


def _null_space(equalities: np.ndarray, fixed: np.ndarray) -> np.ndarray | None:
    if not len(equalities) and not fixed.any():
        return None
    # The rows are independent, so the rank needs no threshold.
    free = np.linalg.qr(equalities[:, ~fixed].T, mode="complete")[0][:, len(equalities) :]
    basis = np.zeros((fixed.size, free.shape[1]))
    basis[~fixed] = free
    return basis
