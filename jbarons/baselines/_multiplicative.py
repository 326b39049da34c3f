"""Multiplicative updates of a probability vector."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jbarons._numerics.arrays import epsilon, reciprocal
from jbarons.baselines._rule import transformation


def exponentiated_gradient(
    learning_rate: optax.ScalarOrSchedule,
) -> optax.GradientTransformationExtraArgs:
    """Exponentiated gradient (EG) on the simplex: w ∝ w·exp(−η·g).

    From the uniform start, with gradients' entries within ±G, the regret is at most
    log(d)/η + η·T·G²/2. The logarithms are kept, so a weight that underflows can return.

    Args:
        learning_rate: The step size η, or a schedule.

    Example:
        >>> opt, w = exponentiated_gradient(jnp.log(3.0)), jnp.array([0.5, 0.5])
        >>> opt.update(jnp.array([1.0, 0.0]), opt.init(w), w)[0].round(3).tolist()
        [-0.25, 0.25]
    """

    def step(x: jax.Array, gradient: jax.Array, rate: jax.Array, logits: Any) -> tuple:
        logits -= rate * (gradient - gradient @ x)
        return jax.nn.softmax(logits), logits - jnp.max(logits)

    return transformation(lambda x: jnp.log(_positive(x)), step, learning_rate)


def soft_bayes(
    learning_rate: optax.ScalarOrSchedule = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """Soft-Bayes on the simplex, for the log loss −log⟨w, r⟩: w ← w·(1 − η + η·r/⟨w, r⟩).

    The rate is η = learning_rate·√(log(d)/(2dt)), which needs no horizon. As it falls, the same
    share of the weights returns to the start. The regret is of the order of √(dT log d),
    however large the gradients. On other losses the factor is 1 − η·(g − ⟨g, w⟩), kept positive.

    Args:
        learning_rate: A factor on the rate, or a schedule of them.

    Example:
        >>> opt, w = soft_bayes(), jnp.array([0.5, 0.5])
        >>> updates, _ = opt.update(jnp.array([-2.0, 0.0]), opt.init(w), w)
        >>> [round(change, 3) for change in updates.tolist()]
        [0.147, -0.147]

    References:
        Orseau, Lattimore and Legg, Soft-Bayes: Prod for Mixtures of Experts with Log-Loss,
        arXiv:1901.02230.
    """

    def start(x: jax.Array) -> tuple:
        return _positive(x), jnp.ones((), x.dtype)

    def step(x: jax.Array, gradient: jax.Array, rate: jax.Array, memory: Any) -> tuple:
        (first, t), x = memory, _positive(x)
        rate = jnp.minimum(rate * jnp.sqrt(jnp.log(x.size) / (2 * x.size * t)), 1)
        x = _positive(x * jnp.maximum(1 - rate * (gradient - gradient @ x), epsilon(x)))
        returned = reciprocal(t + 1 + jnp.sqrt(t * (t + 1)))  # 1 − √(t/(t + 1)), to every digit.
        return x + returned * (first - x), (first, t + 1)

    return transformation(start, step, learning_rate)


def _positive(x: jax.Array) -> jax.Array:
    x = jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.5)
    return x / jnp.sum(x)
