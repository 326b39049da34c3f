"""Large sparse polytopes: set-up, a fixed objective, and growth with size.

    python -m benchmarks.sparse --data FOLDER [--sets a,b] [--only gap,scale] [--smoke]

FOLDER holds sparse/*.mps.gz and networks/ChicagoRegional_net.tntp.gz. Without it a generated grid
and plan stand in. Run it on an idle machine. The exit status is 1 if one of our points is outside.
"""

import argparse
import itertools
import multiprocessing
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import optax

import jbarons
from benchmarks import report, sparse_sets
from benchmarks.peers import Constraints
from benchmarks.sparse_sets import Problem
from benchmarks.timing import unit_rows
from jbarons._compat import enable_x64

TARGETS = {"float64": 5e-3, "float32": 5e-2}  # The share of the starting gap that may be left.
CHUNK = 20  # Rounds that are played between two checks on the host.
PATIENCE = 24  # A run that has not met its target is given this many times the usual seconds.
TABLES = {
    "Set-up": "set|variables|rows|dimension|seconds|peak GB|factor's products",
    "A fixed objective": "set|dtype|rounds to the target|rounds played|gap left|worst violation|"
    "points outside|ms a round|compile, s",
    "A plan over many periods": "variables|factor's products|set-up, s|peak GB|ms a round|"
    "set-up, ns a product|bytes a product|a round, ns a product|points outside",
}


class Budget(NamedTuple):
    """The most rounds, and the seconds after which a run that may end early does."""

    fixed: int = 3000
    seconds: float = 5.0
    periods: tuple[int, ...] = (2_500, 25_000, 250_000)


class Built(NamedTuple):
    """A domain, its set-up's time, and the peak memory in GB before and after that."""

    domain: jbarons.Domain
    seconds: float
    before: float
    peak: float

    @property
    def products(self) -> int:
        """The multiplications of one factorisation."""
        pattern = getattr(self.domain._barrier.form, "pattern", None)
        if pattern is None:
            return 0
        dense = pattern.position.size * pattern.dense.size**2
        return pattern.schedule.updates[0].size + pattern.schedule.top**3 // 6 + dense


class Progress(NamedTuple):
    """A run so far. `costs` has each point's objective, and `seconds` each chunk's end."""

    losses: np.ndarray
    costs: np.ndarray
    seconds: list[float]
    last: np.ndarray
    violation: float
    outside: int

    @property
    def pace(self) -> float:
        """Milliseconds a round."""
        return 1e3 * self.seconds[-1] / len(self.losses)


def peak_gb() -> float:
    """This process's peak memory. On Linux, `getrusage` would count the parent's too."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def build(problem: Problem) -> Built:
    """Builds the domain in a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return Built(*pool.submit(_build, problem).result())


def _build(problem: Problem) -> tuple:
    before, began = peak_gb(), time.perf_counter()
    return problem.build(), time.perf_counter() - began, before, peak_gb()


def violation(constraints: Constraints, points: np.ndarray) -> float:
    """The most by which a point breaks a stated constraint, over 1 plus that constraint's terms."""
    A_ub, b_ub, A_eq, b_eq, lower, upper = constraints
    x = np.asarray(points, np.float64)
    shares = [np.maximum(lower - x, x - upper) / (1 + np.abs(x))]
    for A, b, fold in ((A_ub, b_ub, np.positive), (A_eq, b_eq, np.abs)):
        shares.append(fold(x @ A.T - b) / (1 + np.abs(x) @ abs(A).T + np.abs(b)))
    return max(float(share.max(initial=0)) for share in shares)


class Player:
    """`barons` with its defaults, compiled once for a set and a dtype."""

    def __init__(
        self, problem: Problem, domain: jbarons.Domain, dtype: str, chunk: int = CHUNK
    ) -> None:
        self.problem, self.domain, self.dtype, self.chunk = problem, domain, dtype, chunk
        with enable_x64(dtype == "float64"):
            self.start = domain.center, jbarons.barons(domain).init(domain.center)
            self.placed, began = jax.device_put(domain), time.perf_counter()
            gradients = jax.ShapeDtypeStruct((chunk, *domain.shape), dtype)
            self.advance = jax.jit(_advance).lower(self.placed, self.start, gradients).compile()
            # The first call loads the program, which is no part of a round.
            zeros = np.zeros(gradients.shape, dtype)
            jax.block_until_ready(self.advance(self.placed, self.start, zeros))
        self.compile_seconds = time.perf_counter() - began

    def play(self, gradients: np.ndarray) -> Iterator[Progress]:
        """Plays chunk after chunk, and checks every point on the host."""
        carry, seconds, worst, outside = self.start, [0.0], 0.0, 0
        losses = costs = np.zeros(0)
        for chunk in np.split(gradients, len(gradients) // self.chunk):
            with enable_x64(self.dtype == "float64"):
                given = jax.block_until_ready(jax.device_put(chunk.astype(self.dtype)))
                began = time.perf_counter()
                carry, points = jax.block_until_ready(self.advance(self.placed, carry, given))
            seconds = [*seconds, seconds[-1] + time.perf_counter() - began]
            points = np.asarray(points)
            losses = np.append(losses, np.sum(chunk * points, axis=1))
            worst = max(worst, violation(self.problem.constraints, points))
            outside += int(np.sum(~self.domain.contains(points)))
            costs = np.append(costs, points @ self.problem.cost)
            yield Progress(losses, costs, seconds, points[-1], worst, outside)


def _advance(domain: jbarons.Domain, carry: tuple, gradients: jax.Array) -> tuple:
    def step(carry: tuple, gradient: jax.Array) -> tuple:
        params, state = carry
        updates, state = jbarons.barons(domain).update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), params

    return jax.lax.scan(step, carry, gradients)


def until(run: Iterator[Progress], enough: Callable[[Progress], bool]) -> Progress:
    """The first progress that is enough, or the last."""
    for progress in run:
        if enough(progress):
            break
    return progress


def fixed_objective(player: Player, best: float, budget: Budget) -> tuple[list, int]:
    """A table's row, and the points outside. A run ends early once it has met its target."""
    cost, target = player.problem.cost, TARGETS[player.dtype]
    first, reached = cost @ np.asarray(player.start[0], np.float64) - best, []

    def enough(progress: Progress) -> bool:
        if met := cost @ progress.last - best < target * first:
            reached.append(len(progress.losses))
        return progress.seconds[-1] > budget.seconds * (0.5 if met else PATIENCE)

    end = until(player.play(np.broadcast_to(cost, (budget.fixed, cost.size))), enough)
    rounds, gap = len(end.losses), float((cost @ end.last - best) / first)
    cells = [min(reached, default="not reached"), rounds, gap, end.violation, end.outside, end.pace]
    return [*cells, player.compile_seconds], end.outside


def noisy(problem: Problem, rounds: int) -> np.ndarray:
    """The objective at length 1, plus noise of length 1."""
    return problem.cost / np.linalg.norm(problem.cost) + unit_rows(rounds, problem.cost.size)


def measure(name: str, problem: Problem, parts: list[str], budget: Budget) -> Iterator[tuple]:
    """Each of one set's rows, with its table and the number of our points outside."""
    built, rows = build(problem), len(problem.constraints.b_ub) + len(problem.constraints.b_eq)
    sizes = problem.cost.size, rows, built.domain.dim
    yield "Set-up", [name, *sizes, built.seconds, built.peak, built.products], 0
    if "gap" not in parts:
        return
    best = problem.cost @ problem.optimum()
    for dtype in TARGETS:
        try:
            player = Player(problem, built.domain, dtype)
        except ValueError as error:
            if "float64" not in str(error):
                raise
            yield "A fixed objective", [name, dtype, "refused", *[""] * 6], 0
        else:
            cells, outside = fixed_objective(player, best, budget)
            yield "A fixed objective", [name, dtype, *cells], outside


def scale(periods: int) -> Iterator[tuple]:
    """As `measure`, for the first rounds of a plan in float32."""
    problem = sparse_sets.plan(periods)
    built = build(problem)
    *_, end = Player(problem, built.domain, "float32").play(noisy(problem, CHUNK))
    figures = [1e9 * built.seconds, 1e9 * (built.peak - built.before), 1e6 * end.pace]
    cells = [problem.cost.size, built.products, built.seconds, built.peak, end.pace]
    shares = [figure / built.products for figure in figures]
    yield "A plan over many periods", [*cells, *shares, end.outside], end.outside


def main(argv: list[str] | None = None) -> int:
    """Prints Markdown tables, and each row to stderr as it is measured."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, help="the folder of real sets")
    parser.add_argument("--sets", help="some of their names")
    parser.add_argument("--only", default="gap,scale", help="the parts to run, or setup")
    parser.add_argument("--seconds", type=float, default=5.0, help="when a run may end early")
    parser.add_argument("--smoke", action="store_true", help="use tiny sizes")
    args = parser.parse_args(argv)
    budget = Budget(CHUNK, 0.1, (250,)) if args.smoke else Budget(seconds=args.seconds)
    parts = args.only.split(",")
    problems = [] if parts == ["scale"] else sparse_sets.chosen(args.data, args.sets, args.smoke)
    runs = [measure(name, problem, parts, budget) for name, problem in problems]
    runs += map(scale, budget.periods) if "scale" in parts else []
    tables, outside = defaultdict(list), 0
    for title, cells, count in itertools.chain(*runs):
        print(title, *map(report.figure, cells), sep=" | ", file=sys.stderr, flush=True)
        tables[title].append(cells)
        outside += count

    print(report.machine())
    for title, rows in tables.items():
        report.header(title, *TABLES[title].split("|"))
        for cells in rows:
            report.row(cells)
    return int(outside > 0)


if __name__ == "__main__":
    sys.exit(main())
