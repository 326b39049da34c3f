"""Times one set for `versions.py`. It uses only names that every release has.

    python benchmarks/one_version.py FILE

For each line of its input, it times one run and prints a line of JSON.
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

Timer = Callable[[], list[float]]


def timed(fn: Callable, *args: Any) -> Timer:
    """Compiles `fn`. The timer gives one call's seconds, the seconds to compile, and the result."""
    args, began = jax.block_until_ready(jax.device_put(args)), time.perf_counter()
    compiled = jax.jit(fn).lower(*args).compile()
    compiling = time.perf_counter() - began

    def call() -> list[float]:
        began, result = time.perf_counter(), float(compiled(*args))
        return [time.perf_counter() - began, compiling, result]

    return call


def polytope(given: Any) -> dict[str, Timer]:
    """`barons` in the gradients' dtype, with the seeds' mean of its total linear loss."""
    streams = given["gradients"]
    jax.config.update("jax_enable_x64", streams.dtype == np.float64)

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
    if len(streams) == 1:
        return {"barons": timed(run, domain, streams[0])}
    return {"barons": timed(lambda *a: jax.vmap(run, (None, 0))(*a).mean(), domain, streams)}


def box(given: Any) -> dict[str, Timer]:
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
        timers = (box if "target" in file else polytope)(file)
    for _ in sys.stdin:
        figures = {name: call() for name, call in timers.items()}
        print(json.dumps([jax.__version__, figures]), flush=True)
