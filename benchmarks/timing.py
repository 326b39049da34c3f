"""Timed runs on a given sequence of gradients, with compilation apart."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jbarons
from benchmarks.peers import Run

Factory = Callable[[jbarons.Domain], optax.GradientTransformation]


class Timed(NamedTuple):
    """A result, the least time of a few calls, and the time to compile."""

    result: Any
    seconds: float
    compile_seconds: float


def timed(fn: Callable, *args: Any, seconds: float = 5) -> Timed:
    """Compiles `fn`, and calls it up to seven times or for about so many seconds."""
    args = jax.block_until_ready(jax.device_put(args))
    began = time.perf_counter()
    compiled = jax.jit(fn).lower(*args).compile()
    compile_seconds = time.perf_counter() - began
    times: list[float] = []
    while len(times) < 7 and sum(times) < seconds:
        began = time.perf_counter()
        result = jax.block_until_ready(compiled(*args))
        times.append(time.perf_counter() - began)
    return Timed(result, min(times), compile_seconds)


def play(
    opt: optax.GradientTransformation, start: jax.Array, gradients: jax.Array
) -> tuple[jax.Array, Any]:
    """Each round's linear loss, and the last state."""

    def step(carry: tuple, gradient: jax.Array) -> tuple[tuple, jax.Array]:
        params, state = carry
        updates, state = opt.update(gradient, state, params)
        loss = jnp.dot(gradient, params, precision="highest")
        return (optax.apply_updates(params, updates), state), loss

    (_, state), losses = jax.lax.scan(step, (start, opt.init(start)), gradients)
    return losses, state


def time_learner(
    make: Factory, domain: jbarons.Domain, gradients: np.ndarray, seconds: float = 5
) -> Timed:
    """Times a learner that takes its domain as an argument of the compiled function."""
    return timed(lambda own, g: play(make(own), own.center, g), domain, gradients, seconds=seconds)


def time_products(matrix: np.ndarray, gradients: np.ndarray) -> Timed:
    """Times A·x and then Aᵀ·v on each round, each waiting for the one before."""

    def run(matrix: jax.Array, gradients: jax.Array) -> jax.Array:
        def step(x: jax.Array, gradient: jax.Array) -> tuple[jax.Array, None]:
            image = jnp.matmul(matrix, x, precision="highest")
            return gradient + 1e-3 * jnp.matmul(image, matrix, precision="highest"), None

        return jax.lax.scan(step, gradients[0], gradients)[0]

    return timed(run, matrix, gradients)


def fastest(run: Callable[[], Run]) -> Timed:
    """As `timed`, for a peer that loops on the host."""
    runs = [run()]
    while len(runs) < 7 and sum(one.seconds for one in runs) < 5:
        runs.append(run())
    best = min(runs, key=lambda one: one.seconds)
    return Timed((best.losses, None), best.seconds, best.setup_seconds)


def tune(cost: Callable[[float], float], first: float = 1.0) -> tuple[float, float]:
    """Walks by factors of 2 from `first` to a step size that beats both its neighbours."""
    costs = {0: cost(first)}
    while True:
        best = min(costs, key=lambda k: np.nan_to_num(costs[k], nan=np.inf))
        untried = [k for k in (best - 1, best + 1) if k not in costs and abs(k) < 40]
        if not untried:
            return first * 2.0**best, costs[best]
        costs[untried[0]] = cost(first * 2.0 ** untried[0])


def unit_rows(rows: int, dim: int, seed: int = 0) -> np.ndarray:
    """Random unit vectors."""
    matrix = np.random.default_rng(seed).normal(size=(rows, dim))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def drifting(rounds: int, dim: int, seed: int = 1, drift: float = 0.3) -> np.ndarray:
    """Unit gradients: a fixed direction of length `drift`, plus noise of length 1."""
    gradients = unit_rows(rounds, dim, seed) + drift * unit_rows(1, dim, seed + 1000)
    return gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
