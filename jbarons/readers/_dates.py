"""Dates in their usual spellings, and the order in time that they give to rows."""

import re
import warnings
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta

import numpy as np

from jbarons._extras import require
from jbarons.readers._numbers import Cell, whole_number

_TIME = r"(?:(?:T|,? +)(?P<time>\d{1,2}:?\d\d.*))?"
_NUMERIC = re.compile(r"(\d{1,4})[-/.年] ?(\d{1,2})[-/.月] ?(\d{1,4})[.日]?" + _TIME)
_COMPACT = re.compile(r"(1[89]\d\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])" + _TIME)
_PERIOD = re.compile(r"\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{4}-?Q[1-4]")
_MONTH = (
    r"jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_WORDED = re.compile(
    rf"(?:[a-z]+day,? |[a-z]{{3}},? )?(?:\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*)?"
    rf"(?:{_MONTH})[-/., ]*\d.*",
    re.IGNORECASE,
)
_MONTH_AND_YEAR = re.compile(r"([A-Za-z]+)[- ](\d\d)")


def is_date(cell: Cell) -> bool:
    """Whether a cell is spelled like a date. It may still name a day that does not exist."""
    text = _text(cell)
    if match := _NUMERIC.fullmatch(text):
        return len(match[1]) == 4 or len(match[3]) in (2, 4)
    return any(pattern.fullmatch(text) for pattern in (_COMPACT, _PERIOD, _WORDED))


def parse_dates(
    cells: Sequence[Cell], rows: np.ndarray, dayfirst: bool | None, notes: list[str]
) -> list[datetime]:
    """Reads a column of dates one way throughout, and refuses to guess the order of rows."""
    texts = [_text(cell) for cell in cells]
    triples = [m for text in texts if (m := _NUMERIC.fullmatch(text)) and len(m[1]) < 4]
    options = [True, False] if triples and dayfirst is None else [bool(dayfirst)]
    readings = {option: [_parse(text, option) for text in texts] for option in options}
    valid = {option: [d for d in found if d] for option, found in readings.items() if all(found)}
    if not valid:
        bad = min(readings.values(), key=lambda found: found.count(None)).index(None)
        raise ValueError(
            f"row {rows[bad]}: {texts[bad][:40]!r} is not a date like those of the other rows; "
            "write it as YYYY-MM-DD or delete the row"
            + (", or check --dayfirst and --monthfirst" if triples else "")
        )
    unclear = len(valid) == 2 and valid[True] != valid[False]
    if unclear and (np.argsort(instants(valid[True])) != np.argsort(instants(valid[False]))).any():
        bad = next(k for k in range(len(texts)) if valid[True][k] != valid[False][k])
        raise ValueError(
            f"row {rows[bad]}: dates like {texts[bad]!r} read as day-first and as month-first, "
            "and the order of rows depends on which; pass --dayfirst or --monthfirst"
        )
    chosen = min(valid, key=lambda option: np.ptp(instants(valid[option])))
    steps = np.diff(instants(valid[chosen]))
    if any(len(m[3]) < 4 for m in triples) and (steps < 0).any() and (steps > 0).any():
        raise ValueError(
            f"dates like {triples[0][0]!r} have two-digit years and are out of order, so they "
            "may be misread; write them as YYYY-MM-DD"
        )
    if dayfirst is None and triples and all(len(m[1]) == len(m[3]) == 2 for m in triples):
        year_first = [_parse(f"{_full_year(m[1])}{m[0][2:]}", False) for m in triples]
        span = np.ptp(instants(valid[chosen]))
        if all(year_first) and np.ptp(instants([d for d in year_first if d])) < span:
            raise ValueError(
                f"dates like {triples[0][0]!r} may start with the year; write them as "
                "YYYY-MM-DD, or pass --dayfirst or --monthfirst if they do not"
            )
    if triples:
        remark = "; either reading gives this order (--dayfirst, --monthfirst)" * unclear
        notes.append(f"dates read {'day' if chosen else 'month'} first{remark}")
    return valid[chosen]


def numbered_dates(values: np.ndarray, notes: list[str]) -> list[datetime] | None:
    """Reads spreadsheet day numbers, YYYYMM and Unix times; returns None for other numbers."""
    low, high = values.min(), values.max()
    if low >= 10_000 and high < 80_000:
        notes.append("dates read as spreadsheet day numbers")
        return [datetime(1899, 12, 30) + timedelta(seconds=round(v * 86400)) for v in values]
    if low >= 180_001 and high <= 210_012 and np.isin(values % 100, range(1, 13)).all():
        return [datetime(int(v // 100), int(v % 100), 1) for v in values]
    for unit in (1, 1e3, 1e6, 1e9):
        if low >= 1e8 * unit and high < 5e9 * unit:
            notes.append("dates read as Unix times, in UTC")
            return [datetime(1970, 1, 1) + timedelta(seconds=v / unit) for v in values]
    return None


def instants(dates: Sequence[datetime]) -> np.ndarray:
    """Returns seconds since 1970, by which dates with and without time zones can be sorted."""
    return np.array([d.replace(tzinfo=d.tzinfo or UTC).timestamp() for d in dates])


def iso_labels(dates: Sequence[datetime]) -> list[str]:
    """Returns ISO strings, without the time of day if it is always midnight."""
    daily = all(d.time() == time() for d in dates)
    return [(d.date() if daily else d).isoformat() for d in dates]


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return " ".join(cell.removeprefix("'").split())
    return str(whole_number(cell) or cell)


def _full_year(digits: str) -> int:
    """Takes a two-digit year as the latest that is at most a year ahead."""
    latest = date.today().year + 1
    return int(digits) if len(digits) > 2 else latest - (latest - int(digits)) % 100


def _parse(text: str, dayfirst: bool) -> datetime | None:
    if not is_date(text):
        return None
    if match := _NUMERIC.fullmatch(text) or _COMPACT.fullmatch(text):
        year, month, day = match.group(1, 2, 3)
        if len(year) < 4:
            year, month, day = (day, month, year) if dayfirst else (day, year, month)
        text = f"{_full_year(year):04}-{int(month):02}-{int(day):02} {match['time'] or ''}".strip()
        try:
            date.fromisoformat(text[:10])  # pandas would swap a day and month that do not fit.
        except ValueError:
            return None
    elif match := _MONTH_AND_YEAR.fullmatch(text):
        text = f"{match[1]} {_full_year(match[2])}"
    elif not re.search(r"\d{4}", text):
        text = re.sub(r"(?<=[-/ ])\d\d$", lambda year: str(_full_year(year[0])), text)
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pandas = require("pandas", "Reading dates")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of unknown time zone names and of nanoseconds.
            return pandas.Timestamp(text).to_pydatetime()
    except (ValueError, OverflowError):
        return None
