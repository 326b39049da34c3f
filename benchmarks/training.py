"""Final losses of `barons`, untuned, and of `constrain`, beside projected Adam at its best rate.

python -m benchmarks.training [--only NAME] [--smoke]
"""

import argparse
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize

import jbarons
from benchmarks import networks, report
from benchmarks.peers import Constraints, daqp_projection
from benchmarks.timing import unit_rows
from jbarons._compat import enable_x64

RATES = (0.001, 0.003, 0.01, 0.03)
LOOSE, TIGHT, MAX_NORM = 10.0, 0.2, 1.0


def final(opt: optax.GradientTransformation, start: Any, gradient: Callable, data: Any) -> Any:
    """The last point, after one round for each entry of `data`."""

    def step(carry: tuple, example: Any) -> tuple[tuple, None]:
        updates, state = opt.update(gradient(carry[0], example), carry[1], carry[0])
        return (carry[0] + updates, state), None

    return jax.lax.scan(step, (start, opt.init(start)), data)[0][0]


def _boxed(task: networks.Task, bound: float) -> tuple[Any, Callable]:
    return jbarons.box(-bound, bound), functools.partial(_clip, bound)


def _clip(bound: float, params: Any) -> Any:
    return jax.tree.map(lambda w: jnp.clip(w, -bound, bound), params)


def _max_norm(task: networks.Task, bound: float) -> tuple[Any, Callable]:
    """Each unit's incoming weights in a ball, and the biases in a loose box."""

    def project(params: dict) -> dict:
        norms = [jnp.linalg.norm(w, axis=0) / bound for w in params["kernels"]]
        kernels = [w / jnp.maximum(n, 1) for w, n in zip(params["kernels"], norms, strict=True)]
        return {"kernels": kernels, "biases": _clip(LOOSE, params["biases"])}

    balls = [jbarons.per_row(jbarons.ball(size, bound), axis=0) for size, _ in task.shapes]
    return {"kernels": balls, "biases": jbarons.box(-LOOSE, LOOSE)}, project


SETS = {
    f"box ±{LOOSE:g}": functools.partial(_boxed, bound=LOOSE),
    f"box ±{TIGHT:g}": functools.partial(_boxed, bound=TIGHT),
    f"max-norm {MAX_NORM:g}": functools.partial(_max_norm, bound=MAX_NORM),
}


def _runs(task: networks.Task, make: Callable, draws: Sequence[int], rounds: int) -> Callable:
    """From `make`'s argument to each draw's curve and test accuracy."""

    @jax.jit
    def run(argument: Any, draw: jax.Array) -> tuple[jax.Array, jax.Array]:
        curve, params, _ = networks.train(task, make(argument), draw, rounds, marks=20)
        return curve, task.accuracy(params)

    return lambda argument: [
        np.array(part) for part in zip(*(run(argument, n) for n in draws), strict=True)
    ]


def _network(task: networks.Task, held: tuple, draws: Sequence[int], rounds: int) -> tuple:
    """Adam's best rate, each method's curves, and `barons`'s accuracies."""
    domain, project = held
    adam = _runs(task, lambda rate: networks.projected(optax.adam(rate), project), draws, rounds)
    peers = {rate: adam(rate)[0] for rate in RATES}
    rate = min(peers, key=lambda rate: np.median(peers[rate][:, -1]))
    ours, accuracy = _runs(task, lambda _: jbarons.barons(domain), draws, rounds)(None)
    wrap = _runs(task, lambda rate: jbarons.constrain(optax.adam(rate), domain), draws, rounds)
    curves = {"projected Adam": peers[rate], "barons": ours, "constrain(adam)": wrap(rate)[0]}
    return rate, curves, accuracy


def real_networks(draws: Sequence[int], rounds: int, smoke: bool) -> None:
    """Ratios are of the median and of the worst draw, to projected Adam's median and worst."""
    columns = "Adam's rate", "its loss", "barons: median", "worst", "constrain: median", "worst"
    title = f"Final loss ÷ projected Adam's: {len(draws)} draws of {rounds} steps"
    report.header(title, "network", "set", *columns, "barons's test accuracy")
    for name, make in list(networks.TASKS.items())[: 1 if smoke else None]:
        task = make()
        for kind, held in list(SETS.items())[: 1 if smoke else None]:
            rate, curves, accuracy = _network(task, held(task), draws, rounds)
            peer, *ours = (curve[:, -1] for curve in curves.values())
            ratios = [float(pick(own) / pick(peer)) for own in ours for pick in (np.median, np.max)]
            score = "" if name == "regressor" else f"{np.median(accuracy):.1%}"
            report.row([name, kind, rate, float(np.median(peer)), *ratios, score])


def _regression(draw: int, samples: int, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(draw)
    return rng.normal(size=(samples, dim)), rng.uniform(-1, 1, dim), 0.3 * rng.normal(size=samples)


@functools.partial(jax.jit, static_argnums=3)
def _full_batch(domain: jbarons.Domain, X: jax.Array, y: jax.Array, rounds: int) -> jax.Array:
    start, opt = jnp.zeros_like(X[0]), jbarons.barons(domain)
    return final(opt, start, lambda w, _: (X @ w - y) @ X, jnp.arange(rounds))


def _online(opt: optax.GradientTransformation, X: Any, y: Any, boost: Any) -> jax.Array:
    def gradient(w: jax.Array, example: tuple) -> jax.Array:
        return example[2] * (example[0] @ w - example[1]) * example[0]

    return final(opt, jnp.zeros_like(X[0]), gradient, (X, y, boost))


@jax.jit
def _streaming(domain: jbarons.Domain, *data: jax.Array) -> jax.Array:
    return _online(jbarons.barons(domain), *data)


@jax.jit
def _adagrad(rate: float, *data: jax.Array) -> jax.Array:
    return _online(networks.projected(optax.adagrad(rate), functools.partial(_clip, LOOSE)), *data)


def widths(draws: Sequence[int], rounds: int) -> None:
    """Sets whose far side is never reached, at widths from 10 to 10⁸."""
    sizes, dim = (10.0, 1e3, 1e6, 1e8), 20
    rows = unit_rows(5 * dim, dim)
    sets: dict[str, Callable[[float], jbarons.Domain]] = {
        "non-negative least squares, box(0, width)": lambda w: jbarons.box(np.zeros(dim), w),
        "streaming, box": lambda w: jbarons.box(np.full(dim, -w), w),
        "streaming, ball": lambda w: jbarons.ball(dim, w),
        "streaming, polytope": lambda w: jbarons.polytope(rows, np.full(len(rows), w)),
    }
    title = f"Final loss over the least, minus 1: the worst of {len(draws)} draws"
    report.header(title, "least squares", *(f"width {size:g}" for size in sizes))
    for name, make in sets.items():
        domains, excess = [make(size) for size in sizes], []
        for draw in draws:
            X, truth, noise = _regression(draw, rounds, dim)
            y = X @ truth + noise
            if name.startswith("streaming"):
                least = np.linalg.lstsq(X, y)[1][0]
                ends = [_streaming(domain, X, y, np.ones(rounds)) for domain in domains]
            else:
                least = optimize.nnls(X, y)[1] ** 2
                ends = [_full_batch(domain, X, y, rounds) for domain in domains]
            excess.append([np.sum((X @ np.asarray(w, float) - y) ** 2) / least - 1 for w in ends])
        report.row([name, *map(float, np.max(excess, axis=0))])


def outliers(draws: Sequence[int], rounds: int) -> None:
    """Streaming least squares in a box. The error leaves out the first weight."""
    cases = {
        "plain": (1, None),
        "one feature 300 times the others": (300, None),
        "the first gradient 10⁶ times too large": (1, 0),
        "the 20th gradient 10⁶ times too large": (1, 19),
    }
    columns = "barons: median", "worst", "AdaGrad at its best rate: median", "worst"
    report.header(f"The weights' rms error, over {len(draws)} draws", "case", *columns)
    for name, (scale, wild) in cases.items():
        errors = []
        for draw in draws:
            X, truth, noise = _regression(draw, rounds, 20)
            X[:, 0] *= scale
            data = X, X @ truth + noise, np.where(np.arange(rounds) == wild, 1e6, 1.0)
            ends = [_streaming(jbarons.box(np.full(20, -LOOSE), LOOSE), *data)]
            ends += [_adagrad(rate, *data) for rate in 2.0 ** np.arange(-6, 4)]
            ours, *peers = np.sqrt(np.mean((np.array(ends) - truth)[:, 1:] ** 2, axis=1))
            errors.append((ours, min(peers)))
        picks = np.median, np.max
        report.row([name, *(float(pick(own)) for own in np.transpose(errors) for pick in picks)])


def _gradient(X: Any, y: Any, w: Any, rows: Any) -> Any:
    X, y = (X, y) if rows.size == 0 else (X[rows], y[rows])
    return (X @ w - y) @ X / len(y)


def _adam(rounds: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(0.03, rounds))


@jax.jit
def _wrapped(domain: jbarons.Domain | None, X: Any, y: Any, batches: jax.Array) -> jax.Array:
    opt = _adam(len(batches)) if domain is None else jbarons.constrain(_adam(len(batches)), domain)
    return final(opt, jnp.zeros_like(X[0]), functools.partial(_gradient, X, y), batches)


def _projected(project: Callable, X: np.ndarray, y: np.ndarray, batches: np.ndarray) -> np.ndarray:
    opt, w = _adam(len(batches)), np.zeros(X.shape[1])
    state, update = opt.init(w), jax.jit(opt.update)
    for rows in batches:
        step, state = update(_gradient(X, y, w, rows), state)
        w = project(-w - np.asarray(step))
    return w


def _gaps(draw: int, rounds: int, batch: int, dim: int = 20) -> list[float]:
    """The gap left in float64, in float32 and by projecting; then the path's error far inside."""
    rng, rows = np.random.default_rng(draw), unit_rows(5 * dim, dim, draw)
    X = rng.normal(size=(1024, dim)) * np.logspace(-1, 1, dim)
    y = X @ (2 * rng.normal(size=dim)) + rng.normal(size=len(X))
    batches, side = rng.integers(0, len(X), (rounds, batch)), np.ones(len(rows))
    # In the coordinates root·w the loss is a squared distance, and its minimiser a projection.
    inverse = np.linalg.inv(np.linalg.qr(X)[1]) * np.linalg.norm(y)
    nearest = daqp_projection(Constraints(rows @ inverse, side), dim)
    best = inverse @ nearest(-inverse.T @ X.T @ y / (y @ y))
    domain, far = jbarons.polytope(rows, side), jbarons.polytope(rows, 1e3 * side)
    with enable_x64(True):
        ends = [np.asarray(_wrapped(domain, X, y, batches))]
    ends.append(np.asarray(_wrapped(domain, X, y, batches), float))
    ends.append(_projected(daqp_projection(Constraints(rows, side), dim), X, y, batches))
    least, first, *losses = (np.sum((X @ w - y) ** 2) for w in (best, 0 * best, *ends))
    own, held = (np.asarray(_wrapped(where, X, y, batches)) for where in (None, far))
    apart = np.linalg.norm(held - own) / np.linalg.norm(own)
    return [*((loss - least) / (first - least) for loss in losses), float(apart)]


def wrapped(draws: Sequence[int], rounds: int) -> None:
    """Adam with a cosine schedule on least squares: scales 100-fold apart, the optimum outside."""
    columns = "constrain, float64", "constrain, float32", "projected", "far inside: off Adam's by"
    title = f"The share of the starting gap that is left, over {len(draws)} draws"
    report.header(title, "batch", "draw", *columns)
    for batch in (0, 64):
        gaps = np.array([_gaps(draw, rounds, batch) for draw in draws])
        for name, row in (("median", np.median(gaps, axis=0)), ("worst", gaps.max(axis=0))):
            report.row([batch or "full", name, *map(float, row)])


def main(argv: list[str] | None = None) -> None:
    """Prints Markdown tables."""
    tables = {"widths": widths, "outliers": outliers, "wrapped": wrapped}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=["networks", *tables])
    parser.add_argument("--smoke", action="store_true", help="use one short run of each kind")
    args = parser.parse_args(argv)
    draws = range(100, 101 if args.smoke else 105)
    print(f"{report.machine()}. In float32, unless a column says otherwise.")
    for name, table in tables.items():
        if args.only in (None, name):
            table(draws, 100 if args.smoke else 3000)
    if args.only in (None, "networks"):
        real_networks(draws, 100 if args.smoke else 2000, args.smoke)


if __name__ == "__main__":
    main()
