"""The search for a rival's best step size."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jbarons import Domain
from jbarons._cli.algorithms import SLOW_PROJECTION, Algorithm, Scales, projection_seconds
from jbarons.experiments import Problem, Result
from jbarons.experiments._problems.problem import draw
from jbarons.experiments._runner.study import OutOfTime

Grid = dict[str, list[float]]
Point = dict[str, float]

# Schedules of different decay are matched after this share of the rounds. That is about where
# their best ones cross, so that one range of step sizes serves them all.
_MATCHED = 0.1
_MIN_ROUNDS = 20


class Effort(NamedTuple):
    """How widely to search.

    Attributes:
        width: Step sizes in one search.
        stride: Their distance in the series 1, 2, 5, 10 and so on.
        share: Of the rounds, which each plays.
    """

    seeds: int
    width: int
    searches: int
    stride: int = 1
    share: float = 1.0


_WIDE = Effort(seeds=4, width=9, searches=4)
# Where several schedules each pay for a solve on every round, and where that solve is slow.
_NARROW = Effort(seeds=1, width=5, searches=7)
_BRIEF = Effort(seeds=1, width=3, searches=3, stride=3, share=0.2)


class Trial(NamedTuple):
    """One search, which is the `number`-th."""

    number: int
    factory: Callable
    rounds: int
    seeds: int
    grid: Grid


def tune(
    algorithm: Algorithm, problem: Problem, rounds: int, play: Callable[[Trial], Result]
) -> tuple[Point, list[Point]]:
    """The best hyperparameters, and all that were tried, each with its regret.

    The range of step sizes moves on while its best is at an end. A search that runs out of time
    is the last. If it is also the first, the least loss so far decides, and no regret is known.
    """
    assert algorithm.guess is not None
    cost = projection_seconds(problem.domain) if algorithm.decays or algorithm.explorations else 0
    effort = _BRIEF if cost > SLOW_PROJECTION else _NARROW if cost else _WIDE
    # Only a step that falls as 1/√t suits a longer run as well as a shorter.
    decays = [0.5] if effort.share < 1 and algorithm.decays else list(algorithm.decays)
    length = min(rounds, max(round(effort.share * rounds), _MIN_ROUNDS))

    def hyperparameters(learning_rate: Any, **more: Any) -> dict[str, Any]:
        lift = max(_MATCHED * rounds, 1) ** more.get("decay", 0)
        return {"learning_rate": learning_rate * lift, **more}

    def factory(domain: Domain, **point: Any) -> optax.GradientTransformation:
        return algorithm.factory(domain, **hyperparameters(**point))

    width, stride = effort.width, effort.stride
    first = round(3 * math.log10(algorithm.guess(_scales(problem, rounds)))) - width // 2 * stride
    tried: dict[int, list[Point]] = {}
    for number in range(effort.searches):
        places = range(first, first + width * stride, stride)
        grid = {"learning_rate": [_step_size(place) for place in places]}
        grid |= {"decay": decays} if decays else {}
        grid |= {"exploration": list(algorithm.explorations)} if algorithm.explorations else {}
        try:
            result = play(Trial(number, factory, length, effort.seeds, grid))
        except OutOfTime as late:
            if tried:
                break
            losses = np.nan_to_num(late.loss.mean(axis=1), nan=np.inf)
            points = [hyperparameters(**point) for point in late.settings["grid"]]
            unknown = {"regret": math.nan, "rounds": late.played}
            return points[np.argmin(losses)], [point | unknown for point in points]
        regrets = result.regret[..., -1].mean(axis=1).tolist()
        for k, (point, regret) in enumerate(zip(result.settings["grid"], regrets, strict=True)):
            entry = hyperparameters(**point) | {"regret": regret, "rounds": length}
            tried.setdefault(places[k * width // len(regrets)], []).append(entry)
        best = min(sorted(tried), key=lambda place: min(e["regret"] for e in tried[place]))
        if min(tried) < best < max(tried):
            break
        first = best + stride if best == max(tried) else best - width * stride
    winner = dict(min(tried[best], key=lambda entry: entry["regret"]))
    del winner["regret"], winner["rounds"]
    return winner, [entry for place in sorted(tried) for entry in tried[place]]


def _step_size(place: int) -> float:
    return float(f"{(1, 2, 5)[place % 3]}e{place // 3}")


def _scales(problem: Problem, rounds: int) -> Scales:
    domain = problem.domain

    def gradient(t: jax.Array) -> jax.Array:
        example = draw(problem, jnp.uint32(0), t, domain.center)
        return jax.grad(problem.loss)(domain.center, example).ravel()

    gradients = np.asarray(jax.jit(jax.vmap(gradient))(jnp.arange(16)), np.float64)
    if domain.kind == "simplex":  # What is common to all coordinates moves nothing.
        gradients -= gradients.mean(axis=1, keepdims=True)
    size = float(np.median(np.linalg.norm(gradients, axis=1)))
    distance = float(np.linalg.norm(domain._barrier.scale))
    return Scales(distance or 1.0, size or 1.0, rounds, float(domain.nu) or 1.0, gradients.shape[1])
