"""What the runner's tests share: a tiny problem, and the documented stream of examples."""

import jax
import jax.numpy as jnp
import numpy as np

import jbarons
from jbarons.experiments import Problem

TILT = np.array([0.3, -0.1, 0.05])


def cube_problem():
    return Problem(
        jbarons.box(-np.ones(3), np.ones(3)),
        sample=lambda key, t: jnp.asarray(TILT) + jax.random.uniform(key, (3,), minval=-1),
        loss=lambda x, gradient: gradient @ x,
        linear=True,
        name="cube",
    )


def examples(problem, seeds, rounds):
    """Every example in float64, with leading axes (seeds, rounds)."""

    def one(seed, t):
        return problem.sample(jax.random.fold_in(jax.random.key(seed), t), t)

    every = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))
    drawn = every(np.array(seeds, np.uint32), np.arange(rounds, dtype=np.int32))
    return jax.tree.map(lambda array: np.asarray(array, np.float64), drawn)


def assert_same(result, expected, tolerance=0.0):
    """Everything but the times agrees."""
    assert result.settings == expected.settings
    timeless = {"settings": None, "seconds": None, "compile_seconds": None}
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, tolerance, tolerance, strict=True),
        result._replace(**timeless),
        expected._replace(**timeless),
    )
