"""The best fixed point in hindsight, for each seed.

Linear losses need one pass over the stream and one linear program. Curved losses take Newton
steps, a pass each, and convexity certifies the last point x: no point's total loss F is below
F(x) + min ⟨∇F(x), y − x⟩ over the set.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jbarons.experiments import _layout, _totals
from jbarons.experiments._problem import Problem, draw
from jbarons.experiments._programs import Programs, programs
from jbarons.experiments._progress import Report
from jbarons.experiments._result import Comparator

MAX_CURVED_SIZE = 2000
_MAX_PASSES = 60
_SEEDS_A_REPORT = 32


def best_fixed_points(
    problem: Problem,
    seeds: Sequence[int],
    marks: np.ndarray,
    devices: Sequence[jax.Device] | None,
    report: Report,
) -> Comparator:
    """Each seed's best point over ``marks[-1]`` rounds, with its total loss at each mark."""
    shape = problem.domain.shape
    if not problem.linear and math.prod(shape) > MAX_CURVED_SIZE:
        raise ValueError(
            f"the best fixed point under curved losses needs a dense Hessian, so at most "
            f"{MAX_CURVED_SIZE} variables, not {math.prod(shape)}; if the losses are affine, "
            "say linear=True"
        )
    report("comparator", 0, len(seeds))
    batch, replay = _totals.prepare(problem, len(seeds), marks, devices)
    solvers, parts = programs(problem.domain), []
    for first in range(0, len(seeds), batch):
        some = np.array(seeds[first : first + batch], np.uint32)

        def lowest(costs: np.ndarray, first: int = first) -> tuple[np.ndarray, np.ndarray]:
            rows = []
            for k in range(0, len(costs), _SEEDS_A_REPORT):
                rows += list(_layout.across_hosts(solvers.linear, costs[k : k + _SEEDS_A_REPORT]))
                report("comparator", first + len(rows), len(seeds))
            return np.array(rows)[:, :-1], np.array(rows)[:, -1]

        center = np.tile(np.ravel(problem.domain.center).astype(np.float64), (len(some), 1))
        totals_at = functools.partial(replay, some)
        totals = totals_at(center)
        if not _finite(totals).all():
            raise ValueError(
                "a loss or its derivative is not finite at the set's centre; check the problem's "
                "loss and sample"
            )
        if problem.linear:
            point, gap = lowest(totals.gradient[:, -1])
            if np.isinf(gap).any():
                raise ValueError(
                    "the total loss falls without limit on this unbounded set, so no fixed point "
                    "is best; intersect the set with a box"
                )
            _check_linear(problem, some[0], point[0], marks[-1])
            loss = totals.loss + np.einsum("skd,sd->sk", totals.gradient, point - center)
        else:
            point, totals = _descend(solvers, totals_at, center, totals)
            loss, slope = totals.loss, totals.gradient[:, -1]
            vertex, slack = lowest(slope)
            gap = np.maximum(np.sum(slope * (point - vertex), axis=1) + slack, 0)
        parts.append((point.reshape(-1, *shape), loss, gap))
    return Comparator(*map(np.concatenate, zip(*parts, strict=True)))


def _descend(
    solvers: Programs,
    totals_at: Callable[[np.ndarray], _totals.Totals],
    x: np.ndarray,
    totals: _totals.Totals,
) -> tuple[np.ndarray, _totals.Totals]:
    """Newton's method within the set, with backtracking, for a batch of seeds in step."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    epsilon = max(float(np.finfo(dtype).eps), 1e-12)
    step, length, promise = np.zeros_like(x), np.ones(len(x)), np.zeros(len(x))
    active, moved, first_promise = np.ones(len(x), bool), np.ones(len(x), bool), None
    for _ in range(_MAX_PASSES):
        slope = totals.gradient[:, -1]
        if moved.any():
            model = (x[moved], slope[moved], np.asarray(totals.hessian)[moved])
            step[moved] = _layout.across_hosts(solvers.quadratic, *model) - x[moved]
            length[moved], promise[moved] = 1, -np.sum(slope * step, axis=1)[moved]
        first_promise = promise.copy() if first_promise is None else first_promise
        # What is left to gain is within rounding: this step is the last, and is taken on trust.
        last = promise <= 8 * epsilon * (first_promise + np.sum(np.abs(slope * x), axis=1))

        trial = (x + (active * length)[:, None] * step).astype(dtype).astype(np.float64)
        new = totals_at(trial)
        with np.errstate(invalid="ignore"):
            # Near the optimum the loss changes by less than its rounding; its slope still tells.
            fell = new.loss[:, -1] <= totals.loss[:, -1] - 0.1 * length * promise
            falling = np.sum(new.gradient[:, -1] * step, axis=1) <= 0.1 * promise
        moved = active & _finite(new) & (fell | falling | last)
        for old, update in zip((x, *totals), (trial, *new), strict=True):
            old[moved] = update[moved]  # type: ignore[index]
        length[~moved] /= 2
        active &= ~last & (length > epsilon)
        moved &= active
        if not active.any():
            break
    return x, totals


def _finite(totals: _totals.Totals) -> np.ndarray:
    parts = (np.isfinite(part).reshape(len(part), -1) for part in totals if part is not None)
    return np.all([part.all(axis=1) for part in parts], axis=0)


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
