"""The regret of `barons` with its defaults, beside projected OGD at its best step size.

    python -m benchmarks.regret [--network FILE] [--smoke]

OGD projects exactly, with DAQP. Its step is tuned on the very seeds that it is judged on, for each
of the schedules a, a/√t and a/t.
"""

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jbarons
from benchmarks import report
from benchmarks.peers import Constraints, daqp_projection
from benchmarks.timing import tune
from jbarons import experiments, readers
from jbarons._domains.system import linear_system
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
    total, rate, peers = descent(problem, seeds, rounds), 1.0, []
    for power in (0.5, 0.0, 1.0):
        first = rate * (rounds ** (power - 0.5) if power < 0.5 else 4 ** (power > 0.5))
        found, loss = tune(functools.partial(total, power=power), first)
        rate = found if power == 0.5 else rate
        peers.append(loss - best)
    ours = result.summary()["total_loss"] - best
    ratios = [ours / peer if options or peer > 0 else "" for peer in (min(peers[:2]), min(peers))]
    report.row([name, ours, peers[1], peers[0], peers[2], *ratios])


def main(argv: list[str] | None = None) -> None:
    """Prints Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--network", help="a TNTP file to route on, such as Sioux Falls")
    parser.add_argument("--smoke", action="store_true", help="use one tiny problem")
    args = parser.parse_args(argv)
    seeds, rounds = (2, 100) if args.smoke else (3, 5000)
    network = readers.read_network(args.network) if args.network else None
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
    print(f"{report.machine()}. Means of {seeds} seeds over {rounds} rounds, in float32.")
    columns = "barons", "OGD, a", "OGD, a/√t", "OGD, a/t", "÷ best of a, a/√t", "÷ best of all"
    report.header("Regret", "problem", *columns)
    for name, make in list(problems.items())[: 1 if args.smoke else None]:
        compare(name, make(), seeds, rounds)
    if not args.smoke:
        report.header("Total loss, which is minus the gain", "problem", *columns)
        switching = experiments.switching_linear()
        compare("switching, forgetting=0.01", switching, seeds, rounds, forgetting=0.01)


if __name__ == "__main__":
    main()
