"""``jbarons regret``: its flags. They are read before JAX is imported, which takes seconds."""

import argparse
import importlib
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from jbarons._cli.names import ALGORITHMS, BANDITS, DEFAULT, PROBLEMS, SELF_TUNING
from jbarons._cli.status import working

_SHORT = {"ogd": "projected_ogd", "eg": "exponentiated_gradient", "ons": "online_newton_step"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the command's arguments."""
    add = parser.add_mutually_exclusive_group().add_argument
    names = ", ".join(PROBLEMS).replace("stochastic", "stochastic (the default)")
    add("--problem", metavar="NAME", choices=PROBLEMS, help=f"one of {names}")
    text = "an MPS, LP or .npz file: plays noisy linear losses around its objective"
    add("--polytope", metavar="FILE", type=Path, help=text)
    add = parser.add_argument
    add("--rounds", metavar="N", type=_count, help="default: 4000, or fewer if they are slow")
    add("--seeds", metavar="N", type=_count, help="default: 32, or fewer if they are slow")
    text = "what a learner sees: the gradient, that also as a hint (a game's default), or the value"
    add("--feedback", choices=list(DEFAULT), help=text)
    text = f"'all' or some of {', '.join(ALGORITHMS)} (default: {', '.join(DEFAULT['gradient'])})"
    add("--algorithms", metavar="A,B", help=text)
    text = "write the results and a plot here; the same command resumes a stopped run"
    add("--out", metavar="DIR", type=Path, help=text)
    add("--json", action="store_true", help="print one JSON object instead of the table")
    add("--float64", action="store_true", help="play in float64, which a very thin set needs")
    add("--quiet", action="store_true", help="show no progress")
    text = "give up on a tuned rival after this many seconds (default: 120, or none with --rounds)"
    add("--time-limit", metavar="S", type=_positive, help=text)

    add = parser.add_argument_group("what is measured").add_argument
    text = "add dynamic regret, against a point that moves every N rounds, and the worst interval's"
    add("--window", metavar="N", type=_count, help=text)
    text = "the number of points on a curve, or a list of their rounds (default: 20)"
    add("--checkpoints", metavar="N[,M]", type=_counts, help=text)
    add("--loglog", action="store_true", help="draw the plot on logarithmic axes")

    add = parser.add_argument_group("the problem").add_argument
    add("--dim", metavar="N", type=_count, help="the number of variables")
    add("--rows", metavar="N", type=_count, help="a random polytope's facets (default: 5 × dim)")
    add("--stretch", metavar="X", type=float, help="stretch it this many times along one axis")
    add("--barrier", choices=["log", "lee_sidford"], help="a polytope's barrier (default: log)")
    add("--noise", metavar="X", type=float, help="the noise of --polytope or of a quadratic loss")
    add("--period", metavar="N", type=_count, help="the rounds between switches, or of one turn")
    add("--drift", metavar="X", type=float, help="the mean gradient's length, beside noise of 1")
    add("--tail", metavar="X", type=float, help="the heavy tail's exponent (default: 1.5)")
    add("--within", metavar="R", type=_positive, help="keep the variables of --polytope within ±R")
    add("--network", metavar="FILE", type=Path, help="a TNTP file of links to route on")
    add("--source", metavar="NODE", type=_count, help="where the route starts (default: 1)")
    add("--sink", metavar="NODE", type=_count, help="where it ends (default: the farthest node)")

    add = parser.add_argument_group(
        "the learner", "Of several values, the best is shown."
    ).add_argument
    text = f"a factor on the step size of {', '.join(SELF_TUNING)} (default: 1)"
    add("--learning-rate", metavar="X,Y", type=_rates, help=text)
    text = "the share of its past that barons drops on each round (default: it chooses)"
    add("--forgetting", metavar="X,Y", type=_shares, help=text)

    add = parser.add_argument_group("devices and hosts").add_argument
    add("--cpu-devices", metavar="N", type=_count, help="split the CPU into N devices")
    add("--coordinator", metavar="HOST:PORT", help="process 0's address, to run on several hosts")
    add("--processes", metavar="N", type=_count, help="how many processes take part")
    add("--process", metavar="K", type=int, help="this one's number, from 0")


def run(args: argparse.Namespace) -> None:
    """Runs the command."""
    names = None if args.algorithms is None else _names(args.algorithms)
    usual = "hint" if args.problem == "game" else "gradient"
    args.feedback = args.feedback or ("bandit" if names and names[0] in BANDITS else usual)
    _check(args, names or DEFAULT[args.feedback])
    with working("loading JAX", args.quiet or bool(sys.modules.get("jax")), at_once=True):
        contest = importlib.import_module("jbarons._cli.contest")
    contest.run(args, names)


def _names(text: str) -> list[str]:
    """The algorithms in a comma-separated list, or just "all"."""
    words = [word.strip().lower().replace("-", "_") for word in text.split(",")]
    names = list(dict.fromkeys(_SHORT.get(word, word) for word in words))
    if names != ["all"] and (unknown := [name for name in names if name not in ALGORITHMS]):
        raise ValueError(
            f"unknown algorithm {unknown[0]!r}; give 'all' or some of {', '.join(ALGORITHMS)}"
        )
    return names


def _check(args: argparse.Namespace, names: Sequence[str]) -> None:
    """Refuses at once what needs no problem to be refused."""
    if odd := [n for n in names if n != "all" and (n in BANDITS) != (args.feedback == "bandit")]:
        raise ValueError(
            f"{odd[0]} cannot play with {args.feedback} feedback; --feedback bandit goes with "
            f"{', '.join(BANDITS)} and no others"
        )
    if args.learning_rate and not {"all", *SELF_TUNING} & set(names):
        raise ValueError(f"--learning-rate is for {', '.join(SELF_TUNING)}; the others are tuned")
    if args.forgetting and not {"all", "barons"} & set(names):
        raise ValueError("--forgetting is for barons; add it to --algorithms")
    if args.out is None and (args.loglog or args.checkpoints):
        raise ValueError("--loglog and --checkpoints shape the curves that --out keeps; add --out")
    cluster = (args.coordinator, args.processes, args.process)
    if None in cluster and any(part is not None for part in cluster):
        raise ValueError("--coordinator, --processes and --process go together; give all three")
    if args.coordinator and not 0 <= args.process < args.processes:
        raise ValueError(f"--process must be from 0 to {args.processes - 1}")
    if args.coordinator and not args.coordinator.rpartition(":")[2].isdigit():
        raise ValueError(f"--coordinator must be HOST:PORT, not {args.coordinator!r}")
    for path in filter(None, (args.polytope, args.network)):
        path.expanduser().stat()


def _count(text: str) -> int:
    """Takes 100000, 100_000 and 1e5."""
    value = _number(text)
    if not (value.is_integer() and 1 <= value <= 2e9):
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 to 2e9, got {text!r}")
    return int(value)


def _counts(text: str) -> int | list[int]:
    return [_count(word) for word in text.split(",")] if "," in text else _count(text)


def _positive(text: str) -> float:
    if not 0 < (value := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number, got {text!r}")
    return value


def _rates(text: str) -> list[float]:
    return [_positive(word) for word in text.split(",")]


def _shares(text: str) -> list[float]:
    values = [_number(word) for word in text.split(",")]
    if not all(0 <= value < 1 for value in values):
        raise argparse.ArgumentTypeError(f"expected numbers from 0 to below 1, got {text!r}")
    return values


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
