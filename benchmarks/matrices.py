"""The sets of matrices, beside spectral normalisation, clipping and Dykstra's method.

python -m benchmarks.matrices [--only losses|nearest|times] [--problem NAME] [--widths N ...]
"""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jbarons
from benchmarks import lipschitz, report
from benchmarks.lipschitz import (
    EIGH,
    EIGH_MUON,
    NEWTON_SCHULZ,
    NORMALISED,
    OURS,
    OURS_MUON,
    SVD,
    Task,
)
from benchmarks.timing import timed, tune

METHODS = EIGH, OURS, NORMALISED, EIGH_MUON, OURS_MUON, NEWTON_SCHULZ, SVD
# A problem's widths, each with its steps and with how many of the methods are run.
RUNS = {
    "classifier": [(64, 1000, 7), (128, 1000, 5), (256, 400, 5)],
    "regression": [(64, 1000, 7), (256, 400, 5)],
    "transformer": [(64, 600, 7)],
}
SEEDS, TUNING_SEED = range(1, 6), 0
FIRST_RATE = 0.016


def _end(run: lipschitz.Run) -> Any:
    return jax.tree.map(lambda w: w[-1], run.params)


def _outputs(task: Task, params: Any, inputs: np.ndarray) -> jax.Array:
    return jax.jit(task.model.apply)({"params": params}, inputs)


def _loss(task: Task, params: Any, data: tuple) -> float:
    return float(task.loss(_outputs(task, params, data[0]), data[1]))


def _norms(params: Any) -> np.ndarray:
    """In float64, for each kernel and along any leading axis."""
    kernels = (np.asarray(w, float) for w in lipschitz.kernels(params))
    return np.sqrt([np.linalg.eigvalsh(w.mT @ w)[..., -1] for w in kernels])


def _scores(task: Task, run: lipschitz.Run) -> list[Any]:
    """Training and test loss, test and certified accuracy, products, and the largest norm."""
    params, (inputs, targets) = _end(run), task.test
    ranked = np.sort(outputs := np.asarray(_outputs(task, params, inputs)))
    right = outputs.argmax(-1) == targets
    # A difference of two outputs has a Lipschitz constant of √2 times the network's.
    needed = 2**0.5 * _norms(params).prod() * lipschitz.ATTACK
    certified = right & (ranked[..., -1] - ranked[..., -2:][..., 0] > needed)
    losses = (_loss(task, params, data) for data in (task.train, task.test))
    return [*losses, right.mean(), certified.mean(), run.products.mean(), _norms(run.params).max()]


def _best(task: Task, method: str, steps: int, first: float, seeds: range) -> tuple[float, Any]:
    """The method's best rate on a seed of its own, and its scores at that rate on the others."""
    marks = steps if task.model.widths[0] <= 64 else 20
    train = jax.jit(functools.partial(lipschitz.train, task, method, steps, marks))
    rate, _ = tune(lambda rate: _loss(task, _end(train(rate, TUNING_SEED)), task.train), first)
    return rate, np.array([_scores(task, train(rate, seed)) for seed in seeds])


def losses(problem: str, runs: list[tuple[int, int, int]], seeds: range) -> None:
    """Means over the seeds, but for the norm, which is the largest seen."""
    columns = "rate", "loss", "÷ clipping's", "test loss", "accuracy", "certified", "largest norm"
    report.header(f"The {problem}", "width, steps", "method", *columns, "products")
    rates: dict[str, float] = {}
    for width, steps, count in runs:
        task, means = getattr(lipschitz, problem)(width), {}
        for method in METHODS[:count]:
            first = rates.get(method, rates.get(EIGH, FIRST_RATE))
            rates[method], scores = _best(task, method, steps, first, seeds)
            means[method], test, right, certified, products, _ = map(float, scores.mean(axis=0))
            cells = [
                *(rates[method], means[method], f"{means[method] / means[EIGH]:.3f}", test),
                "" if problem == "regression" else f"{right:.1%}",
                f"{certified:.1%}" if problem == "classifier" else "",
                f"{scores[:, -1].max():.6f}",
                products if method == OURS else "",
            ]
            report.row([f"{width}, {steps}", method, *cells])
        jax.clear_caches()


def times(widths: tuple[int, ...], steps: int) -> None:
    """Whole training steps of the classifier, over a cosine schedule."""
    methods = [method for method in METHODS if method not in (EIGH_MUON, OURS_MUON)]
    columns = *(f"{method}, ms" for method in methods), "ours ÷ `eigh`", "ours ÷ SVD", "products"
    report.header("A step of the classifier", "width", *columns)
    for width in widths:
        train = functools.partial(lipschitz.train, lipschitz.classifier(width))
        runs = {m: timed(functools.partial(train, m, steps, 5), FIRST_RATE, 0) for m in methods}
        ms = {method: 1e3 * run.seconds / steps for method, run in runs.items()}
        products = float(runs[OURS].result.products.mean())
        report.row([width, *ms.values(), ms[OURS] / ms[EIGH], ms[OURS] / ms[SVD], products])


def _clipped(matrix: np.ndarray, lower: float, upper: float | None) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.clip(values, lower, upper) @ vectors.T


def _correlation(n: int) -> tuple:
    """Correlations of five factors with noise added, and Dykstra's answer in float64."""
    rng = np.random.default_rng(n)
    noise = np.triu(rng.normal(size=(n, n)), 1) * 0.1
    target = np.corrcoef(rng.normal(size=(n, 5)) @ rng.normal(size=(5, n // 2))) * 0.8
    target = target + 0.2 * np.eye(n) + noise + noise.T
    point, correction, miss = target, 0, np.inf
    while miss > 1e-8:
        definite = _clipped(point - correction, 0, None)
        correction, miss = definite - (point - correction), np.abs(np.diag(definite) - 1).max()
        point = np.where(np.eye(n), 1, definite)
    return jbarons.correlation_matrices(n), point, lambda x: x - target


def _covariance(n: int) -> tuple:
    """The Gaussian likelihood of 2n samples. Its optimum clips their covariance's spectrum."""
    samples = np.random.default_rng(n).normal(size=(2 * n, n)) * np.logspace(-0.3, 0.3, n)
    sample = samples.T @ samples / len(samples)

    def gradient(covariance: jax.Array) -> jax.Array:
        precision = jnp.linalg.inv(covariance)
        return precision - precision @ sample @ precision

    return jbarons.positive_definite(n, 0.5, 2), _clipped(sample, 0.5, 2), gradient


def _solve(opt: Any, start: jax.Array, gradient: Any, rounds: int) -> tuple:
    def step(carry: tuple, _: None) -> tuple[tuple, jax.Array]:
        updates, state = opt.update(gradient(carry[0]), carry[1], carry[0])
        return (carry[0] + updates, state), lipschitz.products(state)

    return jax.lax.scan(step, (start, opt.init(start)), length=rounds)


def nearest(sizes: tuple[int, ...], rounds: int) -> None:
    """From the centre, in float32."""
    columns = "largest error", "relative, Frobenius", "inside", "decompositions", "products"
    report.header(f"After {rounds} rounds", "problem", "n", "optimizer", *columns)
    problems = ("nearest correlation", _correlation, 0.03), ("covariance", _covariance, 0.06)
    for name, make, rate in problems:
        adam = optax.adam(optax.cosine_decay_schedule(rate, rounds))
        for n in sizes:
            domain, best, gradient = make(n)
            opts = {"`constrain(adam)`": jbarons.constrain(adam, domain)}
            for label, opt in (opts | {"`barons`": jbarons.barons(domain)}).items():
                (x, state), products = _solve(opt, domain.center, gradient, rounds)
                error, counts = np.asarray(x, float) - best, jbarons.diagnostics(state)
                errors = np.abs(error).max(), np.linalg.norm(error) / np.linalg.norm(best)
                work = float(products.mean())
                cost = (0, work) if work else (int(counts.newton_steps) / rounds, "")
                report.row([name, n, label, *errors, bool(domain.contains(x)), *cost])


def main(argv: list[str] | None = None) -> None:
    """Prints Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=["losses", "nearest", "times"])
    parser.add_argument("--problem", choices=list(RUNS), help="for the losses")
    parser.add_argument("--widths", type=int, nargs="+", help="for the losses: only these")
    parser.add_argument("--smoke", action="store_true", help="use one small run of each kind")
    args = parser.parse_args(argv)
    print(f"{report.machine()}. In float32.")
    for problem, runs in RUNS.items():
        if args.only in (None, "losses") and args.problem in (None, problem):
            runs = [run for run in runs if not args.widths or run[0] in args.widths]
            losses(problem, *(([(8, 20, 4)], SEEDS[:1]) if args.smoke else (runs, SEEDS)))
    if args.only in (None, "nearest"):
        nearest(*(((8,), 20) if args.smoke else ((100, 500), 300)))
    if args.only in (None, "times"):
        times(*(((8,), 10) if args.smoke else ((64, 128, 256, 512), 100)))


if __name__ == "__main__":
    main()
