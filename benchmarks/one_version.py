"""Times one set for `versions.py`, and prints JSON. It uses only names that every release has.

python benchmarks/one_version.py FILE
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse

import jbarons

_CALLS = 3


def timed(fn: Callable, *args: Any) -> list[float]:
    """The least seconds of a few calls, the seconds to compile, and the result."""
    args = jax.block_until_ready(jax.device_put(args))
    marks = [time.perf_counter()]
    compiled = jax.jit(fn).lower(*args).compile()
    marks.append(time.perf_counter())
    for _ in range(_CALLS):
        result = float(compiled(*args))
        marks.append(time.perf_counter())
    compiling, *calls = np.diff(marks)
    return [min(calls), compiling, result]


def polytope(given: Any) -> dict[str, list[float]]:
    """`barons` in float64, with its total linear loss."""
    jax.config.update("jax_enable_x64", True)

    def rows(name: str) -> tuple[Any, Any]:
        side, index = given[f"b_{name}"], tuple(given[f"index_{name}"])
        matrix = sparse.csr_array((given[f"A_{name}"], index), (len(side), len(given["bounds"])))
        return (matrix, side) if len(side) else (None, None)

    def run(domain: jbarons.Domain, gradients: jax.Array) -> jax.Array:
        opt = jbarons.barons(domain)

        def step(carry: tuple, gradient: jax.Array) -> tuple:
            updates, state = opt.update(gradient, carry[1], carry[0])
            return (carry[0] + updates, state), gradient @ carry[0]

        return jax.lax.scan(step, (domain.center, opt.init(domain.center)), gradients)[1].sum()

    domain = jbarons.polytope(*rows("ub"), *rows("eq"), given["bounds"])
    return {"barons": timed(run, domain, given["gradients"])}


def box(given: Any) -> dict[str, list[float]]:
    """Each optimizer in float32, with its final squared error."""
    domain, adam, found = jbarons.box(-1, 1), optax.adam(1e-2), {}
    for name, opt, finish in [
        ("clipped Adam", adam, lambda x: jnp.clip(x, -1, 1)),
        ("constrain(adam)", jbarons.constrain(adam, domain), lambda x: x),
        ("barons", jbarons.barons(domain), lambda x: x),
    ]:

        def train(target: jax.Array, opt: Any = opt, finish: Any = finish) -> jax.Array:
            def step(carry: tuple, _: None) -> tuple:
                updates, state = opt.update(carry[0] - target, carry[1], carry[0])
                return (finish(carry[0] + updates), state), None

            start = jnp.zeros_like(target)
            end = jax.lax.scan(step, (start, opt.init(start)), length=int(given["rounds"]))[0][0]
            return jnp.mean((end - target) ** 2)

        found[name] = timed(train, given["target"])
    return found


if __name__ == "__main__":
    with np.load(sys.argv[1]) as file:
        print(json.dumps([jax.__version__, (box if "target" in file else polytope)(file)]))
