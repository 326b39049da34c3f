"""Turns prices, relatives or returns into relatives, after checking which they look like."""

import numpy as np

from jbarons.readers._cells import Grid, refuse
from jbarons.readers._options import Options
from jbarons.readers._text import listed


def check_resemblance(values: np.ndarray, kind: str) -> None:
    """Refuses values that are possible for this kind but look like another."""
    series = [column[~np.isnan(column)] for column in values.T]
    present = np.concatenate(series)
    other = None
    if kind == "prices":
        if _like_relatives(series):
            other = "relatives"
        elif _like_gains(series):
            other = "returns"
    elif kind == "relatives":
        if present.size > 2 and 0 < present.max() <= 0.2:
            other = "prices" if _like_prices(series) else "returns"
        elif _like_prices(series):
            other = "prices"
    elif present.size > 2 and present.min() >= 0 and np.median(present) > 0.5:
        other = "prices" if _like_prices(series) else "relatives"
    elif present.min() > 0 and _like_prices(series):
        other = "prices"
    if other:
        remedy = f"pass --kind {other}, or {'--percent or ' * (kind == 'returns')}--no-kind-check"
        raise ValueError(f"the values look like {other}, not {kind}; {remedy} if they are {kind}")


def to_relatives(values: np.ndarray, cells: Grid, assets: list, options: Options) -> np.ndarray:
    """Returns finite relatives. An asset is cash, with relative 1, while it has no value."""
    kind, notes, known = options.kind, options.notes, ~np.isnan(values)
    started = np.logical_or.accumulate(known)
    continues = np.logical_or.accumulate(known[::-1])[::-1]
    gap = "with the whole move at the next price" if kind == "prices" else "in each"
    for mask, rule in (
        (~started, "listed late, held as cash until then"),
        (~continues, "delisted, held as cash from then on"),
        (started & continues & ~known, f"gaps, held as cash {gap}"),
    ):
        if found := [assets[k] for k in np.flatnonzero(mask.any(axis=0))]:
            notes.append(f"{rule}: {listed(found)}")
    if kind != "prices":
        return np.where(known, values + (kind == "returns"), 1.0)

    latest = np.maximum.accumulate(np.where(known, np.arange(len(values))[:, None], 0))
    prices = np.take_along_axis(values, latest, axis=0)
    before, after = prices[:-1], prices[1:]
    fault = "a price of 0 is followed by a positive one; leave the cell empty if it is unknown"
    refuse(cells, (values == 0) & np.logical_or.accumulate(values[::-1] > 0)[::-1], fault)
    if found := [assets[k] for k in np.flatnonzero(prices[-1] == 0)]:
        notes.append(f"fell to 0, a total loss, and held as cash from then on: {listed(found)}")
    with np.errstate(over="ignore"):
        relatives = np.divide(after, before, out=np.ones_like(after), where=before > 0)
    refuse(cells[1:], np.isinf(relatives), "the price's rise to {} overflows; correct it")
    return relatives


def _moving_logs(series: list[np.ndarray]) -> list[np.ndarray]:
    logs = (np.log(column[column > 0]) for column in series)
    return [column for column in logs if column.size > 1 and np.ptp(column) > 0]


def _like_relatives(series: list[np.ndarray]) -> bool:
    """Relatives scatter around 1 afresh on each row; prices near 1 stay by the last price."""
    logs = [np.clip(column, -0.5, 0.5) for column in _moving_logs(series)]
    if not logs:
        return False
    short = max(map(len, logs)) < 20
    if short and all(column[0] == 0 for column in logs):
        return False  # Prices scaled to start at 1.
    if any(np.median(np.abs(column)) > (0.08 if short else 0.3) for column in logs):
        return False
    pooled = np.concatenate(logs)
    scatter = np.median([np.mean(np.diff(column) ** 2) / np.mean(column**2) for column in logs])
    around_one = pooled.min() < 0 < pooled.max() or np.abs(pooled).max() < 0.05
    return bool(around_one and scatter > 0.8)


def _like_gains(series: list[np.ndarray]) -> bool:
    """Returns with no loss among them are small, and jump by large factors."""
    logs = _moving_logs(series)
    if not logs or max(column.max() for column in series) > 0.2:
        return False
    return bool(np.median(np.abs(np.concatenate([np.diff(column) for column in logs]))) > 0.4)


def _like_prices(series: list[np.ndarray]) -> bool:
    """Prices stay away from 1, or wander: steps are small beside the range that they cover."""
    high = [column.size > 1 and column.min() > 3 for column in series]
    if 2 * sum(high) >= len(high):
        return True
    logs = _moving_logs(series)
    stuck = [c.size > 2 and np.abs(c).min() > max(0.1, 2 * np.ptp(c)) for c in logs]
    if 2 * sum(stuck) > len(series):
        return True
    logs = [column for column in logs if np.unique(column).size >= 20]
    ratios = [np.mean(np.diff(column) ** 2) / np.var(column) for column in logs]
    return bool(ratios and np.median(ratios) < 0.4)
