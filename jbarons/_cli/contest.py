"""What ``jbarons regret`` does: algorithms play a problem, and their regret is reported."""

import argparse
import json
import math
import os
import sys
from typing import Any

import jax

from jbarons import baselines, experiments
from jbarons._cli import algorithms, problems
from jbarons._cli.names import SELF_TUNING
from jbarons._cli.remarks import doubts, failures, schedules, timeouts
from jbarons._cli.status import working
from jbarons._cli.table import table
from jbarons._cli.tuning import Trial, tune
from jbarons._extras import require
from jbarons.experiments import Problem, Result, _devices, _plots
from jbarons.experiments._result import SUMMARY_KEYS
from jbarons.experiments._runner.settings import checked_checkpoints
from jbarons.experiments._runner.study import OutOfTime
from jbarons.experiments._storage import store
from jbarons.experiments._storage.resume import CHECKED_GAPS, is_earlier
from jbarons.readers._text import printable

_REPORT, _PLOT = "results.json", "regret.png"
# The default rounds and seeds: usually, for a file, beside a rival that solves a quadratic program
# on each round, where that is slow, and on a large set.
_USUAL, _ON_FILE, _BESIDE_QP, _BESIDE_SLOW_QP = (4000, 32), (4000, 8), (2000, 16), (500, 4)
_ON_LARGE = (200, 2)
# Each point of a curve takes a linear program for each seed.
_CHECKPOINTS, _LARGE_CHECKPOINTS = 20, 5
_TIME_LIMIT = 120.0  # Seconds of play for a rival, half of them at most for its tuning.


def run(args: argparse.Namespace, requested: list[str] | None) -> None:
    """Plays the algorithms that were requested, or the default ones."""
    if args.out is not None:
        args.out = args.out.expanduser()
        require("matplotlib", "--out")
    _set_up_devices(args)
    args.time_limit = args.time_limit or (None if args.rounds else _TIME_LIMIT)
    # What the flags leave open, a folder that is begun has settled.
    begun = _stored(args, store.SETTINGS).get("settings", {})
    if "algorithms" in begun:
        requested = requested or begun["algorithms"]
        args.rounds, args.seeds = args.rounds or begun["rounds"], args.seeds or begun["seeds"]
    args.window = args.window or (begun.get("window") if begun else problems.natural_window(args))
    with working("setting up the problem", args.quiet or jax.process_index() > 0):
        problem, notes = problems.choose(args, begun.get("problem", ""))
        names = algorithms.applicable(requested, problem.domain, notes, args.feedback)
    _fill_in_sizes(args, problem, requested is None and bool(algorithms.PROJECTING & {*names}))
    if "barons" in names and problem.domain._barrier.refresh_cost <= 1:
        notes.append("on this set a refresh costs no more than a step, so barons never skips one")
    solver = "projected_ogd" in names and algorithms.projection_solver(problem.domain)
    if solver and not _first_release(args, "projected_ogd"):
        notes.append(f"projected_ogd projects with {solver}")
    settings = _settings(args, problem, names)

    def claim() -> None:
        store.claim(args.out, settings, (_REPORT, _PLOT))

    def remark(*lines: str) -> None:
        if lines and jax.process_index() == 0:
            stream = sys.stderr if args.json else sys.stdout
            print(*map(printable, lines), sep="\n", file=stream, flush=True)

    if args.out is not None:
        _devices.from_first_host(claim)
    remark(*_describe(problem, settings, notes))
    results: dict[str, Result] = {}
    summaries = {}
    earlier: list[Result] = []
    try:
        for name in names:
            result, summaries[name] = _play(args, problem, name, earlier)
            results |= {} if result is None else {name: result}
    except KeyboardInterrupt as interrupt:
        if summaries:
            remark("", *table(summaries).splitlines())
        saved = args.out is not None
        interrupt.add_note("the same command resumes" if saved else "with --out a run can resume")
        raise
    except ValueError as error:
        if "float64" in str(error) and not args.float64:
            error.add_note("for this command, pass --float64")
        raise
    if jax.process_index() > 0:
        return

    caveats = [*doubts(summaries), *failures(summaries), *timeouts(summaries, args.rounds)]
    notes += caveats
    report = store.header(settings) | {"notes": notes, "results": summaries}
    text = json.dumps(_nullify(report), indent=2, allow_nan=False)
    lines = ["", table(summaries), *schedules(summaries), *caveats]
    print(text if args.json else "\n".join(lines))
    if args.out is not None:
        store.write(args.out / _REPORT, (text + "\n").encode())
    if args.out is not None and results:
        figure = experiments.plot(results.values(), loglog=args.loglog)
        store.write(args.out / _PLOT, _plots.png(figure))
        remark(f"Wrote {_REPORT}, {_PLOT} and each algorithm's curves to {args.out}")


def _fill_in_sizes(args: argparse.Namespace, problem: Problem, default_rival: bool) -> None:
    large = algorithms.is_large(problem.domain)
    rounds, seeds = _USUAL if args.polytope is None else _ON_FILE
    if large:
        rounds, seeds = _ON_LARGE
    elif default_rival and (cost := algorithms.projection_seconds(problem.domain)):
        slow = cost > algorithms.SLOW_PROJECTION
        rounds, seeds = map(min, (rounds, seeds), _BESIDE_SLOW_QP if slow else _BESIDE_QP)
    args.rounds, args.seeds = args.rounds or rounds, args.seeds or seeds
    # Without a folder there is no plot, and only the final regret is seen.
    usual = 1 if args.out is None else _LARGE_CHECKPOINTS if large else _CHECKPOINTS
    args.usual_checkpoints = usual


def _stored(args: argparse.Namespace, name: str) -> dict[str, Any]:
    """One of the folder's JSON files, or nothing."""
    if args.out is None:
        return {}
    path = args.out / name
    content = _devices.from_first_host(lambda: path.read_bytes() if path.is_file() else None)
    return store.parse_header(content, path) if content else {}


def _first_release(args: argparse.Namespace, name: str) -> bool:
    """Whether the first release began an algorithm's run."""
    begun = _stored(args, f"{name}/{store.SETTINGS}")
    return bool(begun) and CHECKED_GAPS not in begun


def _play(
    args: argparse.Namespace, problem: Problem, name: str, earlier: list[Result]
) -> tuple[Result | None, dict[str, Any]]:
    """One algorithm on every seed, after tuning on the first few if it needs that.

    `earlier` gains every result, and lends its best fixed points. A rival that runs out of time
    has a summary and no result.
    """
    algorithm = algorithms.ALGORITHMS[name]
    limit, spent = args.time_limit if algorithm.guess else None, 0.0
    begun = _stored(args, f"{name}/{store.SETTINGS}")

    def play(folder: str, label: str, trial: Trial, share: float, window: int | None) -> Result:
        nonlocal spent
        seeds = min(trial.seeds, args.seeds)
        # A folder that is begun keeps its own checkpoints.
        own = _stored(args, f"{folder}/{store.SETTINGS}").get("settings", {})
        usual = args.checkpoints or own.get("checkpoints", args.usual_checkpoints)
        marks = usual if trial.rounds == args.rounds else 1
        marks = checked_checkpoints(marks, trial.rounds)
        shape: dict[str, Any] = {"rounds": trial.rounds, "checkpoints": marks}
        alike = [result for result in earlier if shape.items() <= result.settings.items()]
        try:
            result = experiments.run(
                problem,
                trial.factory,
                seeds=seeds,
                grid=trial.grid,
                feedback=args.feedback,
                name=label,
                window=window,
                reuse=next((r for r in alike if len(r.settings["seeds"]) >= seeds), None),
                out=None if args.out is None else args.out / folder,
                time_limit=limit and max(share * limit - spent, 0),
                progress=not args.quiet,
                **shape,
            )
        except OutOfTime as late:
            spent += 0 if own else late.seconds
            raise
        spent += 0 if own else float(result.seconds[-1])
        earlier.insert(0 if window else len(earlier), result)
        return result

    def search(trial: Trial) -> Result:
        return play(f"{name}/search-{trial.number}", f"{name}, tuning", trial, 0.5, None)

    grid, tuning = {}, {}
    if algorithm.guess is not None:
        reported = _stored(args, _REPORT).get("results", {}).get(name, {})
        if begun and (reported or is_earlier(begun)):
            tuning["tuning"] = reported.get("tuning", [])
        else:
            best, tuning["tuning"] = tune(algorithm, problem, args.rounds, search)
        if begun:  # It has chosen the step size.
            best = begun["settings"]["grid"][0]
        if name == "projected_ogd" and _first_release(args, name):  # And its solver.
            algorithm = algorithm._replace(factory=baselines.projected_ogd)
        grid = {key: [value] for key, value in best.items()}
    if args.learning_rate and name in SELF_TUNING:
        grid["learning_rate"] = args.learning_rate
    if args.forgetting and name == "barons":
        grid["forgetting"] = args.forgetting
    try:
        trial = Trial(0, algorithm.factory, args.rounds, args.seeds, grid)
        result = play(name, name, trial, 1.0, args.window)
    except OutOfTime as late:
        return None, _unfinished(late) | tuning
    return result, result.summary() | tuning


def _unfinished(late: OutOfTime) -> dict[str, Any]:
    """A summary with the usual keys, of which few are known."""
    return dict.fromkeys(SUMMARY_KEYS) | {
        "seconds_per_round": late.seconds / (late.played * late.loss.size),
        "hyperparameters": late.settings["grid"][0],
        "out_of_time": {"rounds": late.played, "seconds": late.seconds},
    }


def _settings(args: argparse.Namespace, problem: Problem, names: list[str]) -> dict[str, Any]:
    return {
        "problem": problem.name,
        "rounds": args.rounds,
        "seeds": args.seeds,
        "algorithms": names,
        "learning_rate": args.learning_rate,
        "forgetting": args.forgetting,
        "dtype": problem.domain.center.dtype.name,
        **({"window": args.window} if args.window else {}),
        **({"feedback": args.feedback} if args.feedback != "gradient" else {}),
    }


def _describe(problem: Problem, settings: dict[str, Any], notes: list[str]) -> list[str]:
    domain, devices = problem.domain, jax.devices()
    return [
        f"problem: {problem.name}",
        f"set:     {domain.kind} of dimension {domain.dim} in {math.prod(domain.shape)} "
        f"variables, with barrier parameter {float(domain.nu):g}",
        f"run:     {settings['rounds']} rounds × {settings['seeds']} seeds in "
        f"{settings['dtype']}, on {len(devices)} {devices[0].platform} "
        f"device{'s' * (len(devices) > 1)}",
        *([f"window:  {settings['window']} rounds"] if "window" in settings else []),
        *([f"sees:    {settings['feedback']} feedback"] if "feedback" in settings else []),
        *(f"note:    {note}" for note in notes),
    ]


def _set_up_devices(args: argparse.Namespace) -> None:
    if args.float64:
        jax.config.update("jax_enable_x64", True)
    if args.cpu_devices is not None:
        jax.config.update("jax_num_cpu_devices", args.cpu_devices)
    if args.coordinator:
        # The collectives' library greets on descriptor 1, which would spoil the JSON.
        sys.stdout = os.fdopen(os.dup(1), "w", errors="backslashreplace")
        os.dup2(2, 1)
        cluster = (args.coordinator, args.processes, args.process)
        jax.distributed.initialize(*cluster, coordinator_bind_address=args.coordinator)


def _nullify(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _nullify(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_nullify(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
