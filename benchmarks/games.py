"""Hints in games, and bandit feedback. Run `python -m benchmarks.games --help`."""

import argparse
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jbarons
from benchmarks import poker
from benchmarks.report import header, machine, row
from benchmarks.timing import drifting, timed, unit_rows
from jbarons import baselines, experiments, readers
from jbarons._cli.algorithms import ALGORITHMS, optimistic_hedge
from jbarons._optimizers.bandit import EXPLORATION, explorer

_SEARCHES = 4


def self_play(
    make: Callable, domains: Sequence, payoff: Any, rounds: int, hints: bool = True
) -> Any:
    """Both players' points. They move at once, and each one's hint is its last gradient."""
    opts = [make(domain) for domain in domains]

    def step(carry: list, _: None) -> tuple[list, tuple]:
        (x, _), (y, _) = carry
        gradients = (
            jnp.matmul(payoff, y, precision="highest"),
            -jnp.matmul(x, payoff, precision="highest"),
        )
        after = []
        for opt, (point, state), gradient in zip(opts, carry, gradients, strict=True):
            updates, state = opt.update(gradient, state, point, hint=gradient if hints else None)
            after.append((point + updates, state))
        return after, (x, y)

    start = [(own.center, opt.init(own.center)) for opt, own in zip(opts, domains, strict=True)]
    return jax.lax.scan(step, start, length=rounds)[1]


def exploitabilities(game: poker.Game, points: Any, marks: Sequence[int]) -> list[float]:
    """Of the plain means of the points up to each mark."""
    x, y = (np.asarray(own, np.float64) for own in points)
    return [poker.exploitability(game, x[:t].mean(axis=0), y[:t].mean(axis=0)) for t in marks]


def slope(marks: Sequence[int], values: Any) -> float:
    """The exponent of the rounds that fits the last two values."""
    return float(np.log(values[-1] / values[-2]) / np.log(marks[-1] / marks[-2]))


def _on_matrices(make: Callable, payoffs: np.ndarray, marks: list, hints: bool = True) -> Callable:
    """The mean exploitability at each mark, as a function of the learning rate."""
    domains = [jbarons.simplex(payoffs.shape[1])] * 2

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def play(payoff: jax.Array, rate: jax.Array) -> Any:
        return self_play(lambda own: make(own, rate), domains, payoff, marks[-1], hints)

    def measure(rate: float) -> np.ndarray:
        x, y = (
            np.cumsum(np.asarray(own, float), axis=1)[:, np.subtract(marks, 1)]
            for own in play(payoffs, rate)
        )
        return (
            np.mean((x @ payoffs).max(axis=-1) - (y @ payoffs.swapaxes(1, 2)).min(axis=-1), axis=0)
            / marks
        )

    return measure


def matrix_games(args: argparse.Namespace) -> None:
    """Each entry of a game is uniform from −1 to 1."""
    marks = [10, 100] if args.smoke else [100, 1000, 10_000]
    header("Exploitability in random games", "actions", "method", *map(str, marks), "exponent")
    for size in [5] if args.smoke else [10, 40, 100]:
        payoffs = np.random.default_rng(size).uniform(-1, 1, (args.seeds, size, size))
        hedge = _on_matrices(lambda _, rate: optimistic_hedge(rate), payoffs, marks)
        _, rate = min((hedge(rate)[-1], rate) for rate in 2 ** np.arange(-1, 3.1, 0.25))
        for name, values in {
            "`barons`, hints": _on_matrices(jbarons.barons, payoffs, marks)(1.0),
            "`barons`, no hints": _on_matrices(jbarons.barons, payoffs, marks, False)(1.0),
            f"optimistic Hedge, η = {rate:.2g}": hedge(rate),
        }.items():
            row([size, name, *(f"{value:.1e}" for value in values), slope(marks, values)])


def poker_games(args: argparse.Namespace) -> None:
    """The value is what the first player wins."""
    marks = [10, 20] if args.smoke else [200, 2000]
    header("Exploitability in poker", "game", "method", *map(str, marks), "value")
    for make in [poker.kuhn] if args.smoke else [poker.kuhn, poker.leduc]:
        game = make()
        domains = [poker.strategies(tree) for tree in game.trees]
        for name, hints in {"`barons`, hints": True, "`barons`, no hints": False}.items():
            play = functools.partial(
                self_play, jbarons.barons, domains, rounds=marks[-1], hints=hints
            )
            x, y = points = [np.asarray(own, np.float64) for own in jax.jit(play)(game.payoff)]
            values = (f"{value:.1e}" for value in exploitabilities(game, points, marks))
            row([make.__name__, name, *values, -x.mean(axis=0) @ game.payoff @ y.mean(axis=0)])
        means = [poker.cfr_plus(game, t) for t in marks]
        values = (f"{poker.exploitability(game, *own):.1e}" for own in means)
        row([make.__name__, "CFR+", *values, -means[-1][0] @ game.payoff @ means[-1][1]])


def _linear_problems(args: argparse.Namespace) -> dict[str, experiments.Problem]:
    means = np.random.default_rng(1).uniform(0, 1, 10)

    def coins(key: jax.Array, t: jax.Array) -> jax.Array:
        return jax.random.bernoulli(key, means).astype(float)

    problems = {
        "polytope, d = 10": experiments.stochastic_linear(10, drift=1.0),
        "polytope, d = 10, faint drift": experiments.stochastic_linear(10),
        "simplex, 10 coins": experiments.Problem(jbarons.simplex(10), coins, jnp.vdot, True),
    }
    if args.network:
        problems[args.network.stem] = experiments.routing(readers.read_network(args.network))
    return dict(list(problems.items())[2:]) if args.smoke else problems


def _regret(problem: Any, make: Callable, marks: list[int], seeds: int, **grid: Any) -> Any:
    options: dict = {"rounds": marks[-1], "seeds": seeds, "checkpoints": marks, "grid": grid}
    return experiments.run(problem, make, feedback="bandit", **options)


def _tuned(problem: Any, make: Callable, marks: list, seeds: int, rates: Any, **more: Any) -> Any:
    """A run on a grid of rates, which moves on while its best is at an end."""
    for _ in range(_SEARCHES):
        result = _regret(problem, make, marks, seeds, learning_rate=rates, **more)
        best = result.summary()["hyperparameters"]["learning_rate"]
        if rates[0] < best < rates[-1]:
            break
        rates = rates * best / (rates[1] if best == rates[-1] else rates[-2])
    return result


def _show(name: str, method: str, result: Any) -> None:
    summary, curve = result.summary(), result.regret[result.best].mean(axis=0)
    chosen = ", ".join(f"{value:.2g}" for value in summary["hyperparameters"].values())
    error = f"± {summary['regret_stderr'] or np.nan:.0f}"
    row([name, method, chosen or "-", *curve.tolist(), error, slope(result.rounds, curve)])


def bandits(args: argparse.Namespace) -> None:
    """Each rival is tuned for the last mark, on the very seeds that are reported."""
    marks = [50, 100] if args.smoke else [1000, 10_000]
    columns = "problem", "method", "tuned", *map(str, marks), "error", "exponent"
    header("Regret under bandit feedback", *columns)
    problems, descent = _linear_problems(args), ALGORITHMS["one_point_descent"]
    for name, problem in problems.items():
        _show(name, "`bandit`", ours := _regret(problem, jbarons.bandit, marks, args.seeds))
        size = 2 ** np.round(np.log2(max(1, ours.loss[0, :, 0].mean() / marks[0])))
        _show(
            name,
            "SCRiBLe",
            _tuned(problem, baselines.scrible, marks, args.seeds, 2.0 ** np.arange(-10, -3) / size),
        )
        shares = {"exploration": descent.explorations}
        _show(
            name,
            "one-point",
            _tuned(problem, descent.factory, marks, 2, 3.0 ** np.arange(-8, -4) / size, **shares),
        )


def growth(args: argparse.Namespace) -> None:
    """The exponent is that of the last tenfold."""
    marks = [10, 100] if args.smoke else [1000, 10_000, 100_000]
    header(
        "Growth of the regret", "problem", "method", "tuned", *map(str, marks), "error", "exponent"
    )
    for name, problem in _linear_problems(args).items():
        _show(name, "`bandit`", _regret(problem, jbarons.bandit, marks, args.seeds))


def curved(args: argparse.Namespace) -> None:
    """‖x − c‖² with a little noise, on a polytope whose facets are at distance 1 from 0."""
    marks = [10, 100] if args.smoke else [1000, 10_000, 100_000]
    header(
        "Curved losses", "optimum", "exploration", "tuned", *map(str, marks), "error", "exponent"
    )
    domain = experiments.stochastic_linear(5).domain
    for name, length in {"inside": 0.5, "outside": 3.0}.items():
        best = length * unit_rows(1, 5, seed=3)[0]
        problem = experiments.Problem(
            domain,
            lambda key, t, best=best: best + 0.1 * jax.random.normal(key, (5,)),
            lambda x, target: jnp.sum((x - target) ** 2),
        )
        for label, share in {
            "0.95": EXPLORATION,
            "0.95/t^¼": lambda t: 0.95 / (t + 1) ** 0.25,
        }.items():
            make = functools.partial(jbarons.bandit, exploration=share)
            _show(name, label, _regret(problem, make, marks, args.seeds))


def timing(args: argparse.Namespace) -> None:
    """One seed on a dense polytope with five facets for each dimension."""
    dim, rounds = (5, 20) if args.smoke else (100, 2000)
    header("A bandit round", "d", "Hessian", "µs", "refreshes", "times as fast")
    domain = jbarons.polytope(unit_rows(5 * dim, dim), np.ones(5 * dim))
    seconds: list[float] = []
    for name, fresh in {"fresh": True, "landmark": False}.items():

        def play(domain: jbarons.Domain, costs: jax.Array, fresh: bool = fresh) -> Any:
            opt = explorer(domain, jax.random.key(0), EXPLORATION, fresh=fresh)

            def step(carry: tuple, cost: jax.Array) -> tuple:
                updates, state = opt.update(None, carry[1], carry[0], value=cost @ carry[0])
                return (optax.apply_updates(carry[0], updates), state), None

            return jax.lax.scan(step, (domain.center, opt.init(domain.center)), costs)[0][1]

        found = timed(play, domain, drifting(rounds, dim))
        seconds.append(found.seconds / rounds)
        refreshes = int(found.result.diagnostics.refreshes)
        row([dim, name, 1e6 * seconds[-1], refreshes, seconds[0] / seconds[-1]])


PARTS = {
    "matrix": matrix_games,
    "poker": poker_games,
    "bandits": bandits,
    "growth": growth,
    "curved": curved,
    "timing": timing,
}


def main(argv: Sequence[str] | None = None) -> None:
    """Prints the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--network", type=Path, help="a TNTP file, such as SiouxFalls_net.tntp")
    parser.add_argument("--smoke", action="store_true", help="only check that it runs")
    args = parser.parse_args(argv)
    print(machine())
    for name in args.only:
        PARTS[name](args)


if __name__ == "__main__":
    main()
