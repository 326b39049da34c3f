"""Dates in their usual spellings, and the order in time that they give to rows."""

import re
import warnings
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta

import numpy as np

from jbarons._extras import require
from jbarons.readers._cells import COMPACT_DATE, NUMERIC_DATE, Grid, refuse
from jbarons.readers._options import Options

MONTHS = [100 * year + month for year in range(1800, 2101) for month in range(1, 13)]  # As YYYYMM.
# The fewest and most days from row to row in daily, weekly, monthly and longer series.
_SPACINGS = ((1, 1), (6, 8), (26, 35), (86, 96), (178, 187), (360, 371))


def parse_dates(cells: Grid, spelled: list[str], options: Options) -> np.ndarray:
    """Reads a column of dates one way throughout: the way that its order and spacing favour."""
    known = np.where(cells.date, np.array([text.removeprefix("'") for text in spelled], "O"), "")
    places, texts = require("pandas", "Reading dates").factorize(known)
    triples = [m for text in texts if (m := NUMERIC_DATE.fullmatch(text)) and len(m[1]) < 4]
    ways = [True, False] if triples and options.dayfirst is None else [bool(options.dayfirst)]
    readings = {way: np.array([text and _parse(text, way) for text in texts], "O") for way in ways}
    bad = min((~dates.astype(bool) for dates in readings.values()), key=np.sum)
    remedy = "write YYYY-MM-DD" + ", or check --dayfirst and --monthfirst" * bool(triples)
    refuse(cells, bad[places], "{} is not a date like the others; delete the row or " + remedy)
    valid = {way: dates for way, dates in readings.items() if dates.all()}
    chosen, reason = min(valid, key=lambda way: np.ptp(days(valid[way]))), ""
    if len(valid) == 2 and (differ := valid[True] != valid[False]).any():
        lead = np.subtract(_regularity(valid[True]), _regularity(valid[False]))
        orders = [np.argsort(days(dates)) for dates in valid.values()]
        if len({d.date() for d in valid[True]}) <= 2 and (orders[0] == orders[1]).all():
            reason = "; --dayfirst and --monthfirst give the rows this same order"
        elif lead.any() and lead.min() * lead.max() >= 0:
            chosen, reason = lead.sum() > 0, ", by order and spacing; see --dayfirst, --monthfirst"
        else:
            refuse(cells, differ[places], "{} reads two ways; pass --dayfirst or --monthfirst")
    if any(len(m[3]) < 4 for m in triples) and not _regularity(valid[chosen])[0]:
        refuse(cells, places == 0, "dates like {} are out of order; write the years in full")
    if len(ways) == 2 and all(len(m[1]) == len(m[3]) == 2 for m in triples):
        other = np.array([_parse(f"{_full_year(m[1])}{m[0][2:]}", False) for m in triples])
        span = np.ptp(days(valid[chosen]))
        if other.all() and _regularity(other)[0] and np.ptp(days(other)) < span:
            refuse(cells, places == 0, "{} may start with the year; " + remedy)
    if triples:
        options.notes.append(f"dates read {'day' if chosen else 'month'} first{reason}")
    return valid[chosen][places]


def numbered_dates(values: np.ndarray, options: Options) -> np.ndarray | None:
    """Reads spreadsheet day numbers, YYYYMM and Unix times; returns None for other numbers."""
    low, high = values.min(), values.max()
    if low >= 10_000 and high < 80_000:
        options.notes.append("dates read as spreadsheet day numbers")
        return datetime(1899, 12, 30) + np.array([timedelta(0, round(v * 86400)) for v in values])
    if np.isin(values, MONTHS).all():
        options.notes.append("dates read as YYYYMM, and set on the first of each month")
        return np.array([datetime(int(v // 100), int(v % 100), 1) for v in values])
    for unit in (1, 1e3, 1e6, 1e9):
        if low >= 1e8 * unit and high < 5e9 * unit:
            options.notes.append("dates read as Unix times, in UTC")
            return datetime(1970, 1, 1) + np.array([timedelta(0, v / unit) for v in values])
    return None


def are_years(values: np.ndarray) -> bool:
    """Whether all are years in which a market may have traded."""
    return bool(np.isin(values, np.arange(1800, date.today().year + 2)).all())


def calendar_dates(parts: dict[str, np.ndarray]) -> np.ndarray | None:
    """Dates from a column of years, and any of quarters, months and days. None if they are not.

    A year ends on 31 December. A quarter or a month is set on its first day, as 2024-01 is.
    """
    counted = {"day", "week", "month", "quarter", "round", "step", "t", "tag"}
    years = [v for name, v in parts.items() if name not in counted and are_years(v)]
    if not years:
        return None
    one = np.ones_like(years[0])
    if "month" in parts or "quarter" in parts:
        months = parts["month"] if "month" in parts else 3 * parts["quarter"] - 2
        fields = parts.get("year", years[0]), months, parts.get("day", one)
    else:
        fields = parts.get("year", years[0]), 12 * one, 31 * one
    try:
        return np.array([datetime(int(y), int(m), int(d)) for y, m, d in zip(*fields, strict=True)])
    except ValueError:
        return None


def days(dates: np.ndarray) -> np.ndarray:
    """Returns days since 1970, by which dates with and without time zones can be sorted."""
    return np.array([d.replace(tzinfo=d.tzinfo or UTC).timestamp() for d in dates]) / 86400


def iso_labels(dates: np.ndarray) -> tuple[str, ...]:
    """Returns ISO strings, without the time of day if it is always midnight."""
    daily = all(d.time() == time() for d in dates)
    return tuple((d.date() if daily else d).isoformat() for d in dates)


def _regularity(dates: np.ndarray) -> tuple[int, int]:
    """Returns whether the dates are in order, and how many steps keep to one usual spacing."""
    steps = np.diff(days(dates))
    calendar = np.unique(np.array([d.date() for d in dates], "datetime64[D]"))
    gaps = np.diff(calendar).astype(int)
    weekend = (gaps == 3) & (np.busday_count(calendar[:-1], calendar[1:]) == 1)
    gaps[weekend & np.is_busday(calendar).all()] = 1
    kept = max(((low <= gaps) & (gaps <= high)).sum() for low, high in _SPACINGS)
    return int((steps >= 0).all() or (steps <= 0).all()), kept if 2 * kept > len(gaps) else 0


def _full_year(digits: str) -> int:
    """Takes a two-digit year as the latest that is at most a year ahead."""
    latest = date.today().year + 1
    return int(digits) if len(digits) > 2 else latest - (latest - int(digits)) % 100


def _parse(text: str, dayfirst: bool) -> datetime | None:
    if match := NUMERIC_DATE.fullmatch(text) or COMPACT_DATE.fullmatch(text):
        year, month, day = match.group(1, 2, 3)
        if len(year) < 4:
            year, month, day = (day, month, year) if dayfirst else (day, year, month)
        text = f"{_full_year(year):04}-{int(month):02}-{int(day):02} {match['time'] or ''}".strip()
    elif not re.search(r"\d{4}", text):
        text = re.sub(r"(?<=[-/ ])\d\d$", lambda year: str(_full_year(year[0])), text)
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        found = require("pandas", "Reading dates").Timestamp(text).to_pydatetime()
        if not match or text.startswith(str(found.date())):  # pandas would swap a day and month.
            return found
    return None
