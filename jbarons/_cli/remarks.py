"""What a reader of the table of regret must know beside its figures."""

from collections.abc import Mapping

from jbarons._cli.table import Summary
from jbarons.experiments._result import OUTSIDE


def doubts(summaries: Mapping[str, Summary]) -> list[str]:
    """A sentence if any regret is of points outside, or not large beside the comparator's gap."""
    rows = {name: row for name, row in summaries.items() if row["certified"] is False}
    left = [
        n for n, row in rows.items() if max(row["max_violation"], row["max_residual"]) > OUTSIDE
    ]
    said = [f"{name} left the set, so its regret may be lower than any inside." for name in left]
    if not (
        loose := {name: row["comparator_gap"] for name, row in rows.items() if name not in left}
    ):
        return said
    gap = max(loose.values())
    amount = "an unknown amount" if gap == float("inf") else f"up to {gap:.3g}"
    return [
        *said,
        f"The regret of {', '.join(loose)} is not certified: a better fixed point may exist, and "
        f"raise it by {amount}.",
    ]


def schedules(summaries: Mapping[str, Summary]) -> list[str]:
    """A sentence for each algorithm whose step size was tuned along with its decay."""
    words = {0: "stays constant", 0.5: "falls as 1/√t", 1: "falls as 1/t"}
    return [
        f"The step size of {name} {words[row['hyperparameters']['decay']]}: the best of "
        f"{len(row['tuning'])} schedules, tried for {row['tuning'][0]['rounds']} rounds."
        for name, row in summaries.items()
        if "decay" in row["hyperparameters"] and row["tuning"]
    ]


def failures(summaries: Mapping[str, Summary]) -> list[str]:
    """A sentence for each rival whose solver failed on some rounds."""
    return [
        f"{name} failed on {share:.3g}% of rounds: its solver stopped short of its tolerance, or "
        "it skipped the round."
        for name, row in summaries.items()
        if (share := 100 * (row["failure_fraction"] or 0))
    ]


def timeouts(summaries: Mapping[str, Summary], rounds: int) -> list[str]:
    """A sentence for each rival that ran out of time."""
    return [
        f"{name} ran out of time after {late['rounds']} of {rounds} rounds and "
        f"{late['seconds']:.3g} s; --time-limit gives it longer."
        for name, row in summaries.items()
        if (late := row.get("out_of_time"))
    ]
