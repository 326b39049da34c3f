"""The online Newton step on the simplex."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.scipy.linalg import cho_solve

from jbarons._numerics.arrays import epsilon
from jbarons.baselines._rule import transformation


def online_newton_step(
    learning_rate: optax.ScalarOrSchedule = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """The online Newton step (ONS) on the simplex, at O(d³) a round.

    It plays the minimiser of ½‖w‖² + Σ [η⟨g_s, w⟩ + ½⟨g_s, w − w_s⟩²]. The regret is at most
    1/(2η) + η·d·log(1 + TG²/d)/2 where each loss lies above its quadratic model
    ⟨g, w − w_s⟩ + ⟨g, w − w_s⟩²/(2η), as exp-concave losses do for a large enough η.

    The portfolio literature's ONS with parameters δ and β is η = δ·(1 + 1/β) − 1. Its usual
    δ = 1/8 and β = 1 give η = −3/4, which buys the assets that have lost and has no such bound.

    Args:
        learning_rate: The step size η, or a schedule.

    Example:
        >>> opt, w = online_newton_step(), jnp.array([0.5, 0.5])
        >>> updates, _ = opt.update(jnp.array([1.0, 0.0]), opt.init(w), w)
        >>> [round(change, 3) for change in updates.tolist()]
        [-0.333, 0.333]
    """

    def start(x: jax.Array) -> tuple:
        return jnp.eye(x.size, dtype=x.dtype), jnp.zeros_like(x), jnp.full_like(x, 1 / x.size)

    def step(x: jax.Array, gradient: jax.Array, rate: jax.Array, memory: Any) -> tuple:
        curvature, total, leader = memory
        # On the simplex ⟨g, w − x⟩ = ⟨excess, w⟩. A market's gradients are all near −1, and
        # without that common part their squares keep their digits in float32.
        excess = gradient - gradient @ x
        curvature, total = curvature + jnp.outer(excess, excess), total + excess
        leader = _minimise(curvature, rate * total, leader)
        return leader, (curvature, total, leader)

    return transformation(start, step, learning_rate)


def _minimise(curvature: jax.Array, cost: jax.Array, start: jax.Array) -> jax.Array:
    """Minimises ½wᵀ·curvature·w + ⟨cost, w⟩ on the simplex, by active sets from `start`."""
    eps, identity = epsilon(cost), jnp.eye(cost.size, dtype=cost.dtype)
    widths = jax.lax.rsqrt(jnp.diag(curvature))

    def iterate(carry: tuple) -> tuple:
        w, free, count, _ = carry
        scale = jnp.where(free, widths, 0)
        scaled = curvature * scale * scale[:, None] + identity * jnp.where(free, 4 * eps, 1)
        slope = curvature @ w + cost
        slope -= slope @ w
        sides = scale[:, None] * jnp.stack([slope, jnp.ones_like(w)], axis=1)
        descent, spread = cho_solve((jnp.linalg.cholesky(scaled), True), sides).T * scale
        level = jnp.sum(descent) / jnp.sum(spread)
        direction = level * spread - descent

        room = jnp.where(direction < 0, w / -direction, jnp.inf)
        blocked = jnp.min(room) < 1
        leaving = blocked & (room == jnp.min(room))
        moved = jnp.where(leaving, 0, jnp.maximum(w + jnp.minimum(jnp.min(room), 1) * direction, 0))

        noise = 8 * eps * (jnp.abs(curvature) @ w + jnp.abs(cost))
        gain = jnp.where(free, 0, (level - slope - curvature @ direction - noise) * widths)
        entering = ~blocked & (gain > 0) & (gain == jnp.max(gain))
        finite = jnp.all(jnp.isfinite(moved))
        w = jnp.where(finite, moved / jnp.sum(moved), w)
        return w, free & ~leaving | entering, count + 1, finite & (blocked | entering.any())

    def unfinished(carry: tuple) -> jax.Array:
        return carry[3] & (carry[2] < 3 * cost.size + 10)

    return jax.lax.while_loop(unfinished, iterate, (start, start > 0, 0, True))[0]
