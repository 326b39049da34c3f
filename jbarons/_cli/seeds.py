"""The main job of ``jbarons speed``: many seeds on one polytope, beside projected descent."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jbarons
from jbarons._numerics.arrays import dot
from jbarons.experiments._problems.linear import bounded_polytope, random_facets

# The projection is OSQP's iteration, with its relaxation, its tolerance and its cap. The penalty,
# the iterations between checks and the step size are the best of a search at d = 20 and 100.
_RELAXATION, _TOLERANCE, _MAX_ITERATIONS = 1.6, 1e-3, 4000
_PENALTY, _BETWEEN_CHECKS, _RATE = 1.0, 5, 0.6
_DRIFT = 0.5  # The length of a seed's mean gradient. Its noise has length 1.


class Race(NamedTuple):
    """A method's seed-rounds a second, mean loss a round, worst violation, and compile seconds."""

    pace: float
    loss: float
    violation: float
    compilation: float


def projected_descent(rows: np.ndarray) -> optax.GradientTransformation:
    """Descent with steps in proportion to √(d/t), projected on rows·x ≤ 1 by warm-started ADMM."""
    inverse = np.linalg.inv(np.eye(rows.shape[1]) + _PENALTY * rows.T @ rows)

    def init(x: jax.Array) -> tuple:
        return jnp.ones((), x.dtype), dot(rows, x), jnp.zeros(len(rows), x.dtype)

    def update(gradient: jax.Array, state: Any, x: Any) -> tuple:
        rounds, image, dual = state
        target = x - _RATE * jnp.sqrt(x.size / rounds) * gradient

        def iterate(carry: tuple) -> tuple:
            *_, image, dual, count = carry
            for _ in range(_BETWEEN_CHECKS):
                point = dot(inverse, target + _PENALTY * dot(image - dual, rows))
                values, before = dot(rows, point), image
                relaxed = dual + image + _RELAXATION * (values - image)
                image = jnp.minimum(relaxed, 1)
                dual = relaxed - image
            error = jnp.maximum(jnp.abs(values - image), _PENALTY * jnp.abs(image - before)).max()
            return error, point, image, dual, count + _BETWEEN_CHECKS

        _, point, image, dual, _ = jax.lax.while_loop(
            lambda carry: (carry[0] > _TOLERANCE) & (carry[-1] < _MAX_ITERATIONS),
            iterate,
            (rounds * jnp.inf, x, image, dual, 0),
        )
        return point - x, (rounds + 1, image, dual)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


def race(dim: int, seeds: int, rounds: int) -> list[Race]:
    """Projected descent, and then `barons`, on the same noisy linear losses."""
    rows = random_facets(dim, None)
    domain = bounded_polytope(rows, "log")
    rng = np.random.default_rng(0)
    means, noise = (rng.normal(size=(count, dim)) / dim**0.5 for count in (seeds, seeds + rounds))
    given = jax.device_put(jax.tree.map(jnp.asarray, (_DRIFT * means, np.arange(seeds), noise)))

    def play(optimizer: Any, mean: jax.Array, seed: jax.Array, noise: jax.Array) -> tuple:
        def step(carry: tuple, t: jax.Array) -> tuple:
            (x, state), gradient = carry, mean + noise[seed + t]
            updates, state = optimizer.update(gradient, state, x)
            return (x + updates, state), (dot(gradient, x), dot(rows, x).max() - 1)

        start = domain.center, optimizer.init(domain.center)
        seen: tuple = jax.lax.scan(step, start, jnp.arange(rounds))[1]
        return seen[0].mean(), seen[1].max()

    def timed(fn: Callable) -> Race:
        began = time.perf_counter()
        compiled = jax.jit(jax.vmap(fn, (0, 0, None))).lower(*given).compile()
        compilation = time.perf_counter() - began
        jax.block_until_ready(compiled(*given))  # The first run also loads the program.
        began = time.perf_counter()
        losses, violations = jax.block_until_ready(compiled(*given))
        pace = seeds * rounds / (time.perf_counter() - began)
        return Race(pace, float(losses.mean()), max(float(violations.max()), 0), compilation)

    optimizers = projected_descent(rows), jbarons.barons(domain)
    return [timed(functools.partial(play, optimizer)) for optimizer in optimizers]
