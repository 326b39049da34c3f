"""Sorts a table's columns into time, labels and assets."""

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np

from jbarons.readers import _dates
from jbarons.readers._fields import name_assets
from jbarons.readers._layout import Layout
from jbarons.readers._numbers import is_missing, is_number, whole_number
from jbarons.readers._text import listed

_DATE_NAME = re.compile(
    r"(.*[ _])?dates?|date[ _]?time|time[ _]?(stamp)?|(open|close)[ _]time"
    r"|datum|fecha|дата|日期|日付"
)
_PERIOD_NAME = re.compile(r"day|week|month|year|period|round|step|t|tag|jahr|data")
_CALENDAR = ("year", "month", "day")
_COUNTER_NAME = re.compile(r"|#|index|idx|id|rows?|n[or]?\.?|obs|unnamed: \d+(_level_\d)?")
_TICKER_NAME = re.compile(r"ticker|symbol|asset|name|stock|code|permno")
# Text that stands where a number was meant: 1.5 pts, 12k, or a spreadsheet's error.
_SPOILT_NUMBER = re.compile(r"\d[.,]\d|^\d+ ?[kKMB]$|^#[A-Z/0]+[!?]$")
_UNKNOWN_DATE = re.compile(r"\d\W.*\d{4}|^\d\d?:\d\d")


class Columns(NamedTuple):
    """What the columns of a table are."""

    assets: dict[int, str]
    dates: list[datetime] | None
    times: np.ndarray | None  # Sorts the rows: from the dates, or from numbered periods.
    tickers: list[str] | None  # For a table with a row for each date and asset.


def find_columns(layout: Layout, dayfirst: bool | None, notes: list[str]) -> Columns:
    """Tells assets from everything else, and notes each column that it drops."""
    header, body, rows, date_column, index_columns = layout
    if index_columns is not None and not header and date_column is None:
        return _array_columns(body, notes)
    names = header[-1] if header else [""] * body.shape[1]
    dates = tickers = None
    if date_column is not None:
        dates = _dates.parse_dates(_date_cells(body, date_column), rows, dayfirst, notes)
    candidates: list[int] = []
    further_dates: list[int] = []
    dropped: dict[str, list[str]] = {}
    periods: dict[str, np.ndarray] = {}
    for column in range(body.shape[1]):
        if column == date_column:
            continue
        cells, key = body[:, column], names[column].lower()
        present = [cell for cell in cells if not is_missing(cell)]
        leading = not candidates and column < body.shape[1] - 1
        whole = _whole_numbers(cells)
        if not present:
            reason = "with no values"
        elif _TICKER_NAME.fullmatch(key) and _names_assets(cells, whole, dates):
            tickers = [str(cell) for cell in (cells if whole is None else whole.astype(int))]
            continue
        elif _DATE_NAME.fullmatch(key) and dates is None:
            periods[key] = _numbered(cells, rows, names[column])
            dates = _dates.numbered_dates(periods[key], notes)
            if dates:
                continue
            if not _is_monotonic(periods[key]):
                raise _unknown_date(rows[0], names[column], cells[0])
            reason = "that number the rows"
        elif _DATE_NAME.fullmatch(key) or all(map(_dates.is_date, present)):
            further_dates.append(column)
            reason = "of further dates"
        elif not any(is_number(c) or _SPOILT_NUMBER.search(str(c)) for c in present):
            if dates is None and leading and all(_UNKNOWN_DATE.search(str(c)) for c in cells):
                raise _unknown_date(rows[0], names[column], cells[0])
            reason = "of text"
        elif whole is not None and (
            key in ("year", "month") or (leading and _counts(whole, key, layout))
        ):
            dates = dates or _dates.numbered_dates(whole, notes)
            if _PERIOD_NAME.fullmatch(key) or whole.min() >= 1800:
                periods[key] = whole
            reason = "that number the rows"
        elif column < (index_columns or 0):
            reason = "of the index"
        else:
            candidates.append(column)
            continue
        dropped.setdefault(reason, []).append(names[column] or f"column {column + 1}")
    notes.extend(f"dropped columns {reason}: {listed(found)}" for reason, found in dropped.items())
    assets = name_assets(header, candidates, notes) if candidates else {}
    _check_assets(assets, further_dates, layout)
    times = _dates.instants(dates) if dates else _period_order(periods)
    if tickers and not dates:
        raise ValueError(
            "the rows name their assets but have no dates; add a column of dates, or give each "
            "asset a column and each date a row"
        )
    return Columns(assets, dates, times, tickers)


def _array_columns(body: np.ndarray, notes: list[str]) -> Columns:
    """An array has no labels, so each column with a value is an asset, named by its place."""
    names = {k: f"asset{k + 1}" for k in range(body.shape[1])}
    if empty := [names.pop(k) for k in list(names) if all(map(is_missing, body[:, k]))]:
        notes.append(f"dropped columns with no values: {listed(empty)}")
    return Columns(names, None, None, None)


def _check_assets(assets: dict[int, str], further_dates: list[int], layout: Layout) -> None:
    if not assets:
        raise ValueError("found no column of numbers that is an asset")
    for column, name in assets.items():
        if not name:
            raise ValueError(
                f"column {column + 1} has values but no name; give every column a name, dates "
                "too, or if the commas are inside numbers, quote those or separate the columns "
                "by semicolons (--decimal ,)"
            )
    for column in further_dates:
        if layout.date_column is not None and min(assets) < column < max(assets):
            own, first = layout.body[:, column], layout.body[:, layout.date_column]
            if (differs := (own != first) & (own != "")).any():
                raise ValueError(
                    f"row {layout.rows[differs][0]}, column {column + 1}: the assets have dates "
                    "of their own, which differ; align them on one column of dates"
                )


def _period_order(periods: dict[str, np.ndarray]) -> np.ndarray | None:
    """Returns what sorts the rows, from columns such as Round, or Year and Month."""
    parts = [periods[name] for name in _CALENDAR if name in periods]
    if "year" in periods and len(parts) > 1:
        times = sum((part / 1000**k for k, part in enumerate(parts[1:], 1)), parts[0])
        if len(set(times)) == len(times):
            return times
    for name, values in periods.items():
        if _is_monotonic(values):
            return values
        if name == "year" and values[0] > values[-1]:
            raise ValueError(
                "the years fall from row to row but do not order the rows; put the oldest row "
                "first, or add a column of dates"
            )
    return None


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
            raise _unknown_date(row, name, cell)
    return np.array([float(str(cell).replace(",", ".")) for cell in cells])


def _unknown_date(row: int, name: str, cell: str | float) -> ValueError:
    return ValueError(
        f"row {row}, column {name!r}: {str(cell)[:40]!r} is not a known spelling of a date; "
        "write dates as YYYY-MM-DD"
    )


def _names_assets(
    cells: np.ndarray, whole: np.ndarray | None, dates: list[datetime] | None
) -> bool:
    """Whether a column holds several tickers. Digits are tickers only where dates repeat."""
    if len(set(cells)) < 2:
        return False
    if whole is not None:
        return dates is not None and len(set(dates)) < len(dates)
    return 2 * sum(is_number(cell) or is_missing(cell) for cell in cells) <= len(cells)


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _counts(values: np.ndarray, name: str, layout: Layout) -> bool:
    """Whether whole numbers ahead of the assets count rows or periods, and are not prices."""
    steps = np.abs(np.diff(values))
    consecutive = _is_monotonic(values) and bool((steps == 1).all())
    from_start = consecutive and bool(values.min() <= 1)
    dated = layout.date_column is not None
    if layout.header and (_COUNTER_NAME.fullmatch(name) or _PERIOD_NAME.fullmatch(name)):
        # These can be assets too, so their values must count.
        if name in ("t", "n", "data") or (dated and name in ("day", "index", "idx")):
            long_run = len(values) >= 10 and _is_monotonic(values)
            return from_start or long_run or (name == "day" and values.max() <= 31)
        return True
    if from_start:
        return len(values) >= 5 or (values[0] == 0 and len(values) >= 3)
    if dated or len(values) < 5 or not _is_monotonic(values):
        return False
    years = consecutive and 1800 <= values.min() <= 2100
    days = 20_000 <= values.min() <= 60_000 and np.median(steps) == 1
    return bool(years or days or (values.min() >= 5e8 and np.median(steps) % 60 == 0))
