"""The runner: a problem and an optimizer in, regret curves out."""

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jbarons.experiments import _devices
from jbarons.experiments._comparators.hindsight import best_fixed_points
from jbarons.experiments._problems.problem import Problem, check
from jbarons.experiments._result import Comparator, Result
from jbarons.experiments._runner import play, signals
from jbarons.experiments._runner.identity import check_outdated, probe
from jbarons.experiments._runner.play import Optimizer, Player
from jbarons.experiments._runner.progress import Report, reporting
from jbarons.experiments._runner.settings import checkpoint_rounds, describe, lay_out
from jbarons.experiments._storage.resume import Archive, Claim, Snapshot
from jbarons.experiments._storage.store import Folder

# Between chunks the host reports progress, saves, and hears Ctrl-C.
_CHUNK_SECONDS = 0.5

Advance = Callable[[Player, int, int], tuple[Player, dict[str, jax.Array]]]


def run(
    problem: Problem,
    optimizer: Optimizer,
    *,
    rounds: int,
    seeds: int | Sequence[int] = 1,
    grid: Mapping[str, ArrayLike] | None = None,
    name: str | None = None,
    checkpoints: int = 20,
    reuse: Result | None = None,
    out: Folder | None = None,
    save_every: float = 30.0,
    progress: bool | Report = False,
    devices: Sequence[jax.Device] | None = None,
) -> Result:
    """Plays an optimizer on a problem, and measures its regret against the best fixed point.

    Every seed at every grid point is a lane of one ``vmap``, and the lanes are spread over the
    devices. Memory does not grow with the rounds. After ``jax.distributed.initialize``, every
    process makes the same call and gets the whole result.

    Args:
        problem: What to play.
        optimizer: An optax transformation, or a function of ``(domain, **hyperparameters)`` that
            returns one, such as `jbarons.barons`.
        rounds: How long to play.
        seeds: A count, which stands for 0, 1, 2 and so on, or the seeds themselves.
        grid: The values to try for each hyperparameter. Every combination is played, and the
            function gets the values as traced arrays.
        name: What results and plots call the optimizer. By default, the function's name.
        checkpoints: The most points that a curve has. Each needs a best fixed point for each
            seed, so 1 is fastest where only the final regret matters.
        reuse: An earlier result of the same problem and rounds that covers these seeds. Its best
            fixed points are used, and not searched for again.
        out: A folder for the result. The same call resumes a run that was stopped there, or
            returns its result if it has finished.
        save_every: The most seconds of play that a kill can lose. Ctrl-C saves at once.
        progress: True for a bar on standard error, or a function of ``(stage, done, total)``.
            The stages are "compile", "comparator" and "play", which counts rounds.
        devices: Where to play. By default, on all of ``jax.devices()``.

    Returns:
        The curves and final figures of every lane.

    Raises:
        ValueError: An argument is invalid, no fixed point is best, or ``out`` holds another run.

    Example:
        >>> import jbarons
        >>> from jbarons.experiments import stochastic_linear
        >>> problem, grid = stochastic_linear(dim=2), {"learning_rate": [0.01, 1.0]}
        >>> result = run(problem, jbarons.barons, rounds=500, seeds=4, grid=grid)
        >>> result.summary()["hyperparameters"]
        {'learning_rate': 1.0}
    """
    check(problem)
    settings = describe(problem, optimizer, name, rounds, seeds, grid, checkpoints)
    comparator = None if reuse is None else _reused(reuse, settings)
    marks, lanes = checkpoint_rounds(settings), lay_out(settings)
    count = len(lanes.seed)
    mesh = _devices.make_mesh(devices, count)
    archive = None if out is None else Archive(Path(out).expanduser(), settings, mesh)

    with reporting(progress, settings["optimizer"]) as report, _devices.default(mesh):

        def best() -> Comparator:
            return comparator or best_fixed_points(
                problem, settings["seeds"], marks, devices, report
            )

        report("compile", 0, 1)
        began = time.perf_counter()
        players, advance = _compile(problem, optimizer, mesh, _devices.put(mesh, lanes))
        compile_seconds = time.perf_counter() - began
        report("compile", 1, 1)

        snapshot = None
        if archive is not None:
            ours = play.is_ours(problem, optimizer, lanes)
            claim = archive.claim(*probe(players, advance, settings), ours)
            checked = claim is Claim.CURRENT
            if (finished := archive.result()) is not None:
                if claim is Claim.OUTDATED:
                    check_outdated(problem, finished, archive.folder, devices)
                return finished if checked else finished._replace(comparator=best())
            snapshot = archive.snapshot(players)
            if snapshot is not None and not checked:
                snapshot = snapshot._replace(comparator=best())
        snapshot = snapshot or Snapshot(players, best(), 0, 0.0, {})
        snapshot = _play_out(snapshot, advance, marks, count, report, archive, save_every)

    result = _collect(problem, settings, marks, snapshot, compile_seconds)
    if archive is not None:
        archive.finish(result)
    return result


def _reused(earlier: Result, settings: dict[str, Any]) -> Comparator:
    for key in ("problem", "shape", "rounds", "checkpoints", "dtype"):
        if earlier.settings[key] != settings[key]:
            raise ValueError(
                f"reuse has {key} {earlier.settings[key]} and this run {settings[key]}; "
                "leave reuse out"
            )
    rows = {seed: row for row, seed in enumerate(earlier.settings["seeds"])}
    if missing := [seed for seed in settings["seeds"] if seed not in rows]:
        raise ValueError(f"reuse lacks seed {missing[0]}; leave reuse out")
    chosen = [rows[seed] for seed in settings["seeds"]]
    return Comparator(*(array[chosen] for array in earlier.comparator))


def _compile(
    problem: Problem, optimizer: Optimizer, mesh: jax.sharding.Mesh, lanes: play.Lane
) -> tuple[Player, Advance]:
    start = functools.partial(play.start, problem, optimizer)
    players = _devices.compile_lanes(mesh, start, lanes)(lanes)
    step = functools.partial(play.advance, problem, optimizer)
    compiled = _devices.compile_lanes(mesh, step, (lanes, players), np.int32(0), np.int32(0))

    def advance(players: Player, first: int, last: int) -> tuple[Player, dict[str, jax.Array]]:
        with signals.deferred():
            after = compiled((lanes, players), np.int32(first), np.int32(last))
            return jax.block_until_ready(after)

    advance(players, 0, 0)  # The first call loads the program, which is no part of a round.
    return players, advance


def _play_out(
    snapshot: Snapshot,
    advance: Advance,
    marks: np.ndarray,
    lanes: int,
    report: Report,
    archive: Archive | None,
    save_every: float,
) -> Snapshot:
    """Plays to the last checkpoint, in chunks of about `_CHUNK_SECONDS`."""
    rounds, chunk, saved = int(marks[-1]), 1, -np.inf
    try:
        report("play", snapshot.played, rounds)
        while snapshot.played < rounds:
            first = snapshot.played
            mark = int(marks[np.searchsorted(marks, first, side="right")])
            last = min(first + chunk, mark)
            began = time.perf_counter()
            players, counters = advance(snapshot.players, first, last)
            took = _devices.slowest(time.perf_counter() - began)
            seconds, curves = snapshot.seconds + took, snapshot.curves
            if last == mark:
                loss, counters = _devices.fetch((players.loss, counters), lanes)
                readings = {"loss": _devices.total(loss), "seconds": seconds, **counters}
                curves = {key: [*curves.get(key, ()), new] for key, new in readings.items()}
            # One assignment, so that an interruption finds a consistent snapshot.
            snapshot = Snapshot(players, snapshot.comparator, last, seconds, curves)
            chunk = max(1, int(min(_CHUNK_SECONDS * (last - first) / max(took, 1e-9), 8 * chunk)))
            if archive is not None and seconds - saved >= save_every:
                archive.save(snapshot)
                saved = seconds
            report("play", last, rounds)
    except KeyboardInterrupt:
        # Saving needs every process, and the others may not have been interrupted.
        if archive is not None and jax.process_count() == 1:
            archive.save(snapshot)
        raise
    return snapshot


def _collect(
    problem: Problem,
    settings: dict[str, Any],
    marks: np.ndarray,
    snapshot: Snapshot,
    compile_seconds: float,
) -> Result:
    seeds, points = len(settings["seeds"]), len(settings["grid"])

    def arrange(lanes: np.ndarray) -> np.ndarray:
        return lanes.reshape(seeds, points, *lanes.shape[1:]).swapaxes(0, 1)

    def judge(measure: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
        finite = np.isfinite(x).reshape(len(x), -1).all(axis=1)
        errors = np.full(len(x), np.inf)
        if finite.any():
            errors[finite] = measure(x[finite].astype(np.float64))
        return arrange(errors)

    players = snapshot.players
    last, violating, straying = _devices.fetch(
        (players.x, players.violation.x, players.residual.x), seeds * points
    )
    curves = {name: np.stack(curve, axis=-1) for name, curve in snapshot.curves.items()}
    return Result(
        settings=settings,
        rounds=marks,
        loss=arrange(curves["loss"]),
        comparator=snapshot.comparator,
        seconds=curves["seconds"],
        compile_seconds=compile_seconds,
        point=arrange(last),
        violation=judge(problem.domain.violation, violating),
        residual=judge(problem.domain.residual, straying),
        diagnostics={name: arrange(curves[name]) for name in play.COUNTERS if name in curves},
    )
