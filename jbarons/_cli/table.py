"""The table that ``jbarons regret`` prints."""

import math
from collections.abc import Callable, Mapping
from typing import Any

Summary = Mapping[str, Any]


def table(summaries: Mapping[str, Summary]) -> str:
    """One row for each algorithm, and what the columns mean."""
    rows = list(summaries.values())
    columns: dict[str, Callable[[Summary], str]] = {
        "regret": lambda s: ("" if s["certified"] else "≥ ") + _regret(s),
        "refreshes": lambda s: "-" if (x := s["refresh_fraction"]) is None else f"{x:.2%}",
        "worst violation": lambda s: f"{s['max_violation']:.1e}",
        "equality error": lambda s: f"{s['max_residual']:.1e}",
        "time a round": lambda s: _duration(s["seconds_per_round"]),
        "compilation": lambda s: f"{s['compile_seconds']:.1f} s",
        "step size": lambda s: (
            f"{x:.3g}" if (x := s["hyperparameters"].get("learning_rate")) else "-"
        ),
    }
    if not any(row["max_residual"] for row in rows):
        del columns["equality error"]
    if not any("learning_rate" in row["hyperparameters"] for row in rows):
        del columns["step size"]
    cells = [["algorithm", *columns]]
    cells += [[name, *(cell(row) for cell in columns.values())] for name, row in summaries.items()]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    gap = max(row["comparator_gap"] for row in rows)
    certainty = f"certified to within {gap:.1e}" if gap else "exact"
    certainty = certainty if math.isfinite(gap) else "not certified"
    return "\n".join(
        [
            *lines,
            "",
            f"Regret is the mean ± its standard error, against the best fixed point ({certainty}).",
            "A negative violation is strictly inside. Times a round are for one seed.",
        ]
    )


def _regret(summary: Summary) -> str:
    """The mean, to the digits that its error leaves meaningful."""
    mean, error = summary["regret"], summary["regret_stderr"]
    if error is None or not math.isfinite(mean):
        return f"{mean:.5g}"
    if not error or not 1e-3 <= max(abs(mean), error) < 1e7:
        return f"{mean:.4g} ± {error:.2g}"
    digits = min(max(0, 1 - math.floor(math.log10(error))), 6)
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def _duration(seconds: float) -> str:
    for unit, size in (("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.1f} s"
