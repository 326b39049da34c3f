"""The best fixed point in hindsight, for each seed at each checkpoint.

Linear losses need a pass over the stream, and then linear programs. Curved losses take Newton
steps, a pass each, and convexity certifies the final point x: no point's total loss F is below
F(x) + min ⟨∇F(x), y − x⟩ over the set.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jbarons import Domain
from jbarons._programs.central_path import lowest_quadratic
from jbarons._programs.linear import convex_gap, lowest
from jbarons._programs.minimize import ACCURACY
from jbarons.experiments import _devices
from jbarons.experiments._comparators.totals import Replay, Totals, prepare
from jbarons.experiments._problems.problem import Problem, Stream
from jbarons.experiments._result import Comparator

_MAX_PASSES = 60
_SECANT_RANGE = (1e-3, 1e3)  # Of the factor that corrects a diagonal stand-in for the Hessian.
# Before the last checkpoint, Newton's method stops when this share of its gain is left.
_EARLY_TOLERANCE = 1e-3
_EARLY_ACCURACY = 1e-7  # Of its steps there, as a share of the loss's terms.
_AFFINE_TOLERANCE = 1e-4  # Far above float32's rounding of a summed gradient.


class Batch(NamedTuple):
    """Some streams that are replayed together, and the set of each."""

    sets: Sequence[Domain]
    replay: Replay

    @property
    def centers(self) -> np.ndarray:
        return np.array([np.ravel(domain.center) for domain in self.sets], np.float64)

    def solve(self, fn: Callable, *arrays: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """``fn(domain, *arrays)`` for the chosen rows, each on its own set."""

        def some(rows: np.ndarray) -> np.ndarray:
            groups = [list(own) for _, own in itertools.groupby(rows, lambda k: id(self.sets[k]))]
            return np.concatenate([fn(self.sets[g[0]], *(a[g] for a in arrays)) for g in groups])

        return _devices.across_hosts(some, np.arange(len(self.sets))[rows])

    def vertices(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The minimiser of each row's linear cost, and its gap."""
        rows = self.solve(lambda domain, own: np.column_stack(lowest(domain, own)), costs)
        return rows[:, :-1], rows[:, -1]


def batches(
    problem: Problem, streams: Stream, sets: Sequence[Domain], devices: Sequence[jax.Device] | None
) -> list[Batch]:
    """The streams, ready to be replayed."""
    parts = prepare(problem, streams, devices)
    return [Batch(sets[some.start : some.stop], replay) for some, replay in parts]


def best_fixed_points(
    problem: Problem, parts: Sequence[Batch], marks: np.ndarray, done: Callable[[int], None]
) -> Comparator:
    """Each stream's least total loss over the rounds up to each mark, and its final best point.

    `done` is told the number of programs as they are solved.
    """
    found = []
    for batch in parts:
        losses = []
        for stage in (_linear_stages if problem.linear else _curved_stages)(batch, marks):
            losses.append(stage.loss)
            done(len(batch.sets))
        point = stage.point.reshape(-1, *problem.domain.shape)
        found.append((point, np.stack(losses, axis=1), stage.gap))
    return Comparator(*map(np.concatenate, zip(*found, strict=True)))


def _linear_stages(batch: Batch, marks: np.ndarray) -> Iterator[Comparator]:
    center = batch.centers
    for mark, totals in zip(marks, batch.replay(center, [0, *marks]), strict=True):
        _check_finite(totals)
        final = mark == marks[-1]
        point, gap = batch.vertices(totals.gradient)
        if final and np.isnan(point).any():
            raise ValueError(
                "the total loss falls without limit on this unbounded set, so no fixed point is "
                "best; intersect the set with a box"
            )
        near, loss = center, totals.loss
        if final:
            # The loss at a distant centre has too few digits for the final regret.
            near = point.astype(jax.dtypes.canonicalize_dtype(float)).astype(np.float64)
            loss, gradient, _ = next(batch.replay(near, [0, mark]))
            _check_linear(totals.gradient, gradient, near - center)
        loss = loss + np.sum(totals.gradient * (point - near), axis=1)
        yield Comparator(point, np.where(np.isnan(loss), -np.inf, loss), gap)


def _curved_stages(batch: Batch, marks: np.ndarray) -> Iterator[Comparator]:
    x = center = batch.centers
    bounded = all(domain.bounded for domain in batch.sets)
    for before, mark in itertools.pairwise([0, *marks]):
        # The last best point is a good start, once it is clear of a boundary where a new loss
        # may be infinite. On an unbounded set it may have run away.
        start = x + (center - x) / np.sqrt(1 + before) if bounded else center
        final = mark == marks[-1]
        x, totals = descend(batch, (0, mark), start, final)
        gap = np.full(len(x), np.inf)
        if final:
            gap = batch.solve(convex_gap, x, totals.gradient).ravel()
        yield Comparator(x, totals.loss, gap)


def descend(
    batch: Batch, span: tuple[int, int], start: np.ndarray, final: bool
) -> tuple[np.ndarray, Totals]:
    """Newton's method within the set, with backtracking, for a batch of seeds in step."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    epsilon = max(float(np.finfo(dtype).eps), 1e-12)
    accuracy = ACCURACY if final else _EARLY_ACCURACY
    solve = functools.partial(lowest_quadratic, accuracy=accuracy)
    x = start.astype(dtype).astype(np.float64)
    totals = next(batch.replay(x, span))
    _check_finite(totals)
    step, (length, promise, gain, polished) = np.zeros_like(x), np.zeros((4, len(x)))
    active, moved = np.ones((2, len(x)), bool)
    for _ in range(_MAX_PASSES):
        slope = totals.gradient
        if moved.any():
            model = (x, slope, np.asarray(totals.hessian))
            step[moved] = batch.solve(solve, *model, rows=moved) - x[moved]
            length[moved], promise[moved] = 1, -np.sum(slope * step, axis=1)[moved]
        # What is left to gain is within rounding: two more steps, on trust, tighten the gap.
        last = promise <= 8 * epsilon * (gain + np.sum(np.abs(slope * x), axis=1))
        if not final:
            active &= ~last & (promise > _EARLY_TOLERANCE * gain)
        if not active.any():
            break

        with np.errstate(invalid="ignore", over="ignore"):
            trial = (x + (active * length)[:, None] * step).astype(dtype).astype(np.float64)
            new = next(batch.replay(trial, span))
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
