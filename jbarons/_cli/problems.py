"""From the flags of ``jbarons regret`` to a problem."""

import argparse
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

from jbarons import Domain, experiments, polytope
from jbarons.experiments import Problem
from jbarons.experiments._problems.linear import digest
from jbarons.experiments._problems.routing import route
from jbarons.readers import LinearProgram, read_network, read_program

BUILT_IN: dict[str, Callable[..., Problem]] = {
    "stochastic": experiments.stochastic_linear,
    "adversarial": experiments.adversarial_linear,
    "switching": experiments.switching_linear,
    "drifting": experiments.drifting_linear,
    "heavy-tailed": experiments.heavy_tailed_linear,
    "adaptive": experiments.adaptive_linear,
    "moving-target": experiments.moving_target,
    "least-squares": experiments.least_squares,
    "least-squares-outside": functools.partial(experiments.least_squares, optimum="outside"),
    "logistic": experiments.logistic,
    "portfolio": experiments.crashing_market,
    "log-loss-box": functools.partial(experiments.log_loss, weights="box"),
    "log-loss-simplex": functools.partial(experiments.log_loss, weights="simplex"),
    "routing": experiments.routing,
    "game": experiments.matrix_game,
}
_OPTIONS = ("dim", "rows", "stretch", "barrier", "noise", "period", "drift", "tail", "within")
_WINDOWS = {"switching": 1, "drifting": 10, "moving-target": 10}  # In a period.
_ROAD_OPTIONS = ("network", "source", "sink")


def choose(args: argparse.Namespace, begun: str = "") -> tuple[Problem, list[str]]:
    """The problem, and notes on how it differs from the user's file.

    `begun` is the problem's name in a folder that is begun, which has settled a file's cut.
    """
    flags = {name: getattr(args, name) for name in (*_OPTIONS, *_ROAD_OPTIONS)}
    options = {name: value for name, value in flags.items() if value is not None}
    if args.polytope is not None:
        _check_options(_from_program, options, "--polytope")
        cut = re.search(r", within=([\d.e+-]+)\)$", begun)
        return _from_program(args.polytope, float(cut[1]) if cut else None, **options)
    name = args.problem or ("routing" if args.network else "stochastic")
    _check_options(BUILT_IN[name], options, f"--problem {name}")
    return _on_roads(**options) if name == "routing" else (BUILT_IN[name](**options), [])


def natural_window(args: argparse.Namespace) -> int | None:
    """For a problem whose optimum moves, the rounds over which it stays about where it is."""
    if args.problem not in _WINDOWS:
        return None
    period = args.period or inspect.signature(BUILT_IN[args.problem]).parameters["period"].default
    return max(1, period // _WINDOWS[args.problem])


def _check_options(make: Callable, options: dict[str, Any], choice: str) -> None:
    taken = [
        name for name in inspect.signature(make).parameters if name in _OPTIONS + _ROAD_OPTIONS
    ]
    if extra := [name for name in options if name not in taken]:
        raise ValueError(
            f"--{extra[0]} does not apply to {choice}, which takes --{', --'.join(taken)}"
        )


def _on_roads(
    network: Path | None = None, source: int = 1, sink: int | None = None
) -> tuple[Problem, list[str]]:
    """The command numbers nodes from 1, as TNTP files do."""
    roads = None if network is None else read_network(network)
    notes = [] if roads is None else list(roads.notes)
    if roads is not None and roads.first_thru_node:
        notes.append(f"nodes 1 to {roads.first_thru_node} are zones, which no route passes through")
    return route(roads, source, sink, first_node=1), notes


def _from_program(
    path: Path,
    settled: float | None,
    barrier: str = "log",
    noise: float = 1.0,
    within: float | None = None,
) -> tuple[Problem, list[str]]:
    program = read_program(path)
    notes = list(program.notes)

    def build(bounds: np.ndarray) -> Domain:
        try:
            return polytope(*program[1:5], bounds, barrier=barrier)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    domain = build(program.bounds) if within is None else None
    if domain is None or not domain.bounded:
        if domain is not None:
            within = settled or _enclosing(path, program)
            notes.append("the set is unbounded, and with noise no point of it need be best")
        assert within is not None
        notes.append(f"every variable is kept within ±{within:g}; --within changes that")
        lower, upper = program.bounds.T
        domain = build(np.column_stack([np.maximum(lower, -within), np.minimum(upper, within)]))

    problem = experiments.noisy_linear(domain, program.c, noise=noise)
    blocks = (program.A_ub, program.A_eq)
    entries = [part for block in blocks for part in (block.data, block.indices, block.indptr)]
    content = digest(program.c, program.b_ub, program.b_eq, program.bounds, *entries)
    options = f"content={content}, noise={noise}, barrier={barrier}"
    options += "" if within is None else f", within={within:g}"
    return problem._replace(name=f"{path.name}({options})"), notes


def _enclosing(path: Path, program: LinearProgram) -> float:
    """A round bound on the variables that leaves room around the optimum."""
    solution = optimize.linprog(*program[:6])
    if solution.status != 0:
        raise ValueError(
            f"{path}: the set is unbounded and the objective has no minimum on it; "
            "give --within R to keep every variable within ±R"
        )
    needed = 2 * np.abs(solution.x).max() + 1
    unit = 10 ** np.floor(np.log10(needed))
    return float(np.ceil(needed / unit) * unit)
