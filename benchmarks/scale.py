"""Peak memory and time of the runner: many seeds, many rounds, and a large polytope.

    python -m benchmarks.scale            the full sizes
    python -m benchmarks.scale --smoke    tiny ones, to check the script

Each case runs in a process of its own, so that its peak memory is its own. The exit status is 1
if the case with many seeds takes 2 GB or more, or if an iterate leaves its set.
"""

import argparse
import multiprocessing
import os
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

LIMIT_GB = 2.0


class Case(NamedTuple):
    """`jbarons.barons` with its defaults, on drifting linear losses over a random polytope."""

    name: str
    dim: int
    rows: int
    seeds: int
    rounds: int


# The first two differ only in their rounds. The last has ten times the variables and the rows of
# the usual benchmark, 100×500.
FULL = (
    Case("short", 5, 25, 1024, 10**3),
    Case("many seeds", 5, 25, 1024, 10**5),
    Case("large", 1000, 5000, 1, 10**4),
)
SMOKE = (Case("many seeds", 3, 20, 8, 100), Case("large", 10, 50, 1, 100))


def measure(case: Case) -> dict[str, Any]:
    """Runs one case, from building its set to judging its iterates."""
    import jbarons
    from jbarons import experiments

    began = time.perf_counter()
    problem = experiments.stochastic_linear(case.dim, case.rows)
    result = experiments.run(
        problem,
        jbarons.barons,
        rounds=case.rounds,
        seeds=case.seeds,
        checkpoints=5,
        progress=sys.stderr.isatty(),
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_gb = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    return result.summary() | {"peak_gb": peak_gb, "seconds": time.perf_counter() - began}


def main() -> int:
    """Prints a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--smoke", action="store_true", help="use tiny sizes")
    cases = SMOKE if parser.parse_args().smoke else FULL

    print(
        f"{platform.machine()}, {os.cpu_count()} cores. Memory is the host's peak resident set.\n"
    )
    print(
        "| case | d × m | seeds × rounds | peak memory | in all | a round | regret | refreshes "
        "| worst violation |\n" + "|---" * 9 + "|"
    )
    failed = False
    for case in cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row = pool.submit(measure, case).result()
        print(
            f"| {case.name} | {case.dim} × {case.rows} | {case.seeds} × {case.rounds} "
            f"| {row['peak_gb']:.2f} GB | {row['seconds']:.0f} s "
            f"| {row['seconds_per_round'] * 1e6:.1f} µs | {row['regret']:.1f} "
            f"| {row['refresh_fraction']:.2%} | {row['max_violation']:.1e} |",
            flush=True,
        )
        failed |= row["max_violation"] >= 0
        failed |= case.name == "many seeds" and row["peak_gb"] >= LIMIT_GB
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
