"""The problem that most of these tests share: the point nearest to (3, 4) within some limits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jbarons

TARGET = np.array([3.0, 4.0], np.float32)
ORIGIN = np.zeros(2, np.float32)
ON_DISC = [0.6, 0.8]  # The answer under square(x) <= 1, where the price is -2.
SGD = optax.sgd(0.1)


class Run(NamedTuple):
    """Each round's parameters after its update, its status and its limits, and the last state."""

    points: Any
    statuses: Any
    limits: Any
    state: Any


def distance(x):
    return 0.5 * jnp.sum((x - TARGET) ** 2)


def square(x, t=None):
    return jnp.sum(x.astype(jnp.float32) ** 2)


def adam(rounds=600, rate=0.05):
    return optax.adam(optax.cosine_decay_schedule(rate, rounds))


def run(opt, fn=square, start=ORIGIN, loss=distance, rounds=600, search=False):
    """`fn` takes the parameters and the round's number."""

    def advance(carry, t):
        x, state = carry
        value, grads = jax.value_and_grad(loss)(x)
        extra = {"value": value, "grad": grads, "value_fn": loss} if search else {}
        updates, state = opt.update(grads, state, x, constraint_fn=lambda x: fn(x, t), **extra)
        x = optax.apply_updates(x, updates)
        return (x, state), (x, jbarons.diagnostics(state).status, jbarons.limits(state))

    (_, state), seen = jax.lax.scan(advance, (start, opt.init(start)), jnp.arange(rounds))
    return Run(*seen, state)
