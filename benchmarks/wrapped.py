"""Times our optimizers against Adam with a projection: in a large box, and in a dense polytope."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jbarons
from benchmarks import report
from benchmarks.peers import Constraints, daqp_projection
from benchmarks.timing import timed, unit_rows
from jbarons._compat import enable_x64

RATE, SAMPLES = 0.03, 4096


def box(size: int, rounds: int) -> None:
    """Each optimizer in a compiled loop, on a loss whose gradient costs next to nothing."""
    domain, adam = jbarons.box(-1, 1), optax.adam(1e-2)
    target = np.random.default_rng(0).normal(size=size).astype(np.float32)
    columns = "ms a step", "÷ clipped Adam", "state ÷ parameters", "final loss", "compile, s"
    report.header(f"A box of {size} parameters, float32", "method", *columns)
    paces = []
    for name, opt, finish in [
        ("clipped Adam", adam, lambda x: jnp.clip(x, -1, 1)),
        ("constrain(adam)", jbarons.constrain(adam, domain), lambda x: x),
        ("barons", jbarons.barons(domain), lambda x: x),
    ]:

        def train(target: jax.Array, opt: Any = opt, finish: Any = finish) -> tuple:
            def step(carry: tuple, _: None) -> tuple:
                params, state = carry
                updates, state = opt.update(params - target, state, params)
                return (finish(optax.apply_updates(params, updates)), state), None

            start = jnp.zeros_like(target)
            return jax.lax.scan(step, (start, opt.init(start)), length=rounds)[0]

        run = timed(train, target)
        paces.append(1e3 * run.seconds / rounds)
        kept = sum(leaf.size for leaf in jax.tree.leaves(run.result[1])) / size
        loss = float(jnp.mean((run.result[0] - target) ** 2))
        report.row([name, paces[-1], paces[-1] / paces[0], kept, loss, run.compile_seconds])


def polytope(dim: int, rounds: int) -> None:
    """Least squares with the optimum outside 5·dim rows. Both sides compute their gradients."""
    rng, matrix = np.random.default_rng(0), unit_rows(5 * dim, dim)
    features = rng.normal(size=(SAMPLES, dim)) * np.logspace(-1, 1, dim)
    labels = features @ rng.normal(size=dim) + rng.normal(size=SAMPLES)
    data = features, labels, features.T @ features / SAMPLES, labels @ features / SAMPLES
    domain = jbarons.polytope(matrix, np.ones(len(matrix)))
    schedule = optax.cosine_decay_schedule(RATE, rounds)
    columns = "batch", "dtype", "µs a step", "Adam with DAQP ÷ ours", "refreshes", "loss ÷ theirs"
    report.header(f"constrain(adam), d = {dim}, m = {5 * dim}", *columns)

    def train(domain: jbarons.Domain, data: tuple, batches: jax.Array) -> tuple:
        opt = jbarons.constrain(optax.adam(schedule), domain)

        def step(carry: tuple, rows: jax.Array) -> tuple:
            params, state = carry
            updates, state = opt.update(_gradient(data, params, rows), state, params)
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, (jnp.zeros(dim), opt.init(jnp.zeros(dim))), batches)[0]

    for size in (0, 64, 8):
        batches = rng.integers(SAMPLES, size=(rounds, size))
        rates = np.asarray(schedule(np.arange(rounds)), np.float64)
        theirs, seconds = _projected_adam(matrix, data, batches, rates)
        for dtype in ("float64", "float32"):
            with enable_x64(dtype == "float64"):
                run = timed(train, domain, data, batches, seconds=1)
            ours, counts = np.asarray(run.result[0]), jbarons.diagnostics(run.result[1])
            losses = [np.mean((features @ x - labels) ** 2) for x in (ours, theirs)]
            share, pace = f"{int(counts.refreshes) / rounds:.1%}", 1e6 * run.seconds / rounds
            ratios = seconds / run.seconds, share, losses[0] / losses[1]
            report.row([size or "full", dtype, pace, *ratios])


def _gradient(data: tuple, x: Any, rows: Any) -> Any:
    """Of a batch, or with no rows of all the data."""
    features, labels, gram, moment = data
    if not len(rows):
        return gram @ x - moment
    batch = features[rows]
    return (batch @ x - labels[rows]) @ batch / len(rows)


def _projected_adam(
    matrix: np.ndarray, data: tuple, batches: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, float]:
    """The last point, and the seconds taken. It has optax's default constants."""
    x, mean, square = np.zeros((3, matrix.shape[1]))
    project = daqp_projection(Constraints(matrix, np.ones(len(matrix))), x.size)
    began = time.perf_counter()
    for t, (rows, rate) in enumerate(zip(batches, rates, strict=True), 1):
        gradient = _gradient(data, x, rows)
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
        step = rate * mean / (1 - 0.9**t) / (np.sqrt(square / (1 - 0.999**t)) + 1e-8)
        projected = project(step - x)
        x = x if projected is None else projected
    return x, time.perf_counter() - began
