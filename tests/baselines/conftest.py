import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jbarons._compat import enable_x64


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(scope="session")
def play():
    """Plays an optimizer against rows of data, and returns the T + 1 points in float64."""

    def play(optimizer, start, rows, gradient=lambda w, row: row):
        def step(carry, row):
            w, state = carry
            updates, state = optimizer.update(gradient(w, row), state, w)
            w = optax.apply_updates(w, updates)
            return (w, state), w

        def run(start, rows):
            return jax.lax.scan(step, (start, optimizer.init(start)), rows)[1]

        start = np.asarray(start, jnp.result_type(float))
        points = jax.jit(run)(start, np.asarray(rows, start.dtype))
        return np.concatenate([start[None], points], dtype=np.float64)

    return play


@pytest.fixture(scope="session")
def drifting():
    """Unit gradients with a drift."""

    def drifting(rounds, shape, seed=0):
        rng, size = np.random.default_rng(seed), int(np.prod(shape))
        gradients = rng.normal(size=(rounds, size)) + 0.5 * rng.normal(size=size)
        gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
        return gradients.reshape(rounds, *np.atleast_1d(shape))

    return drifting
