"""The trials of `barons`. Most have 20 variables and 3000 rounds, so that they share programs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize

import jbarons
from benchmarks import drift, networks, regret, streams
from benchmarks.peers import Constraints, daqp_projection
from benchmarks.timing import drifting, unit_rows

DIM, ROUNDS = 20, 3000
ONES = np.ones(ROUNDS)


def flagged(state: Any) -> bool:
    """Whether the last status warns the user of the answer."""
    return int(jbarons.diagnostics(state).status) > jbarons.Status.NOT_CENTERED


def play(make: Callable, start: Any, gradient: Callable, data: Any) -> tuple[Any, Any]:
    """The points played and the last state. Each row of data makes an optimizer and a gradient."""

    def step(carry: tuple, row: Any) -> tuple[tuple, Any]:
        x, state = carry
        updates, state = make(row).update(gradient(x, row), state, x)
        return (optax.apply_updates(x, updates), state), x

    first = make(jax.tree.map(lambda a: a[0], data)).init(start)
    (_, state), points = jax.lax.scan(step, (start, first), data)
    return points, state


@jax.jit
def _stream(domain: Any, start: jax.Array, hessian: jax.Array, data: tuple) -> tuple[Any, Any]:
    def gradient(x: jax.Array, row: tuple) -> jax.Array:
        _, boost, offset, a, y = row
        return boost * (hessian @ x + offset + (a @ x - y) * a)

    return play(lambda row: jbarons.barons(domain, row[0]), start, gradient, data)


def stream(
    domain: jbarons.Domain,
    offsets: Any = 0.0,
    hessian: Any = 0.0,
    examples: tuple = (np.zeros((ROUNDS, DIM)), 0 * ONES),
    start: Any = 0.0,
    boost: Any = 1.0,
    rate: Any = 1.0,
) -> tuple[np.ndarray, Any]:
    """`barons` on a linear loss, plus a quadratic, plus an example's squared error."""
    hessian = hessian if np.ndim(hessian) == 2 else hessian * np.eye(DIM)
    data = rate * ONES, boost * ONES, offsets + np.zeros((ROUNDS, DIM)), *examples
    points, state = _stream(domain, start + np.zeros(DIM), hessian, data)
    return np.asarray(points, float), state


def cube(width: Any = 1.0) -> jbarons.Domain:
    return jbarons.box(-width * np.ones(DIM), width * np.ones(DIM))


@functools.cache
def polytope(draw: int, width: float = 1.0) -> jbarons.Domain:
    return jbarons.polytope(unit_rows(5 * DIM, DIM, draw), np.full(5 * DIM, width))


LOOSE: dict[str, Callable[[int], jbarons.Domain]] = {
    "box": lambda _: cube(100.0),
    "ball": lambda _: jbarons.ball(DIM, 100.0),
    "polytope": lambda draw: polytope(draw, 100.0),
}


def still(family: str, draw: int) -> float:
    """Regret over that of projected descent at its best rate and schedule."""
    return regret.regret_ratio(streams.FAMILIES[family](3 * draw + 1, ROUNDS))


def switching(path: str, draw: int) -> float:
    """Tuned descent's gain over ours."""
    return 1 / max(drift.gain_ratio(drift.PATHS[path], draw, 2 * ROUNDS), 1e-3)


def tracking(path: str, length: float, draw: int) -> float:
    """Dynamic regret on a quadratic, over tuned descent's."""
    return drift.regret_ratio(length, drift.PATHS[path], draw, 2 * ROUNDS)


def linear_in_a_box(kind: str, draw: int) -> float:
    """Regret on a faint drift, over AdaGrad's guarantee for each coordinate."""
    rng = np.random.default_rng(draw)
    noise = {
        "plain": rng.normal(size=(ROUNDS, DIM)),
        "heavy tails": rng.standard_t(2.1, (ROUNDS, 1)) * rng.normal(size=(ROUNDS, DIM)),
        "one direction": rng.normal(size=(ROUNDS, 1)) * np.ones(DIM),
        "rare": 30 * (rng.random((ROUNDS, DIM)) < 0.003) * rng.normal(0.5, size=(ROUNDS, DIM)),
    }[kind]
    gradients = noise + (kind != "rare") * 0.1 * rng.normal(size=DIM)
    loss = np.sum(stream(cube(), gradients)[0] * gradients)
    return (loss + np.abs(gradients.sum(axis=0)).sum()) / np.linalg.norm(gradients, axis=0).sum()


def unequal(draw: int) -> float:
    """The share of the best gain that a box's coordinates miss beside a far louder one."""
    rng = np.random.default_rng(draw)
    cost, factors = rng.choice([-1, 1], DIM), np.where(np.arange(DIM), 1, 1e6)
    points = stream(cube(), factors * (cost + rng.normal(size=(ROUNDS, DIM))))[0]
    return 1 + np.mean(points[:, 1:] * cost[1:])


def spikes(draw: int) -> float:
    """Regret under a rare large gradient that recurs, over AdaGrad's."""
    ours, peer = np.sum([drift.spike_regrets(0.01, 4 * draw + i, 10_000) for i in range(4)], axis=0)
    return ours / peer


def regression(kind: str, draw: int, scale: float = 1.0, wild: int = -1, **options: Any) -> float:
    """The weights' error after streaming least squares, over the exact fit's.

    The first feature is `scale` times the others, and one gradient may be wild.
    """
    rng = np.random.default_rng(draw)
    X, truth = rng.normal(size=(ROUNDS, DIM)), rng.uniform(-1, 1, DIM)
    X[:, 0] *= scale
    y, boost = X @ truth + 0.3 * rng.normal(size=ROUNDS), np.where(ONES.cumsum() == wild, 1e9, 1)
    end = stream(LOOSE[kind](draw), examples=(X, y), boost=boost, **options)[0][-1]
    return float(np.linalg.norm(end - truth) / np.linalg.norm(np.linalg.lstsq(X, y)[0] - truth))


def nonnegative(unit: float, draw: int, start: float = 0.0) -> float:
    """The rounds until exact gradients bring non-negative least squares within 1% for good."""
    rng = np.random.default_rng(draw)
    X = rng.normal(size=(200, DIM)) + 0.5
    y = unit * (X @ rng.uniform(-1, 1, DIM) + 0.3 * rng.normal(size=200))
    box = jbarons.box(np.zeros(DIM), np.full(DIM, 1e8))
    points = stream(box, -y @ X, X.T @ X, start=start)[0]
    return settled(np.sum((points @ X.T - y) ** 2, axis=1) / optimize.nnls(X, y)[1] ** 2 - 1, 0.01)


def settled(errors: np.ndarray, most: float) -> float:
    """The rounds until the errors stay under `most`."""
    return 1.0 + np.flatnonzero(~(errors < most)).max(initial=0)


def exact(kind: str, draw: int) -> float:
    """The rounds until a quadratic of condition 100 stays within 10⁻⁴ of its first gap."""
    rng, curvature = np.random.default_rng(draw), np.geomspace(0.01, 1, DIM)
    turn, target = np.linalg.qr(rng.normal(size=(DIM, DIM)))[0], rng.normal(size=DIM)
    hessian = turn * curvature @ turn.T
    errors = stream(LOOSE[kind](draw), -hessian @ target, hessian)[0] - target
    gaps = np.sum(errors @ hessian * errors, axis=1)
    return settled(gaps / gaps[0], 1e-4)


def idle(draw: int) -> float:
    """How far the coordinates that have no gradient drift from a start inside a ball."""
    rng, used = np.random.default_rng(draw), np.arange(DIM) < DIM // 2
    offsets = used * (rng.normal(size=(ROUNDS, DIM)) - 1)
    points = stream(jbarons.ball(DIM, 10.0), offsets, 1.0 * used, start=1.0)[0]
    return np.abs(points[:, ~used] - 1).max()


def trend(draw: int) -> float:
    """The squared error of forecasts of a rising level with seasons, over the noise's variance."""
    t, X = np.arange(ROUNDS), np.zeros((ROUNDS, DIM))
    X[:, :3] = np.column_stack([ONES, np.cos(t / 4), np.sin(t / 4)])
    y = X[:, 1:3] @ [2, -1] + 0.02 * t + 0.3 * np.random.default_rng(draw).normal(size=ROUNDS)
    errors = np.sum(stream(cube(100.0), examples=(X, y))[0] * X, axis=1) - y
    return np.mean(errors[500:] ** 2) / 0.09


@functools.cache
def _stretched(draw: int, spread: float) -> tuple[jbarons.Domain, np.ndarray, float]:
    rows, stretch = unit_rows(5 * DIM, DIM, draw), np.geomspace(1, spread, DIM)
    gradients, side = drifting(ROUNDS, DIM, draw + 1), np.ones(len(rows))
    best = optimize.linprog(gradients.sum(axis=0), rows, side, bounds=(None, None)).fun
    return jbarons.polytope(rows / stretch, side), gradients / stretch, best


def drifts(draw: int, spread: float = 1.0, bound: bool = False, rate: Any = 1.0) -> float:
    """Regret over √T on a polytope whose axes are stretched, or the certificate over the regret."""
    domain, gradients, best = _stretched(draw, spread)
    points, state = stream(domain, gradients, rate=rate)
    ours = np.sum(points * gradients) - best
    return float(jbarons.diagnostics(state).regret_bound) / ours if bound else ours / ROUNDS**0.5


def _payoffs(draw: int, symmetric: bool) -> np.ndarray:
    payoffs = np.random.default_rng(draw).normal(size=(10, 10))
    return (payoffs - payoffs.T) / 2**0.5 if symmetric else payoffs


@functools.partial(jax.jit, static_argnums=(1, 2))
def _self_play(payoffs: jax.Array, forgetting: float | None, rounds: int) -> jax.Array:
    simplex = jbarons.simplex(len(payoffs))
    opt, start = jbarons.barons(jbarons.per_row(simplex), forgetting=forgetting), simplex.center

    def gradient(x: jax.Array, _: Any) -> jax.Array:
        return jnp.stack([payoffs @ x[1], -x[0] @ payoffs])

    return play(lambda _: opt, jnp.stack([start, start]), gradient, jnp.arange(rounds))[0]


def exploitability(
    draw: int, rounds: int, forgetting: float | None = None, symmetric: bool = False
) -> np.ndarray:
    """After each round of a 10 × 10 zero-sum game, the sum of the players' mean regrets."""
    payoffs = _payoffs(draw, symmetric)
    sums = np.asarray(_self_play(payoffs, forgetting, rounds), float).cumsum(axis=0)
    gaps = (sums[:, 0] @ payoffs).max(axis=1) - (sums[:, 1] @ payoffs.T).min(axis=1)
    return gaps / np.arange(1, rounds + 1)


def self_play(draw: int) -> float:
    """Regret in the last half of 10⁵ rounds of a game, over that of learners that never forget."""
    ours, plain = (exploitability(draw, 10**5, own)[10**5 // 2 :].mean() for own in (None, 0.0))
    return ours / plain


def game(symmetric: bool, draw: int, rounds: int = 20_000) -> float:
    """The largest regret over √t in the last half of self-play."""
    scaled = exploitability(draw, rounds, symmetric=symmetric) * np.arange(1, rounds + 1) ** 0.5
    return scaled[rounds // 2 :].max()


@functools.partial(jax.jit, static_argnums=1)
def _against_itself(payoffs: jax.Array, rounds: int) -> jax.Array:
    simplex = jbarons.simplex(len(payoffs))
    opt = jbarons.barons(simplex)
    return play(lambda _: opt, simplex.center, lambda x, _: payoffs @ x, jnp.arange(rounds))[0]


def one_player(draw: int, rounds: int = 10**5) -> float:
    """As `game`, for one learner that plays both sides of a symmetric game."""
    payoffs = _payoffs(draw, symmetric=True)
    gains = np.asarray(_against_itself(payoffs, rounds), float).cumsum(axis=0) @ payoffs
    return (2 * gains.max(axis=1) / np.arange(1, rounds + 1) ** 0.5)[rounds // 2 :].max()


@jax.jit
def _in_balls(target: jax.Array, radii: jax.Array) -> jax.Array:
    def make(radius: jax.Array) -> optax.GradientTransformation:
        return jbarons.barons(jbarons.ball(DIM, radius))

    return play(make, 0 * target, lambda x, _: x - target, radii)[0]


def resized_ball(radius: float, draw: int) -> float:
    """The summed distance from the optimum after a unit ball takes this radius, at round 300."""
    heading, radii = unit_rows(1, DIM, draw)[0], np.where(np.arange(1300) < 300, 1, radius)
    errors = np.asarray(_in_balls(2.5 * heading, radii))[301:] - min(radius, 2.5) * heading
    return np.linalg.norm(errors, axis=1).sum()


@jax.jit
def _in_polytopes(domain: Any, target: jax.Array, sides: jax.Array) -> jax.Array:
    def make(side: jax.Array) -> optax.GradientTransformation:
        return jbarons.barons(domain.replace(b_ub=jnp.full(5 * DIM, side)))

    return play(make, 0 * target, lambda x, _: x - target, sides)[0]


def resized_polytope(side: float, draw: int) -> float:
    """The same for a polytope."""
    target, sides = 5 * unit_rows(1, DIM, draw + 1)[0], np.where(np.arange(1300) < 300, 1, side)
    best = daqp_projection(Constraints(unit_rows(5 * DIM, DIM, draw), np.full(5 * DIM, side)), DIM)
    errors = np.asarray(_in_polytopes(polytope(draw), target, sides))[301:] - best(-target)
    return np.linalg.norm(errors, axis=1).sum()


@jax.jit
def _variance(truth: jax.Array) -> tuple[jax.Array, Any]:
    opt = jbarons.barons(jbarons.box(0, None))
    return play(lambda _: opt, jnp.ones(1), lambda v, _: (1 - truth / v) / v, ONES)


def variance(draw: int) -> float:
    """The decades by which log v + s/v ends from its minimiser s, unless a status says so."""
    truth = 1e-4 * (1 + draw % 100)
    points, state = _variance(truth)
    return 0.0 if flagged(state) else abs(float(np.log10(points[-1, 0] / truth)))


@jax.jit
def _fixed_cost(domain: Any, cost: jax.Array) -> tuple[jax.Array, Any]:
    return play(lambda _: jbarons.barons(domain), domain.center, lambda *_: cost, ONES[:1000])


def assignment(forbidden: float, draw: int) -> float:
    """The share by which an assignment's cost exceeds the least, unless a status says so."""
    rng = np.random.default_rng(draw)
    cost = np.where(rng.random((6, 6)) < 0.2, forbidden, rng.integers(1, 11, (6, 6)))
    points, state = _fixed_cost(_assignments(), cost)
    least = cost[optimize.linear_sum_assignment(cost)].sum()
    return 0.0 if flagged(state) else np.sum(cost * np.asarray(points[-1])) / least - 1


_assignments = functools.cache(lambda: jbarons.doubly_stochastic(6))
_classifier = functools.cache(lambda: networks.classifier(24))


@functools.partial(jax.jit, static_argnums=0)
def _network(bound: float | None, draw: jax.Array) -> jax.Array:
    task = _classifier()
    norms = [jbarons.per_row(jbarons.ball(inputs), 0) for inputs, _ in task.shapes]
    sets = jbarons.box(-bound, bound) if bound else {"kernels": norms, "biases": None}
    return networks.train(task, jbarons.barons(sets), draw, 1500)[0][-1]


def network(bound: float | None, draw: int) -> float:
    """A small classifier's final loss in a box, or without one under a max-norm of 1."""
    return float(_network(bound, draw))


def _each(trial: Callable, name: str, cases: Any, **options: Any) -> dict[str, Callable]:
    return {name.format(case): functools.partial(trial, case, **options) for case in cases}


_COSINE = (1 + np.cos(np.pi * np.arange(ROUNDS) / ROUNDS)) / 2
TRIALS: dict[str, Callable[[int], float]] = {
    **_each(still, "still: {}", streams.FAMILIES),
    **_each(linear_in_a_box, "box: {}", ["plain", "heavy tails", "one direction", "rare"]),
    **_each(switching, "switching: {}", ["6 stretches", "40 stretches", "rotating"]),
    "tracking: inside": functools.partial(tracking, "40 stretches", 0.7),
    "tracking: outside": functools.partial(tracking, "40 stretches", 3.0),
    "tracking: drifting": functools.partial(tracking, "drifting", 0.7),
    "tracking: a trend": trend,
    "box: unequal": unequal,
    "spikes": spikes,
    "wild first gradient": functools.partial(regression, "box", wild=1),
    "wild 20th gradient": functools.partial(regression, "box", wild=20),
    **_each(regression, "regression: {}", ["box", "ball"]),
    **_each(regression, "large feature: {}", ["box", "ball"], scale=300.0),
    **_each(exact, "exact gradients: {}", ["box", "ball"]),
    **_each(nonnegative, "units: {:g}", [1e-5, 1e3]),
    "far start": functools.partial(nonnegative, 1e6, start=5e7),
    "idle coordinates": idle,
    "drift": drifts,
    "drift: stretched": functools.partial(drifts, spread=1e3),
    "drift: certificate": functools.partial(drifts, bound=True),
    "schedule: drift": functools.partial(drifts, rate=_COSINE),
    "schedule: regression": functools.partial(regression, "box", rate=_COSINE),
    "game: random": functools.partial(game, False),
    "game: against never forgetting": self_play,
    "game: symmetric": functools.partial(game, True),
    "game: one player": one_player,
    **_each(resized_ball, "ball resized: {:g}", [0.5, 10.0, 1e4]),
    **_each(resized_polytope, "polytope resized: {:g}", [0.5, 1e4]),
    "variance": variance,
    **_each(assignment, "assignment: {:g}", [1e2, 1e6]),
    "network: box": functools.partial(network, 10.0),
    "network: max-norm": functools.partial(network, None),
}
