"""The runner: a problem and an optimizer in, regret curves out."""

import functools
import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jbarons.experiments import _devices
from jbarons.experiments._problems.options import real
from jbarons.experiments._problems.problem import Problem, checked, first_example
from jbarons.experiments._result import Result
from jbarons.experiments._runner import play
from jbarons.experiments._runner.play import Game, Optimizer
from jbarons.experiments._runner.progress import Report, reporting
from jbarons.experiments._runner.settings import choose_sets, describe, lay_out, stack
from jbarons.experiments._runner.study import Study, check_reuse, conduct
from jbarons.experiments._storage import store
from jbarons.experiments._storage.store import Folder

_MAX_RECORD_BYTES = 2**32  # Of an adaptive adversary's examples, which are copied between chunks.


def run(
    problem: Problem,
    optimizer: Optimizer,
    *,
    rounds: int,
    seeds: int | Sequence[int] = 1,
    grid: Mapping[str, ArrayLike] | None = None,
    feedback: str = "gradient",
    name: str | None = None,
    checkpoints: int | Sequence[int] = 20,
    window: int | None = None,
    reuse: Result | None = None,
    out: Folder | None = None,
    save_every: float = 30.0,
    time_limit: float | None = None,
    progress: bool | Report = False,
    devices: Sequence[jax.Device] | None = None,
) -> Result:
    """Plays an optimizer on a problem, and measures its regret against the best fixed point.

    Every seed at every grid point is a lane of one ``vmap``, and the lanes are spread over the
    devices. Memory does not grow with the rounds, unless the adversary is adaptive. After
    ``jax.distributed.initialize``, every process makes the same call and gets the whole result.

    Where each seed has its own set, the seeds take turns if the sets differ in structure or the
    optimizer prepares its set on the host, as the first-order baselines do.

    Args:
        problem: What to play.
        optimizer: An optax transformation, or a function of ``(domain, **hyperparameters)`` that
            returns one, such as `jbarons.barons`.
        rounds: How long to play.
        seeds: A count, which stands for 0, 1, 2 and so on, or the seeds themselves.
        grid: The values to try for each hyperparameter. Every combination is played, and the
            function gets the values as traced arrays.
        feedback: With "hint", each gradient is also passed as ``hint``, the guess at the next.
            With "bandit", only ``value`` is passed, and the function also gets each seed's ``key``.
        name: What results and plots call the optimizer. By default, the function's name.
        checkpoints: The most points that a curve has, or the list of their rounds, to which the
            last round is added. Each needs a best fixed point for each seed, so 1 is fastest
            where only the final regret matters.
        window: Also measures dynamic regret, against a point that moves once in this many rounds,
            and the largest regret in an interval of whole windows.
        reuse: An earlier result of the same problem and rounds that covers these seeds. Its best
            fixed points are used, and not searched for again, unless the adversary is adaptive.
        out: A folder for the result. The same call resumes a run that was stopped there, or
            returns its result if it has finished.
        save_every: The most seconds of play that a kill can lose. Ctrl-C saves at once.
        time_limit: The seconds of play after which this call saves and gives up.
        progress: True for a bar on standard error, or a function of ``(stage, done, total)``.
            The stages are "compile", "comparator", "intervals" and "play", which counts rounds.
        devices: Where to play. By default, on all of ``jax.devices()``.

    Returns:
        The curves and final figures of every lane.

    Raises:
        ValueError: An argument is invalid, no fixed point is best, or ``out`` holds another run.
        TimeoutError: The time limit has passed. With ``out``, the same call plays on.

    Example:
        >>> import jbarons
        >>> from jbarons.experiments import stochastic_linear
        >>> problem, grid = stochastic_linear(dim=2), {"learning_rate": [0.01, 1.0]}
        >>> result = run(problem, jbarons.barons, rounds=500, seeds=4, grid=grid)
        >>> result.summary()["hyperparameters"]
        {'learning_rate': 1.0}
    """
    problem, sets = checked(problem)
    settings = describe(
        problem, optimizer, name, rounds, seeds, grid, checkpoints, window, feedback
    )
    game = Game(problem, optimizer, settings["rounds"], settings.get("window"), feedback)
    stacked = None
    if sets:
        settings["own_sets"] = True
        sets = choose_sets(sets, settings["seeds"])
        stacked = stack(sets)
    if problem.adaptive:
        _check_record(game, len(settings["seeds"]) * len(settings["grid"]))
        reuse = None
    if reuse is not None:
        check_reuse(reuse, settings)
    limit = np.inf if time_limit is None else real("time_limit", time_limit)
    folder, lanes = None if out is None else Path(out).expanduser(), lay_out(settings, stacked)
    with reporting(progress, settings["optimizer"]) as report:
        study = Study(
            game, settings, lanes, sets, reuse, folder, save_every, limit, report, devices
        )
        apart = sets and (stacked is None or not play.takes_traced_sets(game, lanes))
        result = _in_turn(study) if apart else conduct(study)
    if result.outside[result.best]:
        worst = max(result.violation[result.best].max(), result.residual[result.best].max())
        warnings.warn(
            f"{settings['optimizer']} left the set by up to {worst:.2g}, so its regret does not "
            "compare with that of a method that stays inside; jbarons.constrain keeps one there",
            stacklevel=2,
        )
    return result


def _check_record(game: Game, lanes: int) -> None:
    example = jax.tree.leaves(jax.eval_shape(lambda: first_example(game.problem)))
    size = lanes * game.rounds * sum(leaf.size * leaf.dtype.itemsize for leaf in example)
    if size > _MAX_RECORD_BYTES:
        raise ValueError(
            f"an adaptive adversary's examples are all kept, and would take {size / 2**30:.1f} "
            "GiB; play fewer rounds, or fewer seeds or grid points at a time"
        )


def _in_turn(study: Study) -> Result:
    """Plays each seed in its own set as a run of its own, and joins their results."""
    game, settings, folder = study.game, study.settings, study.folder

    def claim() -> None:
        if folder is not None:
            store.claim(folder, settings, [store.RESULT])

    _devices.from_first_host(claim)
    parts, left = [], study.time_limit
    for k, (seed, domain) in enumerate(zip(settings["seeds"], study.sets, strict=True)):

        def report(stage: str, done: int, total: int, k: int = k) -> None:
            if stage == "play":
                study.report(stage, (k * total + done) // len(study.sets), total)

        own = settings | {"seeds": [seed]}
        one = study._replace(
            game=game._replace(problem=game.problem._replace(domain=domain)),
            settings=own,
            lanes=lay_out(own),
            sets=[],
            folder=folder and folder / f"seed-{seed}",
            time_limit=left,
            report=report,
        )
        stored = _devices.from_first_host(functools.partial(_is_finished, one.folder))
        parts.append(conduct(one))
        left -= 0 if stored else parts[-1].seconds[-1]
    result = _join(settings, parts, game.problem.adaptive)
    if folder is not None:
        path, content = folder / store.RESULT, store.pack_result(result)
        _devices.from_first_host(lambda: store.write(path, content, replace=False))
    return result


def _is_finished(folder: Path | None) -> bytes:
    return b"yes" if folder and (folder / store.RESULT).exists() else b""


def _join(settings: dict, parts: list[Result], adaptive: bool) -> Result:
    def join(pick: Callable[[Any], Any], axis: int = 1) -> Any:
        return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *map(pick, parts))

    fields = ("loss", "point", "violation", "residual", "diagnostics")
    seed_axis, intervals = int(adaptive), parts[0].intervals
    return parts[0]._replace(
        settings=settings,
        comparator=join(lambda part: part.comparator, seed_axis),
        seconds=np.sum([part.seconds for part in parts], axis=0),
        compile_seconds=sum(part.compile_seconds for part in parts),
        intervals=intervals
        and intervals._replace(
            loss=join(lambda part: part.intervals.loss),
            least=join(lambda part: part.intervals.least, seed_axis),
        ),
        **{field: join(operator.attrgetter(field)) for field in fields},
    )
