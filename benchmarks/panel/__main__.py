"""Scores `barons` and `constrain` on every trial of the panel. Lower is better.

python -m benchmarks.panel [--only WORD ...] [--tuning]
"""

import argparse

import numpy as np

from benchmarks import report
from benchmarks.panel import FRESH, TRIALS, TUNING


def main(argv: list[str] | None = None) -> None:
    """Prints a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", default=[""], help="words in the trials' names")
    parser.add_argument("--tuning", action="store_true", help="use the draws meant for tuning")
    args = parser.parse_args(argv)
    draws = TUNING if args.tuning else FRESH
    print(f"{report.machine()}. In float32.")
    report.header(f"Scores on the draws {draws}", "trial", "median", "worst")
    for name, trial in TRIALS.items():
        if any(word in name for word in args.only):
            scores = [trial(draw) for draw in draws]
            report.row([name, float(np.median(scores)), float(np.max(scores))])


if __name__ == "__main__":
    main()
