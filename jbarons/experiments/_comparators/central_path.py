"""Linear and quadratic programs over any set, along its barrier's central path.

This runs on the device in the default dtype, and stops where rounding starts to blur the slacks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons import Domain
from jbarons._barriers.arrays import cast, epsilon, reciprocal, select
from jbarons._barriers.barrier import Barrier, Landmark, Point

_CENTERED = 0.25
_GROWTH = 4.0
_PATIENCE = 100
_MAX_BLUR = 0.1


class _Walk(NamedTuple):
    """Newton's method on t·objective + Φ, with the last centred point and its certificate."""

    point: Point
    landmark: Landmark
    t: jax.Array
    steps: jax.Array
    best: jax.Array
    gap: jax.Array


def solvers(domain: Domain) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """The two functions of a `Programs`."""
    dtype = domain.center.dtype
    barrier = cast(domain._barrier, dtype)

    def follow(
        x: np.ndarray, slope: np.ndarray, hessian: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        size = np.abs(slope).max(axis=1) + (0 if hessian is None else np.abs(hessian).max((1, 2)))
        size = np.where(size > 0, size, 1)
        scaled = slope / size[:, None], None if hessian is None else hessian / size[:, None, None]
        models = cast((x, *scaled), dtype)
        with jax.default_matmul_precision("highest"):
            ends = [
                _follow(barrier, *jax.tree.map(lambda array, k=k: array[k], models))
                for k in range(len(x))
            ]
        points, gaps = (np.array(part, np.float64) for part in zip(*ends, strict=True))
        return points, gaps * size

    def linear(costs: np.ndarray) -> np.ndarray:
        return np.column_stack(follow(np.zeros_like(costs), costs, None))

    return linear, lambda x, slope, hessian: follow(x, slope, hessian)[0]


@jax.jit
def _follow(
    barrier: Barrier, origin: jax.Array, slope: jax.Array, hessian: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """Minimises a quadratic about `origin`. The gap is certified if it is linear."""
    no_stiffness = jnp.zeros_like(origin)

    def pull(x: jax.Array) -> jax.Array:
        return slope if hessian is None else slope + hessian @ (x - origin)

    def step(walk: _Walk) -> _Walk:
        x, t = walk.point.x, walk.t
        landmark = barrier.landmark(walk.point, no_stiffness, walk.landmark)
        residual = barrier.whiten(landmark, t * pull(x) + walk.point.gradient)
        whitened = residual
        if hessian is not None:
            root = jax.vmap(barrier.whiten, (None, 0))(landmark, jnp.eye(x.size, dtype=x.dtype))
            matrix = jnp.eye(residual.size, dtype=x.dtype) + t * root.T @ hessian @ root
            whitened = jnp.linalg.solve(matrix, residual)
        decrement = jnp.sqrt(jnp.abs(residual @ whitened))
        direction = -barrier.unwhiten(landmark, whitened)
        scaled = barrier.concordance * decrement
        length = jnp.minimum(1 / (1 + scaled), 0.9 * barrier.longest_step(x, direction))
        new = barrier.restore(x + length * direction)

        # The distance in value from a nearly centred point to the optimum.
        gap = (barrier.nu + (decrement + jnp.sqrt(barrier.nu)) * decrement / (1 - scaled)) / t
        centered = scaled < _CENTERED
        best, gap = select(centered, (x, gap * (1 + _MAX_BLUR)), (walk.best, walk.gap))
        steps = jnp.where(centered, 0, walk.steps + 1)
        steps = jnp.where(barrier.blur(new) < _MAX_BLUR, steps, _PATIENCE)
        point = barrier.evaluate(new, walk.point.weights)
        return _Walk(point, landmark, jnp.where(centered, _GROWTH * t, t), steps, best, gap)

    point = barrier.evaluate(barrier.center, barrier.weights)
    landmark = barrier.landmark(point, no_stiffness)
    # About how much the objective changes over the Dikin ellipsoid at the centre.
    change = jnp.linalg.norm(barrier.whiten(landmark, pull(point.x)))
    t = 0.1 * reciprocal(change)
    end = t * barrier.nu / max(epsilon(t), 1e-12)
    start = _Walk(point, landmark, t, jnp.int32(0), point.x, jnp.where(change > 0, jnp.inf, 0 * t))
    walk = jax.lax.while_loop(lambda w: (w.steps < _PATIENCE) & (w.t < end), step, start)
    return walk.best, walk.gap
