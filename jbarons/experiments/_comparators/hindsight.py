"""The best fixed point in hindsight, for each seed at each checkpoint.

Linear losses need one pass over the stream, and then linear programs. Curved losses take Newton
steps, a pass each, and convexity certifies the final point x: no point's total loss F is below
F(x) + min ⟨∇F(x), y − x⟩ over the set.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from jbarons.experiments import _devices
from jbarons.experiments._comparators.programs import Programs, programs
from jbarons.experiments._comparators.totals import Replay, Totals, prepare
from jbarons.experiments._problems.problem import Problem, draw
from jbarons.experiments._result import Comparator

MAX_CURVED_SIZE = 2000
_MAX_PASSES = 60
# Before the last checkpoint, Newton's method stops when this share of its gain is left.
_EARLY_TOLERANCE = 1e-3


def best_fixed_points(
    problem: Problem,
    seeds: Sequence[int],
    marks: np.ndarray,
    devices: Sequence[jax.Device] | None,
    report: Callable[[str, int, int], None],
) -> Comparator:
    """Each seed's least total loss over the rounds up to each mark, and its final best point."""
    shape = problem.domain.shape
    if not problem.linear and math.prod(shape) > MAX_CURVED_SIZE:
        raise ValueError(
            f"the best fixed point under curved losses needs a dense Hessian, so at most "
            f"{MAX_CURVED_SIZE} variables, not {math.prod(shape)}; if the losses are affine, "
            "say linear=True"
        )
    work = len(seeds) * len(marks)
    report("comparator", 0, work)
    batch, replay = prepare(problem, len(seeds), devices)
    solvers, parts = programs(problem.domain), []
    for first in range(0, len(seeds), batch):
        some = np.array(seeds[first : first + batch], np.uint32)
        stages = _linear_stages if problem.linear else _curved_stages
        losses = []
        for stage in stages(problem, solvers, replay, some, marks):
            losses.append(stage.loss)
            report("comparator", first * len(marks) + len(some) * len(losses), work)
        parts.append((stage.point.reshape(-1, *shape), np.stack(losses, axis=1), stage.gap))
    return Comparator(*map(np.concatenate, zip(*parts, strict=True)))


def _linear_stages(
    problem: Problem, solvers: Programs, replay: Replay, seeds: np.ndarray, marks: np.ndarray
) -> Iterator[Comparator]:
    center = _centers(problem, len(seeds))
    for mark, totals in zip(marks, replay(seeds, center, marks), strict=True):
        _check_finite(totals)
        final = mark == marks[-1]
        point, gap = _lowest(solvers.linear if final else solvers.quick, totals.gradient)
        if final and np.isinf(gap).any() and not problem.domain.bounded:
            raise ValueError(
                "the total loss falls without limit on this unbounded set, so no fixed point is "
                "best; intersect the set with a box"
            )
        if final:
            _check_linear(problem, seeds[0], point[0], mark)
        loss = totals.loss + np.sum(totals.gradient * (point - center), axis=1)
        yield Comparator(point, np.where(np.isinf(gap), -np.inf, loss), gap)


def _curved_stages(
    problem: Problem, solvers: Programs, replay: Replay, seeds: np.ndarray, marks: np.ndarray
) -> Iterator[Comparator]:
    def totals_at(mark: int, x: np.ndarray) -> Totals:
        return next(replay(seeds, x, [mark]))

    x = center = _centers(problem, len(seeds))
    for before, mark in zip([0, *marks[:-1]], marks, strict=True):
        # The last best point is a good start, once it is clear of a boundary where a new loss
        # may be infinite. On an unbounded set it may have run away.
        start = x + (center - x) / np.sqrt(1 + before) if problem.domain.bounded else center
        final = mark == marks[-1]
        x, totals = _descend(solvers, functools.partial(totals_at, mark), start, final)
        gap = np.full(len(x), np.inf)
        if final:
            vertex, slack = _lowest(solvers.linear, totals.gradient)
            gap = np.maximum(np.sum(totals.gradient * (x - vertex), axis=1) + slack, 0)
        yield Comparator(x, totals.loss, gap)


def _descend(
    solvers: Programs, totals_at: Callable[[np.ndarray], Totals], start: np.ndarray, final: bool
) -> tuple[np.ndarray, Totals]:
    """Newton's method within the set, with backtracking, for a batch of seeds in step."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    epsilon = max(float(np.finfo(dtype).eps), 1e-12)
    x = start.astype(dtype).astype(np.float64)
    totals = totals_at(x)
    _check_finite(totals)
    step, (length, promise, gain, polished) = np.zeros_like(x), np.zeros((4, len(x)))
    active, moved = np.ones((2, len(x)), bool)
    for _ in range(_MAX_PASSES):
        slope = totals.gradient
        if moved.any():
            model = (x[moved], slope[moved], np.asarray(totals.hessian)[moved])
            step[moved] = _devices.across_hosts(solvers.quadratic, *model) - x[moved]
            length[moved], promise[moved] = 1, -np.sum(slope * step, axis=1)[moved]
        # What is left to gain is within rounding: two more steps, on trust, tighten the gap.
        last = promise <= 8 * epsilon * (gain + np.sum(np.abs(slope * x), axis=1))
        if not final:
            active &= ~last & (promise > _EARLY_TOLERANCE * gain)
        if not active.any():
            break

        with np.errstate(invalid="ignore", over="ignore"):
            trial = (x + (active * length)[:, None] * step).astype(dtype).astype(np.float64)
            new = totals_at(trial)
            # Near the optimum the loss changes by less than its rounding; its slope still tells.
            fell = new.loss <= totals.loss - 0.1 * length * promise
            falling = np.sum(new.gradient * step, axis=1) <= 0.1 * promise
        moved = active & _finite(new) & (fell | falling | last)
        gain[moved] += np.maximum(totals.loss - new.loss, 0)[moved]
        for old, update in zip((x, *totals), (trial, *new), strict=True):
            old[moved] = update[moved]  # type: ignore[index]
        length[~moved] /= 2
        polished += last
        active &= (polished < 2) & (length > epsilon)
        moved &= active
    return x, totals


def _lowest(solver: Callable, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = _devices.across_hosts(solver, costs)
    return rows[:, :-1], rows[:, -1]


def _centers(problem: Problem, count: int) -> np.ndarray:
    return np.tile(np.ravel(problem.domain.center).astype(np.float64), (count, 1))


def _finite(totals: Totals) -> np.ndarray:
    parts = (np.isfinite(part).reshape(len(part), -1) for part in totals if part is not None)
    return np.all([part.all(axis=1) for part in parts], axis=0)


def _check_finite(totals: Totals) -> None:
    if not _finite(totals).all():
        raise ValueError(
            "a loss or its derivative is not finite inside the set; check the problem's loss and "
            "sample"
        )


def _check_linear(problem: Problem, seed: np.uint32, point: np.ndarray, rounds: int) -> None:
    """A wrong `linear=True` would give a wrong regret in silence."""
    center = problem.domain.center

    @jax.jit
    def gradients(t: jax.Array, points: jax.Array) -> jax.Array:
        return jax.vmap(jax.grad(problem.loss), (0, None))(points, draw(problem, seed, t))

    points = np.stack([center, point.reshape(center.shape)]).astype(center.dtype)
    for t in (0, rounds - 1):
        here, there = np.asarray(gradients(np.int32(t), points))
        if not np.abs(here - there).max() <= 1e-4 * np.abs(here).max():
            raise ValueError("the loss's gradient changes with x; leave linear=True out")
