"""Finds the tables in a grid, and the parts of one: titles, header rows, body and dates."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jbarons.readers._cells import Grid, refuse, rough_values
from jbarons.readers._options import Options
from jbarons.readers._text import listed

_SUMMARY = re.compile(r"(grand )?total|sum|mean|average", re.IGNORECASE)
_NO_ROWS = ": the table has no rows of values; add a row for each date"


class Layout(NamedTuple):
    """A table without its titles, footers and empty rows."""

    header: list[list[str]]  # The row of names comes last, after up to three rows above it.
    body: Grid
    date_column: int | None


def spelled(cells: Grid) -> list[str]:
    """Returns a row or a column as text, in which a workbook's 7203.0 is 7203."""
    pairs = zip(cells.cell, cells.whole, strict=True)
    return [" ".join(str(cell).removesuffix(".0" * int(whole)).split()) for cell, whole in pairs]


def choose_table(sheets: Iterable[tuple[str, Grid]], options: Options) -> Grid:
    """Returns the table with this number, from 1, or the first with these words in its title."""
    found, wanted = list[str](), options.table
    for sheet, grid in sheets:
        titles, before = _headings(grid), len(found)
        found += [f"{k} ({sheet}{title})" for k, title in enumerate(titles.values(), before + 1)]
        for k, table in enumerate(np.split(grid, [*titles][1:]), before):
            titled = not wanted.isdecimal() and wanted.casefold() in found[k].casefold()
            if titled or wanted == str(k + 1) or repr(wanted) in sheet:
                choices = found if sheet or len(found) > 1 else []
                options.note(f"read table {k + 1}; --table picks from", choices)
                return table
    if found:
        raise ValueError(f"there is no table {wanted!r}; give --table one of {listed(found)}")
    raise ValueError("no visible sheet holds numbers: it has no rows, or formulas to save again")


def find_layout(grid: Grid, in_memory: bool, options: Options) -> Layout:
    """Splits a table. A row that may hold data stays in the body, where faults are reported."""
    if not (filled := grid.cell != "").any():
        raise ValueError("the table is empty; give it a row for each date")
    used = filled.any(axis=1) | (grid.row[:, 0] < 1)
    if empty := int((~used[used.argmax() : np.flatnonzero(used)[-1]]).sum()):
        options.notes.append(f"skipped {empty} empty row{'s' * (empty > 1)}")
    grid = grid[np.ix_(used, filled.any(axis=0) | in_memory)]
    rows, labels = grid.row[:, 0], int((grid.row[:, 0] < 1).sum())
    date_column, numeric = _profile(grid[labels:])
    if date_column is None and grid.shape[1] > 2 and (across := grid.date[:5, 1:].all(1)).any():
        raise ValueError(f"the dates run along row {rows[across.argmax()]}; transpose the table")
    if not numeric.any():
        unsplit = any(re.search(r"\d\W+\d", cell) for cell in grid.cell[1:][grid.text[1:]])
        remedy = "; part columns by commas, semicolons or tabs" if unsplit else _NO_ROWS
        raise ValueError(f"found no column of numbers{remedy}")
    if in_memory:
        by_place = [[f"asset{place}" for place in grid.column[0]]] * (date_column is None)
        return Layout(grid.cell[:labels].tolist() or by_place, grid[labels:], date_column)

    dated = np.zeros(len(grid), bool) if date_column is None else grid.date[:, date_column]
    valued = grid.number[:, numeric].any(axis=1)
    names = _row_of_names(grid, date_column, numeric)
    if not (below := np.flatnonzero((dated | valued)[names + 1 :])).size:
        raise ValueError(f"found names in row {rows[names]} but no numbers under them; add some")
    start = names + 1 + below[0]
    header = [spelled(row) for row in grid[max(names - 3, 0) : names + 1]]
    if header:
        header[-1][0] = header[-1][0].removeprefix("# ")
        for row in grid[names + 1 : start]:  # pandas puts the index's names on a row of their own.
            for column, name in enumerate(spelled(row)):
                if name and not (numeric[column] and header[-1][column]):
                    header[-1][column] = name
    if start != 1 or not header:
        source = f"names are from row {rows[names]}" if header else "no header row"
        options.notes.append(f"{source}; values start at row {rows[start]}")

    cells, worded = grid.cell, grid.text.any(axis=1)
    heading, body = set(map(tuple, cells[: names + 1])), np.arange(len(grid)) >= start
    for k in np.flatnonzero(body & worded):
        comment = str(cells[k, 0]).startswith("# ") and not grid.number[k].any()
        body[k] = not comment and tuple(cells[k]) not in heading
        if date_column is None and valued[k] and _SUMMARY.fullmatch(str(cells[k, 0])):
            refuse(grid[k], grid.text[k], "{} starts a summary row; delete it")
    lone = (cells[:, 1:] == "").all(axis=1) & (grid.shape[1] > 1)
    footer = worded & ~valued & (lone if date_column is None else ~dated)
    body[np.flatnonzero(body & ~footer).max(initial=start) + 1 :] = False
    options.note("skipped rows of comments, footers or repeated names", rows[start:][~body[start:]])
    # A line that is short of cells would move its values to other assets.
    short = body & (grid.width[:, 0] < grid.column[0, numeric][-1])
    if 0 < short.sum() < body.sum():
        fault = f"row {rows[short][0]} has {grid.width[short][0, 0]} cells, fewer than other rows"
        raise ValueError(f"{fault}; keep the separators of empty cells; quote numbers with commas")
    return Layout(header, grid[body], date_column)


def _headings(grid: Grid) -> dict[int, str]:
    """Returns each table's first row and title. A heading that is only repeated starts none."""
    cells, filled, text = grid.cell, grid.cell != "", grid.text
    values, dated = grid.number & ~grid.date, grid.date.any(axis=1)
    labelled = text[np.arange(len(grid)), filled.argmax(axis=1)]
    data = np.flatnonzero(values.any(axis=1) & (dated | ~labelled))

    def lines(rows: Iterable[int]) -> list[str]:
        joined = (" ".join(map(str, cells[k, filled[k]])) for k in rows if text[k].any())
        return [line for line in joined if not line.startswith("# ")]

    headings, top = {0: lines(range(data[0] if data.size else 0))}, 0
    known = set(headings[0])
    for k in np.flatnonzero(np.diff(data) > 1):
        gap, first = np.arange(data[k] + 1, data[k + 1]), data[k + 1]
        names = text[gap, np.flatnonzero(values[first])[-1]] & ~dated[gap]
        restarts = not filled[gap].any(axis=1).all() and cells[first, 0] == cells[data[top], 0]
        apart = k > top and names.any() and (len(gap) > 1 or dated[first])
        if apart and (restarts or not known.issuperset(lines(gap))):
            headings[gap[0]], known, top = lines(gap), set(lines(gap)), int(k) + 1
    return {k: found[-2:][0][:60] if found else "no title" for k, found in headings.items()}


def _profile(grid: Grid) -> tuple[int | None, np.ndarray]:
    """Returns the first column of dates, and which columns hold numbers."""
    present, dates = (grid.cell != "").sum(axis=0), grid.date.sum(axis=0)
    numbers = (grid.number & ~grid.date).sum(axis=0)
    # A volume can look like YYYYMMDD by chance, and a title may hold a date.
    needed = numbers * np.where((grid.date & ~grid.number).any(axis=0), 1, 9)
    dated = (dates > needed) & (4 * present >= len(grid)) & (4 * dates >= present)
    return int(dated.argmax()) if dated.any() else None, ~dated & (numbers > 0)


def _row_of_names(grid: Grid, date_column: int | None, numeric: np.ndarray) -> int:
    """Returns the last row of names above the values, or -1."""
    names, gaps = -1, int(numeric.sum())
    for k, row in enumerate(grid):
        values = row[numeric]
        numbers, texts, empty = values.number.any(), values.text.any(), (values.cell == "").sum()
        dated = date_column is not None and row.date[date_column]
        if numbers and (dated or (date_column is None and not texts)):
            return 0 if k == 0 and not dated and _numbered_names(grid) else names
        if dated or 2 * empty > len(values) or not (texts or numbers):
            continue
        if numbers:
            # Tickers can be digits, but a row of numbers under the names is a faulty record.
            label = "" if date_column is None else str(row.cell[date_column]).lower()
            faulty = not gaps and label not in ("ticker", "symbol", "symbols")
            if faulty or re.search(r"\d", label) or (values.number & ~values.whole).any():
                continue
        if numbers or empty <= gaps:
            names, gaps = k, empty
    return names


def _numbered_names(grid: Grid) -> bool:
    """Whether the first row is 0, 1, 2, ... or tickers made of digits."""
    corner = int(grid.cell[0, 0] == "")
    if len(grid) < 2 or not grid.whole[0, corner:].all():
        return False
    top, below = rough_values(grid[:21, corner:])[:2]
    fractional = (grid.number & ~grid.whole)[1:21].any()
    if top[0] <= 1 and (np.diff(top) == 1).all():
        from_one = len(top) > 3 and fractional and (np.floor(below) != top).any()
        return bool(corner or (from_one if top[0] else len(top) > 2 or len(grid) > 11))
    # A ticker has four digits or more, and two more than the value below it.
    far = (top >= 1000) & ~(np.abs(below) >= 10 ** np.floor(np.log10(top.clip(1)) - 1))
    return bool(far.all() and fractional and len(top) > 1 and not corner)
