"""The best fixed point of each of many intervals of rounds, for dynamic and interval regret."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jbarons.experiments._comparators.hindsight import Batch, descend
from jbarons.experiments._problems.problem import Problem

# Intervals longer than a window end at multiples of this part of the run. Each costs a program for
# each seed, and their number grows with the square of the parts.
_PARTS = 10


def spans(rounds: int, window: int) -> np.ndarray:
    """The first round and the end of each interval: the windows in order, then the longer ones."""
    edges = np.append(np.arange(0, rounds, window), rounds)
    coarse = np.unique(np.linspace(0, len(edges) - 1, _PARTS + 1).round().astype(int))
    longer = [(a, b) for a, b in itertools.combinations(coarse, 2) if b - a > 1]
    return edges[np.array([*itertools.pairwise(range(len(edges))), *longer])]


def least_losses(
    problem: Problem, parts: Sequence[Batch], intervals: np.ndarray, done: Callable[[int], None]
) -> np.ndarray:
    """For each stream and interval, the least total loss of a fixed point; −inf if it has none."""
    found = []
    for batch in parts:
        losses = []
        for loss in (_linear if problem.linear else _curved)(batch, intervals):
            losses.append(loss)
            done(len(loss))
        found.append(np.stack(losses, axis=1))
    return np.concatenate(found)


def _linear(batch: Batch, intervals: np.ndarray) -> Iterator[np.ndarray]:
    center = batch.centers
    for span in intervals:
        totals = next(batch.replay(center, span))
        way = batch.vertices(totals.gradient)[0] - center
        loss = totals.loss + np.sum(totals.gradient * way, axis=1)
        yield np.where(np.isnan(loss), -np.inf, loss)


def _curved(batch: Batch, intervals: np.ndarray) -> Iterator[np.ndarray]:
    center = batch.centers
    for first, end in intervals:
        yield descend(batch, (first, end), center, final=False)[1].loss
