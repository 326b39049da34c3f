"""`barons` against projected descent with warm OSQP, on the same rounds of large sparse polytopes.

    python -m benchmarks.race --data FOLDER [--sets a,b] [--without a,b] [--seconds S] [--smoke]

FOLDER is as in `benchmarks.sparse`. Both play noisy linear losses in float64 from the set's centre.
Run it on an idle machine. The exit status is 1 if one of our points is outside.
"""

import argparse
import functools
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import report, sparse_sets
from benchmarks.peers import STRIDE, Run, osqp_ogd
from benchmarks.sparse import Player, noisy, until, violation
from benchmarks.sparse_sets import Problem
from benchmarks.timing import tune

TOLERANCES = {"1e-3": 1e-3, "1e-5": 1e-5}  # OSQP's default, and a tight one.
GAP = 0.1  # The share of the mean loss's starting gap whose time is reported.
TABLES = {
    "The same rounds": "set|OSQP's tolerance|rounds|ours, ms a round|OSQP, ms|OSQP ÷ ours|"
    "our regret ÷ its|our violation|its violation|its failures",
    f"Seconds until {GAP:.0%} of the gap is left": "set|variables|our set-up|our compilation|ours|"
    "OSQP's set-up|OSQP at 1e-3|its violation then|OSQP at 1e-5|its violation then",
}


class Course(NamedTuple):
    """What both sides play. `best` minimises the mean loss, and regret is against it."""

    problem: Problem
    start: np.ndarray
    best: np.ndarray
    gradients: np.ndarray

    def regret(self, losses: np.ndarray) -> float:
        return float(losses.sum() - self.gradients[: len(losses)].sum(axis=0) @ self.best)

    def gaps(self, costs: np.ndarray) -> np.ndarray:
        """The share of the starting gap that every `STRIDE`-th point leaves."""
        least, first = self.problem.cost @ self.best, self.problem.cost @ self.start
        return (costs[::STRIDE] - least) / (first - least)

    def arrival(self, costs: np.ndarray) -> int | None:
        """The rounds before the first of those points that has closed the gap."""
        near = np.flatnonzero(self.gaps(costs) <= GAP)
        return int(near[0]) * STRIDE if near.size else None

    def shortfall(self, costs: np.ndarray, seconds: float) -> str:
        return f"{self.gaps(costs).min():.0%} left at {seconds:.2g}"

    def rival(self, root: float, tolerance: float, seconds: float, rounds: int | None) -> Run:
        """Projected descent with the steps a/√t, where a is root² times the distance to go."""
        gradients = self.gradients[:rounds]
        steps = np.linalg.norm(self.best - self.start) * np.arange(1, len(gradients) + 1) ** -0.5
        constraints = self.problem.constraints
        return osqp_ogd(constraints, gradients, root**2 * steps, self.start, tolerance, seconds)


def tuned(course: Course, seconds: float) -> float:
    """The best `root` by factors of 2, at OSQP's default tolerance, on as many rounds as fit."""
    rounds = None

    @functools.cache
    def cost(root: float) -> float:
        nonlocal rounds
        if not 1 / 64 <= root <= 8:
            return np.inf
        losses = course.rival(
            root, TOLERANCES["1e-3"], np.inf if rounds else seconds, rounds
        ).losses
        rounds = len(losses)
        return float(losses.sum())

    return tune(cost)[0]


def race(name: str, problem: Problem, rounds: int, seconds: float) -> Iterator[tuple[list, int]]:
    """The rows of the first table and then that of the second, each with our points outside."""
    began = time.perf_counter()
    domain = problem.build()
    set_up = time.perf_counter() - began
    player = Player(problem, domain, "float64", STRIDE)
    course = Course(problem, np.asarray(player.start[0]), problem.optimum(), noisy(problem, rounds))
    root = tuned(course, seconds / 4)
    peers = {key: course.rival(root, value, seconds, None) for key, value in TOLERANCES.items()}
    needed = max(len(peer.losses) for peer in peers.values())
    ours = until(
        player.play(course.gradients),
        lambda so_far: (
            len(so_far.losses) >= needed
            and (course.arrival(so_far.costs) is not None or so_far.seconds[-1] > seconds)
        ),
    )
    arrivals: list = []
    for key, peer in peers.items():
        count = len(peer.losses)
        own = ours.seconds[count // STRIDE]
        times = 1e3 * own / count, 1e3 * peer.seconds / count, peer.seconds / own
        regret = course.regret(ours.losses[:count]) / course.regret(peer.losses)
        broken = f"{ours.violation:.0e}", f"{violation(problem.constraints, peer.iterates):.0e}"
        yield [name, key, count, *times, regret, *broken, peer.failures], 0
        if (t := course.arrival(peer.iterates @ problem.cost)) is None:
            arrivals += [course.shortfall(peer.iterates @ problem.cost, peer.seconds), ""]
        else:
            error = violation(problem.constraints, peer.iterates[t : t + 1])
            arrivals += [float(peer.clock[t - 1]), f"{error:.0e}"]
    t = course.arrival(ours.costs)
    late = course.shortfall(ours.costs, ours.seconds[-1])
    arrival = late if t is None else ours.seconds[t // STRIDE]
    waits = set_up, player.compile_seconds, arrival, peer.setup_seconds
    yield [name, problem.cost.size, *waits, *arrivals], ours.outside


def main(argv: list[str] | None = None) -> int:
    """Prints Markdown tables, and each row to stderr as it is measured."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, help="the folder of real sets")
    parser.add_argument("--sets", help="some of their names")
    parser.add_argument("--without", default="", help="names to leave out")
    parser.add_argument("--seconds", type=float, default=15, help="for each run of OSQP")
    parser.add_argument("--smoke", action="store_true", help="use tiny sizes")
    args = parser.parse_args(argv)
    rounds, outside = 20 if args.smoke else 1000, 0
    paces, arrivals = [], []
    for name, problem in sparse_sets.chosen(args.data, args.sets, args.smoke, args.without):
        rows, counts = zip(*race(name, problem, rounds, args.seconds), strict=True)
        for cells in rows:
            print(*map(report.figure, cells), sep=" | ", file=sys.stderr, flush=True)
        paces += rows[:-1]
        arrivals.append(rows[-1])
        outside += sum(counts)

    print(report.machine())
    for (title, columns), table in zip(TABLES.items(), (paces, arrivals), strict=True):
        report.header(title, *columns.split("|"))
        for cells in table:
            report.row(cells)
    print()
    for key in TOLERANCES:
        ratios, regrets = np.array([cells[5:7] for cells in paces if cells[1] == key]).T
        regrets = np.where(regrets < 0, np.inf, regrets)  # A negative ratio counts against us.
        print(
            f"At {key}, OSQP ÷ ours: least {ratios.min():.3g}, median {np.median(ratios):.3g}, "
            f"most {ratios.max():.3g}. Our regret ÷ its: median {np.median(regrets):.3g}."
        )
    return int(outside > 0)


if __name__ == "__main__":
    sys.exit(main())
