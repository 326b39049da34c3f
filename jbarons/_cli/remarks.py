"""What a reader of the table of regret must know beside its figures."""

from collections.abc import Mapping

from jbarons._cli.table import Summary


def doubts(summaries: Mapping[str, Summary]) -> list[str]:
    """A sentence if any regret is not large beside the comparator's gap."""
    loose = {name: row["comparator_gap"] for name, row in summaries.items() if not row["certified"]}
    if not loose:
        return []
    gap = max(loose.values())
    amount = "an unknown amount" if gap == float("inf") else f"up to {gap:.3g}"
    return [
        f"The regret of {', '.join(loose)} is not certified: a better fixed point may exist, and "
        f"raise it by {amount}."
    ]


def schedules(summaries: Mapping[str, Summary]) -> list[str]:
    """A sentence for each algorithm whose step size was tuned along with its decay."""
    words = {0: "stays constant", 0.5: "falls as 1/√t", 1: "falls as 1/t"}
    return [
        f"The step size of {name} {words[row['hyperparameters']['decay']]}: the best of "
        f"{len(row['tuning'])} schedules, tried for {row['tuning'][0]['rounds']} rounds."
        for name, row in summaries.items()
        if "decay" in row["hyperparameters"]
    ]
