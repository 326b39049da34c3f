"""The weights that each strategy wants: a row for each period, and one for the next.

The learners take relatives that are scaled to at most 1.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jbarons import baselines
from jbarons._optimizers.barons import barons, learner
from jbarons._optimizers.constrain import constrain
from jbarons._paper.theorems import theorem2
from jbarons._sets.domain import Domain
from jbarons.portfolio._limits import Stretch

Factory = Callable[[Domain], optax.GradientTransformation]

# The settings of the portfolio literature. ONS's δ = 1/8 and β = 1 give δ·(1 + 1/β) − 1.
RIVALS: dict[str, Callable[[], optax.GradientTransformation]] = {
    "eg": lambda: baselines.exponentiated_gradient(0.05),
    "ons": lambda: baselines.online_newton_step(-0.75),
    "soft_bayes": baselines.soft_bayes,
}
_RUIN = 1e-2  # A gain of 0 or less has no logarithm, and a learner is told of this one.


def barons_weights(
    relatives: np.ndarray, schedule: Sequence[Stretch], eta: float | None
) -> np.ndarray:
    """Theorem 2's step. A long portfolio's gradient has local norm at most 1, which is its b."""

    def play(domain: Domain, *arguments: Any) -> tuple:
        step = eta or theorem2(float(domain.nu), 1.0, max(len(relatives), 2), bound=1.0).eta
        return _barons(domain, *arguments, float(step))

    return _through(schedule, relatives, play)


def adaptive_weights(relatives: np.ndarray, schedule: Sequence[Stretch]) -> np.ndarray:
    """`jbarons.barons`, whose step tunes itself."""
    return _through(schedule, relatives, _adaptive)


def custom_weights(relatives: np.ndarray, schedule: Sequence[Stretch], make: Factory) -> np.ndarray:
    """A user's optimizer. It is also given the loss, which a line search or Polyak's step needs."""

    def play(domain: Domain, data: jax.Array, carry: Any, first: int, stop: int) -> tuple:
        optimizer = make(domain)
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise ValueError(
                f"optimizer returned {optimizer!r}; it must return an optax transformation, as "
                "lambda domain: jbarons.constrain(optax.adam(0.01), domain) does"
            )
        return _play(optimizer, domain.center, data, carry, first, stop, with_loss=True)

    compiled = jax.jit(play)

    def either(domain: Domain, *arguments: Any) -> tuple:
        if len(schedule) > 1:  # One compilation serves all dates, if `make` takes a traced set.
            try:
                return compiled(domain, *arguments)
            except (TypeError, ValueError, IndexError):
                pass
        return jax.jit(functools.partial(play, domain))(*arguments)

    return _through(schedule, relatives, either)


def nearest_weights(wanted: np.ndarray, schedule: Sequence[Stretch]) -> np.ndarray:
    """Weights within the limits that follow the wanted ones, however far outside those are."""
    return _through(schedule, wanted[1:], _nearest)


def rival_weights(relatives: np.ndarray, name: str) -> np.ndarray:
    """One of `RIVALS`, from equal weights."""
    return _on_host(_rival(jnp.asarray(relatives, float), name))


def _through(schedule: Sequence[Stretch], relatives: np.ndarray, play: Callable) -> np.ndarray:
    """Plays each stretch in its own set.

    A learner goes on where only the set's numbers change. Where its structure does, a new one is
    first shown the past.
    """
    data, wanted, carry, known = jnp.asarray(relatives, float), [], None, None
    for start, stop, _, domain in schedule:
        structure = jax.tree.structure(domain), [*map(np.shape, jax.tree.leaves(domain))]
        carry, first = (carry, start) if structure == known else (None, 0)
        carry, weights = play(domain, data, carry, first, min(stop, len(relatives)))
        wanted.append(np.asarray(weights)[start:stop].copy())
        known = structure
    return _on_host(np.concatenate(wanted))


@jax.jit
def _barons(
    domain: Domain, data: jax.Array, carry: Any, first: int, stop: int, eta: float
) -> tuple:
    return _play(learner(domain, eta=eta), domain.center, data, carry, first, stop)


@jax.jit
def _adaptive(domain: Domain, *arguments: Any) -> tuple:
    return _play(barons(domain), domain.center, *arguments)


@jax.jit
def _nearest(domain: Domain, data: jax.Array, carry: Any, first: int, stop: int) -> tuple:
    optimizer = constrain(optax.sgd(1.0), domain)
    return _play(optimizer, domain.center, data, carry, first, stop, losses=_distance)


@functools.partial(jax.jit, static_argnames="name")
def _rival(relatives: jax.Array, name: str) -> jax.Array:
    start = jnp.full_like(relatives[0], 1 / relatives.shape[1])
    return _play(RIVALS[name](), start, relatives, None, 0, len(relatives))[1]


def _log_loss(weights: jax.Array, row: jax.Array) -> tuple[jax.Array, Callable]:
    """The gradient of −log⟨w, r⟩, and that loss."""

    def gain(weights: jax.Array) -> jax.Array:
        total = jnp.sum(weights * row)
        return jnp.where(total > 0, total, _RUIN)

    # The gradient plus 1, which is the same where the weights sum to 1. Its sum stays small, so
    # the differences between assets keep their digits in float32.
    return (gain(weights) - row) / gain(weights), lambda w: w.sum() - 1 - jnp.log(gain(w))


def _distance(weights: jax.Array, row: jax.Array) -> tuple[jax.Array, Callable]:
    return weights - row, lambda w: jnp.sum((w - row) ** 2) / 2


def _play(
    optimizer: optax.GradientTransformation,
    start: jax.Array,
    relatives: jax.Array,
    carry: Any,
    first: int,
    stop: int,
    with_loss: bool = False,
    losses: Callable = _log_loss,
) -> tuple[Any, jax.Array]:
    """Runs an optimizer on a loss for each row. Only the rows `first` to `stop` are filled in."""
    extended = optax.with_extra_args_support(optimizer)

    def period(t: jax.Array, carry: tuple) -> tuple:
        (weights, state), history = carry
        gradient, loss = losses(weights, relatives[t])
        extra = {"value": loss(weights), "grad": gradient, "value_fn": loss} if with_loss else {}
        updates, state = extended.update(gradient, state, weights, **extra)
        weights = optax.apply_updates(weights, updates)
        return (weights, state), history.at[t + 1].set(weights)

    carry = (start, optimizer.init(start)) if carry is None else carry
    history = jnp.broadcast_to(carry[0], (len(relatives) + 1, start.size))
    return jax.lax.fori_loop(first, stop, period, (carry, history))


def _on_host(weights: Any) -> np.ndarray:
    # A sum that is off by float32's rounding would compound into the wealth.
    shares = np.asarray(weights, np.float64)
    total = shares.sum(axis=1, keepdims=True)
    return shares / np.where(total > 0, total, 1)


def buy_and_hold_weights(relatives: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """Equal shares of the first period's assets, each kept for as long as it is listed.

    A holder with nothing left has equal shares of what is listed.
    """
    with np.errstate(divide="ignore"):
        values = np.vstack([np.zeros(relatives.shape[1]), np.cumsum(np.log(relatives), axis=0)])
    values[~np.logical_and.accumulate(listed)] = -np.inf
    values[np.isneginf(values).all(axis=1)] = 0
    weights = np.exp(values - values.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)
