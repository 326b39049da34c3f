"""Whether a stored run is this one. Settings cannot tell, since they hold no Python function."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jbarons.experiments import _devices
from jbarons.experiments._comparators.totals import prepare
from jbarons.experiments._problems.problem import Problem, Stream
from jbarons.experiments._result import Result
from jbarons.experiments._runner.play import Player

_PROBE_ROUNDS = 8


def probe(
    players: Player, advance: Callable, settings: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The first lane's loss and some coordinates after a few rounds, and their leeway."""
    after, _ = advance(players, 0, min(_PROBE_ROUNDS, settings["rounds"]))
    start, end, loss = _devices.fetch((players.x, after.x, after.loss), 1)
    some = slice(None, None, max(1, start.size // 8))
    figures = np.append(_devices.total(loss), end.ravel()[some])
    with np.errstate(invalid="ignore"):
        moved = np.max(np.abs(end - start))
    sizes = np.append(max(abs(figures[0]), 1e-30), np.full(len(figures) - 1, moved))
    return figures, 1e-3 * sizes + 64 * np.finfo(start.dtype).eps * np.abs(figures)


def check_outdated(
    problem: Problem, stored: Result, folder: Path, devices: Sequence[jax.Device] | None
) -> None:
    """Checks by its stored best point that a run which began differently played this problem."""
    seed = np.array(stored.settings["seeds"][:1], np.uint32)
    point = stored.comparator.point[:1].reshape(1, -1)
    _, replay = next(prepare(problem, Stream(seed), devices))
    totals = next(replay(point, [0, stored.rounds[-1]]))
    center = np.ravel(problem.domain.center)
    size = np.abs(totals.loss) + np.abs(totals.gradient * (point - center)).sum()
    if not np.abs(totals.loss - stored.comparator.loss[0, -1]) <= 1e-4 * size:
        raise ValueError(f"{folder} holds another run, with other losses; choose another folder")
    warnings.warn(
        f"{folder} holds an earlier release's result, and the optimizer now steps differently; "
        "choose another folder to run it again",
        stacklevel=3,
    )
