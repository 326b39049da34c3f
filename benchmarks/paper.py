"""Tests the paper's claims: how regret and refreshes grow with T, and regret with d and m.

    python -m benchmarks.paper [--out paper.png] [--smoke]

Gradients are unit vectors of pure noise, on which no learner's regret can grow slower than √T.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jbarons
from benchmarks import report
from benchmarks.timing import unit_rows
from jbarons import experiments

Curves = dict[str, list[float]]
BARRIERS = ("log", "lee_sidford")


def noise(domain: jbarons.Domain, drift: float = 0.0) -> experiments.Problem:
    """Linear losses with random unit gradients, plus a drift along the first axis."""

    def sample(key: jax.Array, t: jax.Array) -> jax.Array:
        gradient = jax.random.normal(key, domain.shape)
        return (gradient / jnp.linalg.norm(gradient)).at[0].add(drift)

    return experiments.Problem(domain, sample, jnp.vdot, linear=True)


def random_polytope(dim: int, rows: int, barrier: str = "log") -> jbarons.Domain:
    """Random unit normals and their opposites, at distance 1."""
    half = unit_rows(rows // 2, dim)
    return jbarons.polytope(np.vstack([half, -half]), np.ones(rows), barrier=barrier)


def crowded_cube(rows: int, barrier: str) -> jbarons.Domain:
    """The unit cube in three dimensions, with one facet repeated to make up `rows`."""
    repeats = np.tile([-1.0, 0, 0], (rows - 6, 1))
    return jbarons.polytope(repeats, np.zeros(rows - 6), bounds=(0, 1), barrier=barrier)


def against_rounds(horizons: list[int], seeds: int) -> tuple[Curves, Curves]:
    """Regret and refreshes on a 5×20 polytope. Algorithm 1 is tuned to each horizon."""
    problem = noise(random_polytope(5, 20))

    def paper(share: float) -> Callable[[int], Any]:
        return lambda rounds: jbarons.algorithm1(
            problem.domain, share * jbarons.theorem2(20, 1, rounds).eta, newton_steps=2
        )

    learners = {
        "barons": lambda _: jbarons.barons,
        "algorithm1, Theorem 2's η": paper(1),
        "algorithm1, a tenth of it": paper(0.1),
    }
    regret: Curves = {}
    refreshes: Curves = {}
    for name, make in learners.items():
        rows = [
            experiments.run(problem, make(T), rounds=T, seeds=seeds, checkpoints=1).summary()
            for T in horizons
        ]
        regret[name] = [row["regret"] for row in rows]
        refreshes[name] = [
            row["refresh_fraction"] * T for row, T in zip(rows, horizons, strict=True)
        ]
    return regret, refreshes


def against_size(
    make: Callable[[int, str], experiments.Problem], sizes: list[int], rounds: int, seeds: int
) -> Curves:
    """The regret of `barons` with each barrier."""

    def regret(problem: experiments.Problem) -> float:
        result = experiments.run(problem, jbarons.barons, rounds=rounds, seeds=seeds, checkpoints=1)
        return result.summary()["regret"]

    return {barrier: [regret(make(size, barrier)) for size in sizes] for barrier in BARRIERS}


def show(axes: Any, title: str, variable: str, sizes: list[int], curves: Curves) -> None:
    """Prints and draws curves, with their least-squares slopes on log–log axes."""
    report.header(title, "", *(f"{variable} = {size}" for size in sizes), "slope")
    for name, values in curves.items():
        slope = np.polyfit(np.log(sizes), np.log(np.maximum(values, 1)), 1)[0]
        report.row([name, *values, f"{slope:.2f}"])
        axes.loglog(sizes, values, "o-", label=f"{name}: {slope:.2f}")
    axes.set(title=title, xlabel=variable)
    axes.legend(title="slope", fontsize=8)
    axes.grid(alpha=0.25)


def main(argv: list[str] | None = None) -> None:
    """Prints Markdown tables and saves a figure."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--out", default="paper.png", help="where to save the figure")
    parser.add_argument("--smoke", action="store_true", help="use tiny sizes")
    args = parser.parse_args(argv)
    horizons, dims, rows = [10**3, 10**4, 10**5], [4, 8, 16], [40, 200, 1000]
    rounds, seeds = 2000, 8
    if args.smoke:
        horizons, dims, rows, rounds, seeds = [50, 100], dims[:2], rows[:2], 50, 2
    print(f"{report.machine()}. Means of {seeds} seeds; {rounds} rounds where T is fixed.")
    figure = Figure(figsize=(13, 7.5), dpi=90, layout="constrained")
    grid = figure.add_gridspec(2, 6)
    regret, refreshes = against_rounds(horizons, seeds)
    axes = [
        figure.add_subplot(at)
        for at in (grid[0, :3], grid[0, 3:], grid[1, :2], grid[1, 2:4], grid[1, 4:])
    ]
    show(axes[0], "Regret against T", "T", horizons, regret)
    show(axes[1], "Refreshes against T", "T", horizons, refreshes)
    for panel, title, variable, sizes, make in [
        (2, "Regret against d, m = 200", "d", dims, lambda d, b: noise(random_polytope(d, 200, b))),
        (3, "Regret against m, d = 5", "m", rows, lambda m, b: noise(random_polytope(5, m, b))),
        (
            4,
            "Regret against m, one facet repeated",
            "m",
            rows,
            lambda m, b: noise(crowded_cube(m, b), 0.1),
        ),
    ]:
        show(axes[panel], title, variable, sizes, against_size(make, sizes, rounds, seeds))
    figure.savefig(args.out)


if __name__ == "__main__":
    main()
