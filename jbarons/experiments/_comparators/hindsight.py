"""The best fixed point in hindsight, for each seed at each checkpoint.

Linear losses need a pass over the stream, and then linear programs. Curved losses take Newton
steps, a pass each, and convexity certifies the final point x: no point's total loss F is below
F(x) + min ⟨∇F(x), y − x⟩ over the set.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from jbarons import Domain
from jbarons._programs.central_path import ACCURACY, lowest_quadratic
from jbarons._programs.linear import convex_gap, lowest
from jbarons.experiments import _devices
from jbarons.experiments._comparators.totals import Replay, Totals, prepare
from jbarons.experiments._problems.problem import Problem
from jbarons.experiments._result import Comparator

_MAX_PASSES = 60
_SECANT_RANGE = (1e-3, 1e3)  # Of the factor that corrects a diagonal stand-in for the Hessian.
# Before the last checkpoint, Newton's method stops when this share of its gain is left.
_EARLY_TOLERANCE = 1e-3
_EARLY_ACCURACY = 1e-7  # Of its steps there, as a share of the loss's terms.
_AFFINE_TOLERANCE = 1e-4  # Far above float32's rounding of a summed gradient.


def best_fixed_points(
    problem: Problem,
    seeds: Sequence[int],
    marks: np.ndarray,
    devices: Sequence[jax.Device] | None,
    report: Callable[[str, int, int], None],
) -> Comparator:
    """Each seed's least total loss over the rounds up to each mark, and its final best point."""
    shape = problem.domain.shape
    work = len(seeds) * len(marks)
    report("comparator", 0, work)
    batch, replay = prepare(problem, len(seeds), devices)
    parts = []
    for first in range(0, len(seeds), batch):
        some = np.array(seeds[first : first + batch], np.uint32)
        stages = _linear_stages if problem.linear else _curved_stages
        losses = []
        for stage in stages(problem, replay, some, marks):
            losses.append(stage.loss)
            report("comparator", first * len(marks) + len(some) * len(losses), work)
        parts.append((stage.point.reshape(-1, *shape), np.stack(losses, axis=1), stage.gap))
    return Comparator(*map(np.concatenate, zip(*parts, strict=True)))


def _linear_stages(
    problem: Problem, replay: Replay, seeds: np.ndarray, marks: np.ndarray
) -> Iterator[Comparator]:
    def solve(costs: np.ndarray) -> np.ndarray:
        return np.column_stack(lowest(problem.domain, costs))

    center = _centers(problem, len(seeds))
    for mark, totals in zip(marks, replay(seeds, center, marks), strict=True):
        _check_finite(totals)
        final = mark == marks[-1]
        rows = _devices.across_hosts(solve, totals.gradient)
        point, gap = rows[:, :-1], rows[:, -1]
        if final and np.isnan(point).any():
            raise ValueError(
                "the total loss falls without limit on this unbounded set, so no fixed point is "
                "best; intersect the set with a box"
            )
        near, loss = center, totals.loss
        if final:
            # The loss at a distant centre has too few digits for the final regret.
            near = point.astype(problem.domain.center.dtype).astype(np.float64)
            loss, gradient, _ = next(replay(seeds, near, [mark]))
            _check_linear(totals.gradient, gradient, near - center)
        loss = loss + np.sum(totals.gradient * (point - near), axis=1)
        yield Comparator(point, np.where(np.isnan(loss), -np.inf, loss), gap)


def _curved_stages(
    problem: Problem, replay: Replay, seeds: np.ndarray, marks: np.ndarray
) -> Iterator[Comparator]:
    def totals_at(mark: int, x: np.ndarray) -> Totals:
        return next(replay(seeds, x, [mark]))

    x = center = _centers(problem, len(seeds))
    for before, mark in zip([0, *marks[:-1]], marks, strict=True):
        # The last best point is a good start, once it is clear of a boundary where a new loss
        # may be infinite. On an unbounded set it may have run away.
        start = x + (center - x) / np.sqrt(1 + before) if problem.domain.bounded else center
        final = mark == marks[-1]
        x, totals = _descend(problem.domain, functools.partial(totals_at, mark), start, final)
        gap = np.full(len(x), np.inf)
        if final:
            bound = functools.partial(convex_gap, problem.domain)
            gap = _devices.across_hosts(bound, x, totals.gradient).ravel()
        yield Comparator(x, totals.loss, gap)


def _descend(
    domain: Domain, totals_at: Callable[[np.ndarray], Totals], start: np.ndarray, final: bool
) -> tuple[np.ndarray, Totals]:
    """Newton's method within the set, with backtracking, for a batch of seeds in step."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    epsilon = max(float(np.finfo(dtype).eps), 1e-12)
    accuracy = ACCURACY if final else _EARLY_ACCURACY
    solve = functools.partial(lowest_quadratic, domain, accuracy=accuracy)
    x = start.astype(dtype).astype(np.float64)
    totals = totals_at(x)
    _check_finite(totals)
    step, (length, promise, gain, polished) = np.zeros_like(x), np.zeros((4, len(x)))
    active, moved = np.ones((2, len(x)), bool)
    for _ in range(_MAX_PASSES):
        slope = totals.gradient
        if moved.any():
            model = (x[moved], slope[moved], np.asarray(totals.hessian)[moved])
            step[moved] = _devices.across_hosts(solve, *model) - x[moved]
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
        if new.hessian is not None and new.hessian.ndim == 2:
            new = new._replace(hessian=_secant(trial - x, new.gradient - slope, new.hessian))
        gain[moved] += np.maximum(totals.loss - new.loss, 0)[moved]
        for old, update in zip((x, *totals), (trial, *new), strict=True):
            old[moved] = update[moved]  # type: ignore[index]
        length[~moved] /= 2
        polished += last
        active &= (polished < 2) & (length > epsilon)
        moved &= active
    return x, totals


def _secant(move: np.ndarray, change: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The diagonal, rescaled to the curvature that a move met, as by Barzilai and Borwein."""
    with np.errstate(all="ignore"):
        ratio = np.sum(move * change, axis=1) / np.sum(diagonal * move**2, axis=1)
    return diagonal * np.where(ratio > 0, np.clip(ratio, *_SECANT_RANGE), 1)[:, None]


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


def _check_linear(here: np.ndarray, there: np.ndarray, way: np.ndarray) -> None:
    """A wrong `linear=True` would give a wrong regret in silence. The way cancels any units."""
    change, size = (np.abs(gradient * way).sum(axis=1) for gradient in (there - here, here))
    if not np.all(change <= _AFFINE_TOLERANCE * size):
        raise ValueError("the loss's gradient changes with x; leave linear=True out")
