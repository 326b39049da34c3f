"""Time a round beside every peer, with each method's regret. Run it on an idle machine.

    python -m benchmarks.speed [--polytopes FOLDER] [--only dense,box,...] [--smoke]

Beside the tables in the docs, "peers" adds OSQP, qpax and a fresh Hessian on the dense sets,
"simple" times a simplex and a box, "seeds" times `vmap`, and "kernels" counts kernels.
JAX's methods run on its default device, and DAQP and OSQP on the host, in float64.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import linprog

import jbarons
from benchmarks import kernels, report, wrapped
from benchmarks.peers import Constraints, daqp_ogd, osqp_ogd
from benchmarks.timing import (
    Timed,
    drifting,
    fastest,
    play,
    time_learner,
    time_products,
    timed,
    tune,
    unit_rows,
)
from jbarons import baselines, readers
from jbarons._compat import enable_x64
from jbarons._sets.linear import linear_system

PARTS = "dense,peers,kernels,box,constrain,seeds,simple"
DTYPES = {"float64": True, "float32": False}
COLUMNS = "method", "rounds", "µs a round", "÷ barons", "regret", "barons' regret", "compile, s"


class Table:
    """Rows beside a run of `barons`. A slow peer plays only the first rounds."""

    def __init__(self, title: str, ours: Timed, best: Callable[[int], float]) -> None:
        self.losses, self.best = np.asarray(ours.result[0], np.float64), best
        self.pace = ours.seconds / len(self.losses)
        report.header(title, *COLUMNS)
        self.add("barons", ours)

    def add(self, name: str, run: Timed) -> None:
        losses = np.asarray(run.result[0], np.float64)
        rounds, best = len(losses), self.best(len(losses))
        pace = run.seconds / rounds
        regrets = losses.sum() - best, self.losses[:rounds].sum() - best
        report.row([name, rounds, 1e6 * pace, pace / self.pace, *regrets, run.compile_seconds])


def least_loss(constraints: Constraints, gradients: np.ndarray) -> Callable[[int], float]:
    """The best fixed point's loss over the first rounds."""
    A_ub, b_ub, A_eq, b_eq, lower, upper = constraints
    bounds = np.stack(np.broadcast_arrays(lower, upper, gradients[0])[:2], axis=1)

    @functools.cache
    def best(rounds: int) -> float:
        total = gradients[:rounds].sum(axis=0)
        return linprog(total, A_ub, b_ub, A_eq, b_eq, bounds, method="highs-ipm").fun

    return best


def tuned_steps(
    constraints: Constraints, gradients: np.ndarray, start: np.ndarray, trial: int
) -> np.ndarray:
    """Projected OGD's steps a/√t, for the a that does best over `trial` rounds."""
    shape = np.arange(1, len(gradients) + 1) ** -0.5

    def cost(rate: float) -> float:
        return daqp_ogd(constraints, gradients[:trial], rate * shape[:trial], start).losses.sum()

    return shape * tune(cost, max(1.0, float(np.linalg.norm(start))))[0]


def dense(dim: int, rounds: int, few: int, peers: bool) -> None:
    """A random polytope of 5·dim rows. The slow `peers` play `few` rounds, or three times that."""
    matrix, gradients = unit_rows(5 * dim, dim), drifting(rounds, dim)
    constraints = Constraints(matrix, np.ones(len(matrix)))
    domain, best = jbarons.polytope(*constraints[:2]), least_loss(constraints, gradients)
    start = np.asarray(domain.center, np.float64)
    steps = tuned_steps(constraints, gradients, start, 5 * few)
    projected = baselines.projected_ogd(domain, lambda t: steps[0] / jnp.sqrt(t + 1.0))
    daqp = fastest(lambda: daqp_ogd(constraints, gradients, steps, start))
    slow = gradients[:few], steps[:few], start
    osqp = fastest(lambda: osqp_ogd(constraints, *slow)) if peers else None
    for dtype, x64 in DTYPES.items():
        with enable_x64(x64):
            ours = time_learner(jbarons.barons, domain, gradients, seconds=2)
            floor = time_products(matrix, gradients)
            table = Table(f"d = {dim}, m = {5 * dim}, {dtype}", ours, best)
            pace = floor.seconds / rounds
            report.row(["two products with A", rounds, 1e6 * pace, pace / table.pace, "", "", ""])
            table.add("OGD, warm DAQP", daqp)
            if osqp:
                table.add("OGD, warm OSQP", osqp)
                qpax = timed(lambda g: play(projected, domain.center, g), gradients[:few])
                table.add("OGD, qpax", qpax)
                fresh = time_learner(baselines.fresh_hessian, domain, gradients[: 3 * few])
                table.add("fresh Hessian", fresh)
            counts = jbarons.diagnostics(ours.result[1])
            print(
                f"\nbarons takes {ours.seconds / floor.seconds:.2f} times the two products, "
                f"refreshes on {counts.refreshes / rounds:.2%} of rounds, and takes "
                f"{counts.newton_steps / rounds:.3f} steps a round."
            )


def seeds(dim: int, rounds: int, lanes: int) -> None:
    """A plain `jax.vmap` over seeds and learning rates, beside the same runs one by one."""
    domain = jbarons.polytope(unit_rows(5 * dim, dim), np.ones(5 * dim))
    gradients = np.stack([drifting(rounds, dim, seed) for seed in range(1, lanes + 1)])
    rates = np.geomspace(0.7, 1.4, lanes)

    def one(domain: jbarons.Domain, gradients: jax.Array, rate: jax.Array) -> jax.Array:
        return play(jbarons.barons(domain, rate), domain.center, gradients)[0].sum()

    def in_turn(domain: jbarons.Domain, *lanes: jax.Array) -> jax.Array:
        return jax.lax.map(lambda lane: one(domain, *lane), lanes)

    for dtype, x64 in DTYPES.items():
        with enable_x64(x64):
            alone = timed(in_turn, domain, gradients, rates)
            mapped = timed(jax.vmap(one, (None, 0, 0)), domain, gradients, rates)
            gap = float(jnp.max(jnp.abs(mapped.result / alone.result - 1)))
        paces = [1e6 * run.seconds / (lanes * rounds) for run in (alone, mapped)]
        report.row([dim, dtype, lanes, *paces, paces[1] / paces[0], gap])


def simple(dim: int, rounds: int) -> None:
    """A simplex and a box, where a projection is cheap."""
    gradients = drifting(rounds, dim)
    total = gradients.sum(axis=0)
    for domain, project, best in [
        (jbarons.simplex(dim), optax.projections.projection_simplex, total.min()),
        (
            jbarons.box(0, np.ones(dim)),
            lambda x: optax.projections.projection_box(x, 0, 1),
            total.clip(max=0).sum(),
        ),
    ]:

        def descend(
            rate: jax.Array, x: jax.Array, gradients: jax.Array, project: Any = project
        ) -> Any:
            def step(x: jax.Array, given: tuple) -> tuple:
                t, gradient = given
                loss = jnp.dot(gradient, x, precision="highest")
                return project(x - rate / jnp.sqrt(t + 1.0) * gradient), loss

            return jax.lax.scan(step, x, (jnp.arange(len(gradients)), gradients))[1], None

        run = functools.partial(jax.jit(descend), x=domain.center, gradients=jnp.asarray(gradients))
        rate = tune(lambda rate, run=run: float(run(rate)[0].sum()), 64.0)[0]  # type: ignore[misc]
        for dtype, x64 in DTYPES.items():
            with enable_x64(x64):
                ours = time_learner(jbarons.barons, domain, gradients)
                title = f"{domain.kind}, d = {dim}, {dtype}"
                table = Table(title, ours, lambda _, best=best: best)  # type: ignore[misc]
                table.add("OGD, optax.projections", timed(descend, rate, domain.center, gradients))


def real(folder: Path, rounds: int) -> None:
    """Noisy linear losses around each bounded file's objective, in float64."""
    columns = "polytope", "d", "barons, µs", "DAQP ÷ barons", "barons' regret ÷ DAQP's"
    report.header("Real polytopes", *columns, "DAQP's failed rounds")
    for path in sorted(folder.glob("*.npz")):
        c, A_ub, b_ub, A_eq, b_eq, bounds, _ = readers.read_program(path)
        domain = jbarons.polytope(A_ub, b_ub, A_eq, b_eq, bounds)
        if not domain.bounded:
            continue
        constraints = Constraints(*linear_system(domain))  # type: ignore[misc]
        gradients = c / np.linalg.norm(c) + unit_rows(rounds, len(c))
        with enable_x64(True):
            start, ours = np.asarray(domain.center), time_learner(jbarons.barons, domain, gradients)
        steps = tuned_steps(constraints, gradients, start, rounds // 10)
        peer = daqp_ogd(constraints, gradients, steps, start)
        best = least_loss(constraints, gradients)(rounds)
        ratio = float((np.asarray(ours.result[0]).sum() - best) / (peer.losses.sum() - best))
        pace = 1e6 * ours.seconds / rounds
        report.row([path.stem, len(c), pace, peer.seconds / ours.seconds, ratio, peer.failures])


def main(argv: list[str] | None = None) -> None:
    """Prints Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--polytopes", type=Path, help="a folder of .npz linear programs")
    parser.add_argument("--only", default=PARTS, help=f"the parts to run, of {PARTS}")
    parser.add_argument("--rounds", type=int, default=10**4, help="on a dense set")
    parser.add_argument("--smoke", action="store_true", help="use tiny sizes")
    args = parser.parse_args(argv)
    parts, rounds = args.only.split(","), 100 if args.smoke else args.rounds
    print(report.machine())
    if {"dense", "peers"} & set(parts):
        for dim, few in [(4, 10)] if args.smoke else [(20, 1000), (100, 500), (400, 100)]:
            dense(dim, rounds, few, "peers" in parts)
    if "kernels" in parts:
        kernels.table()
    if "box" in parts:
        wrapped.box(*((100, 20) if args.smoke else (10**6, 100)))
    if "constrain" in parts:
        wrapped.polytope(*((4, 50) if args.smoke else (400, 2000)))
    if "seeds" in parts:
        columns = "d", "dtype", "seeds", "alone, µs", "vmapped, µs", "ratio", "losses differ by"
        report.header("A round of one seed under vmap", *columns)
        for dim, lanes in [(4, 2)] if args.smoke else [(20, 64), (100, 16)]:
            seeds(dim, rounds, lanes)
    if "simple" in parts:
        simple(*((50, 20) if args.smoke else (10**5, 300)))
    if args.polytopes:
        real(args.polytopes, 100 if args.smoke else 3000)


if __name__ == "__main__":
    main()
