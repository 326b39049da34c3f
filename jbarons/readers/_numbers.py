"""Numbers as people write them: decimal commas, thousands separators, currency and per cent."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable

import numpy as np

Cell = str | float

_MISSING = {"", "-", "--", "–", "—", ".", "na", "n/a", "n.a.", "nan", "nat", "null", "none"}
_MISSING |= {"<na>", "#n/a", "#n/a n/a", "#na", "#nv", "\\n"}
_CURRENCY = (
    r"(?:[A-Z]{0,2}[$¢£¤¥\u20a0-\u20bf￥円元]|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?|руб\.?"
    r"|USD|EUR|GB[PpX]|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR)"
)
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?(?:{_CURRENCY} ?(?P<inner>[-+]?))?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<exponent>[eE][-+]?\d+)?(?P<after>-?)"
    rf" ?(?:(?P<percent>%)|{_CURRENCY})?"
)
# Groups of two before the last are the Indian style, 1,23,456.
_DIGITS = {
    point: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})"
                      rf"(?:[{point}]\d*)?")
    for point, group in (".,", ",.")
}  # fmt: skip
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?")
_LOOKALIKES = str.maketrans("−–－’．，％\u00a0\u202f\u2009", "---'.,%   ")


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty or holds a usual mark for no value."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return _value(cell, ".") is not None or _value(cell, ",") is not None


def whole_number(cell: Cell) -> int | None:
    """Returns the value of a cell that holds only digits."""
    if isinstance(cell, str):
        return int(cell) if cell.isdecimal() and len(cell) < 20 else None
    return int(cell) if cell.is_integer() and 0 <= cell < 1e19 else None


def parse_numbers(
    cells: np.ndarray,
    kind: str,
    decimal: str | None,
    separator: str | None,
    where: Callable[[int, int], str],
    notes: list[str],
) -> np.ndarray:
    """Returns the cells as floats, with NaN for those that are missing."""
    decimal = decimal or _decimal_mark(cells, kind, separator, where)
    values = np.empty(cells.shape)
    for row, line in enumerate(cells.tolist()):
        for column, cell in enumerate(line):
            value = _value(cell, decimal)
            if value is None and is_missing(cell):
                value = math.nan
            elif value is None and is_number(cell):
                raise ValueError(
                    f"{where(row, column)}: {cell!r} does not fit the decimal mark {decimal!r}; "
                    "write all numbers one way, or pass --decimal"
                )
            elif value is None or math.isinf(value):
                raise ValueError(
                    f"{where(row, column)}: {str(cell)[:40]!r} is not a finite number; "
                    "correct it or leave the cell empty"
                )
            values[row, column] = value
    text = "".join(cell for cell in cells.flat if isinstance(cell, str))
    if "%" in text and kind == "prices":
        raise ValueError("values with a % sign are not prices; pass --kind returns")
    if "%" in text:
        notes.append("values with a % sign divided by 100")
    if decimal == "," and "," in text:
        notes.append("commas read as decimal marks")
    elif (group := "," if decimal == "." else ".") in text:
        notes.append(f"{group!r} read as a thousands separator")
    return values


def _match(cell: str) -> re.Match[str] | None:
    cell = cell.translate(_LOOKALIKES).removeprefix("'")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    return _NUMBER.fullmatch(cell) if len(cell) < 400 else None


def _value(cell: Cell, decimal: str) -> float | None:
    if not isinstance(cell, str):
        return cell
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    match = _match(cell)
    if not match or not _DIGITS[decimal].fullmatch(match["digits"]):
        return None
    digits = re.sub(rf"[^\d{decimal}]", "", match["digits"]).replace(",", ".")
    value = float(digits + (match["exponent"] or "")) / (100 if match["percent"] else 1)
    return -value if "-" in (match["sign"], match["inner"], match["after"]) else value


def _decimal_mark(
    cells: np.ndarray, kind: str, separator: str | None, where: Callable[[int, int], str]
) -> str:
    """Finds the decimal mark from cells that read one way only, unlike 1,234."""
    marked = (cell for cell in cells.flat if isinstance(cell, str) and ("." in cell or "," in cell))
    readings = ([mark for mark in ".," if _value(cell, mark) is not None] for cell in marked)
    votes = Counter(itertools.islice((marks[0] for marks in readings if len(marks) == 1), 200))
    if votes:
        return votes.most_common(1)[0][0]
    unclear = {
        place: "," if "," in cell else "."
        for place, cell in np.ndenumerate(cells)
        if _value(cell, ".") != _value(cell, ",")
    }
    marks = set(unclear.values())
    if not marks or (marks == {"."} and separator in (",", " ", None)):
        return "."
    if len(marks) == 1:
        # Relatives and returns are not in the thousands, and prices that all have the mark
        # give the same relatives either way.
        columns = sorted({column for _, column in unclear})
        if kind != "prices" or len(unclear) == sum(map(is_number, cells[:, columns].flat)):
            return marks.pop()
    row, column = next(iter(unclear))
    raise ValueError(
        f"{where(row, column)}: the mark in {cells[row, column]!r} may be a decimal mark or a "
        "thousands separator; pass --decimal . or --decimal ,"
    )
