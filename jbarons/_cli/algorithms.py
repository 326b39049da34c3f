"""The algorithms of ``jbarons regret``, and the search for a baseline's best step size."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jbarons import Domain, algorithm1, barons, baselines
from jbarons.experiments import Problem, Result
from jbarons.experiments._problems.problem import draw

DEFAULT = "barons,fresh_hessian"
TUNING_SEEDS = 4
_HALF_WIDTH = 4
_MAX_SEARCHES = 4
_NEWTON_STEPS = 3


class Scales(NamedTuple):
    """What a textbook step size depends on, roughly: D, G, T and ν."""

    distance: float
    gradient: float
    rounds: int
    nu: float


class Algorithm(NamedTuple):
    """A function of (domain, learning_rate), and where to search if that needs tuning."""

    factory: Callable[..., optax.GradientTransformation]
    guess: Callable[[Scales], float] | None = None


def _descent(scales: Scales) -> float:
    return scales.distance / (scales.gradient * scales.rounds**0.5)


def _paper(domain: Domain, learning_rate: Any) -> optax.GradientTransformation:
    return algorithm1(domain, learning_rate, newton_steps=_NEWTON_STEPS)


def _on_simplex(make: Callable[[Any], optax.GradientTransformation]) -> Callable:
    def factory(domain: Domain, learning_rate: Any = 1.0) -> optax.GradientTransformation:
        if domain.kind != "simplex":
            raise ValueError(
                f"{make.__name__} plays only on a simplex; try --problem portfolio or "
                "--problem log-loss-simplex"
            )
        return make(learning_rate)

    return factory


ALGORITHMS = {
    "barons": Algorithm(barons),
    "fresh_hessian": Algorithm(baselines.fresh_hessian),
    "exact_ftrl": Algorithm(baselines.exact_ftrl),
    "algorithm1": Algorithm(_paper, lambda s: _descent(s) * s.nu / s.distance**2),
    "projected_ogd": Algorithm(baselines.projected_ogd, _descent),
    "frank_wolfe": Algorithm(baselines.frank_wolfe, _descent),
    "gauge_descent": Algorithm(baselines.gauge_descent, _descent),
    "exponentiated_gradient": Algorithm(
        _on_simplex(baselines.exponentiated_gradient), lambda s: _descent(s) / s.distance**2
    ),
    "online_newton_step": Algorithm(_on_simplex(baselines.online_newton_step), lambda s: 0.5),
    "soft_bayes": Algorithm(_on_simplex(baselines.soft_bayes)),
}
SELF_TUNING = ("barons", "fresh_hessian", "exact_ftrl")
_SHORT = {"ogd": "projected_ogd", "eg": "exponentiated_gradient", "ons": "online_newton_step"}


def parse(text: str) -> list[str] | None:
    """The names in a comma-separated list, or None for all that apply."""
    words = [word.strip().lower().replace("-", "_") for word in text.split(",")]
    if words == ["all"]:
        return None
    names = list(dict.fromkeys(_SHORT.get(word, word) for word in words))
    if unknown := [name for name in names if name not in ALGORITHMS]:
        raise ValueError(
            f"unknown algorithm {unknown[0]!r}; give 'all' or some of {', '.join(ALGORITHMS)}"
        )
    return names


def applicable(names: list[str] | None, domain: Domain) -> list[str]:
    """Checks that the named algorithms can play on the domain, or lists all that can."""
    chosen = []
    for name in names or ALGORITHMS:
        try:
            ALGORITHMS[name].factory(domain, 1.0)
            chosen.append(name)
        except ValueError:
            if names:
                raise
    return chosen


def tune(
    name: str, problem: Problem, rounds: int, play: Callable[[int, list[float]], Result]
) -> tuple[float, dict[float, float]]:
    """The best step size among 1, 2 and 5 times the powers of ten, and the regret of each tried.

    ``play(k, step_sizes)`` runs the k-th grid. The grid moves on while its best is at an end.
    """
    guess = ALGORITHMS[name].guess
    assert guess is not None
    middle = round(3 * math.log10(guess(_scales(problem, rounds))))
    places = range(middle - _HALF_WIDTH, middle + _HALF_WIDTH + 1)
    regrets: dict[int, float] = {}
    for search in range(_MAX_SEARCHES):
        result = play(search, [_step_size(place) for place in places])
        regrets |= zip(places, result.regret[..., -1].mean(axis=1).tolist(), strict=True)
        best = min(sorted(regrets), key=regrets.__getitem__)
        if min(regrets) < best < max(regrets):
            break
        first = best + 1 if best == max(regrets) else best - len(places)
        places = range(first, first + len(places))
    return _step_size(best), {_step_size(place): regrets[place] for place in sorted(regrets)}


def _step_size(place: int) -> float:
    return float(f"{(1, 2, 5)[place % 3]}e{place // 3}")


def _scales(problem: Problem, rounds: int) -> Scales:
    domain = problem.domain

    def gradient(t: jax.Array) -> jax.Array:
        return jax.grad(problem.loss)(domain.center, draw(problem, jnp.uint32(0), t)).ravel()

    gradients = np.asarray(jax.jit(jax.vmap(gradient))(jnp.arange(16)), np.float64)
    if domain.kind == "simplex":  # What is common to all coordinates moves nothing.
        gradients -= gradients.mean(axis=1, keepdims=True)
    size = float(np.median(np.linalg.norm(gradients, axis=1)))
    distance = float(np.linalg.norm(domain._barrier.scale))
    return Scales(distance or 1.0, size or 1.0, rounds, float(domain.nu) or 1.0)
