"""Sorts a table's columns into time, labels and assets."""

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np

from jbarons.readers import _dates
from jbarons.readers._fields import name_assets
from jbarons.readers._layout import Layout, listed
from jbarons.readers._numbers import is_missing, is_number, whole_number

_DATE_NAME = re.compile(
    r"(.*[ _])?dates?|date[ _]?time|time[ _]?(stamp)?|(open|close)[ _]time|datum|fecha|дата|日期|日付"
)
_PERIOD_NAME = re.compile(r"day|week|month|year|period|round|step|t|tag|jahr|data")
_COUNTER_NAME = re.compile(r"|#|index|idx|id|rows?|n[or]?\.?|obs|unnamed: \d+(_level_\d)?")
_TICKER_NAME = re.compile(r"ticker|symbol|asset|name|stock|code|permno")


class Columns(NamedTuple):
    """What the columns of a table are."""

    assets: dict[int, str]
    dates: list[datetime] | None
    times: np.ndarray | None  # Sorts the rows: from the dates, or from numbered periods.
    tickers: list[str] | None  # For a table with a row for each date and asset.


def find_columns(layout: Layout, dayfirst: bool | None, notes: list[str]) -> Columns:
    """Tells assets from everything else, and notes each column that it drops."""
    header, body, rows, date_column = layout
    names = header[-1] if header else [""] * body.shape[1]
    dates = times = tickers = None
    if date_column is not None:
        dates = _dates.parse_dates(_date_cells(body, date_column), rows, dayfirst, notes)
    candidates: list[int] = []
    dropped: dict[str, list[str]] = {}
    periods: list[np.ndarray] = []
    for column in range(body.shape[1]):
        if column == date_column:
            continue
        cells, key = body[:, column], names[column].lower()
        present = [cell for cell in cells if not is_missing(cell)]
        leading = not candidates and column < body.shape[1] - 1
        whole = _whole_numbers(cells)
        if not present:
            reason = "with no values"
        elif dates and _TICKER_NAME.fullmatch(key) and _repeats(dates, cells, whole):
            tickers = [str(cell) for cell in (cells if whole is None else whole.astype(int))]
            continue
        elif _DATE_NAME.fullmatch(key) and dates is None:
            values = _numbered(cells, rows, names[column])
            dates = _dates.numbered_dates(values, notes)
            periods.append(values)
            if dates:
                continue
            reason = "that number the rows"
        elif _DATE_NAME.fullmatch(key) or all(map(_dates.is_date, present)):
            reason = "of further dates"
        elif not any(is_number(c) or re.search(r"\d[.,]\d", str(c)) for c in present):
            if dates is None and leading and all(re.search(r"\d\W.*\d{4}", str(c)) for c in cells):
                _numbered(cells, rows, names[column])
            reason = "of text"
        elif leading and whole is not None and _counts(whole, key, bool(header), date_column):
            if dates is None:
                dates = _dates.numbered_dates(whole, notes)
            if _PERIOD_NAME.fullmatch(key) or whole.min() >= 1800:
                periods.append(whole)
            reason = "that number the rows"
        else:
            candidates.append(column)
            continue
        dropped.setdefault(reason, []).append(names[column] or f"column {column + 1}")
    notes.extend(f"dropped columns {reason}: {listed(found)}" for reason, found in dropped.items())
    assets = name_assets(header, candidates, notes) if candidates else {}
    if not assets:
        raise ValueError("found no column of numbers that is an asset")
    for column, name in assets.items():
        if not name:
            raise ValueError(
                f"column {column + 1} has values but no name; name it, or if the commas are "
                "inside numbers, quote those or separate the columns by semicolons (--decimal ,)"
            )
    if dates:
        times = _dates.instants(dates)
    elif len(periods) == 1 and _is_monotonic(periods[0]):
        times = periods[0]
    return Columns(assets, dates, times, tickers)


def _date_cells(body: np.ndarray, column: int) -> list[str | float]:
    """Returns the dates, joined to the times of day where those are in the next column."""
    following = body[:, column + 1 : column + 2].ravel()
    if following.size and all(re.fullmatch(r"\d\d?:\d\d[\d:. APM]*", str(c)) for c in following):
        days = (str(whole_number(day) or day).removesuffix("T00:00:00") for day in body[:, column])
        return [f"{day} {time}" for day, time in zip(days, following, strict=True)]
    return list(body[:, column])


def _whole_numbers(cells: np.ndarray) -> np.ndarray | None:
    if any(whole_number(cell) is None for cell in cells):
        return None
    return cells.astype(float)


def _numbered(cells: np.ndarray, rows: np.ndarray, name: str) -> np.ndarray:
    """Reads a column that is named as dates but not spelled as any."""
    for cell, row in zip(cells, rows, strict=True):
        if not re.fullmatch(r"\d+([.,]\d+)?", str(cell)) and not isinstance(cell, float):
            raise ValueError(
                f"row {row}, column {name!r}: {cell[:40]!r} is not a known spelling of a date; "
                "write dates as YYYY-MM-DD"
            )
    return np.array([float(str(cell).replace(",", ".")) for cell in cells])


def _repeats(dates: list[datetime], cells: np.ndarray, whole: np.ndarray | None) -> bool:
    """Whether several tickers share the dates."""
    labels = whole is not None or not any(map(is_number, cells))
    return labels and len(set(cells)) > 1 and len(set(dates)) < len(dates)


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _counts(values: np.ndarray, name: str, has_header: bool, date_column: int | None) -> bool:
    """Whether whole numbers ahead of the assets count rows or periods, and are not prices."""
    steps = np.abs(np.diff(values))
    consecutive = _is_monotonic(values) and bool((steps == 1).all())
    if has_header and (_COUNTER_NAME.fullmatch(name) or _PERIOD_NAME.fullmatch(name)):
        # T, DAY and INDEX can be assets too; beside dates they must count from the start.
        if name in ("t", "day", "index", "n", "data") and date_column is not None:
            return consecutive and values.min() <= 1
        return name not in ("t", "n", "data") or consecutive
    if consecutive and values.min() <= 1:
        return len(values) >= 5 or (values[0] == 0 and len(values) >= 3)
    if date_column is not None or len(values) < 5 or not _is_monotonic(values):
        return False
    years = consecutive and 1800 <= values.min() <= 2100
    days = 20_000 <= values.min() <= 60_000 and np.median(steps) == 1
    return bool(years or days or (values.min() >= 5e8 and np.median(steps) % 60 == 0))
