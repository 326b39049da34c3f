"""Sorts a table's columns into time, ids of assets, other labels and values."""

import re
from typing import NamedTuple

import numpy as np

from jbarons.readers import _dates
from jbarons.readers._cells import Grid, refuse, rough_values
from jbarons.readers._layout import Layout, spelled
from jbarons.readers._options import Options

_DATE_WORDS = "datum|fecha|дата|日期|日付"
_DATE_NAME = re.compile(rf"(.*[ _])?dates?|(date|open|close|)[ _]?time[ _]?(stamp)?|{_DATE_WORDS}")
_PERIOD_NAME = re.compile(r"day|week|month|quarter|year|period|round|step|t|tag|jahr|data")
# In days, so as to sort.
_CALENDAR = {"year": 365.25, "quarter": 365.25 / 4, "month": 365.25 / 12, "day": 365.25 / 372}
_YEAR_NAME = re.compile(r"(\w+[ _])?years?|yr|fy|yyyy|jahr|année|año|ano|anno|rok|год|年")
_COUNTER = re.compile(r"|#|index|idx|rows?|n[or]?\.?|obs|unnamed: \d+(_level_\d)?")
_ASSET_NAME = re.compile(r"ticker|symbol|asset|name|stock|code|permno")
_ID_NAME = re.compile(r"ticker|symbol|permno|permco|gvkey|cusip|(sec|\w+[ _])?id")  # Never prices.
# Text that stands where a number was meant: 1.5 pts, 12k, or a spreadsheet's error.
_SPOILT_NUMBER = re.compile(r"\d[.,]\d|^\d+ ?[kKMB]$|^#[A-Z/0]+[!?]$")
_NO_DATE = "{} is not a known spelling of a date; write dates as YYYY-MM-DD"
_UNKNOWN_DATE = re.compile(r"\d\W.{0,40}\d{4}|^\d\d?:\d\d")


class Columns(NamedTuple):
    """What the columns of a table are."""

    values: list[int]
    dates: np.ndarray | None
    times: np.ndarray | None  # In days, to sort the rows: from the dates or from numbered periods.
    ids: np.ndarray | None  # For a table with a row for each date and asset.


def find_columns(layout: Layout, options: Options) -> Columns:
    """Tells values from everything else, and notes each column that it drops."""
    header, body, date_column = layout
    places = body.column[0]
    names = header[-1] if header else [""] * len(places)
    labels = [name or f"column {place}" for name, place in zip(names, places, strict=True)]
    dates, wanted = None, {name.lower() for name in options.columns}
    if date_column is not None:
        dates = _dates.parse_dates(body[:, date_column], _date_cells(body, date_column), options)
    body.name = labels
    values: list[int] = []
    dropped: dict[str, list[int]] = {}
    periods: dict[str, np.ndarray] = {}
    for column, cells in enumerate(body.T):
        key, present = names[column].lower(), cells.number | cells.date | cells.text
        key = "year" if _YEAR_NAME.fullmatch(key) and _dates.are_years(cells.point) else key
        leading, place = not values and column < len(places) - 1, str(places[column])
        dating, whole = _DATE_NAME.fullmatch(key), cells.whole.all()
        if column == date_column:
            continue
        if not present.any():
            reason = "with no values"
        elif cells.number.any() and (key == f"asset{place}" or wanted & {key, place}):
            reason = ""
        elif dating and dates is not None and (np.abs(cells.point[~cells.whole]) < 1800).any():
            reason = ""  # An asset with a name such as DATE.
        elif whole and _ID_NAME.fullmatch(key):
            reason = "of ids"
        elif dates is not None if dating else cells.date[present].all():
            reason = "of further dates"
        elif dating or (whole and _counts(cells.point, key, leading, layout)):
            reason, numbers = "that number the rows", rough_values(cells)
            if dates is None and (dates := _dates.numbered_dates(numbers, options)) is not None:
                continue
            if dating and not _is_monotonic(numbers):
                refuse(cells, ~np.isfinite(numbers) | np.isfinite(numbers).all(), _NO_DATE)
            if dating or _PERIOD_NAME.fullmatch(key) or numbers.min() >= 1800:
                periods[key] = numbers
        elif not (cells.number.any() or any(map(_SPOILT_NUMBER.search, cells.cell))):
            if dates is None and leading and all(map(_UNKNOWN_DATE.search, cells.cell)):
                refuse(cells, present, _NO_DATE)
            reason = "of text"
        else:
            reason = "of the index" if places[column] < 1 else ""
        (dropped.setdefault(reason, []) if reason else values).append(column)

    calendar = _dates.calendar_dates(periods) if dates is None else None
    id_column = _id_column(layout, names, dates if calendar is None else calendar, values)
    if calendar is not None and (id_column is not None or len(set(calendar)) == len(calendar)):
        dates, parts = calendar, dropped.pop("that number the rows")
        options.note("dates read from the columns", [labels[k] for k in parts])
    values = [column for column in values if column != id_column]
    for reason, found in dropped.items():
        options.note(f"dropped columns {reason}", [labels[k] for k in found if k != id_column])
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
    return Columns(values, dates, _times(periods) if dates is None else _dates.days(dates), ids)


def _id_column(layout: Layout, names: list, dates: np.ndarray | None, values: list) -> int | None:
    """Finds the column that says whose row each is: by name, or as it parts the rows of a date."""
    ranks, times = {}, 0 if dates is None else len(set(dates))
    for column, (cells, key) in enumerate(zip(layout.body.T, map(str.lower, names), strict=True)):
        worded, named = 2 * cells.text.sum() >= len(cells), bool(_ASSET_NAME.fullmatch(key))
        timing = column == layout.date_column or key in ("hour", "minute", *_CALENDAR)
        if timing or values == [column] or not (worded or cells.whole.all()):
            continue
        count = len(set(cells.cell))
        pairs = 0 if dates is None else len(set(zip(dates, cells.cell, strict=True)))
        # An id comes back on other dates, and leaves few rows that share both date and id.
        parts = pairs > 0.9 * len(cells) and 4 * times <= 3 * len(cells)
        recurs = 2 * count <= len(cells) and (parts or (_ID_NAME.fullmatch(key) and not worded))
        if count > 1 and (recurs or (named and (worded or pairs > times))):
            fault = "{} names an asset, but there are no dates; add them, or give it a column"
            refuse(cells, np.full(len(cells), dates is None), fault)
            ranks[column] = pairs, named, -count, worded, column
    return max(ranks, key=ranks.__getitem__, default=None)


def _times(periods: dict[str, np.ndarray]) -> np.ndarray | None:
    """Returns days from columns such as Year and Month. A round of no known length is a week."""
    parts = [periods[name] * days for name, days in _CALENDAR.items() if name in periods]
    if "year" in periods and len(parts) > 1 and len(set(times := np.sum(parts, 0))) == len(times):
        return times
    for name, values in periods.items():
        if _is_monotonic(values):
            return values * _CALENDAR.get("year" if values.min() >= 1800 else name, 7)
        if name == "year" and values[0] > values[-1]:
            raise ValueError("the years fall but do not order the rows; put the oldest row first")
    return None


def _date_cells(body: Grid, column: int) -> list[str]:
    """Returns the dates, joined to the times of day where those are in the next column."""
    days, following = spelled(body[:, column]), body.cell[:, column + 1 : column + 2].ravel()
    if following.size and all(re.fullmatch(r"\d\d?:\d\d[\d:. APM]*", str(c)) for c in following):
        return [f"{d.removesuffix('T00:00:00')} {t}" for d, t in zip(days, following, strict=True)]
    return days


def _is_monotonic(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and set(np.sign(np.diff(values))) in ({1}, {-1}, set()))


def _counts(values: np.ndarray, name: str, leading: bool, layout: Layout) -> bool:
    """Whether whole numbers count rows or periods, and are not prices."""
    steps, low, ordered = np.abs(np.diff(values)), values.min(), _is_monotonic(values)
    consecutive, dated = ordered and (steps == 1).all(), layout.date_column is not None
    from_start = leading and consecutive and low <= 1
    if leading and layout.header and (_COUNTER.fullmatch(name) or _PERIOD_NAME.fullmatch(name)):
        # These can be assets too, so their values must count.
        doubted = name in ("t", "n", "data") or (dated and name in ("day", "index", "idx"))
        counting = (ordered and len(values) >= 10) or (name == "day" and values.max() <= 31)
        return bool(from_start or counting or not doubted)
    if (calendar := name in ("year", "quarter", "month")) or dated or len(set(values)) < 5:
        return calendar or (from_start and len(values) >= (5 if values[0] else 3))
    years = consecutive and 1800 <= low <= 2100
    days = ordered and 20_000 <= low <= 60_000 and np.median(steps) == 1
    unix = ordered and low >= 5e8 and np.median(steps) % 60 == 0
    months = np.isin(values, _dates.MONTHS).all()
    return bool(from_start or (leading and (years or days)) or unix or months)
