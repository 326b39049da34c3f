"""Finds the parts of a grid: titles, header rows, the body and its column of dates."""

import re
from typing import NamedTuple

import numpy as np

from jbarons.readers._dates import is_date
from jbarons.readers._grid import Grid
from jbarons.readers._numbers import Cell, is_missing, is_number, whole_number
from jbarons.readers._text import listed

_SUMMARY = re.compile(r"(grand )?total|sum|mean|average", re.IGNORECASE)


class Layout(NamedTuple):
    """A table without its titles, footers and empty rows."""

    header: list[list[str]]  # The row of names comes last, after up to two rows above it.
    body: np.ndarray
    rows: np.ndarray  # The number by which a message calls each row of the body.
    date_column: int | None
    index_columns: int | None = None  # For a DataFrame or an array: how many are its index.


def find_layout(grid: Grid, notes: list[str]) -> Layout:
    """Splits a grid. A row that may hold data stays in the body, where faults are reported."""
    filled = grid.cells != ""
    used = filled.any(axis=1)
    used[: grid.header_rows or 0] = True
    if not filled.any():
        raise ValueError("the table is empty")
    if empty := int((~used[: np.flatnonzero(used)[-1]]).sum()):
        notes.append(f"skipped {empty} empty row{'s' * (empty > 1)}")
    columns = np.flatnonzero(filled.any(axis=0) | (grid.header_rows is not None))
    cells, rows = grid.cells[used][:, columns], grid.rows[used]
    date_column, numeric = _profile(cells[grid.header_rows or 0 :])
    if date_column is None:
        _refuse_dates_across(cells, rows)
    if not numeric:
        raise ValueError(
            "found no column of numbers; expected a row for each date and a column for each "
            "asset, separated by commas, semicolons or tabs"
        )
    if grid.header_rows is not None:
        start = grid.header_rows
        header = [list(row) for row in cells[:start]]
        return Layout(header, cells[start:], rows[start:], date_column, grid.index_columns)

    names, start = _find_header(cells, date_column, numeric)
    top = [] if names is None else cells[max(names - 2, 0) : names + 1]
    header = [[_name(cell) for cell in row] for row in top]
    if names is not None:
        header[-1][0] = re.sub(r"^# ", "", header[-1][0])
        # pandas writes the names of index columns on a row of their own.
        for row in cells[names + 1 : start]:
            for column in np.flatnonzero(row != ""):
                if column not in numeric or not header[-1][column]:
                    header[-1][column] = _name(row[column])
    if start > (names is not None):
        source = "" if names is None else f"names are from row {rows[names]}; "
        notes.append(f"{source}values start at row {rows[start]}")

    body = [k for k in range(start, len(cells)) if not _is_comment(cells[k])]
    while len(body) > 1 and _is_footer(cells[body[-1]], date_column, numeric):
        body.pop()
    if names is not None:
        body = [k for k in body if list(cells[k]) != list(cells[names])]
    if skipped := sorted(set(range(start, len(cells))) - set(body)):
        notes.append(f"skipped comments, footers or repeated names in row {listed(rows[skipped])}")
    for k in body:
        if _SUMMARY.fullmatch(str(cells[k, 0])) and date_column is None:
            raise ValueError(f"row {rows[k]}: {cells[k, 0]!r} is a summary row; delete it")
    if grid.widths is not None and body:
        _refuse_ragged(grid.widths[used][body], rows[body], columns[numeric[-1]] + 1)
    return Layout(header, cells[body], rows[body], date_column)


def _name(cell: Cell) -> str:
    whole = None if isinstance(cell, str) else whole_number(cell)
    return " ".join(str(cell if whole is None else whole).split())


def _is_text(cell: Cell) -> bool:
    return not (is_missing(cell) or is_number(cell) or is_date(cell))


def _profile(cells: np.ndarray) -> tuple[int | None, list[int]]:
    """Returns the first column of dates, and the columns that hold numbers."""
    date_column, numeric = None, []
    for column in range(cells.shape[1]):
        present = cells[cells[:, column] != "", column]
        sample = present[:: len(present) // 40 + 1]
        dates = [cell for cell in sample if is_date(cell)]
        numbers = sum(is_number(cell) and not is_date(cell) for cell in sample)
        # A volume can look like YYYYMMDD by chance, and a title may hold a date.
        needed = numbers * (9 if all(map(is_number, dates)) else 1)
        if len(dates) > needed and 4 * len(present) >= len(cells) and 4 * len(dates) >= len(sample):
            date_column = column if date_column is None else date_column
        elif numbers:
            numeric.append(column)
    return date_column, numeric


def _find_header(
    cells: np.ndarray, date_column: int | None, numeric: list[int]
) -> tuple[int | None, int]:
    """Returns the row of names, if there is one, and the first row of the body."""
    names = None
    for k, row in enumerate(cells):
        values = row[numeric]
        numbers = [cell for cell in values if is_number(cell)]
        dated = date_column is not None and is_date(row[date_column])
        texts = any(map(_is_text, values))
        if numbers and (dated or (date_column is None and not texts)):
            break
        named = 2 * sum(cell != "" for cell in values) >= len(values)
        if dated or not named or not (texts or numbers):
            continue
        if numbers:
            # Tickers can be digits, but a row of numbers under the names is a faulty record.
            label = "" if date_column is None else str(row[date_column])
            under_names = names is not None and all(cell != "" for cell in cells[names, numeric])
            tickers = all(whole_number(cell) is not None for cell in numbers)
            is_level = label.lower() in ("ticker", "symbol", "symbols")
            if not tickers or re.search(r"\d", label) or (under_names and not is_level):
                continue
        elif names is not None and (values == "").sum() > (cells[names, numeric] == "").sum():
            continue
        names = k
    for start in range(0 if names is None else names + 1, len(cells)):
        row = cells[start]
        if any(map(is_number, row[numeric])):
            return names, start
        if date_column is not None and is_date(row[date_column]):
            return names, start
    raise ValueError("found names but no rows of numbers under them")


def _is_comment(row: np.ndarray) -> bool:
    return str(row[0]).startswith("# ") and not any(map(is_number, row))


def _is_footer(row: np.ndarray, date_column: int | None, numeric: list[int]) -> bool:
    if any(map(is_number, row[numeric])) or not any(map(_is_text, row)):
        return False
    if date_column is not None:
        return not is_date(row[date_column])
    return len(row) > 1 and all(cell == "" for cell in row[1:])


def _refuse_dates_across(cells: np.ndarray, rows: np.ndarray) -> None:
    for row, number in zip(cells[:5], rows, strict=False):
        if len(row) > 2 and all(map(is_date, row[1:])):
            raise ValueError(
                f"the dates run along row {number}; transpose the table so that each date is a "
                "row and each asset a column"
            )


def _refuse_ragged(widths: np.ndarray, rows: np.ndarray, needed: int) -> None:
    """A line that is short of cells would move its values to other assets."""
    if widths.min() < needed <= widths.max():
        short, full = widths.argmin(), widths.argmax()
        raise ValueError(
            f"row {rows[short]} has {widths[short]} cells and row {rows[full]} has "
            f"{widths[full]}; keep the separators of empty cells, and quote numbers with commas"
        )
