"""Where a round of Newton's method spends its time. Run it on an idle machine.

    python -m benchmarks.profile [--data FOLDER] [--sets 100,400,ship12l] [--smoke]

A number names a dense polytope of that dimension. FOLDER holds sparse/*.mps.gz.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jbarons
from benchmarks import report, sparse_sets
from benchmarks.peers import Constraints
from benchmarks.timing import drifting, time_learner, timed, unit_rows
from jbarons._compat import enable_x64
from jbarons._solvers.newton.state import Search, Task, refresh
from jbarons._solvers.newton.step import step
from jbarons._solvers.potential import Potential

COLUMNS = (
    *("set", "rounds", "µs a round", "steps a round", "refreshes a round"),
    *("µs: two products", "a step", "a refresh", "share: steps", "refreshes", "the rest"),
    "compile, s",
)


def repeated(fn: Callable[[Search, Task], Search], search: Search, task: Task, count: int) -> float:
    """The seconds that `fn` takes, in a compiled loop."""

    def run(search: Search, task: Task) -> Search:
        return jax.lax.fori_loop(0, count, lambda _, old: fn(old, task), search)

    return timed(run, search, task, seconds=0.3).seconds / count


def products(search: Search, task: Task) -> Search:
    """One product with the rows and the equalities, and one with their transpose."""
    barrier, x = task.barrier, search.x
    rows: list[Any] = [term for term in barrier.terms if term.side is not None]
    total = sum(term.combine(x, term.rates(x, x)) for term in rows)
    if barrier.form.inexact:
        equalities: Any = vars(barrier.form)["equalities"]
        total += equalities.combination(equalities.times(x), x)
    return search._replace(x=x + 1e-30 * total)


def profile(name: str, domain: jbarons.Domain, gradients: np.ndarray) -> None:
    """Times a run in float64, and then its parts at the run's end."""
    whole, rounds = time_learner(jbarons.barons, domain, gradients, seconds=2), len(gradients)
    state, barrier = whole.result[1], jax.device_put(domain._barrier)
    counts, x, own = jbarons.diagnostics(state), state.point, state.blocks[0].solver
    # The point is the minimiser for this tilt, so that repeated steps stay near it.
    tilt = -barrier.evaluate(x, barrier.weights).gradient
    task = Task(barrier, Potential(tilt, x, own.stiffness))
    search, count = Search.at(x, own, jnp.ones((), bool)), max(rounds // 30, 2)
    pair = repeated(products, search, task, count)
    one = repeated(lambda s, t: step(s, t, barrier.form.large)[0], search, task, count)
    fresh = repeated(lambda s, t: refresh(products(s, t), t), search, task, count // 2) - pair
    pace = whole.seconds / rounds
    steps, refreshes = int(counts.newton_steps) / rounds, int(counts.refreshes) / rounds
    shares = steps * one / pace, refreshes * fresh / pace
    cells = [name, rounds, 1e6 * pace, steps, refreshes, 1e6 * pair, 1e6 * one, 1e6 * fresh]
    report.row([*cells, *(f"{s:.0%}" for s in (*shares, 1 - sum(shares))), whole.compile_seconds])


def noisy(name: str, data: Any, smoke: bool) -> tuple[sparse_sets.Problem, np.ndarray]:
    """A dense polytope of this dimension, or the real set of this name, and its gradients."""
    if not name.isdigit():
        cost = (problem := sparse_sets.load(data, name)).cost
        return problem, cost / np.linalg.norm(cost) + unit_rows(300, cost.size)
    rows, free = unit_rows(5 * int(name), int(name)), np.full(int(name), np.inf)
    none = sparse.csr_array((0, len(free))), np.zeros(0)
    gradients = drifting(60 if smoke else 3000, len(free))
    constraints = Constraints(rows, np.ones(len(rows)), *none, -free, free)
    return sparse_sets.Problem(constraints, gradients.mean(axis=0)), gradients


def main(argv: list[str] | None = None) -> None:
    """Prints a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, help="the folder of real sets")
    parser.add_argument("--sets", help="dimensions, and names of real sets")
    parser.add_argument("--smoke", action="store_true", help="use a tiny size")
    args = parser.parse_args(argv)
    usual = "4" if args.smoke else "100,400" + (",ship12l,80bau3b,fit2p" if args.data else "")
    print(report.machine())
    report.header("Where a round's time goes", *COLUMNS)
    for name in (args.sets or usual).split(","):
        problem, gradients = noisy(name, args.data, args.smoke)
        with enable_x64(True):
            profile(f"d = {name}" if name.isdigit() else name, problem.build(), gradients)


if __name__ == "__main__":
    main()
