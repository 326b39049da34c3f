"""Large sparse polytopes: real ones from a folder of files, and a generated family."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

import jbarons
from benchmarks.peers import Constraints
from jbarons.readers import read_network, read_program

ROADS = "ChicagoRegional"
_DESTINATION = 1788  # Of the route from node 0.


class Problem(NamedTuple):
    """A bounded polytope and an objective over it. `edges` is given for a set of flows."""

    constraints: Constraints
    cost: np.ndarray
    edges: np.ndarray | None = None
    known: np.ndarray | None = None

    def optimum(self) -> np.ndarray:
        return self.solve(self.cost) if self.known is None else self.known

    def build(self) -> jbarons.Domain:
        A_ub, b_ub, A_eq, b_eq, lower, upper = self.constraints
        if self.edges is not None:
            return jbarons.flows(self.edges, b_eq, upper)
        return jbarons.polytope(A_ub, b_ub, A_eq, b_eq, np.column_stack([lower, upper]))

    def solve(self, cost: np.ndarray) -> np.ndarray:
        """HiGHS's minimiser."""
        *rows, lower, upper = self.constraints
        result = optimize.linprog(cost / np.abs(cost).max(), *rows, np.column_stack([lower, upper]))
        if not result.success:
            raise RuntimeError(result.message)
        return result.x


def chosen(
    folder: Path | None, wanted: str | None, small: bool, without: str = ""
) -> Iterator[tuple[str, Problem]]:
    """The sets in a comma-separated list, or else all in the folder, or else generated ones."""
    size = 12 if small else 50
    generated = {"grid": grid(size, size), "plan": plan(size * size)}
    for name in wanted.split(",") if wanted else names(folder) if folder else generated:
        if name not in without.split(","):
            yield name, generated.get(name) or load(folder or Path(), name)


def names(folder: Path) -> list[str]:
    """The sets that `load` finds in the folder, the smallest files first."""
    files = sorted(folder.glob("sparse/*.mps.gz"), key=lambda path: path.stat().st_size)
    roads = [ROADS] if (folder / "networks" / f"{ROADS}_net.tntp.gz").exists() else []
    return [path.name.removesuffix(".mps.gz") for path in files] + roads


def load(folder: Path, name: str) -> Problem:
    """A program with each variable kept within ±(2·max|x*| + 1), or a unit flow over the roads."""
    if name == ROADS:
        network = read_network(folder / "networks" / f"{name}_net.tntp.gz")
        tails = network.edges[:, 0]
        capacity = ((tails >= network.first_thru_node) | (tails == 0)).astype(float)
        return _route(network.edges, network.free_flow_time, capacity, _DESTINATION)
    c, A_ub, b_ub, A_eq, b_eq, bounds, _ = read_program(folder / "sparse" / f"{name}.mps.gz")
    problem = Problem(Constraints(A_ub, b_ub, A_eq, b_eq, *bounds.T), c)
    best = problem.optimum()
    cap = 2 * np.abs(best).max() + 1
    return Problem(Constraints(A_ub, b_ub, A_eq, b_eq, *bounds.clip(-cap, cap).T), c, known=best)


def grid(rows: int, columns: int) -> Problem:
    """A unit flow between opposite corners of a grid of two-way streets."""
    nodes = np.arange(rows * columns).reshape(rows, columns)
    across = np.column_stack([nodes[:, :-1].ravel(), nodes[:, 1:].ravel()])
    pairs = np.vstack([across, np.column_stack([nodes[:-1].ravel(), nodes[1:].ravel()])])
    edges = np.vstack([pairs, pairs[:, ::-1]])
    cost = np.random.default_rng(0).uniform(1, 2, len(edges))
    return _route(edges, cost, np.ones(len(edges)), nodes.size - 1)


def plan(periods: int, products: int = 2) -> Problem:
    """What to make and what to stock of each product in each period, on one shared machine."""
    rng, count = np.random.default_rng(0), periods * products
    identity = sparse.eye_array(count)
    balance = sparse.hstack([identity, sparse.eye_array(count, k=-products) - identity], "csr")
    hours = sparse.kron(sparse.eye_array(periods), rng.uniform(0.5, 1.5, (1, products)), "csr")
    machine = sparse.hstack([hours, sparse.csr_array((periods, count))], "csr")
    demand = rng.uniform(0.5, 1.5, count)
    limit = np.full(periods, 1.6 * hours.sum() / periods)
    upper = np.repeat([4.0, 10.0], count)
    cost = np.concatenate([rng.uniform(1, 2, count), rng.uniform(0.05, 0.2, count)])
    return Problem(Constraints(machine, limit, balance, demand, 0 * upper, upper), cost)


def _route(edges: np.ndarray, cost: np.ndarray, capacity: np.ndarray, sink: int) -> Problem:
    count = len(edges)
    index = edges.T.ravel(), np.tile(np.arange(count), 2)
    matrix = sparse.csr_array((np.repeat([1.0, -1.0], count), index))
    supply = np.zeros(matrix.shape[0])
    supply[[0, sink]] = 1, -1
    none = sparse.csr_array((0, count)), np.zeros(0)
    return Problem(Constraints(*none, matrix, supply, 0 * capacity, capacity), cost, edges)
