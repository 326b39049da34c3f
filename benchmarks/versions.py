"""Times a round under several versions of JAX, or of jbarons, in turn. Run it on an idle machine.

    python -m benchmarks.versions [--data FOLDER] [--sets a,b] [--smoke] [PYTHON[:CHECKOUT] ...]

Each PYTHON is an interpreter with its own JAX, and CHECKOUT a folder that holds another jbarons.
This interpreter and this checkout go first. A set is "box", the dimension of a dense polytope,
which plays in float32, or the name of a real sparse set, which plays in float64. A suffix changes
the losses: "100:switching" has six stretches, "20:seeds" has 256 seeds, and "fit2p:fixed" no noise.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import report, sparse_sets
from benchmarks.peers import Constraints
from benchmarks.timing import drifting, unit_rows

_WORKER = Path(__file__).with_name("one_version.py")
COLUMNS = (
    "set",
    "method",
    "JAX",
    "jbarons",
    "µs a round",
    "the first ÷ this",
    "compile, s",
    "regret",
)


def losses(name: str, data: Any, smoke: bool) -> tuple[sparse_sets.Problem, np.ndarray]:
    """A set, and its gradients by seed, stretch and round."""
    name, _, kind = name.partition(":")
    if not name.isdigit():
        cost = (problem := sparse_sets.load(data, name)).cost
        noise = unit_rows(300, cost.size) * (kind != "fixed")
        return problem, (cost / np.linalg.norm(cost) + noise)[None, None]
    rows, free = unit_rows(5 * int(name), int(name)), np.full(int(name), np.inf)
    none = sparse.csr_array((0, len(free))), np.zeros(0)
    shapes = {"": (1, 1, 3000), "switching": (1, 6, 500), "seeds": (256, 1, 1000)}
    seeds, stretches, rounds = np.minimum(shapes[kind], 20) if smoke else shapes[kind]
    gradients = np.array([drifting(rounds, len(free), k) for k in range(seeds * stretches)], "f4")
    problem = sparse_sets.Problem(Constraints(rows, np.ones(len(rows)), *none, -free, free), free)
    return problem, gradients.reshape(seeds, stretches, rounds, -1)


def stated(name: str, data: Path | None, smoke: bool) -> tuple[dict[str, Any], float]:
    """A set and its losses as plain arrays, and the least loss of a point for each stretch."""
    if name == "box":
        target = np.random.default_rng(0).normal(size=100 if smoke else 10**6).astype(np.float32)
        return {"target": target, "rounds": 100}, float(np.mean((target.clip(-1, 1) - target) ** 2))
    problem, gradients = losses(name, data, smoke)
    A_ub, b_ub, A_eq, b_eq, lower, upper = problem.constraints
    streams = gradients.reshape(len(gradients), -1, len(lower))
    arrays = {"gradients": streams, "rounds": streams[..., 0].size, "bounds": np.c_[lower, upper]}
    for kind, matrix, side in ("ub", sparse.coo_array(A_ub), b_ub), ("eq", A_eq.tocoo(), b_eq):
        arrays |= {f"A_{kind}": matrix.data, f"index_{kind}": matrix.coords, f"b_{kind}": side}
    totals = gradients.sum(axis=2, dtype=float).reshape(-1, len(lower))
    return arrays, sum(total @ problem.solve(total) for total in totals) / len(gradients)


def measure(places: list[str], file: Path, turns: int) -> list[tuple[str, str, dict]]:
    """For each place, the versions of JAX and jbarons, and each method's figures at its fastest.

    The processes take turns, so that a shared machine's slow spells fall on all of them.
    """

    def turn(worker: Any) -> Any:
        print(file=worker.stdin, flush=True)
        if not (line := worker.stdout.readline()):
            raise subprocess.CalledProcessError(worker.wait(), worker.args)
        return json.loads(line)

    workers, found, pipe = [], [], subprocess.PIPE
    with contextlib.ExitStack() as stack:
        for python, _, checkout in (place.partition(":") for place in places):
            env = os.environ | {"PYTHONPATH": checkout or str(_WORKER.parents[1])}
            command = [python, "-P", str(_WORKER), str(file)]
            worker = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=env, text=True)
            workers.append(stack.enter_context(worker))
            version, rows = turn(worker)  # It compiles while the others are idle.
            found.append((version, Path(checkout).name or "this", rows))
        for _ in range(turns - 1):
            for worker, (*_, rows) in zip(workers, found, strict=True):
                rows |= {name: min(own, rows[name]) for name, own in turn(worker)[1].items()}
    return found


def main(argv: list[str] | None = None) -> None:
    """Prints a Markdown table. For the box, the regret is that of the last round."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("others", nargs="*", help="PYTHON or PYTHON:CHECKOUT")
    parser.add_argument("--data", type=Path, help="the folder of real sets")
    parser.add_argument("--sets", default="box,100,100:switching,20:seeds", help="which sets")
    parser.add_argument("--turns", type=int, default=7, help="how often each run is timed")
    parser.add_argument("--smoke", action="store_true", help="use tiny sizes")
    args = parser.parse_args(argv)
    report.header("A round, by version", *COLUMNS)
    for name in args.sets.split(","):
        arrays, least = stated(name, args.data, args.smoke)
        with tempfile.TemporaryDirectory() as folder:
            np.savez(file := Path(folder, "set.npz"), **arrays)
            runs = measure([sys.executable, *args.others], file, args.turns)
        for *versions, rows in runs:
            for method, (seconds, compiling, loss) in rows.items():
                times = 1e6 * seconds / arrays["rounds"], runs[0][2][method][0] / seconds, compiling
                report.row([name, method, *versions, *times, loss - least])


if __name__ == "__main__":
    main()
