"""Programs over any set, by `minimize` in float64. A dual bound is then found from the point."""

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._numerics.arrays import cast, dot, norm
from jbarons._programs.minimize import minimize
from jbarons._programs.objective import Objective, Quadratic
from jbarons._sets.cones import matrix_root
from jbarons._sets.domain import Domain
from jbarons._setup.host import double
from jbarons._solvers.potential import Potential

# A point with no dual bound, this many of the centre's slacks away, is on its way to infinity.
_RUNAWAY = 1e5


def lowest(domain: Domain, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `jbarons._programs.linear.lowest`."""
    with double():
        barrier = _on_device(domain)
        found = [_lowest(barrier, cost) for cost in costs]
    points, gaps = (np.array(part) for part in zip(*found, strict=True))
    away = np.abs(points - np.asarray(barrier.center)) > _RUNAWAY * domain._barrier.scale
    points[away.any(axis=1) & np.isinf(gaps)] = np.nan
    return points, gaps


def lowest_quadratic(
    domain: Domain, origins: np.ndarray, slopes: np.ndarray, hessians: np.ndarray, accuracy: float
) -> np.ndarray:
    """For each (x, g, H), a y inside that minimises ⟨g, y − x⟩ + ½⟨y − x, H(y − x)⟩.

    H is a matrix, or a vector for a diagonal one, which keeps the set's sparsity.
    """

    def solve(origin: np.ndarray, slope: np.ndarray, hessian: np.ndarray) -> jax.Array:
        diagonal = np.diag(hessian) if hessian.ndim == 2 else hessian
        coupled = np.count_nonzero(hessian) > np.count_nonzero(diagonal)
        if hessian.ndim == 2 and (coupled or barrier.isotropic):
            rows = matrix_root(hessian, np.inf)  # Any negative curvature is taken for rounding.
            rows = np.pad(rows, ((0, len(hessian) - len(rows)), (0, 0)))  # One shape compiles once.
            return minimize(barrier, None, Quadratic(slope, rows, origin), accuracy)
        diagonal = np.full_like(diagonal, diagonal.max()) if barrier.isotropic else diagonal
        potential = Potential(*map(jnp.asarray, (slope, origin, np.sqrt(np.maximum(diagonal, 0)))))
        return minimize(barrier, potential, None, accuracy)

    with double():
        barrier = _on_device(domain)
        return np.array(list(map(solve, origins, slopes, hessians)))


def lowest_curved(domain: Domain, objective: Objective) -> np.ndarray:
    """A point inside that minimises the objective."""
    with double():
        return np.array(minimize(_on_device(domain), None, cast(objective, np.float64)))


def dual_gap(barrier: Barrier, x: jax.Array, cost: jax.Array) -> jax.Array:
    """At least ⟨cost, x − u⟩ for every u in the set; inf if x is outside or far from the path.

    For any t > 0, the Newton system of Φ + t·cost at x gives a dual point, which is feasible if
    the decrement λ is under 1. Its gap is at most (ν + λ(λ + √ν)/(1 − λ))/t. The t here is the one
    with the least λ.
    """
    barrier = barrier.logarithmic()
    point = barrier.evaluate(x, barrier.weights)
    landmark = barrier.landmark(point, jnp.zeros_like(x))
    slope = barrier.whiten(landmark, cost)
    t = -dot(slope, barrier.whiten(landmark, point.gradient)) / dot(slope, slope)
    decrement = norm(barrier.whiten(landmark, point.gradient + t * cost))
    margin = 1 - barrier.concordance * decrement
    gap = (barrier.nu + decrement * (decrement + jnp.sqrt(barrier.nu)) / margin) / t
    rounding = barrier.rounding(x)
    gap = jnp.where((t > 0) & (margin > 0), gap * (1 + rounding), jnp.inf)
    # No cost gains more than over the box around the set, which also covers a cost of 0.
    tangent = jnp.abs(barrier.tangent(cost))
    boxed = jnp.sum(jnp.where(tangent > 0, tangent * barrier.diameter, 0))
    return jnp.where(rounding < 1, jnp.fmin(gap, boxed), jnp.inf)


@jax.jit
def _lowest(barrier: Barrier, cost: jax.Array) -> tuple[jax.Array, jax.Array]:
    x = minimize(barrier, Potential(cost, barrier.center, jnp.zeros_like(cost)))
    return x, dual_gap(barrier, x, cost)


def _on_device(domain: Domain) -> Barrier:
    return jax.device_put(domain._host_barrier())
