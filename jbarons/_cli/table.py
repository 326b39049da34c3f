"""The table that ``jbarons regret`` prints."""

import math
from collections.abc import Callable, Mapping
from typing import Any

Summary = Mapping[str, Any]
# Columns that are shown only if some row has a figure other than 0.
_OPTIONAL = ("dynamic regret", "worst interval", "failures", "equality error", "step size")
_DYNAMIC = "Dynamic regret is against each window's best point, and an interval's against its own."


def table(summaries: Mapping[str, Summary]) -> str:
    """One row for each algorithm, and what the columns mean."""
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        "dynamic regret": ("dynamic_regret", "{:.5g}".format),
        "worst interval": ("interval_regret", "{:.5g}".format),
        "refreshes": ("refresh_fraction", "{:.2%}".format),
        "failures": ("failure_fraction", "{:.2%}".format),
        "worst violation": ("max_violation", "{:.1e}".format),
        "equality error": ("max_residual", "{:.1e}".format),
        "time a round": ("seconds_per_round", _duration),
        "compilation": ("compile_seconds", "{:.1f} s".format),
        "step size": ("learning_rate", "{:.3g}".format),
    }
    rows = [{**row, **row["hyperparameters"]} for row in summaries.values()]
    for title in _OPTIONAL:
        if not any(row.get(columns[title][0]) for row in rows):
            del columns[title]
    cells = [["algorithm", "regret", *columns]]
    for name, row in zip(summaries, rows, strict=True):
        figures = [
            "-" if row.get(key) is None else show(row[key]) for key, show in columns.values()
        ]
        cells.append([name, _regret(row), *figures])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    gaps = [row["comparator_gap"] for row in rows if "out_of_time" not in row]
    gap = max(gaps, default=math.inf)
    certainty = f"certified to within {gap:.1e}" if gap else "exact"
    certainty = certainty if math.isfinite(gap) else "not certified"
    return "\n".join(
        [
            *lines,
            "",
            f"Regret is the mean ± its standard error, against the best fixed point ({certainty}).",
            *[_DYNAMIC] * ("dynamic regret" in columns),
            "A negative violation is strictly inside. Times a round are for one seed.",
        ]
    )


def _regret(summary: Summary) -> str:
    if "out_of_time" in summary:
        return "out of time"
    return ("" if summary["certified"] else "≥ ") + _mean(summary)


def _mean(summary: Summary) -> str:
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
