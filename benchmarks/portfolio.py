"""Portfolios under limits: a period's time beside conic solvers, and wealth on real markets.

python -m benchmarks.portfolio speed
python -m benchmarks.portfolio wealth --data FOLDER
python -m benchmarks.portfolio crashes
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

import jbarons
from benchmarks.report import header, machine, row
from jbarons import portfolio
from jbarons.portfolio._accounts import drifted
from jbarons.portfolio._inputs import as_market
from jbarons.portfolio._run import Backtest

_SECTORS, _FACTORS, _DAYS = 10, 10, 252
_TOLERANCE = 1e-5  # A twentieth of a per cent of the turnover cap.
# The fastest on another seed, of those that keep the turnover cap to within 1%.
_SCS = {"scale": 0.03, "adaptive_scale": False, "acceleration_lookback": 0, "verbose": False}


class Mandate(NamedTuple):
    """A market with factors, and limits about equal weights.

    The yearly covariance is loadingsᵀ·loadings + diag(own)².
    """

    relatives: np.ndarray
    loadings: np.ndarray
    own: np.ndarray
    sectors: np.ndarray
    position: float
    sector: float = 0.11
    error: float = 0.01
    turnover: float = 0.02

    @property
    def covariance(self) -> np.ndarray:
        """Of a year's returns."""
        return self.loadings.T @ self.loadings + np.diag(self.own**2)

    def limits(self) -> list[jbarons.Domain]:
        """All but the turnover."""
        caps, equal = np.full(_SECTORS, self.sector), np.full_like(self.own, 1 / self.own.size)
        return [
            jbarons.polytope(self.sectors, caps, bounds=(0, self.position)),
            jbarons.ellipsoid(self.covariance / self.error**2, equal),
        ]

    def used(self, weights: np.ndarray) -> list[str]:
        """The most of the turnover, a sector's cap and the tracking error that any period used."""
        trades = weights[1:] - drifted(weights[:-1], self.relatives[: len(weights) - 1])
        active = weights - 1 / self.own.size
        shares = (
            np.abs(trades).sum(axis=1) / self.turnover,
            weights @ self.sectors.T / self.sector,
            np.sqrt(np.sum(active @ self.covariance * active, axis=1)) / self.error,
        )
        return [f"{share.max():.5f}" for share in shares]


def mandate(size: int, periods: int, seed: int = 0) -> Mandate:
    """Daily returns with a market factor, nine others, and a sector that gains."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0, 0.05, (_FACTORS, size))
    loadings[0] += 0.16
    own = rng.uniform(0.15, 0.35, size)
    sectors = (np.arange(size) % _SECTORS == np.arange(_SECTORS)[:, None]).astype(float)
    shocks = rng.normal(size=(periods, _FACTORS)) @ loadings
    shocks += own * rng.normal(size=(periods, size))
    means = rng.normal(0.05, 0.1, size) + 0.3 * sectors[0]
    return Mandate(np.exp(means / _DAYS + shocks / _DAYS**0.5), loadings, own, sectors, 5 / size)


def projection(problem: Mandate, solver: str, factored: bool) -> Callable:
    """The Euclidean projection on a period's limits, as a function of a point and the drift.

    The variables are the weights and their absolute trades. The solver is set up once, and only
    its vectors change. SCS starts from its last answer, which Clarabel cannot.
    """
    size = problem.own.size
    eye, ones = sparse.eye_array(size), np.ones((1, size))
    root = sparse.vstack([sparse.csr_array(problem.loadings), sparse.diags_array(problem.own)])
    root = (root if factored else np.linalg.cholesky(problem.covariance).T) / problem.error
    blocks = [[ones, None], [eye, -eye], [-eye, -eye], [None, ones], [-eye, None], [eye, None]]
    blocks += [[problem.sectors, None], [0 * ones, None], [-root, None]]
    A = sparse.csc_matrix(
        sparse.block_array([[b if b is None else sparse.csr_array(b) for b in r] for r in blocks])
    )
    P = sparse.csc_matrix(sparse.diags_array(np.repeat([1.0, 0], size)))
    caps = np.repeat([0, problem.position, problem.sector, 1], [size, size, _SECTORS, 1])
    fixed = np.concatenate([[problem.turnover], caps, -root @ np.full(size, 1 / size)])
    linear, cone = 4 * size + 1 + _SECTORS, root.shape[0] + 1

    def vectors(point: np.ndarray, drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # In units of an equal weight, which suits the solvers' tolerances.
        return size * np.append(-point, 0 * point), size * np.r_[1, drift, -drift, fixed]

    c, b = vectors(*[np.full(size, 1 / size)] * 2)
    if solver == "SCS":
        import scs

        data, cones = {"P": P, "A": A, "b": b, "c": c}, {"z": 1, "l": linear, "q": [cone]}
        own = scs.SCS(data, cones, eps_abs=_TOLERANCE, eps_rel=_TOLERANCE, **_SCS)

        def solve(c: np.ndarray, b: np.ndarray) -> np.ndarray:
            own.update(b=b, c=c)
            return own.solve(warm_start=True)["x"]
    else:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
        kinds = clarabel.ZeroConeT, clarabel.NonnegativeConeT, clarabel.SecondOrderConeT
        parts = [kind(count) for kind, count in zip(kinds, (1, linear, cone), strict=True)]
        own = clarabel.DefaultSolver(P, c, A, b, parts, settings)

        def solve(c: np.ndarray, b: np.ndarray) -> np.ndarray:
            own.update(q=c, b=b)
            return np.array(own.solve().x)

    return lambda point, drift: solve(*vectors(point, drift))[:size] / size


def speed(size: int, periods: int, sampled: int) -> None:
    """Times our whole period, and the solvers' projection of a step from the same weights."""
    problem = mandate(size, periods)
    began = time.perf_counter()
    market = as_market(problem.relatives, "relatives")
    test = Backtest(market, problem.limits(), None, 0.001, problem.turnover, False, "cash")
    print(f"Set-up of the limits: {time.perf_counter() - began:.1f} s")
    times, runs = {}, {}
    for name in ("barons", "barons_adaptive"):
        for attempt in ("first", "again"):
            began = time.perf_counter()
            runs[name] = test.run(name)
            times[name, attempt] = time.perf_counter() - began
    ours = {name: 1e3 * times[name, "again"] / periods for name in runs}
    used = ("turnover used", "sector cap used", "tracking error used")
    columns = ("method", "ms a period", *(f"× {name}" for name in runs), "first call, s", *used)
    header(f"{size} assets, {periods} periods", *columns)
    for name, run in runs.items():
        ratios = (ours[name] / other for other in ours.values())
        row([name, ours[name], *ratios, times[name, "first"], *problem.used(run.weights)])

    # Projected descent goes on from our weights of mid-run, with steps that reach the cap.
    first = periods // 2
    later = problem._replace(relatives=problem.relatives[first:])
    for solver in ("SCS", "Clarabel"):
        for factored in (False, True):
            project, seconds = projection(problem, solver, factored), []
            weights = [runs["barons_adaptive"].weights[first]]
            for relatives in later.relatives[: sampled + 1]:
                step = relatives - relatives.mean()
                point = weights[-1] + 2 * problem.turnover * step / np.abs(step).sum()
                began = time.perf_counter()
                weights.append(project(point, drifted(weights[-1], relatives)))
                seconds.append(time.perf_counter() - began)
            each = 1e3 * float(np.median(seconds[1:]))  # The first has no warm start.
            name = f"{solver}, {'factor model' if factored else 'full covariance'}"
            ratios = (each / other for other in ours.values())
            row([name, each, *ratios, "", *later.used(np.array(weights))])


def wealth(folder: Path) -> None:
    """Final wealth on the OLPS markets, with and without costs."""
    header("Final wealth", "market", "costs", *portfolio.ALGORITHMS)
    for name in ("nyse_o", "djia", "msci"):
        for label, fee, turnover in [
            ("none", 0.0, None),
            ("fee 0.1%", 0.001, None),
            ("fee 0.1%, turnover 2%", 0.001, 0.02),
        ]:
            market = folder / f"{name}_relatives.csv"
            runs = portfolio.compare(market, fee=fee, turnover=turnover).portfolios
            row([name, label, *(f"{run.wealth:.4g}" for run in runs.values())])


def crashes(periods: int = 20_000, size: int = 10) -> None:
    """Regret where each asset loses all but 1e-9 of its value in three periods of ten."""
    rng = np.random.default_rng(1)
    gains = rng.lognormal(np.linspace(0, 1, size), 0.3, (periods, size))
    regret = portfolio.compare(np.where(rng.random(gains.shape) < 0.3, 1e-9, gains)).regret
    header("Regret through crashes", "2√(dT log T)", *regret)
    row([2 * (size * periods * np.log(periods)) ** 0.5, *regret.values()])


def main(words: list[str] | None = None) -> None:
    """Runs one table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["speed", "wealth", "crashes"])
    parser.add_argument("--data", type=Path, help="the folder of nyse_o_relatives.csv and others")
    parser.add_argument("--assets", type=int, default=500)
    parser.add_argument("--periods", type=int, default=1000)
    parser.add_argument("--sampled", type=int, default=20, help="periods that the solvers play")
    args = parser.parse_args(words)
    if args.table == "wealth" and args.data is None:
        parser.error("wealth needs --data")
    print(machine())
    if args.table == "speed":
        speed(args.assets, args.periods, args.sampled)
    elif args.table == "wealth":
        wealth(args.data)
    else:
        crashes()


if __name__ == "__main__":
    main()
