"""Families of online problems, each draw held as arrays, and projected OGD at its best on them.

Round t's loss is link(⟨aₜ, x⟩, yₜ). A draw's number decides its size, conditioning, noise, where
its optimum lies and how loose its set is. The rule's constants were fitted on `TUNING`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, special

import jbarons
from benchmarks.peers import Constraints, daqp_projection
from benchmarks.timing import tune, unit_rows

LINEAR, SQUARE, LOGISTIC = range(3)
TUNING, FRESH = (0, 1, 2, 3, 4, 7), range(100, 112)
_SIZES = (5, 20, 50)


class Stream(NamedTuple):
    """A set, both as a domain and as rows, and the losses. Play starts at `start`."""

    domain: jbarons.Domain
    constraints: Constraints
    start: np.ndarray
    link: int
    features: np.ndarray
    targets: np.ndarray


def losses(link: int, p: Any, y: Any) -> np.ndarray:
    """The link at the predictions p."""
    if link == LOGISTIC:
        return np.logaddexp(0, -y * p)
    return p if link == LINEAR else (p - y) ** 2 / 2


def slopes(link: int, p: Any, y: Any) -> Any:
    """The link's derivative."""
    if link == LOGISTIC:
        return -y * special.expit(-y * p)
    return 1 + 0 * p if link == LINEAR else p - y


def play(opt: optax.GradientTransformation, *stream: Any) -> tuple[jax.Array, Any]:
    """The predictions and the last state, from a stream's last four fields."""
    start, link, features, targets = stream

    def step(carry: tuple, example: tuple) -> tuple[tuple, jax.Array]:
        (x, state), (a, y) = carry, example
        p = jnp.dot(a, x, precision="highest")
        choices = 1.0, p - y, -y * jax.nn.sigmoid(-y * p)
        updates, state = opt.update(jnp.stack(choices)[link] * a, state, x)
        return (x + updates, state), p

    (_, state), predictions = jax.lax.scan(step, (start, opt.init(start)), (features, targets))
    return predictions, state


def least_loss(stream: Stream) -> float:
    """The total loss of the best fixed point."""
    _, (A_ub, b_ub, A_eq, b_eq, lower, upper), start, link, a, y = stream
    bounds = np.stack(np.broadcast_arrays(lower, upper, start)[:2], axis=1)
    if link == LINEAR:
        return optimize.linprog(a.sum(axis=0), A_ub, b_ub, A_eq, b_eq, bounds).fun
    unit = 1 / np.sqrt(np.mean(a**2, axis=0))

    def total(z: np.ndarray) -> tuple[float, np.ndarray]:
        p = a @ (unit * z)
        return losses(link, p, y).mean(), unit * (slopes(link, p, y) @ a) / len(a)

    sides = (A_ub, -np.inf, b_ub), (A_eq, b_eq, b_eq)
    rows = [optimize.LinearConstraint(A * unit, *ends) for A, *ends in sides if np.any(A)]
    options = {"constraints": rows, "tol": 1e-13, "options": {"maxiter": 500}}
    bounds = bounds / unit[:, None]
    found = optimize.minimize(total, start / unit, (), "SLSQP", True, bounds=bounds, **options)
    return len(a) * found.fun


def descent(stream: Stream, rate: float, power: float) -> float:
    """The total loss of projected OGD with the steps rate/tᵖ. DAQP projects exactly."""
    _, constraints, x, link, features, targets = stream
    project, predictions = daqp_projection(constraints, len(x)), np.empty(len(features))
    for t, (a, y) in enumerate(zip(features, targets.tolist(), strict=True)):
        predictions[t] = p = float(a @ x)
        projected = project(rate / (t + 1) ** power * slopes(link, p, y) * a - x)
        x = x if projected is None else projected
    return float(losses(link, predictions, targets).sum())


def best_descents(total: Callable[..., float], rounds: int, first: float = 1.0) -> list[float]:
    """The least `total(rate, power)` over rates, for each of the schedules a, a/√t and a/t."""
    rate, middle = tune(functools.partial(total, power=0.5), first)
    steady = tune(functools.partial(total, power=0.0), 2 * rate / rounds**0.5)[1]
    return [steady, middle, tune(functools.partial(total, power=1.0), 8 * rate)[1]]


def _spread(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _polytope(
    rng: np.random.Generator, dim: int, width: float
) -> tuple[Any, Constraints, np.ndarray]:
    """A random polytope whose facets are `width` from the origin, where play starts."""
    matrix = unit_rows(max(5 * dim, 40), dim, int(rng.integers(2**31)))
    side = np.full(len(matrix), width)
    return jbarons.polytope(matrix, side), Constraints(matrix, side), np.zeros(dim)


def _features(rng: np.random.Generator, rounds: int, dim: int) -> np.ndarray:
    """Gaussian features of length about 1, whose covariance has a condition of 1 to 100."""
    scales = np.geomspace(1, _spread(rng, 1, 10), dim)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rng.random() < 0.5 else np.eye(dim)
    return rng.normal(size=(rounds, dim)) * scales / np.linalg.norm(scales) @ turn


def _model(draw: int, rounds: int, link: int, reach: tuple[float, float]) -> Stream:
    """True weights of length 0.3 to 10, which go the share `reach` of the way to the boundary."""
    rng, dim = np.random.default_rng([draw, link, int(reach[1])]), _SIZES[draw % len(_SIZES)]
    length = _spread(rng, 0.3, 10)
    truth = length * unit_rows(1, dim, draw)[0]
    matrix = unit_rows(max(5 * dim, 40), dim, int(rng.integers(2**31)))
    side = np.full(len(matrix), np.max(matrix @ truth) / _spread(rng, *reach))
    a = _features(rng, rounds, dim) * dim**0.5 / length
    if link == SQUARE:
        y = a @ truth + _spread(rng, 0.3, 3) * rng.normal(size=rounds)
    else:
        a *= _spread(rng, 1, 4)
        y = np.where(rng.random(rounds) < special.expit(a @ truth), 1.0, -1.0)
    domain = jbarons.polytope(matrix, side)
    return Stream(domain, Constraints(matrix, side), np.zeros(dim), link, a, y)


def linear(draw: int, rounds: int) -> Stream:
    """A drift of 0.05 to 1 under noise of length 1, on a polytope of radius 0.1 to 10."""
    rng, dim = np.random.default_rng([draw, LINEAR]), _SIZES[draw % len(_SIZES)]
    drift = _spread(rng, 0.05, 1) * unit_rows(1, dim, draw)
    where = _polytope(rng, dim, _spread(rng, 0.1, 10))
    return Stream(*where, LINEAR, drift + _features(rng, rounds, dim), np.zeros(rounds))


FAMILIES: dict[str, Callable[[int, int], Stream]] = {
    "linear": linear,
    "least squares, optimum inside": functools.partial(_model, link=SQUARE, reach=(1e-3, 0.8)),
    "least squares, optimum outside": functools.partial(_model, link=SQUARE, reach=(1.2, 4)),
    "logistic": functools.partial(_model, link=LOGISTIC, reach=(0.1, 3)),
}
