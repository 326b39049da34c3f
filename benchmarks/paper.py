"""Tests the paper's claims: how regret and refreshes grow with T, and regret with d and m.

    python -m benchmarks.paper [--only rounds,size] [--out paper.png] [--smoke]

Gradients are random unit vectors plus a drift that can only just be told from them in T rounds.
Without the drift, every learner would have the same expected loss.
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
_FAINT = 5  # The drift, times √T.


def noise(domain: jbarons.Domain, drift: float) -> experiments.Problem:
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
    domain = random_polytope(5, 20)

    def paper(share: float) -> Callable[[int], Any]:
        return lambda rounds: jbarons.algorithm1(
            domain, share * jbarons.theorem2(20, 1, rounds).eta, newton_steps=2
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
            experiments.run(
                noise(domain, _FAINT / T**0.5), make(T), rounds=T, seeds=seeds, checkpoints=1
            ).summary()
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


def show(title: str, variable: str, sizes: list[int], curves: Curves) -> None:
    """Prints curves, with the slope of their last stretch on log–log axes."""
    report.header(title, "", *(f"{variable} = {size:,}" for size in sizes), "last slope")
    for name, (*first, before, last) in curves.items():
        slope = np.log(max(last, 1) / max(before, 1)) / np.log(sizes[-1] / sizes[-2])
        report.row([name, *first, before, last, f"{slope:.2f}"])


def draw(horizons: list[int], panels: dict[str, Curves], path: str) -> None:
    figure = Figure(figsize=(9, 3.8), dpi=90, layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for name, values in curves.items():
            axes.loglog(horizons, values, "o-", label=name)
        axes.loglog(horizons, np.sqrt(horizons), ":", color="0.3", label="√T")
        axes.set(title=title, xlabel="T")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(path)


def main(argv: list[str] | None = None) -> None:
    """Prints Markdown tables and saves a figure."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--out", default="paper.png", help="where to save the figure")
    parser.add_argument("--only", default="rounds,size", help="which tables")
    parser.add_argument("--smoke", action="store_true", help="use tiny sizes")
    args = parser.parse_args(argv)
    horizons, dims, rows = [10**3, 10**4, 10**5, 10**6], [4, 16], [40, 1000]
    rounds, seeds = 2000, 4
    if args.smoke:
        horizons, dims, rows, rounds, seeds = [50, 100], dims, [40, 80], 50, 2
    print(f"{report.machine()}. Means of {seeds} seeds; {rounds} rounds where T is fixed.")
    if "rounds" in args.only:
        panels = dict(zip(("Regret", "Refreshes"), against_rounds(horizons, seeds), strict=True))
        for title, curves in panels.items():
            show(title, "T", horizons, curves)
        draw(horizons, panels, args.out)
    if "size" not in args.only:
        return

    def spread(dim: int, count: int, barrier: str) -> experiments.Problem:
        return noise(random_polytope(dim, count, barrier), _FAINT / rounds**0.5)

    def crowded(count: int, barrier: str) -> experiments.Problem:
        return noise(crowded_cube(count, barrier), _FAINT / rounds**0.5)

    for title, variable, sizes, make in [
        ("Regret against d, m = 200", "d", dims, lambda d, b: spread(d, 200, b)),
        ("Regret against m, d = 5", "m", rows, lambda m, b: spread(5, m, b)),
        ("Regret against m, one facet repeated", "m", rows, crowded),
    ]:
        show(title, variable, sizes, against_size(make, sizes, rounds, seeds))


if __name__ == "__main__":
    main()
