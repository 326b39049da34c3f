"""One run of lanes that share a program: compile, find the comparators, play, and collect."""

import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jbarons import Domain
from jbarons.experiments import _devices
from jbarons.experiments._comparators import hindsight, intervals
from jbarons.experiments._problems.problem import Stream
from jbarons.experiments._result import Comparator, Intervals, Result
from jbarons.experiments._runner import play, signals
from jbarons.experiments._runner.identity import check_outdated, probe
from jbarons.experiments._runner.play import Game, Lane, Player
from jbarons.experiments._runner.progress import Report
from jbarons.experiments._runner.settings import checkpoint_rounds
from jbarons.experiments._storage.resume import Archive, Claim, Snapshot

# Between chunks the host reports progress, saves, and hears Ctrl-C.
_CHUNK_SECONDS = 0.5

Advance = Callable[[Player, int, int], tuple[Player, dict[str, jax.Array]]]


class Study(NamedTuple):
    """The arguments of `run`, checked. `sets` has each seed's own, or is empty."""

    game: Game
    settings: dict[str, Any]
    lanes: Lane
    sets: Sequence[Domain]
    reuse: Result | None
    folder: Path | None
    save_every: float
    time_limit: float
    report: Report
    devices: Sequence[jax.Device] | None

    def sets_of(self, each: int) -> list[Domain]:
        """The seeds' sets, each repeated."""
        sets = self.sets or [self.game.problem.domain] * len(self.settings["seeds"])
        return [domain for domain in sets for _ in range(each)]

    def arrange(self, lanes: np.ndarray) -> np.ndarray:
        """Splits the axis of lanes into those of the grid and the seeds."""
        return lanes.reshape(len(self.settings["seeds"]), -1, *lanes.shape[1:]).swapaxes(0, 1)


class OutOfTime(TimeoutError):
    """A run has passed its time limit.

    Attributes:
        played: The rounds that it had played, in `seconds`.
        loss: Each lane's total loss over them. Shape (grid, seeds).
    """

    def __init__(self, study: Study, snapshot: Snapshot) -> None:
        self.played, self.seconds = snapshot.played, snapshot.seconds
        self.settings = study.settings
        loss = _devices.fetch(snapshot.players.loss, len(study.lanes.seed))
        self.loss = study.arrange(_devices.total(loss))
        remedy = "the same call plays on" if study.folder else "raise time_limit, or pass out="
        super().__init__(f"out of time after {self.played} of {study.game.rounds} rounds; {remedy}")


def check_reuse(earlier: Result, settings: dict[str, Any]) -> None:
    """Refuses a result whose best fixed points are not this run's."""
    for key in ("problem", "shape", "rounds", "checkpoints", "dtype", "own_sets"):
        if earlier.settings.get(key) != settings.get(key):
            raise ValueError(
                f"reuse has {key} {earlier.settings.get(key)} and this run {settings.get(key)}; "
                "leave reuse out"
            )
    if missing := [seed for seed in settings["seeds"] if seed not in earlier.settings["seeds"]]:
        raise ValueError(f"reuse lacks seed {missing[0]}; leave reuse out")


def conduct(study: Study) -> Result:
    """Plays the study, or what its folder says is left of it."""
    game, settings, report = study.game, study.settings, study.report
    mesh = _devices.make_mesh(study.devices, len(study.lanes.seed))
    archive = None if study.folder is None else Archive(study.folder, settings, mesh)
    with _devices.default(mesh):
        report("compile", 0, 1)
        began = time.perf_counter()
        players, advance = _compile(game, mesh, _devices.put(mesh, study.lanes))
        compile_seconds = time.perf_counter() - began
        report("compile", 1, 1)

        judge, snapshot = _Judge(study), None
        if archive is not None:
            ours = play.is_ours(game, study.lanes)
            claim = archive.claim(*probe(players, advance, settings), ours)
            checked = claim is Claim.CURRENT
            if (finished := archive.result()) is not None:
                if claim is Claim.OUTDATED:
                    check_outdated(game.problem, finished, archive.folder, study.devices)
                return finished if checked else finished._replace(comparator=judge.fixed())
            snapshot = archive.snapshot(players)
            if snapshot is not None and not checked:
                snapshot = snapshot._replace(comparator=judge.fixed())
        if snapshot is None:
            comparator = None if game.problem.adaptive else judge.fixed()
            snapshot = Snapshot(players, comparator, 0, 0.0, {})
        snapshot = _play_out(study, snapshot, advance, archive)
        if game.problem.adaptive:
            judge = _Judge(study, _devices.fetch(snapshot.players.record, len(study.lanes.seed)))
            snapshot = snapshot._replace(comparator=judge.fixed())
        result = _collect(study, snapshot, compile_seconds)
        if game.window:
            result = result._replace(intervals=judge.intervals(snapshot.players))
    if archive is not None:
        archive.finish(result)
    return result


class _Judge:
    """Finds a study's comparators: for each seed, or for each lane of a `record` of examples."""

    def __init__(self, study: Study, record: Any = None) -> None:
        self.study, self.record = study, record
        self.each = len(study.settings["grid"]) if study.game.problem.adaptive else 1

    def fixed(self) -> Comparator:
        study, marks = self.study, checkpoint_rounds(self.study.settings)
        if study.reuse is not None:
            return Comparator(*map(self._reused, study.reuse.comparator))
        done = self._counter("comparator", len(marks))
        found = hindsight.best_fixed_points(study.game.problem, self._batches, marks, done)
        return Comparator(*map(self._arranged, found))

    def intervals(self, players: Player) -> Intervals:
        study, game, reuse = self.study, self.study.game, self.study.reuse
        assert game.window is not None and players.windows is not None
        spans = intervals.spans(game.rounds, game.window)
        if reuse and reuse.intervals and reuse.settings["window"] == game.window:
            least = self._reused(reuse.intervals.least)
        else:
            done = self._counter("intervals", len(spans))
            least = self._arranged(intervals.least_losses(game.problem, self._batches, spans, done))
        totals = _devices.total(_devices.fetch(players.windows, len(study.lanes.seed)))
        ends = np.pad(totals, ((0, 0), (1, 0)))[:, -(-spans // game.window)]
        with np.errstate(invalid="ignore"):
            return Intervals(spans, study.arrange(ends[..., 1] - ends[..., 0]), least)

    @functools.cached_property
    def _batches(self) -> list[hindsight.Batch]:
        study = self.study
        seeds = np.repeat(np.array(study.settings["seeds"], np.uint32), self.each)
        streams, sets = Stream(seeds, self.record), study.sets_of(self.each)
        return hindsight.batches(study.game.problem, streams, sets, study.devices)

    def _counter(self, stage: str, programs: int) -> Callable[[int], None]:
        total, count = programs * self.each * len(self.study.settings["seeds"]), 0

        def done(more: int) -> None:
            nonlocal count
            count += more
            self.study.report(stage, count, total)

        done(0)
        return done

    def _arranged(self, array: np.ndarray) -> np.ndarray:
        return self.study.arrange(array) if self.study.game.problem.adaptive else array

    def _reused(self, array: np.ndarray) -> np.ndarray:
        assert self.study.reuse is not None
        rows = {seed: row for row, seed in enumerate(self.study.reuse.settings["seeds"])}
        return array[[rows[seed] for seed in self.study.settings["seeds"]]]


def _compile(game: Game, mesh: jax.sharding.Mesh, lanes: Lane) -> tuple[Player, Advance]:
    players = _devices.compile_lanes(mesh, functools.partial(play.start, game), lanes)(lanes)
    step = functools.partial(play.advance, game)
    compiled = _devices.compile_lanes(mesh, step, (lanes, players), np.int32(0), np.int32(0))

    def advance(players: Player, first: int, last: int) -> tuple[Player, dict[str, jax.Array]]:
        with signals.deferred():
            after = compiled((lanes, players), np.int32(first), np.int32(last))
            return jax.block_until_ready(after)

    advance(players, 0, 0)  # The first call loads the program, which is no part of a round.
    return players, advance


def _play_out(
    study: Study, snapshot: Snapshot, advance: Advance, archive: Archive | None
) -> Snapshot:
    """Plays to the last checkpoint, in chunks of about `_CHUNK_SECONDS`."""
    marks, lanes = checkpoint_rounds(study.settings), len(study.lanes.seed)
    rounds, chunk, saved = study.game.rounds, 1, -np.inf
    deadline = snapshot.seconds + study.time_limit
    try:
        study.report("play", snapshot.played, rounds)
        while snapshot.played < rounds:
            if snapshot.played and snapshot.seconds >= deadline:
                if archive is not None:
                    archive.save(snapshot)
                raise OutOfTime(study, snapshot)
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
            # Some comparators are sought after the play, and that search may be cut short.
            more = last == rounds and (study.game.window or study.game.problem.adaptive)
            if archive is not None and (more or seconds - saved >= study.save_every):
                archive.save(snapshot)
                saved = seconds
            study.report("play", last, rounds)
    except KeyboardInterrupt:
        # Saving needs every process, and the others may not have been interrupted.
        if archive is not None and jax.process_count() == 1:
            archive.save(snapshot)
        raise
    return snapshot


def _collect(study: Study, snapshot: Snapshot, compile_seconds: float) -> Result:
    sets = study.sets or [study.game.problem.domain]

    def judge(measure: Callable[[Domain, np.ndarray], Any], points: np.ndarray) -> np.ndarray:
        errors = np.full((len(sets), len(points) // len(sets)), np.inf)
        for domain, x, own in zip(sets, np.split(points, len(sets)), errors, strict=True):
            finite = np.isfinite(x).reshape(len(x), -1).all(axis=1)
            if finite.any():
                own[finite] = measure(domain, x[finite].astype(np.float64))
        return study.arrange(errors.ravel())

    players = snapshot.players
    last, violating, straying = _devices.fetch(
        (players.x, players.violation.x, players.residual.x), len(study.lanes.seed)
    )
    curves = {name: np.stack(curve, axis=-1) for name, curve in snapshot.curves.items()}
    assert snapshot.comparator is not None
    return Result(
        settings=study.settings,
        rounds=checkpoint_rounds(study.settings),
        loss=study.arrange(curves.pop("loss")),
        comparator=snapshot.comparator,
        seconds=curves.pop("seconds"),
        compile_seconds=compile_seconds,
        point=study.arrange(last),
        violation=judge(Domain.violation, violating),
        residual=judge(Domain.residual, straying),
        diagnostics={name: study.arrange(curve) for name, curve in curves.items()},
    )
