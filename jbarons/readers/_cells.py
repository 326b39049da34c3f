"""What each cell holds: a date, text, or a number as people write it."""

import re
from math import nan
from typing import Any

import numpy as np

from jbarons.readers._options import Options

# A record for each cell, so that a slice of a table takes along all that is known of it.
Grid = Any  # A np.recarray, whose stubs lose the fields on slicing.
_RECORD = [
    ("cell", object),  # A float where the source is typed, else a stripped string.
    ("name", object),  # Its column's, once that is known.
    *((reading, float) for reading in ("point", "comma")),  # Its value by each decimal mark.
    *((fact, bool) for fact in ("number", "whole", "percent", "date", "text")),
    ("local", bool),  # Whether its file's separator is one that goes with decimal commas.
    *((place, np.int32) for place in ("row", "column", "width")),  # Width: its line's cells.
]

_MISSING = re.compile(
    r"(?i)-{0,3}|[–—…]|\.{1,3}|n[./]?a\.?|n[./]?d\.?|nan|nat|null|none|missing|<na>|\\n"
    r"|#n/?a( .*)?|#nv|#n/d|#н/д"
)
CURRENCY = (
    r"(?:[A-Z]{0,2}[$¢£¤¥\u20a0-\u20bf￥円元]|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?|руб\.?"
    r"|USD|EUR|GB[PpX]|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR)"
)
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?(?:{CURRENCY} ?(?P<inner>[-+]?))?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<power>(?:[eE][-+]?\d+)?)(?P<after>-?)"
    rf" ?(?:(?P<percent>%)|{CURRENCY})?"
)
# Groups of two before the last are the Indian style, 1,23,456.
_DIGITS = re.compile(r"(?:\d*|[1-9]\d{0,2}(?:[,' ]\d{2,3})*[,' ]\d{3})(?:\.\d*)?")
# Most cells. The group is a number whose point may also part thousands.
_PLAIN = re.compile(r"-?(?:([1-9]\d{0,2}\.\d{3})|\d+\.\d+)")
_LOOKALIKES = str.maketrans("−–－’．，％\u00a0\u202f\u2009", "---'.,%   ")
_TIME = r"(?:(?:T|,? +)(?P<time>\d{1,2}:?\d\d.*))?"
NUMERIC_DATE = re.compile(r"(\d{1,4})[-/.年] ?(\d{1,2})[-/.月] ?(\d{1,4})[.日]?" + _TIME)
COMPACT_DATE = re.compile(r"(1[89]\d\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])" + _TIME)
_PERIOD = re.compile(r"\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{4}-?Q[1-4]")
_NAMES = "january february march april may june july august september october november december"
_MONTH = "|".join(f"{name[:3]}({name[3:]})?" for name in _NAMES.split()) + "|sept"
_WEEKDAY = r"(?:[a-z]+day|[a-z]{3}),? "
_WORDED = re.compile(rf"(?i)({_WEEKDAY})?(\d{{1,4}}(st|nd|rd|th)?[-/. ]*)?({_MONTH})[-/., ]*\d.*")


def as_grid(cells: np.ndarray, header_rows: int = 0, index_columns: int = 0) -> Grid:
    """Reads each cell. Rows and columns count from 1, after a DataFrame's labels."""
    records = ((cell, "", *_facts(cell), False, 0, 0, 0) for cell in cells.flat)
    grid = np.fromiter(records, _RECORD, cells.size).reshape(cells.shape).view(np.recarray)
    grid.row = np.arange(len(grid))[:, None] + 1 - header_rows
    grid.column = np.arange(grid.shape[1]) + 1 - index_columns
    return grid


def rough_values(grid: Grid) -> np.ndarray:
    """Returns the numbers by the decimal mark that fits more cells, and NaN for the rest."""
    return grid.comma if np.isnan(grid.comma).sum() < np.isnan(grid.point).sum() else grid.point


def refuse(grid: Grid, faulty: np.ndarray, fault: str) -> None:
    """Raises at the first faulty cell, if there is one. ``{}`` in the fault stands for the cell."""
    for record in grid[faulty][:1]:
        column = f", column {record.name!r}" if record.name else ""
        shown = str(record.cell) if record.point < 0 else repr(str(record.cell)[:40])
        raise ValueError(f"row {record.row}{column}: {fault.format(shown)}")


def parse_numbers(grid: Grid, options: Options) -> np.ndarray:
    """Returns the cells as floats, with NaN for those that are missing."""
    unclear = grid.number & (grid.point != grid.comma)
    decimal = options.decimal or _decimal_mark(grid, unclear, options.kind)
    values = grid.point if decimal == "." else grid.comma
    other = grid.text | (grid.date & ~grid.number) | np.isinf(values)
    refuse(grid, other, "{} is not a finite number; correct it or leave the cell empty")
    fault = f"does not fit the decimal mark {decimal!r}; correct it, or pass --decimal"
    refuse(grid, grid.number & np.isnan(values), "{} " + fault)
    marks = "".join(grid.cell[unclear])
    if decimal == "," and "," in marks:
        options.notes.append("commas read as decimal marks")
    elif (group := "," if decimal == "." else ".") in marks:
        options.notes.append(f"{group!r} read as a thousands separator")
    return values


def _facts(cell: str | float) -> tuple[float, float, bool, bool, bool, bool, bool]:
    if not isinstance(cell, str):
        whole = cell.is_integer() and 0 <= cell < 1e19
        return cell, cell, True, whole, False, whole and _is_date(f"{cell:.0f}"), False
    if plain := _PLAIN.fullmatch(cell):
        grouped = float(cell.replace(".", "")) if plain[1] else nan
        return float(cell), grouped, True, False, False, False, False
    if cell.isdecimal():
        return float(cell), float(cell), True, len(cell) < 20, False, _is_date(cell), False
    text = re.sub(r"^\((.*)\)$", r"-\1", cell.translate(_LOOKALIKES).removeprefix("'"))
    match = _NUMBER.fullmatch(text) if len(text) < 400 else None
    point, comma = (_value(match, ".,"), _value(match, ",.")) if match else (nan, nan)
    number, date = point == point or comma == comma, _is_date(cell)
    other = not (number or date or _MISSING.fullmatch(cell))
    return point, comma, number, False, number and text.endswith("%"), date, other


def _is_date(text: str) -> bool:
    """Whether a cell is spelled like a date. It may still name a day that does not exist."""
    text = " ".join(text.removeprefix("'").split())
    if match := NUMERIC_DATE.fullmatch(text):
        return len(match[1]) == 4 or len(match[3]) in (2, 4)
    return len(text) < 100 and any(f.fullmatch(text) for f in (COMPACT_DATE, _PERIOD, _WORDED))


def _value(match: re.Match[str], marks: str) -> float:
    """Reads a number whose marks for decimals and for thousands are ``marks``."""
    if not _DIGITS.fullmatch(digits := match["digits"].translate(str.maketrans(marks, ".,"))):
        return nan
    value = float(re.sub("[,' ]", "", digits) + match["power"]) / (100 if match["percent"] else 1)
    return -value if "-" in (match["sign"], match["inner"], match["after"]) else value


def _decimal_mark(grid: Grid, unclear: np.ndarray, kind: str) -> str:
    """Finds the decimal mark from cells that read one way only, unlike 1,234."""
    commas = np.isnan(grid.point)[unclear & (np.isnan(grid.point) | np.isnan(grid.comma))]
    if commas.size:
        return "," if 2 * commas.sum() + commas[0] > commas.size else "."  # The first breaks a tie.
    marks = {"," if "," in cell else "." for cell in grid.cell[unclear]}
    # Relatives and returns are not in the thousands, and prices that all have the mark give the
    # same relatives either way.
    safe = kind != "prices" or (unclear == grid.number)[:, unclear.any(axis=0)].all()
    if len(marks) > 1 or not (safe or (marks == {"."} and not grid.local.any())):
        refuse(grid, unclear, "{} may have a decimal or a thousands mark; pass --decimal . or ,")
    return min(marks, default=".")
