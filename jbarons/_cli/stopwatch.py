"""What ``jbarons speed`` does: it times both optimizers beside a projection, on this device."""

import functools
import platform
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jbarons import Domain
from jbarons._cli import seeds
from jbarons._cli.status import working
from jbarons._cli.workloads import OPTIMIZERS, WORKLOADS, Workload

# Each optimizer plays laps of so many rounds, until it has played them all or taken `_SECONDS`.
# The compiler knows a lap's length, so a GPU need not wait for the host after each round.
_LAP, _LAPS, _SECONDS = 32, 32, 2.0
_GRADIENTS = 8  # They are played in turn, so that drawing them costs no time.
_COLUMNS = (
    *("set", "projection", "rounds", "Adam and projection, µs", "constrain(adam), µs", "÷"),
    *("barons, µs", "÷", "compilation, s"),
)
_SEED_COLUMNS = (
    *("d", "seeds × rounds", "method", "seed-rounds a second", "mean loss", "worst violation"),
    "compilation, s",
)


class Laps(NamedTuple):
    """The seconds up to the end of each lap, and those of compilation."""

    seconds: list[float]
    compilation: float


def run(names: Sequence[str], small: bool) -> None:
    """Prints Markdown tables, a row at a time."""
    device = jax.devices()[0]
    print(
        f"{device.device_kind} ({device.platform}), {jnp.result_type(float)}; JAX "
        f"{jax.__version__}, Python {platform.python_version()}, {platform.machine()}"
    )
    if "seeds" in names:
        _many_seeds(*(32, 100) if small else (1024, 500))
    if sets := [name for name in names if name != "seeds"]:
        _one_seed(sets, small)


def _many_seeds(count: int, rounds: int) -> None:
    _header(_SEED_COLUMNS)
    for dim in 20, 100:
        with working(f"timing {count} seeds at d = {dim}", quiet=False):
            races = seeds.race(dim, count, rounds)
        for method, race in zip(("projected descent", "barons"), races, strict=True):
            _row([dim, f"{count} × {rounds}", method, *map(_figure, race)])


def _one_seed(names: Sequence[str], small: bool) -> None:
    _header(_COLUMNS)
    for name in names:
        try:
            workload = WORKLOADS[name](small)
        except ImportError as error:
            _row([name, f"Skipped. {error}", *[""] * (len(_COLUMNS) - 2)])
            continue
        with working(f"timing {name}", quiet=False):
            laps = [time_rounds(workload, optimizer) for optimizer in OPTIMIZERS]
        count = min(len(lap.seconds) for lap in laps)
        theirs, *ours = (1e6 * lap.seconds[count - 1] / (count * _LAP) for lap in laps)
        figures = [_figure(value) for own in ours for value in (own, own / theirs)]
        waits = ", ".join(f"{lap.compilation:.1f}" for lap in laps)
        _row([workload.title, workload.projection, count * _LAP, _figure(theirs), *figures, waits])
    print("\nTimes are for one round, over the same rounds. Under 1, the ratio ÷ is in our favour.")


def time_rounds(workload: Workload, name: str) -> Laps:
    """Plays noisy linear losses from the workload's start."""

    def advance(domain: Domain, gradients: jax.Array, carry: Any) -> Any:
        optimizer = workload.optimizer(name, domain)

        def step(t: jax.Array, carry: Any) -> Any:
            updates, state = optimizer.update(gradients[t % _GRADIENTS], carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, _LAP, step, carry)

    rng, start = np.random.default_rng(0), workload.start
    gradients = rng.normal(size=(_GRADIENTS, *start.shape)) + 0.3 * rng.normal(size=start.shape)
    placed = jax.device_put((workload.domain, gradients.astype(start.dtype)))
    carry = start, workload.optimizer(name, workload.domain).init(start)
    began = time.perf_counter()
    lap = functools.partial(jax.jit(advance).lower(*placed, carry).compile(), *placed)
    compilation, seconds = time.perf_counter() - began, [0.0]
    jax.block_until_ready(lap(carry))  # The first run also loads the program.
    for _ in range(_LAPS):
        began = time.perf_counter()
        carry = jax.block_until_ready(lap(carry))
        seconds.append(seconds[-1] + time.perf_counter() - began)
        if seconds[-1] > _SECONDS:
            break
    if not np.isfinite(carry[0]).all():
        raise ValueError(f"{name} left no finite point on the {workload.title}; please report it")
    return Laps(seconds[1:], compilation)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _header(columns: Sequence[str]) -> None:
    print()
    _row(columns)
    _row(["---"] * len(columns))


def _row(cells: Sequence[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
