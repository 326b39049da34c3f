"""A general polytope's projection, by qpax, and its linear oracle, by an interior point method."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve
from scipy import sparse

from jbarons._barriers.arrays import Data, epsilon, pytree, reciprocal, select
from jbarons._barriers.term import first_crossing
from jbarons._domains.system import LinearSystem, bounds_as_rows
from jbarons._extras import require
from jbarons.baselines._sets import Oracles, unit

_MAX_ENTRIES = 10**8
_MAX_ITERATIONS = 30


@pytree
class Polytope(Oracles):
    """The points center + basis·y with normals·y ≤ distances.

    Attributes:
        basis: Orthonormal columns that span the equalities' null space; None if there are none.
        normals: Unit rows, bounds included.
        rounding: A map under which the polytope holds the unit ball, its Dikin ellipsoid.
        radius: A bound on ‖y‖.
    """

    center: Data
    basis: Data
    normals: Data
    distances: Data
    rounding: Data
    radius: Data

    def project(self, y: jax.Array, near: jax.Array) -> jax.Array:
        if not len(self.normals):
            return self.center + self.tangent(y - self.center)
        # qpax's tolerances are absolute, so it gets the step from an inner point, at length 1.
        # The answer is no longer than that, so facets further off can be brought in to 2.
        anchor = self._inside(self._reduce(near - self.center))
        direction, length = unit(self._reduce(y - self.center) - anchor)
        slack = jnp.maximum(self.distances - self.normals @ anchor, 0)
        room = jnp.where(slack < 2 * length, slack * reciprocal(length), 2)
        free = first_crossing(self.normals @ direction / jnp.maximum(room, epsilon(y)))
        # On a CPU, batched factorisations that run side by side can deadlock jaxlib's threads.
        solve = sequential_vmap(_shorten) if jax.default_backend() == "cpu" else _shorten
        step = solve(free, direction, self.normals, room)
        step = jnp.where(jnp.all(jnp.isfinite(step)), step, free * direction)
        return self.center + self._expand(self._inside(anchor + length * step))

    def vertex(self, cost: jax.Array) -> jax.Array:
        rows = (self.normals / self.distances[:, None]) @ self.rounding
        best = _minimise(unit(self._reduce(unit(cost)[0]) @ self.rounding)[0], rows)
        return self.center + self._expand(self._inside(self.rounding @ best))

    def gauge(self, offset: jax.Array) -> jax.Array:
        return self._gauge(self._reduce(offset))

    def reach(self) -> jax.Array:
        return self.radius

    def tangent(self, v: jax.Array) -> jax.Array:
        return self._expand(self._reduce(v))

    def _gauge(self, y: jax.Array) -> jax.Array:
        return jnp.max(self.normals @ y / self.distances, initial=0)

    def _inside(self, y: jax.Array) -> jax.Array:
        return y / jnp.maximum(self._gauge(y), 1)

    def _reduce(self, v: jax.Array) -> jax.Array:
        return v if self.basis is None else v @ self.basis

    def _expand(self, y: jax.Array) -> jax.Array:
        return y if self.basis is None else self.basis @ y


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


def _minimise(cost: jax.Array, rows: jax.Array) -> jax.Array:
    """Minimises ⟨cost, y⟩ over rows·y ≤ 1 by Mehrotra's method, from y = 0.

    Every iterate is feasible, so the last finite one is an answer even where float32 gives out.
    """
    eps, identity = epsilon(cost), jnp.eye(cost.size, dtype=cost.dtype)

    def iterate(carry: tuple) -> tuple:
        (y, slack, dual), count, _ = carry
        gram = (rows.T * (dual / slack)) @ rows
        factor = jnp.linalg.cholesky(gram * (1 + 8 * eps * identity))

        def newton(target: jax.Array) -> tuple[jax.Array, ...]:
            dy = cho_solve((factor, True), -cost - (target / slack) @ rows)
            ds = -rows @ dy
            dz = (target - dual * ds) / slack - dual
            lengths = (first_crossing(-ds / slack), first_crossing(-dz / dual))
            return dy, ds, dz, *(jnp.minimum(0.99 * length, 1) for length in lengths)

        _, ds, dz, primal_step, dual_step = newton(jnp.zeros_like(slack))
        gap, hoped = slack @ dual, (slack + primal_step * ds) @ (dual + dual_step * dz)
        dy, ds, dz, primal_step, dual_step = newton((hoped / gap) ** 3 * gap / dual.size - ds * dz)
        new = y + primal_step * dy, slack + primal_step * ds, dual + dual_step * dz
        finite = jnp.isfinite(new[1] @ new[2])
        done = ~finite | (new[1] @ new[2] <= 4 * eps**0.75 * jnp.abs(cost @ new[0]))
        return select(finite, new, (y, slack, dual)), count + 1, done

    ones = jnp.ones(len(rows), cost.dtype)
    start = (jnp.zeros_like(cost), ones, ones), 0, jnp.all(cost == 0)
    return jax.lax.while_loop(lambda c: ~c[2] & (c[1] < _MAX_ITERATIONS), iterate, start)[0][0]


def reduce_polytope(system: LinearSystem, center: np.ndarray, radius: float) -> Polytope:
    """Eliminates the equalities. `radius` is inf if the polytope is unbounded."""
    rows, limit, *_ = bounds_as_rows(system)
    if max(rows.shape) ** 2 > _MAX_ENTRIES:
        raise ValueError(
            f"the baselines solve dense programs, of at most {_MAX_ENTRIES**0.5:.0f} variables "
            f"and as many inequalities; this polytope has {center.size} and {rows.shape[0]}. "
            "Use a smaller one, or fresh_hessian or exact_ftrl, which keep its structure"
        )
    slack = limit - rows @ center
    basis = _null_space(system.A_eq.toarray(), system.lower == system.upper)
    normals = rows.toarray() if basis is None else rows @ basis
    lengths = np.linalg.norm(normals, axis=1)
    facets = lengths > 1e-12 * sparse.linalg.norm(rows, axis=1)
    normals, distances = normals[facets] / lengths[facets, None], slack[facets] / lengths[facets]
    rounding = None
    if radius < np.inf:
        _, stiffness, axes = np.linalg.svd(normals / distances[:, None], full_matrices=False)
        rounding = axes.T / stiffness
    return Polytope(center, basis, normals, distances, rounding, radius)


def _null_space(equalities: np.ndarray, fixed: np.ndarray) -> np.ndarray | None:
    if not len(equalities) and not fixed.any():
        return None
    free = np.eye(np.sum(~fixed))
    if len(equalities):  # The rows are independent, so the rank needs no threshold.
        free = scipy.linalg.qr(equalities[:, ~fixed].T)[0][:, len(equalities) :]
    basis = np.zeros((fixed.size, free.shape[1]))
    basis[~fixed] = free
    return basis
