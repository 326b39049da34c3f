"""The trials of `constrain`."""

import functools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize

import jbarons
from benchmarks import lipschitz
from benchmarks.networks import projected
from benchmarks.panel.learning import DIM, cube, flagged, play, polytope, settled
from benchmarks.peers import Constraints, daqp_projection
from benchmarks.timing import tune, unit_rows

ROUNDS = 1500
TIMES = np.arange(ROUNDS)
COSINE = (1 + np.cos(np.pi * TIMES / ROUNDS)) / 2
SETS: dict[str, Callable[[int], jbarons.Domain]] = {
    "box": lambda _: cube(),
    "ball": lambda _: jbarons.ball(DIM),
    "polytope": polytope,
}


def _optimizer(rate: jax.Array, adam: jax.Array, momentum: jax.Array, decay: jax.Array) -> Any:
    """Adam or descent with momentum, chosen by numbers so that all share one program."""
    ways = optax.scale_by_adam(), optax.trace(momentum)

    def update(grads: Any, states: tuple, params: Any) -> tuple[Any, tuple]:
        grads += decay * params
        (scaled, first), (plain, second) = (ways[i].update(grads, states[i]) for i in range(2))
        return -rate * jnp.where(adam, scaled, plain), (first, second)

    return optax.GradientTransformation(lambda x: tuple(way.init(x) for way in ways), update)


@jax.jit
def _run(domain: Any, start: Any, hessian: Any, settings: tuple, data: tuple) -> tuple[Any, Any]:
    def make(row: tuple) -> optax.GradientTransformation:
        return jbarons.constrain(_optimizer(row[0], *settings), domain)

    return play(make, start, lambda x, row: row[1] * (hessian @ x + row[2]), data)


def _least(kind: str, draw: int, hessian: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The minimiser of the quadratic on the set."""
    if kind == "ball":

        def point(price: float) -> np.ndarray:
            return np.linalg.solve(hessian + price * np.eye(DIM), hessian @ target)

        return point(optimize.brentq(lambda price: np.linalg.norm(point(price)) - 1, 0, 1e3))
    rows = unit_rows(5 * DIM, DIM, draw) if kind == "polytope" else np.r_[np.eye(DIM), -np.eye(DIM)]
    root = np.linalg.inv(np.linalg.cholesky(hessian)).T
    project = daqp_projection(Constraints(rows @ root, np.ones(len(rows))), DIM)
    return root @ np.asarray(project(-np.linalg.solve(root, target)))


def gaps(
    kind: str,
    draw: int,
    rate: Any,
    adam: bool = True,
    momentum: float = 0.0,
    decay: float = 0.0,
    noise: float = 0.0,
    boost: Any = 1.0,
    turn: int = 0,
) -> np.ndarray:
    """Each round's share of the centre's gap, on a quadratic whose minimiser is outside.

    The optimizer adds `decay` of the loss itself. Until `turn`, the minimiser is on the other side.
    """
    rng = np.random.default_rng(draw)
    root = np.linalg.qr(rng.normal(size=(DIM, DIM)))[0] * np.geomspace(0.3, 1, DIM)[:, None]
    hessian, target = root.T @ root + decay * np.eye(DIM), 2 * rng.normal(size=DIM)
    offsets = np.where(turn > TIMES, 1, -1)[:, None] * (hessian @ target)
    offsets += noise * rng.normal(size=(ROUNDS, DIM))
    data = rate * np.ones(ROUNDS), boost * np.ones(ROUNDS), offsets
    points = _run(SETS[kind](draw), 0 * target, root.T @ root, (adam, momentum, decay), data)[0]
    errors = np.r_[points, [_least(kind, draw, hessian, target)]] - target
    losses = np.sum(errors @ hessian * errors, axis=1)
    return (losses[:-1] - losses[-1]) / (losses[0] - losses[-1])


def arrives(kind: str, draw: int, **options: Any) -> float:
    """The rounds until the gap stays under a thousandth."""
    return settled(gaps(kind, draw, **options)[options.get("turn", 0) :], 1e-3)


def ends(kind: str, draw: int, **options: Any) -> float:
    """The mean gap of the last hundred rounds. Under 10⁻⁵ it is mostly rounding."""
    return max(gaps(kind, draw, **options)[-100:].mean(), 1e-5)


def refreshes(draw: int) -> float:
    """The refreshes of a run that goes on long after it has converged."""
    offsets = np.tile(5 * unit_rows(1, DIM, draw + 1), (ROUNDS, 1))
    data = np.full(ROUNDS, 0.01), np.ones(ROUNDS), offsets
    state = _run(polytope(draw), np.zeros(DIM), np.eye(DIM), (True, 0.0, 0.0), data)[1]
    return float(jbarons.diagnostics(state).refreshes)


def idle(draw: int) -> float:
    """How far Adam's coordinates that have no gradient drift from a start far inside a ball."""
    used = np.arange(DIM) < DIM // 2
    offsets = used * np.random.default_rng(draw).normal(size=(ROUNDS, DIM))
    data, start = (np.full(ROUNDS, 0.01), np.ones(ROUNDS), offsets), np.full(DIM, 0.1)
    points = _run(jbarons.ball(DIM), start, np.diag(1.0 * used), (True, 0.0, 0.0), data)[0]
    return np.abs(np.asarray(points)[:, ~used] - 0.1).max()


@jax.jit
def _decayed(domain: Any, target: jax.Array) -> jax.Array:
    opt = jbarons.constrain(optax.chain(optax.add_decayed_weights(0.5), optax.sgd(0.1)), domain)
    return play(lambda _: opt, domain.center, lambda x, _: x - target, TIMES)[0][-1]


_monotone = functools.cache(lambda: jbarons.monotone(200))


def decayed_monotone(draw: int) -> float:
    """The largest error of a monotone fit, with the weight decay inside the optimizer."""
    target = np.linspace(-2, 2, 200) + 0.5 * np.random.default_rng(draw).normal(size=200)
    best = optimize.isotonic_regression(target).x / 1.5
    return np.abs(np.asarray(_decayed(_monotone(), target)) - best).max()


@jax.jit
def _shifting(domain: Any, data: tuple) -> jax.Array:
    def make(row: tuple) -> optax.GradientTransformation:
        return jbarons.constrain(optax.adam(0.01), domain.replace(b_ub=row[0]))

    return play(make, jnp.zeros(DIM), lambda _, row: row[1], data)[0]


def shifted(distance: float, turn: int, draw: int) -> float:
    """The rounds until 99% of the best gain is kept, once a polytope shifts and costs change."""
    rows, (first, cost, way) = unit_rows(5 * DIM, DIM, draw), unit_rows(3, DIM, draw + 1)
    late = np.arange(4000)[:, None] >= turn
    data = 1 + late * (rows @ (distance * way)), np.where(late, cost, first)
    points = np.asarray(_shifting(polytope(draw), data), float)[turn:] - distance * way
    best = optimize.linprog(cost, rows, np.ones(len(rows)), bounds=(None, None)).fun
    return settled(1 - points @ cost / best, 0.01)


@jax.jit
def _narrow(weights: jax.Array, cost: jax.Array) -> tuple[jax.Array, Any]:
    middle = weights.astype(jnp.float32)
    ball = jbarons.ball(len(cost), 0.003 * jnp.linalg.norm(middle), center=middle)
    opt = jbarons.constrain(optax.adam(1e-3), ball)
    return play(lambda _: opt, weights, lambda *_: cost.astype(weights.dtype), TIMES[:300])


def bfloat16(draw: int) -> float:
    """The share of the best gain that is missed in a ball of 0.3%, unless a status says so."""
    weights, cost = np.random.default_rng(draw).normal(size=(2, 256))
    points, state = _narrow(jnp.asarray(weights, jnp.bfloat16), cost)
    points = np.asarray(points, float)
    best = 0.003 * np.linalg.norm(weights) * np.linalg.norm(cost)
    return 0.0 if flagged(state) else 1 - (points[0] - points[-1]) @ cost / best


class Recurrent(lipschitz.Network):
    """Reads an image two pixels a step. Only the recurrent weight is bounded."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        width, normal = self.widths[0], nn.initializers.lecun_normal()
        kernel = 0.99 * self.param("kernel", nn.initializers.orthogonal(), (width, width))
        inputs = x.reshape(len(x), -1, 2).swapaxes(0, 1) @ self.param("read", normal, (2, width))
        inputs += self.param("bias", nn.initializers.zeros, (width,))
        last = jax.lax.scan(lambda h, u: (jnp.tanh(h @ kernel + u), None), 0 * inputs[0], inputs)[0]
        return last @ self.param("write", normal, (width, 10))


@functools.cache
def task(name: str) -> lipschitz.Task:
    if name == "transformer":
        return lipschitz.transformer(16)
    digits = lipschitz.classifier(32)._replace(batch=32)
    recurrent = digits._replace(model=Recurrent((32,)), temperature=1.0)
    return recurrent if name == "recurrent" else digits


OPTIMIZERS: dict[str, Callable] = {"Adam": optax.adam, "Muon": optax.contrib.muon}
STEPS = 1000


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _train(name: str, optimizer: str, ours: bool, rate: jax.Array, draw: jax.Array) -> jax.Array:
    job, key = task(name), jax.random.key(draw)
    inputs, targets = map(jnp.asarray, job.train)
    start = job.model.init(key, inputs[:1])
    start = lipschitz.on_kernels(lambda w: 0.9 * w / jnp.linalg.norm(w, 2), start)
    opt = OPTIMIZERS[optimizer](lambda t: rate * optax.cosine_decay_schedule(1.0, STEPS)(t))
    if ours:
        sets = lipschitz.on_kernels(lambda w: jbarons.spectral_ball(w.shape), start, lambda _: None)
        opt = jbarons.constrain(opt, sets)
    else:
        opt = projected(opt, functools.partial(lipschitz.on_kernels, lipschitz.clip_by_svd))

    def loss(params: Any, batch: Any) -> jax.Array:
        outputs: Any = job.model.apply(params, inputs[batch])
        return job.loss(outputs, targets[batch])

    def step(carry: tuple, batch: jax.Array) -> tuple[tuple, None]:
        params, state = carry
        updates, state = opt.update(jax.grad(loss)(params, batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    batches = jax.random.randint(key, (STEPS, job.batch), 0, len(inputs))
    return loss(jax.lax.scan(step, (start, opt.init(start)), batches)[0][0], slice(1500))


def best_loss(name: str, optimizer: str, ours: bool, draw: int) -> float:
    """The final training loss at the best rate, searched by factors of 2."""
    loss = functools.partial(_train, name, optimizer, ours, draw=draw)
    return tune(lambda rate: float(loss(rate)), 0.02)[1]


def network(name: str, optimizer: str, draw: int) -> float:
    """The loss with every kernel in a spectral ball, over that of clipping by SVD."""
    return best_loss(name, optimizer, True, draw) / best_loss(name, optimizer, False, draw)


_SGD = {"adam": False, "rate": 0.3}
_RUNS: dict[str, tuple[Callable, dict]] = {
    "Adam": (arrives, {"rate": 0.05 * COSINE}),
    "momentum": (arrives, {"adam": False, "rate": 0.1, "momentum": 0.9}),
    "noise": (ends, {"rate": 0.03 * COSINE, "noise": 3.0}),
    "a reversal": (arrives, {"rate": 0.05 * COSINE, "turn": 500}),
    "a reversal in noise": (ends, {"rate": 0.05 * COSINE, "noise": 1.0, "turn": 750}),
    "a rate that jumps": (ends, _SGD | {"rate": np.where(TIMES // 100 % 2, 3e-5, 0.3)}),
    "a warm-up in one jump": (arrives, _SGD | {"rate": np.where(TIMES < 200, 3e-5, 0.3)}),
    "an outlier": (arrives, _SGD | {"boost": np.where(TIMES == 200, 1e9, 1)}),
    "rare gradients": (ends, {"rate": 0.05 * COSINE, "boost": TIMES % 20 == 0}),
    "decay": (ends, _SGD | {"decay": 2.0}),
}
TRIALS: dict[str, Callable[[int], float]] = {
    **{
        f"constrain, {name}: {kind}": functools.partial(score, kind, **options)
        for name, (score, options) in _RUNS.items()
        for kind in SETS
    },
    "constrain, decay: monotone": decayed_monotone,
    "constrain, idle coordinates": idle,
    **{f"constrain, shift: {d:g}": functools.partial(shifted, d, 1000) for d in (0.0, 10.0, 100.0)},
    "constrain, shift: early": functools.partial(shifted, 100.0, 60),
    "constrain, refreshes": refreshes,
    "constrain, bfloat16": bfloat16,
    **{
        f"spectral {name}: {optimizer}": functools.partial(network, name, optimizer)
        for name in ("classifier", "recurrent", "transformer")
        for optimizer in OPTIMIZERS
    },
}
