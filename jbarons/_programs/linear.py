"""Linear programs over a domain, each by the best means that the set allows."""

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._numerics.arrays import cast
from jbarons._numerics.sums import power_of_two
from jbarons._programs import central_path, highs
from jbarons._sets.domain import Domain
from jbarons._sets.linear import linear_system
from jbarons._setup.host import double
from jbarons._solvers.solver import Geometry

# With more dense entries than this HiGHS takes longer than compiling Newton's method, which runs
# on BLAS.
_MAX_DENSE_ENTRIES = 50_000
# The sets whose own `lowest` is exact.
_FORMULAS = "box", "simplex", "ball", "l1_ball", "spectraplex", "spectral_ball", "positive_definite"


def lowest(domain: Domain, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row c of `costs`, a feasible x, and at most how far ⟨c, x⟩ is above the least.

    Points are flat and in float64. If there is no least, x is NaN and the gap infinite.
    """
    if domain.dim == 0:
        return np.tile(np.float64(domain._barrier.center), (len(costs), 1)), np.zeros(len(costs))
    if domain.bounded and domain.kind in _FORMULAS:
        with double():
            points = _vertices(cast(jax.device_get(domain._solver), np.float64), costs)
        return np.array(points), np.zeros(len(costs))
    system = linear_system(domain)
    if system is None or (
        domain.bounded and highs.is_dense(system) and system.A_ub.nnz > _MAX_DENSE_ENTRIES
    ):
        return central_path.lowest(domain, costs)
    return highs.lowest(domain, system, costs)


def convex_gap(domain: Domain, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """At most how far convex functions with these gradients are above their least on the set.

    It is `Domain.gap` in float64. An unbounded set has none, so there the tangent is minimised.
    """
    if domain.bounded:
        with double():
            pairs = zip(*(a.reshape(-1, *domain.shape) for a in (points, gradients)), strict=True)
            return np.maximum([domain.gap(*pair) for pair in pairs], 0)
    vertices, gaps = lowest(domain, gradients)
    gains = np.sum(gradients * (points - vertices), axis=1)
    return np.where(np.isfinite(gaps), np.maximum(gains + gaps, 0), np.inf)


@jax.jit
def _vertices(own: Geometry, costs: jax.Array) -> jax.Array:
    costs /= power_of_two(jnp.max(jnp.abs(costs), axis=1, keepdims=True))
    points = jax.vmap(own.lowest, (0, None))(costs.reshape(-1, *own.shape), own.center)[0]
    return points.reshape(costs.shape)
