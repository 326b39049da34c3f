"""What ``jbarons speed`` does: it times both optimizers beside a projection, on this device."""

import platform
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jbarons import Domain
from jbarons._cli.status import working
from jbarons._cli.workloads import OPTIMIZERS, WORKLOADS, Workload

# Each optimizer plays until a power of two of rounds, and stops once it has taken `_SECONDS`.
_MARKS = [2**k for k in range(11)]
_SECONDS = 2.0
_GRADIENTS = 8  # They are played in turn, so that drawing them costs no time.
_COLUMNS = (
    *("set", "projection", "rounds", "Adam and projection, µs", "constrain(adam), µs", "÷"),
    *("barons, µs", "÷", "compilation, s"),
)


class Laps(NamedTuple):
    """The seconds up to each of the marks that were reached, and those of compilation."""

    seconds: list[float]
    compilation: float


def run(names: Sequence[str], small: bool) -> None:
    """Prints a Markdown table, a row at a time."""
    device = jax.devices()[0]
    print(
        f"{device.device_kind} ({device.platform}), {jnp.result_type(float)}; JAX "
        f"{jax.__version__}, Python {platform.python_version()}, {platform.machine()}\n"
    )
    _row(_COLUMNS)
    _row(["---"] * len(_COLUMNS))
    for name in names:
        with working(f"timing {name}", quiet=False):
            workload = WORKLOADS[name](small)
            laps = [time_rounds(workload, optimizer) for optimizer in OPTIMIZERS]
        last = min(len(lap.seconds) for lap in laps) - 1
        theirs, *ours = (1e6 * lap.seconds[last] / _MARKS[last] for lap in laps)
        figures = [_figure(value) for own in ours for value in (own, own / theirs)]
        waits = ", ".join(f"{lap.compilation:.1f}" for lap in laps)
        _row([workload.title, workload.projection, _MARKS[last], _figure(theirs), *figures, waits])
    print("\nTimes are for one round, over the same rounds. Under 1, the ratio ÷ is in our favour.")


def time_rounds(workload: Workload, name: str) -> Laps:
    """Plays noisy linear losses from the workload's start."""

    def advance(domain: Domain, gradients: jax.Array, carry: Any, first: int, last: int) -> Any:
        optimizer = workload.optimizer(name, domain)

        def step(t: jax.Array, carry: Any) -> Any:
            updates, state = optimizer.update(gradients[t % _GRADIENTS], carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(first, last, step, carry)

    rng, start = np.random.default_rng(0), workload.start
    gradients = rng.normal(size=(_GRADIENTS, *start.shape)) + 0.3 * rng.normal(size=start.shape)
    placed = jax.device_put((workload.domain, gradients.astype(start.dtype)))
    carry = start, workload.optimizer(name, workload.domain).init(start)
    began = time.perf_counter()
    compiled = jax.jit(advance).lower(*placed, carry, 0, 0).compile()
    jax.block_until_ready(compiled(*placed, carry, 0, 0))
    compilation, seconds = time.perf_counter() - began, [0.0]
    for first, last in zip([0, *_MARKS], _MARKS, strict=False):
        began = time.perf_counter()
        carry = jax.block_until_ready(compiled(*placed, carry, first, last))
        seconds.append(seconds[-1] + time.perf_counter() - began)
        if seconds[-1] > _SECONDS:
            break
    if not np.isfinite(carry[0]).all():
        raise ValueError(f"{name} left no finite point on the {workload.title}; please report it")
    return Laps(seconds[1:], compilation)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _row(cells: Sequence[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
