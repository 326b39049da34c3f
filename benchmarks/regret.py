"""The regret of `barons` with its defaults, beside projected OGD at its best step size.

    python -m benchmarks.regret [--network FILE] [--only built-in|families] [--smoke]

OGD projects exactly, with DAQP. Its step is tuned on the very seeds or draw that it is judged on,
for each of the schedules a, a/√t and a/t.
"""

import argparse
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

import jbarons
from benchmarks import report, streams
from benchmarks.peers import Constraints, daqp_projection
from jbarons import experiments, readers
from jbarons._compat import enable_x64
from jbarons._sets.linear import linear_system
from jbarons.experiments._problems.problem import draw


def descent(problem: experiments.Problem, seeds: int, rounds: int) -> Callable[..., float]:
    """A function from a rate a and a power p to the mean total loss of steps a/tᵖ."""
    constraints = Constraints(*linear_system(problem.domain))  # type: ignore[misc]
    start = np.asarray(problem.domain.center, np.float64)

    @jax.jit
    def evaluate(points: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        def one(x: jax.Array, seed: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.value_and_grad(problem.loss)(x, draw(problem, seed, t))

        return jax.vmap(one)(points, jnp.arange(seeds, dtype=jnp.uint32))

    def total(rate: float, power: float) -> float:
        projections = [daqp_projection(constraints, len(start)) for _ in range(seeds)]
        points, loss = np.tile(start, (seeds, 1)), 0.0
        for t in range(rounds):
            values, gradients = map(np.asarray, evaluate(points, np.int32(t)))
            loss += values.mean(dtype=float)
            if not np.isfinite(loss):
                return np.inf
            linear = rate / (t + 1) ** power * gradients - points
            for seed, project in enumerate(projections):
                if (projected := project(linear[seed])) is not None:
                    points[seed] = projected
        return loss

    return total


def compare(
    name: str, problem: experiments.Problem, seeds: int, rounds: int, **options: float
) -> None:
    """One row. With options, which are for tracking, it compares total gains."""
    make = functools.partial(jbarons.barons, **options)
    result = experiments.run(problem, make, rounds=rounds, seeds=seeds, name=name, checkpoints=1)
    best = 0.0 if options else float(result.comparator.loss[:, -1].mean())
    totals = streams.best_descents(descent(problem, seeds, rounds), rounds)
    peers, summary = [total - best for total in totals], result.summary()
    ours, bound = summary["total_loss"] - best, summary["regret_bound"]
    ratio = ours / min(peers) if options or min(peers) > 0 else ""
    report.row([name, ours, *peers, ratio, "" if options else bound])


@jax.jit
def _predictions(domain: jbarons.Domain, *stream: jax.Array) -> jax.Array:
    return streams.play(jbarons.barons(domain), *stream)[0]


def regret_ratio(stream: streams.Stream) -> float:
    """Our regret over OGD's at its best rate and schedule."""
    predictions = np.asarray(_predictions(stream.domain, *stream[2:]), float)
    ours, least = (
        streams.losses(stream.link, predictions, stream.targets),
        streams.least_loss(stream),
    )
    first = 1 / np.mean(np.sum(stream.features**2, axis=1))
    peers = streams.best_descents(functools.partial(streams.descent, stream), len(ours), first)
    return float((ours.sum() - least) / (min(peers) - least))


def families(rounds: int, tuning: Sequence[int], fresh: Sequence[int]) -> None:
    """Each family on the draws that the rule was fitted to, and on others."""
    columns = "tuning draws: median", "worst", "fresh draws: median", "worst"
    report.header(f"Regret ÷ tuned OGD's, over {rounds} rounds", "family", *columns)
    for name, make in streams.FAMILIES.items():
        groups = [[regret_ratio(make(n, rounds)) for n in draws] for draws in (tuning, fresh)]
        report.row([name, *(float(pick(g)) for g in groups for pick in (np.median, np.max))])


def built_in(network: readers.Network | None, seeds: int, rounds: int, smoke: bool) -> None:
    """The problems of `jbarons.experiments`, at their default sizes."""
    problems = {
        "linear, drift": lambda: experiments.stochastic_linear(),
        "linear, drift, stretched 1000:1": lambda: experiments.stochastic_linear(stretch=1000),
        "linear, adversarial": lambda: experiments.adversarial_linear(),
        "linear, switching": lambda: experiments.switching_linear(),
        "least squares, optimum inside": lambda: experiments.least_squares(),
        "least squares, optimum outside": lambda: experiments.least_squares(optimum="outside"),
        "logistic": lambda: experiments.logistic(),
        "portfolio with crashes": lambda: experiments.crashing_market(),
        "log loss, weights in a box": lambda: experiments.log_loss(),
        "log loss, weights in a simplex": lambda: experiments.log_loss(weights="simplex"),
        "routing": lambda: experiments.routing(network),
    }
    columns = "barons", "OGD, a", "OGD, a/√t", "OGD, a/t", "÷ the best", "regret_bound"
    report.header(f"Regret: means of {seeds} seeds over {rounds} rounds", "problem", *columns)
    for name, make in list(problems.items())[: 1 if smoke else None]:
        compare(name, make(), seeds, rounds)
    if smoke:
        return
    with enable_x64(True):
        name = f"least squares, d = 50, {2 * rounds} rounds, float64"
        compare(name, experiments.least_squares(50), seeds, 2 * rounds)
    report.header("Total loss, which is minus the gain", "problem", *columns)
    switching = experiments.switching_linear()
    compare("switching, forgetting=0.01", switching, seeds, rounds, forgetting=0.01)


def main(argv: list[str] | None = None) -> None:
    """Prints Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--network", help="a TNTP file to route on, such as Sioux Falls")
    parser.add_argument("--only", choices=["built-in", "families"])
    parser.add_argument("--smoke", action="store_true", help="use tiny problems")
    args = parser.parse_args(argv)
    print(f"{report.machine()}. In float32, unless a row says otherwise.")
    if args.only != "families":
        network = readers.read_network(args.network) if args.network else None
        built_in(network, *((2, 100) if args.smoke else (3, 5000)), smoke=args.smoke)
    if args.only != "built-in":
        families(*((100, [0], [102]) if args.smoke else (3000, streams.TUNING, streams.FRESH)))


if __name__ == "__main__":
    main()
