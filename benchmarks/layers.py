"""`domain.nearest` as a layer, and `domain.gap` as a stopping test.

    python -m benchmarks.layers [--only jacobian,gap,speed] [--data FOLDER] [--smoke]

Run `speed` on an idle machine. It shows pinet too, if that can be imported. `--data` is a folder
of linear programs as .npz files, with c, A_ub, b_ub, A_eq, b_eq, lower and upper.
"""

import argparse
import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cvxpy as cp
import daqp
import jax
import jax.numpy as jnp
import numpy as np
import qpax
from scipy import optimize

import jbarons
from benchmarks import report
from benchmarks.timing import timed, unit_rows
from jbarons._compat import enable_x64

DTYPES = {"float32": False, "float64": True}
SHARES = 1, 1e-2, 1e-4  # Of the way from the optimum to the centre, at which `gap` is asked.
STEP = 1e-6  # Of the central differences.
SMOOTHING = 0.01  # For the Jacobians. A difference must be far shorter than the smoothing.

Constraints = Callable[[cp.Variable], list]


def kinds(n: int) -> Iterator[tuple[str, jbarons.Domain, Constraints]]:
    """A set of each kind with n² variables, and its constraints for CVXPY."""
    size, rng = n * n, np.random.default_rng(0)
    rows, root = unit_rows(4 * size, size), np.eye(size) + 0.3 * unit_rows(size, size, 1)
    pencil = rng.normal(size=(size, 2 * n, 2 * n))
    pencil += pencil.mT - np.trace(pencil, axis1=1, axis2=2)[:, None, None] * np.eye(2 * n) / n
    pretrained = rng.normal(size=(n, n))

    def semidefinite(x: Any) -> list:
        return [x >> 0, x == x.T]

    yield "box", jbarons.box(np.zeros(size), 1), lambda x: [x >= 0, x <= 1]
    yield "simplex", jbarons.simplex(size), lambda x: [x >= 0, cp.sum(x) == 1]
    yield "ball", jbarons.ball(size), lambda x: [cp.norm(x) <= 1]
    yield "l1_ball", jbarons.l1_ball(size), lambda x: [cp.norm1(x) <= 1]
    both = jbarons.intersect(jbarons.ball(size), jbarons.box(0, 0.4))
    yield "ball and box", both, lambda x: [cp.norm(x) <= 1, x >= 0, x <= 0.4]
    yield "polytope", jbarons.polytope(rows, np.ones(4 * size)), lambda x: [rows @ x <= 1]
    yield "ellipsoid", jbarons.ellipsoid(root.T @ root), lambda x: [cp.norm(root @ x) <= 1]
    cone = jbarons.second_order_cone(root, np.zeros(size), 0.3 * rows[0], 1)
    yield "second_order_cone", cone, lambda x: [cp.norm(root @ x) <= 0.3 * rows[0] @ x + 1]
    yield (
        "linear_matrix_inequality",
        jbarons.linear_matrix_inequality(np.eye(2 * n), pencil),
        lambda x: [np.eye(2 * n) + sum(x[i] * pencil[i] for i in range(size)) >> 0],
    )
    near = jbarons.spectral_ball((n, n), 0.5, center=pretrained)
    yield "spectral_ball", near, lambda x: [cp.sigma_max(x - pretrained) <= 0.5]
    band = jbarons.positive_definite(n, 0, 1)
    yield "positive_definite", band, lambda x: [*semidefinite(x), x << np.eye(n)]
    yield "spectraplex", jbarons.spectraplex(n), lambda x: [*semidefinite(x), cp.trace(x) == 1]
    unit = jbarons.correlation_matrices(n)
    yield "correlation_matrices", unit, lambda x: [*semidefinite(x), cp.diag(x) == 1]


def jacobians(n: int) -> None:
    report.header("Jacobians by y, in float64", "set", "largest norm", "off central differences")
    for name, domain, _ in kinds(n):
        with enable_x64(True):
            noise = np.random.default_rng(1).normal(size=(8, *domain.shape))
            ys = (
                domain.center + np.geomspace(0.03, 3, 8).reshape(8, *[1] * (noise.ndim - 1)) * noise
            )
            layer = functools.partial(domain.nearest, smoothing=SMOOTHING)
            found = jax.vmap(jax.jacrev(layer))(ys).reshape(8, n * n, n * n)
            steps = STEP * np.eye(n * n).reshape(-1, *domain.shape)
            ends = layer(ys[:, None] + np.stack([steps, -steps])[:, None])
            slopes = (ends[0] - ends[1]).reshape(found.shape).mT / (2 * STEP)
            norm, error = (np.linalg.norm(a, 2, (1, 2)).max() for a in (found, found - slopes))
        report.row([name, f"{norm:.6f}", float(error)])


def excess(domain: jbarons.Domain, cost: np.ndarray, best: np.ndarray) -> Iterator[str]:
    """For each dtype, `gap` over the truth at each of `SHARES`."""
    for wide in DTYPES.values():
        with enable_x64(wide):
            way = np.asarray(domain.center, np.float64) - best
            points = jnp.asarray(best + np.multiply.outer(SHARES, way))
            gaps = np.array([domain.gap(point, cost) for point in points], np.float64)
        truth = ((np.asarray(points, np.float64) - best) * cost).reshape(len(SHARES), -1).sum(1)
        yield ", ".join(f"{ratio:.4f}" for ratio in gaps / truth)


def gaps(n: int, data: Path | None) -> None:
    report.header(f"`gap` over the truth, at {SHARES} of the centre's excess", "set", *DTYPES)
    for name, domain, constraints in kinds(n):
        cost = np.random.default_rng(1).normal(size=domain.shape).astype(np.float32).astype(float)
        x, tolerances = cp.Variable(domain.shape), {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
        cp.Problem(cp.Minimize(cp.vdot(cost, x)), constraints(x)).solve("CLARABEL", **tolerances)
        report.row([name, *excess(domain, cost, np.asarray(x.value))])
    for path in sorted(data.glob("*.npz")) if data else ():
        arrays = np.load(path)
        bounds = np.column_stack([arrays["lower"], arrays["upper"]])
        program: Any = *(arrays[key] for key in ("A_ub", "b_ub", "A_eq", "b_eq")), bounds
        domain, cost = jbarons.polytope(*program), arrays["c"].astype(np.float32).astype(float)
        if domain.bounded:
            report.row([path.stem, *excess(domain, cost, optimize.linprog(cost, *program).x)])


def layers(rows: np.ndarray) -> Iterator[tuple[str, Callable]]:
    """Functions from a batch to points near rows·x ≤ 1."""
    (count, dim), matrix = rows.shape, jnp.asarray(rows)
    domain = jbarons.polytope(rows, np.ones(count))
    for smoothing in (0.03, None):
        name = f"`nearest`, smoothing {smoothing or 'as by default'}"
        yield name, functools.partial(domain.nearest, smoothing=smoothing)

    def program(y: jax.Array, tolerance: float) -> jax.Array:
        fixed = jnp.zeros((0, dim)), jnp.zeros(0), matrix, jnp.ones(count)
        return qpax.solve_qp_primal(jnp.eye(dim), -y, *fixed, solver_tol=tolerance)

    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
        yield f"qpax, to {tolerance:g}", jax.vmap(functools.partial(program, tolerance=tolerance))
    with contextlib.suppress(ImportError):
        import pinet

        sides = jnp.ones((1, count, 1))
        limits = pinet.AffineInequalityConstraint(matrix[None], -jnp.inf * sides, sides)
        layer = pinet.Project(ineq_constraint=limits)

        def split(ys: jax.Array, steps: int) -> jax.Array:
            given = pinet.ProjectionInstance(x=ys[..., None])
            return layer.call(y_raw=given, n_iter=steps, n_iter_bwd=steps // 4)[0].x[..., 0]

        for steps in (100, 400):
            yield f"pinet, {steps} steps", functools.partial(split, steps=steps)


def speed(dims: list[int], batch: int, dtype: str) -> None:
    columns = "d", "layer", "ms", "compile, s", "median error", "largest", "outside", "NaN"
    report.header(f"Value and gradient on a batch of {batch}, in {dtype}", *columns)
    for dim in dims:
        rows, ones = unit_rows(4 * dim, dim), np.ones(4 * dim)
        ys, weights = np.random.default_rng(1).normal(size=(2, batch, dim))
        exact = np.array([daqp.solve(np.eye(dim), -y, rows, ones)[0] for y in ys])
        for name, layer in layers(rows):

            def both(ys: jax.Array, weights: jax.Array, layer: Callable = layer) -> tuple:
                points, pull = jax.vjp(layer, ys)
                return points, pull(weights)[0]

            (points, slopes), seconds, compiling = timed(both, ys, weights)
            errors = np.linalg.norm(np.asarray(points) - exact, axis=1)
            outside = np.sum(np.max(np.asarray(points) @ rows.T, axis=1) > 1)
            lost = np.sum(~np.isfinite(points + slopes).all(axis=1))
            figures = 1e3 * seconds, compiling, np.nanmedian(errors), np.nanmax(errors)
            report.row([dim, name, *map(float, figures), outside, lost])


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="jacobian,gap,speed", help="which tables to print")
    parser.add_argument("--data", type=Path, help="the folder of real polytopes")
    parser.add_argument("--dtypes", default=",".join(DTYPES), help="those to time")
    parser.add_argument("--smoke", action="store_true", help="use tiny sizes")
    args = parser.parse_args(argv)
    print(report.machine())
    if "jacobian" in args.only:
        jacobians(2 if args.smoke else 4)
    if "gap" in args.only:
        gaps(2 if args.smoke else 4, args.data)
    for dtype in args.dtypes.split(",") if "speed" in args.only else ():
        with enable_x64(DTYPES[dtype]):
            speed([3] if args.smoke else [10, 100], 4 if args.smoke else 256, dtype)


if __name__ == "__main__":
    main()
