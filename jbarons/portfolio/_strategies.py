"""The weights that each strategy holds: a row for each period, and one for the next.

The learners take relatives that are scaled to at most 1.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jbarons import baselines
from jbarons._optimizers.barons import learner
from jbarons._paper.theorems import theorem2
from jbarons._sets.domain import Domain

# The settings of the portfolio literature. ONS's δ = 1/8 and β = 1 give δ·(1 + 1/β) − 1.
RIVALS: dict[str, Callable[[], optax.GradientTransformation]] = {
    "eg": lambda: baselines.exponentiated_gradient(0.05),
    "ons": lambda: baselines.online_newton_step(-0.75),
    "soft_bayes": baselines.soft_bayes,
}


def barons_weights(relatives: np.ndarray, domain: Domain, eta: float | None) -> np.ndarray:
    """BARONS. A log loss's gradient has local norm at most 1, which is Theorem 2's b."""
    if eta is None:
        eta = float(theorem2(float(domain.nu), 1.0, max(len(relatives), 2), bound=1.0).eta)
    elif not 0 < eta < np.inf:
        raise ValueError(f"eta must be positive and finite, got {eta}; omit it for the default")
    return _on_host(_barons(jnp.asarray(relatives, float), domain, float(eta)))


def rival_weights(relatives: np.ndarray, name: str) -> np.ndarray:
    """One of `RIVALS`, from equal weights."""
    return _on_host(_rival(jnp.asarray(relatives, float), name))


@jax.jit
def _barons(relatives: jax.Array, domain: Domain, eta: float) -> jax.Array:
    return _play(learner(domain, eta=eta), domain.center, relatives)


@functools.partial(jax.jit, static_argnames="name")
def _rival(relatives: jax.Array, name: str) -> jax.Array:
    return _play(RIVALS[name](), jnp.full_like(relatives[0], 1 / relatives.shape[1]), relatives)


def _play(
    optimizer: optax.GradientTransformation, start: jax.Array, relatives: jax.Array
) -> jax.Array:
    """Runs an optimizer on the losses −log⟨w, r⟩."""

    def period(carry: tuple, row: jax.Array) -> tuple:
        weights, state = carry
        gain = jnp.sum(weights * row)
        # The gradient plus 1, which is the same on the simplex. Its sum stays small, so the
        # differences between assets keep their digits in float32.
        updates, state = optimizer.update((gain - row) / gain, state, weights)
        weights = optax.apply_updates(weights, updates)
        return (weights, state), weights

    return jnp.vstack([start, jax.lax.scan(period, (start, optimizer.init(start)), relatives)[1]])


def _on_host(weights: jax.Array) -> np.ndarray:
    # A sum that is off by float32's rounding would compound into the wealth.
    shares = np.asarray(weights, np.float64)
    return shares / shares.sum(axis=1, keepdims=True)


def buy_and_hold_weights(relatives: np.ndarray) -> np.ndarray:
    """Equal shares at the start, never traded. A ruined holder keeps equal shares of nothing."""
    with np.errstate(divide="ignore"):
        values = np.vstack([np.zeros(relatives.shape[1]), np.cumsum(np.log(relatives), axis=0)])
    values[np.isneginf(values).all(axis=1)] = 0
    weights = np.exp(values - values.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)
