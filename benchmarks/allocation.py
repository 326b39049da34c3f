"""Online resource allocation under capacities that move.

    python -m benchmarks.allocation [--only value,speed] [--smoke] [--plot FILE]

Products are made in amounts from 0 to 1, and each uses some of every resource. A round reveals the
capacities and noisy profits. `barons` has its defaults, in float32. Run `speed` on an idle machine.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, sparse

import jbarons
from benchmarks import report
from benchmarks.timing import timed, tune
from jbarons._setup.system import unconstrained
from jbarons.baselines._osqp import WarmOSQP

SWING, JITTER, NOISE = 0.25, 1e-4, 0.3  # As shares of a capacity, a capacity and a profit.
PERIODS = 300, 700  # The range of the swings' periods, in rounds.
SAMPLES = 40  # Rounds on which HiGHS solves the linear program.
OSQP_TOLERANCE = 1e-3  # Its default. A tighter one is slower.


class Market(NamedTuple):
    """What each product uses and earns on average; each round's capacities and profits."""

    usage: np.ndarray
    profit: np.ndarray
    usual: np.ndarray
    capacities: np.ndarray
    profits: np.ndarray

    def domain(self) -> jbarons.Domain:
        return jbarons.polytope(self.usage, self.usual, bounds=(0, 1))

    def best(self, t: Any) -> Any:
        return optimize.linprog(-self.profit, self.usage, self.capacities[t], bounds=(0, 1))


def market(size: tuple[int, int], rounds: int, seed: int, motion: str = "swing") -> Market:
    """The motion is "swing", "jitter", "fixed", or "still", which has no noise either."""
    rng, (products, resources) = np.random.default_rng(seed), size
    usage, profit = rng.uniform(size=(resources, products)), rng.uniform(0.5, 1.5, products)
    turns = np.arange(rounds)[:, None] / rng.uniform(*PERIODS, resources) + rng.random(resources)
    changes = {"swing": SWING * np.sin(2 * np.pi * turns)}
    changes["jitter"] = JITTER * rng.normal(size=turns.shape)
    usual = usage.sum(axis=1) / 4
    capacities = usual * (1 + changes.get(motion, 0 * turns))
    profits = profit * (1 + NOISE * (motion != "still") * rng.normal(size=(rounds, products)))
    return Market(usage, profit, usual, capacities.astype(np.float32).astype(float), profits)


def allocate(domain: jbarons.Domain, capacities: Any, profits: Any, priced: bool = False) -> tuple:
    """Each round's plan, its prices if wanted, and the count of refreshes."""

    def step(carry: tuple, now: tuple) -> tuple:
        (plan, state), today = carry, domain.replace(b_ub=now[0])
        updates, state = jbarons.barons(today).update(-now[1], state, plan)
        plan = optax.apply_updates(plan, updates)
        return (plan, state), (plan, jbarons.prices(state, today).ineqlin if priced else None)

    start = domain.center, jbarons.barons(domain).init(domain.center)
    found: Any
    (_, state), found = jax.lax.scan(step, start, (capacities, profits))
    return *found, jbarons.diagnostics(state).refreshes


@functools.cache
def _priced() -> Callable:
    return jax.jit(functools.partial(allocate, priced=True))


def ours(game: Market) -> tuple[np.ndarray, np.ndarray, int]:
    plans, prices, refreshes = _priced()(game.domain(), game.capacities, game.profits)
    return np.asarray(plans, float), np.asarray(prices, float), int(refreshes)


def daqp_projection(game: Market) -> Callable:
    resources, products = game.usage.shape
    model, high = daqp.Model(), np.append(np.ones(products), game.usual)
    low = np.append(np.zeros(products), np.full(resources, -1e30))
    model.setup(np.eye(products), np.zeros(products), game.usage, high, low)

    def project(y: np.ndarray, capacities: np.ndarray) -> np.ndarray:
        high[products:] = capacities
        model.update(f=-y, bupper=high, blower=low)
        return model.solve()[0]

    return project


def osqp_projection(game: Market) -> Callable:
    resources, products = game.usage.shape
    rows = {"A_ub": sparse.csr_array(game.usage), "b_ub": game.usual}
    system = unconstrained(products)._replace(
        **rows, lower=0 * game.profit, upper=np.ones(products)
    )
    solver, lengths = WarmOSQP(system, OSQP_TOLERANCE).solver, np.linalg.norm(game.usage, axis=1)
    high = np.ones(resources + products)

    def project(y: np.ndarray, capacities: np.ndarray) -> np.ndarray:
        high[:resources] = capacities / lengths
        solver.update(q=-y, u=high)
        return solver.solve(raise_error=False).x

    return project


def descend(game: Market, projection: Callable, step: float) -> tuple[np.ndarray, float]:
    """The plans of projected descent with a constant step, and the seconds of all its rounds."""
    project, plans = projection(game), np.empty_like(game.profits)
    plan, moves = np.asarray(game.domain().center, float), step * game.profits
    began = time.perf_counter()
    for t, capacities in enumerate(game.capacities):
        plans[t] = plan = project(plan + moves[t], capacities)
    return plans, time.perf_counter() - began


class Judge:
    """Compares plans and prices with HiGHS's, on rounds spread evenly over the whole run."""

    def __init__(self, game: Market) -> None:
        rounds = len(game.profits)
        self.game, self.rounds = game, ((np.arange(SAMPLES) + 0.5) * rounds / SAMPLES).astype(int)
        self.best = [game.best(t) for t in self.rounds]

    def share(self, plans: np.ndarray) -> float:
        earned = np.sum(plans[self.rounds] @ self.game.profit)
        return float(earned / -sum(best.fun for best in self.best))

    def errors(self, prices: np.ndarray) -> np.ndarray:
        marginals = np.array([best.ineqlin.marginals for best in self.best])
        return np.abs(prices[self.rounds] - marginals).sum(axis=1) / np.abs(marginals).sum(axis=1)


def violation(game: Market, plans: np.ndarray) -> np.ndarray:
    """The most by which each plan breaks a limit, as a share of that limit."""
    rows = plans @ game.usage.T / game.capacities - 1
    return np.max(np.hstack([rows, -plans, plans - 1]), axis=1)


def tuned_step(size: tuple[int, int], rounds: int) -> float:
    """The peers' step that earns most, on a market of its own."""
    game = market(size, rounds, seed=100)
    earned = lambda step: np.sum(descend(game, daqp_projection, step)[0] @ game.profit)  # noqa: E731
    return tune(lambda step: -earned(step), 0.125)[0]


def value(sizes: list, rounds: int, seeds: range) -> None:
    earnings, prices = [], []
    for size in sizes:
        step, found = tuned_step(size, rounds), []
        for seed in seeds:
            games = [market(size, rounds, seed, m) for m in ("swing", "jitter", "fixed", "still")]
            runs, judge = [ours(game) for game in games], Judge(games[0])
            marginals = games[3].best(0).ineqlin.marginals
            found.append(
                [
                    judge.share(runs[0][0]),
                    judge.share(descend(games[0], daqp_projection, step)[0]),
                    sum(np.sum(violation(g, r[0]) >= 0) for g, r in zip(games, runs, strict=True)),
                    *(run[2] / rounds for run in runs[:3]),
                    np.abs(runs[3][1][-1] - marginals).sum() / np.abs(marginals).sum(),
                    judge.errors(runs[0][1]).mean(),
                ]
            )
        own, rival, outside, *refreshes, still, swinging = np.array(found, float).T
        shares = (f"{share:.1%}" for share in (own.mean(), own.min(), rival.mean()))
        ratio = refreshes[1].sum() / refreshes[2].sum()
        earnings.append([*size, *shares, int(outside.sum()), *np.mean(refreshes, axis=1), ratio])
        errors = still.mean(), still.max(), swinging.mean(), swinging.max()
        prices.append([*size, *(f"{error:.2%}" for error in errors)])
    columns = "ours|our worst seed|projected descent|our points outside|refreshes a round: swing"
    _table("Value and refreshes", f"{columns}|jitter|fixed|jitter ÷ fixed", earnings)
    _table("Errors of the prices", "fixed objective|worst seed|noise and swings|worst seed", prices)


def speed(sizes: list, rounds: int) -> None:
    rows = []
    for size in sizes:
        game, step = market(size, rounds, seed=0), tuned_step(size, rounds // 2)
        run = timed(allocate, game.domain(), *map(jnp.asarray, (game.capacities, game.profits)))
        times = [run.seconds]
        for projection in daqp_projection, osqp_projection:
            plans, seconds = descend(game, projection, step)
            again = descend(game, projection, step)[1] if seconds < 2 else seconds
            times.append(min(seconds, again))
        micros = [1e6 * seconds / rounds for seconds in times]
        rows.append([*size, *micros, min(times[1:]) / times[0], violation(game, plans).max()])
    _table("A round", "ours, µs|DAQP, µs|OSQP, µs|the faster ÷ ours|OSQP's violation", rows)


def _table(title: str, columns: str, rows: list) -> None:
    report.header(title, "products", "resources", *columns.split("|"))
    for cells in rows:
        report.row(cells)


def plot(path: str) -> None:
    """Three resources' capacities and use, over their prices."""
    from matplotlib.figure import Figure

    game = market((40, 3), 1000, seed=0)
    (plans, prices, _), rounds = ours(game), np.arange(0, 1000, 4)
    marginals = np.array([game.best(t).ineqlin.marginals for t in rounds])
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    for i, usage in enumerate(game.usage):
        top.plot(game.capacities[:, i], f"C{i}", lw=5, alpha=0.25, label="capacity" * (i == 0))
        top.plot(plans @ usage, f"C{i}", lw=1.2, label="used" * (i == 0))
        bottom.plot(rounds, -marginals[:, i], f"C{i}", lw=5, alpha=0.25, label="HiGHS" * (i == 0))
        bottom.plot(-prices[:, i], f"C{i}", lw=1.2, label="jbarons.prices" * (i == 0))
    for axes, label in (top, "amount of each resource"), (bottom, "profit of one more unit"):
        axes.set_ylabel(label)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    bottom.set_xlabel("round")
    figure.savefig(path, dpi=80)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="value,speed", help="which tables to print")
    parser.add_argument("--smoke", action="store_true", help="use tiny sizes")
    parser.add_argument("--plot", help="only draw the guide's picture, into this file")
    args = parser.parse_args(argv)
    if args.plot:
        return plot(args.plot)
    print(report.machine())
    tiny = [(8, 2)] if args.smoke else []
    if "value" in args.only:
        seeds = range(1 if tiny else 5)
        value(tiny or [(20, 5), (100, 20), (400, 40)], 100 if tiny else 2000, seeds)
    if "speed" in args.only:
        speed(tiny or [(100, 20), (100, 200), (400, 40)], 100 if tiny else 1000)


if __name__ == "__main__":
    main()
