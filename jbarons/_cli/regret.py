"""``jbarons regret``: a problem in, a table of regret out."""

import argparse
import json
import math
import os
import sys
from pathlib import Path
from typing import Any

import jax

from jbarons import experiments
from jbarons._cli import algorithms, problems
from jbarons._cli.table import table
from jbarons._extras import require
from jbarons.experiments import Problem, Result, _devices, _plots
from jbarons.experiments._storage import store

_ROUNDS = 4000
_SEEDS, _FILE_SEEDS = 32, 8
_REPORT, _PLOT = "results.json", "regret.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the command's arguments."""
    add = parser.add_mutually_exclusive_group().add_argument
    names = ", ".join(problems.BUILT_IN).replace("stochastic", "stochastic (the default)")
    add("--problem", metavar="NAME", choices=list(problems.BUILT_IN), help=f"one of {names}")
    text = "an MPS, LP or .npz file: plays noisy linear losses around its objective"
    add("--polytope", metavar="FILE", type=Path, help=text)
    add = parser.add_argument
    add("--rounds", metavar="N", type=_count, default=_ROUNDS, help=f"default: {_ROUNDS}")
    text = f"default: {_SEEDS}, or {_FILE_SEEDS} with --polytope"
    add("--seeds", metavar="N", type=_count, help=text)
    text = f"'all' or some of {', '.join(algorithms.ALGORITHMS)} (default: %(default)s)"
    add("--algorithms", metavar="A,B", default=algorithms.DEFAULT, help=text)
    text = "write the results and a plot here; the same command resumes a stopped run"
    add("--out", metavar="DIR", type=Path, help=text)
    add("--json", action="store_true", help="print one JSON object instead of the table")
    add("--quiet", action="store_true", help="show no progress bar")

    add = parser.add_argument_group("the problem").add_argument
    add("--dim", metavar="N", type=_count, help="the number of variables")
    add("--rows", metavar="N", type=_count, help="a random polytope's facets (default: 5 × dim)")
    add("--stretch", metavar="X", type=float, help="stretch it this many times along one axis")
    add("--barrier", choices=["log", "lee_sidford"], help="a polytope's barrier (default: log)")
    add("--noise", metavar="X", type=float, help="the noise of --polytope or of least squares")
    add("--period", metavar="N", type=_count, help="the rounds between switches (default: 1000)")
    add("--within", metavar="R", type=_positive, help="keep the variables of --polytope within ±R")
    add("--network", metavar="FILE", type=Path, help="a TNTP file of links to route on")
    add("--source", metavar="NODE", type=_count, help="where the route starts (default: 1)")
    add("--sink", metavar="NODE", type=_count, help="where it ends (default: the farthest node)")

    add = parser.add_argument_group(
        "the learner", "Of several values, the best is shown."
    ).add_argument
    text = f"a factor on the step size of {', '.join(algorithms.SELF_TUNING)} (default: 1)"
    add("--learning-rate", metavar="X,Y", type=_rates, help=text)
    text = "the share of its past that barons drops on each round (default: 0)"
    add("--forgetting", metavar="X,Y", type=_shares, help=text)

    add = parser.add_argument_group("devices and hosts").add_argument
    add("--cpu-devices", metavar="N", type=_count, help="split the CPU into N devices")
    add("--coordinator", metavar="HOST:PORT", help="process 0's address, to run on several hosts")
    add("--processes", metavar="N", type=_count, help="how many processes take part")
    add("--process", metavar="K", type=int, help="this one's number, from 0")


def run(args: argparse.Namespace) -> None:
    """Runs the command."""
    requested = algorithms.parse(args.algorithms)
    if args.out is not None:
        args.out = args.out.expanduser()
        require("matplotlib", "--out")
    _set_up_devices(args)
    problem, notes = problems.choose(args)
    names = algorithms.applicable(requested, problem.domain)
    args.seeds = args.seeds or (_SEEDS if args.polytope is None else _FILE_SEEDS)
    if "barons" in names and problem.domain._barrier.refresh_cost <= 1:
        notes.append("on this set a refresh costs no more than a step, so barons never skips one")
    settings = _settings(args, problem, names)

    def claim() -> None:
        store.claim(args.out, settings, (_REPORT, _PLOT))

    def remark(text: str) -> None:
        if jax.process_index() == 0:
            print(text, file=sys.stderr if args.json else sys.stdout, flush=True)

    if args.out is not None:
        _devices.from_first_host(claim)
    remark(_describe(problem, settings, notes))
    results: dict[str, Result] = {}
    summaries = {}
    try:
        for name in names:
            earlier = next(iter(results.values()), None)
            results[name], summaries[name] = _play(args, problem, name, earlier)
    except KeyboardInterrupt as interrupt:
        saved = args.out is not None
        interrupt.add_note("the same command resumes" if saved else "with --out a run can resume")
        raise
    if jax.process_index() > 0:
        return

    report = store.header(settings) | {"notes": notes, "results": summaries}
    text = json.dumps(_nullify(report), indent=2, allow_nan=False)
    print(text if args.json else "\n" + table(summaries))
    if args.out is not None:
        store.write(args.out / _REPORT, (text + "\n").encode())
        store.write(args.out / _PLOT, _plots.png(experiments.plot(results.values())))
        remark(f"Wrote {_REPORT}, {_PLOT} and each algorithm's curves to {args.out}")


def _play(
    args: argparse.Namespace, problem: Problem, name: str, earlier: Result | None
) -> tuple[Result, dict[str, Any]]:
    """One algorithm on every seed, after tuning on the first few if it needs that."""
    algorithm = algorithms.ALGORITHMS[name]

    def play(folder: str, label: str, seeds: int, grid: dict[str, Any]) -> Result:
        return experiments.run(
            problem,
            algorithm.factory,
            rounds=args.rounds,
            seeds=seeds,
            grid=grid,
            name=label,
            reuse=earlier,
            out=None if args.out is None else args.out / folder,
            progress=not args.quiet,
        )

    def trial(search: int, rates: list[float]) -> Result:
        seeds = min(args.seeds, algorithms.TUNING_SEEDS)
        return play(f"{name}/tuning-{search}", f"{name}, tuning", seeds, {"learning_rate": rates})

    grid, tuning = {}, {}
    if algorithm.guess is not None:
        best, regrets = algorithms.tune(name, problem, args.rounds, trial)
        grid["learning_rate"] = [best]
        tuning["tuning"] = [{"learning_rate": x, "regret": y} for x, y in regrets.items()]
    if args.learning_rate and name in algorithms.SELF_TUNING:
        grid["learning_rate"] = args.learning_rate
    if args.forgetting and name == "barons":
        grid["forgetting"] = args.forgetting
    result = play(name, name, args.seeds, grid)
    return result, result.summary() | tuning


def _settings(args: argparse.Namespace, problem: Problem, names: list[str]) -> dict[str, Any]:
    if args.learning_rate and not set(names) & set(algorithms.SELF_TUNING):
        raise ValueError(
            f"--learning-rate is for {', '.join(algorithms.SELF_TUNING)}; the others are tuned"
        )
    if args.forgetting and "barons" not in names:
        raise ValueError("--forgetting is for barons; add it to --algorithms")
    return {
        "problem": problem.name,
        "rounds": args.rounds,
        "seeds": args.seeds,
        "algorithms": names,
        "learning_rate": args.learning_rate,
        "forgetting": args.forgetting,
        "dtype": problem.domain.center.dtype.name,
    }


def _describe(problem: Problem, settings: dict[str, Any], notes: list[str]) -> str:
    domain, devices = problem.domain, jax.devices()
    return "\n".join(
        [
            f"problem: {problem.name}",
            f"set:     {domain.kind} of dimension {domain.dim} in {math.prod(domain.shape)} "
            f"variables, with barrier parameter {float(domain.nu):g}",
            f"run:     {settings['rounds']} rounds × {settings['seeds']} seeds in "
            f"{settings['dtype']}, on {len(devices)} {devices[0].platform} "
            f"device{'s' * (len(devices) > 1)}",
            *(f"note:    {note}" for note in notes),
        ]
    )


def _set_up_devices(args: argparse.Namespace) -> None:
    cluster = (args.coordinator, args.processes, args.process)
    if None in cluster and any(part is not None for part in cluster):
        raise ValueError("--coordinator, --processes and --process go together; give all three")
    if args.coordinator and not 0 <= args.process < args.processes:
        raise ValueError(f"--process must be from 0 to {args.processes - 1}")
    if args.coordinator and not args.coordinator.rpartition(":")[2].isdigit():
        raise ValueError(f"--coordinator must be HOST:PORT, not {args.coordinator!r}")
    if args.cpu_devices is not None:
        jax.config.update("jax_num_cpu_devices", args.cpu_devices)
    if args.coordinator:
        # The collectives' library greets on descriptor 1, which would spoil the JSON.
        sys.stdout = os.fdopen(os.dup(1), "w", errors="backslashreplace")
        os.dup2(2, 1)
        jax.distributed.initialize(*cluster, coordinator_bind_address=args.coordinator)


def _nullify(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _nullify(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_nullify(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _count(text: str) -> int:
    """Takes 100000, 100_000 and 1e5."""
    value = _number(text)
    if not (value.is_integer() and 1 <= value <= 2e9):
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 to 2e9, got {text!r}")
    return int(value)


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
