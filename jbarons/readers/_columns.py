"""Sorts a table's columns into time, ids of assets, other labels and values."""

import re
from functools import partial
from typing import NamedTuple

import numpy as np

from jbarons.readers import _dates
from jbarons.readers._cells import Grid, refuse, rough_values
from jbarons.readers._layout import Layout, spelled
from jbarons.readers._options import Options
from jbarons.readers._text import listed

_DATE_NAME = re.compile(
    r"(.*[ _])?dates?|date[ _]?time|time[ _]?(stamp)?|(open|close)[ _]time"
    r"|datum|fecha|дата|日期|日付"
)
_PERIOD_NAME = re.compile(r"day|week|month|year|period|round|step|t|tag|jahr|data")
_CALENDAR = {"year": 365.25, "month": 365.25 / 12, "day": 365.25 / 372}  # In days, so as to sort.
_COUNTER_NAME = re.compile(r"|#|index|idx|id|rows?|n[or]?\.?|obs|unnamed: \d+(_level_\d)?")
_ID_NAME = re.compile(r"ticker|symbol|asset|name|stock|code|permno|permco|gvkey")
# Text that stands where a number was meant: 1.5 pts, 12k, or a spreadsheet's error.
_SPOILT_NUMBER = re.compile(r"\d[.,]\d|^\d+ ?[kKMB]$|^#[A-Z/0]+[!?]$")
_NO_DATE = "{} is not a known spelling of a date; write dates as YYYY-MM-DD"
_UNKNOWN_DATE = re.compile(r"\d\W.{0,40}\d{4}|^\d\d?:\d\d")


class Columns(NamedTuple):
    """What the columns of a table are."""

    values: list[int]
    dates: np.ndarray | None
    times: np.ndarray | None  # Sorts the rows: from the dates, or from numbered periods.
    spacing: float | None  # The usual number of days from one time to the next.
    ids: np.ndarray | None  # For a table with a row for each date and asset.


def find_columns(layout: Layout, options: Options) -> Columns:
    """Tells values from everything else, and notes each column that it drops."""
    header, body, date_column = layout
    places = body.column[0]
    names = header[-1] if header else [""] * len(places)
    labels = [name or f"column {place}" for name, place in zip(names, places, strict=True)]
    dates, wanted = None, {name.lower() for name in options.columns}
    if date_column is not None:
        fault = partial(refuse, body[:, date_column])
        dates = _dates.parse_dates(_date_cells(body, date_column), fault, options)
    body.name = labels
    values: list[int] = []
    dropped: dict[str, list[int]] = {}
    periods: dict[str, np.ndarray] = {}
    for column, cells in enumerate(body.T):
        key, present = names[column].lower(), cells.number | cells.date | cells.text
        leading, place = not values and column < len(places) - 1, str(places[column])
        reason = "that number the rows"
        if column == date_column:
            continue
        if not present.any():
            reason = "with no values"
        elif cells.number.any() and (key == f"asset{place}" or wanted & {key, place}):
            reason = ""
        elif _DATE_NAME.fullmatch(key) and dates is None:
            periods[key] = rough_values(cells)
            if not (unknown := ~np.isfinite(periods[key])).any():
                dates = _dates.numbered_dates(periods[key], options.notes)
            if dates is not None:
                continue
            if unknown.any() or not _is_monotonic(periods[key]):
                refuse(cells, unknown if unknown.any() else present, _NO_DATE)
        elif _DATE_NAME.fullmatch(key) or cells.date[present].all():
            reason = "of further dates"
        elif not (cells.number.any() or any(map(_SPOILT_NUMBER.search, cells.cell))):
            if dates is None and leading and all(map(_UNKNOWN_DATE.search, cells.cell)):
                refuse(cells, present, _NO_DATE)
            reason = "of text"
        elif cells.whole.all() and (
            key in ("year", "month") or (leading and _counts(cells.point, key, layout))
        ):
            dates = _dates.numbered_dates(cells.point, options.notes) if dates is None else dates
            if _PERIOD_NAME.fullmatch(key) or cells.point.min() >= 1800:
                periods[key] = cells.point
        else:
            reason = "of the index" if places[column] < 1 else ""
        (dropped.setdefault(reason, []) if reason else values).append(column)

    id_column = _id_column(body, names, dates, values, date_column)
    values = [column for column in values if column != id_column]
    for reason, found in dropped.items():
        if shown := [labels[column] for column in found if column != id_column]:
            options.notes.append(f"dropped columns {reason}: {listed(shown)}")
    if not values:
        raise ValueError("found no column of numbers that is an asset; name one with --columns")
    for column in dropped.get("of further dates", []):
        if date_column is not None and values[0] < column < values[-1] and id_column is None:
            own = body[:, column]
            differs = (own.cell != body.cell[:, date_column]) & (own.cell != "")
            refuse(own, differs, "the assets' own dates differ at {}; align them on one column")
    ids = None if id_column is None else np.array(spelled(body[:, id_column]), "O")
    if id_column is not None:
        options.notes.append(f"a row for each date and asset, named by {labels[id_column]}")
    times, in_days = _period_order(periods) if dates is None else (_dates.days(dates), True)
    steps = np.diff(np.unique(times)) if times is not None and in_days else np.zeros(0)
    return Columns(values, dates, times, float(np.median(steps)) if steps.size else None, ids)


def _id_column(
    body: Grid, names: list[str], dates: np.ndarray | None, values: list[int], skip: int | None
) -> int | None:
    """Finds the column that says whose row each is: by name, or as it parts the rows of a date."""
    labelled = 2 * body.text.sum(axis=0) >= len(body)
    named = np.array([bool(_ID_NAME.fullmatch(name.lower())) for name in names])
    repeated = dates is not None and 4 * len(set(dates)) <= 3 * len(dates)
    ranks = {}
    for column in np.flatnonzero((labelled | body.whole.all(axis=0)) & (named | repeated)):
        cells = body.cell[:, column]
        count, only = len(set(cells)), values == [column]
        if column == skip or only or names[column].lower() in ("hour", "minute", *_CALENDAR):
            continue
        if dates is None:
            fault = "{} names an asset, but there are no dates; add them, or give it a column"
            refuse(body[:, column], body.text[:, column] & labelled[column] & (count > 1), fault)
            continue
        pairs = len(set(zip(dates, cells, strict=True)))
        # An id comes back on other dates, and leaves few rows that share both date and id.
        parts = 2 * count <= len(cells) and pairs > max(0.9 * len(cells), len(set(dates)))
        by_name = count > 1 if labelled[column] else count == 1 or pairs > len(set(dates))
        if parts or (named[column] and by_name):
            ranks[int(column)] = pairs, named[column], -count, labelled[column], column
    return max(ranks, key=ranks.__getitem__, default=None)


def _period_order(periods: dict[str, np.ndarray]) -> tuple[np.ndarray | None, bool]:
    """Returns what sorts the rows, such as Round or Year and Month, and whether it is in days."""
    parts = [periods[name] * days for name, days in _CALENDAR.items() if name in periods]
    if "year" in periods and len(parts) > 1 and len(set(times := np.sum(parts, 0))) == len(times):
        return times, True
    for name, values in periods.items():
        if _is_monotonic(values):
            return values * _CALENDAR["year"], bool(values.min() >= 1800)
        if name == "year" and values[0] > values[-1]:
            raise ValueError("the years fall but do not order the rows; put the oldest row first")
    return None, False


def _date_cells(body: Grid, column: int) -> list[str]:
    """Returns the dates, joined to the times of day where those are in the next column."""
    days, following = spelled(body[:, column]), body.cell[:, column + 1 : column + 2].ravel()
    if following.size and all(re.fullmatch(r"\d\d?:\d\d[\d:. APM]*", str(c)) for c in following):
        return [f"{d.removesuffix('T00:00:00')} {t}" for d, t in zip(days, following, strict=True)]
    return days


def _is_monotonic(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _counts(values: np.ndarray, name: str, layout: Layout) -> bool:
    """Whether whole numbers ahead of the assets count rows or periods, and are not prices."""
    steps, low = np.abs(np.diff(values)), values.min()
    consecutive = _is_monotonic(values) and bool((steps == 1).all())
    from_start, dated = consecutive and low <= 1, layout.date_column is not None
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
    years = consecutive and 1800 <= low <= 2100
    months = 180_001 <= low <= 210_012 and np.isin(steps, (1, 89, 3, 91)).all()
    days = 20_000 <= low <= 60_000 and np.median(steps) == 1
    return bool(years or months or days or (low >= 5e8 and np.median(steps) % 60 == 0))
