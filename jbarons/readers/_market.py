"""A table of prices, relatives or returns, read into price relatives."""

import os
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from jbarons.readers import _files, _grid, _kinds
from jbarons.readers._columns import Columns, find_columns
from jbarons.readers._dates import iso_labels
from jbarons.readers._layout import Layout, find_layout
from jbarons.readers._numbers import is_number, parse_numbers, whole_number
from jbarons.readers._text import listed


class Market(NamedTuple):
    """A market's history, oldest row first.

    Attributes:
        relatives: Each period's closing price over the one before. Shape (T, d), float64,
            finite and not negative.
        assets: The d names, all different.
        dates: The ISO date on which each of the T periods ends, or None.
        kind: What the source held: ``"prices"``, ``"relatives"`` or ``"returns"``.
        notes: Each rule that was applied in reading it.

    Example:
        >>> read_market([[10, 20], [11, 15]]).assets
        ('asset1', 'asset2')
    """

    relatives: np.ndarray
    assets: tuple[str, ...]
    dates: tuple[str, ...] | None
    kind: str
    notes: tuple[str, ...]

    def describe(self) -> str:
        """Says what was read, in a few lines, so that a misread shows.

        Example:
            >>> print(read_market([[10, 20], [11, 15]]).describe())
            kind:   prices
            rows:   1 of relatives, from 0.75 to 1.1
            assets: 2 (asset1, asset2)
            dates:  none; rows are taken as oldest first
        """
        low, high = self.relatives.min(), self.relatives.max()
        span = f"{self.dates[0]} to {self.dates[-1]}" if self.dates else None
        lines = [
            f"kind:   {self.kind}",
            f"rows:   {len(self.relatives)} of relatives, from {low:.4g} to {high:.4g}",
            f"assets: {len(self.assets)} ({listed(list(self.assets))})",
            f"dates:  {span or 'none; rows are taken as oldest first'}",
        ]
        return "\n".join(lines + [f"note:   {note}" for note in self.notes])


def read_market(
    source: Any,
    kind: str = "prices",
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    check_kind: bool = True,
) -> Market:
    """Reads a table with a row for each date and a column for each asset.

    The encoding, separator, header, number format and order of rows are detected. Messages name
    the options as the command line spells them: ``--monthfirst`` is ``dayfirst=False``, and
    ``--no-kind-check`` is ``check_kind=False``.

    Args:
        source: The path of a delimited text file or an .xlsx workbook, a pandas DataFrame, or a
            2-D array. The limits are 256 MiB and 25 million cells.
        kind: ``"prices"``, ``"relatives"`` (1.01 for a gain of 1%) or ``"returns"`` (0.01).
            T + 1 rows of prices give T rows of relatives.
        decimal: ``"."`` or ``","``, where numbers like 1,234 leave it open.
        dayfirst: Whether 01/02/2024 is in February, where the dates leave it open.
        encoding: A text file's encoding, such as ``"cp1250"``.
        check_kind: Whether to refuse values that look like another kind. Turn it off for a
            pegged currency, whose prices look like relatives.

    Returns:
        The market. Print its ``describe()`` to see what was read.

    Raises:
        ValueError: The table is faulty, ambiguous or too large.
        FileNotFoundError: There is no such file.

    Example:
        >>> read_market([[10, 20], [11, 15], [22, 30]]).relatives.tolist()
        [[1.1, 0.75], [2.0, 2.0]]
    """
    if kind not in _kinds.KINDS:
        raise ValueError(f"--kind must be prices, relatives or returns, got {kind!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', got {decimal!r}")
    notes: list[str] = []
    if not isinstance(source, str | os.PathLike):
        return _interpret(_grid.from_memory(source), kind, decimal, dayfirst, check_kind, notes)
    with _files.naming(source):
        grid = _grid.from_file(source, encoding, decimal, notes)
        return _interpret(grid, kind, decimal, dayfirst, check_kind, notes)


def _interpret(
    grid: _grid.Grid,
    kind: str,
    decimal: str | None,
    dayfirst: bool | None,
    check_kind: bool,
    notes: list[str],
) -> Market:
    layout = find_layout(grid, notes)
    if grid.header_rows is None and not layout.header:
        layout = _numbered_header(layout)
        notes.append("the first row holds numbered names" if layout.header else "no header row")
    columns = find_columns(layout, dayfirst, notes)
    assets = _distinct(list(columns.assets.values()), notes)
    cells = layout.body[:, list(columns.assets)]
    rows = np.broadcast_to(layout.rows[:, None], cells.shape)

    def where(row: int, column: int) -> str:
        return f"row {rows[row, column]}, column {assets[column]!r}"

    values = parse_numbers(cells, kind, decimal, grid.separator, where, notes)
    _kinds.check_range(values, kind, where)
    order = np.flatnonzero(~np.isnan(values).all(axis=1))
    if len(order) < len(values):
        notes.append(f"skipped rows with no values: {listed(np.delete(layout.rows, order))}")
    if columns.tickers:
        values, rows, assets, order = _pivot(values, layout.rows, columns, order)
        notes.append("a row for each date and asset: spread into a column for each asset")
    else:
        if columns.times is not None:
            order = _in_time_order(values, layout.rows, columns.times, order, notes)
        values, rows = values[order], rows[order]
    first = int(kind == "prices")
    if len(values) <= first:
        raise ValueError("prices need at least two rows; for one row of relatives, pass --kind")
    if check_kind:
        _kinds.check_resemblance(values, kind)
    relatives = _kinds.to_relatives(values, kind, assets, where, notes)
    dates = tuple(iso_labels([columns.dates[k] for k in order])[first:]) if columns.dates else None
    return Market(relatives, tuple(assets), dates, kind, tuple(notes))


def _numbered_header(layout: Layout) -> Layout:
    """Takes the first row as names if it is 0, 1, 2, ... or tickers made of digits."""
    first, rest = layout.body[0], layout.body[1:]
    numbers = [whole_number(cell) for cell in first[int(first[0] == "") :]]
    if layout.date_column is not None or not len(rest) or not numbers or None in numbers:
        return layout
    counted = numbers in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))
    # Each first digit string is at least 1000, and far from the value below it.
    below = [str(cell).replace(",", ".").partition(".")[0] for cell in rest[0]]
    tickers = all(
        len(str(whole_number(top))) >= 4 and len(digits) < len(str(whole_number(top))) - 1
        for top, digits in zip(first, below, strict=True)
    )
    fractional = any(is_number(c) and whole_number(c) is None for c in rest[:20].flat)
    if counted and first[0] != "":
        if numbers[0] == 0:
            counted = len(numbers) > 2 or len(rest) > 10
        else:
            counted = len(numbers) > 3 and fractional and below != [str(n) for n in numbers]
    if not (counted or (tickers and fractional and len(first) > 1)):
        return layout
    names = [""] * (len(first) - len(numbers)) + [str(number) for number in numbers]
    return Layout([names], rest, layout.rows[1:], None)


def _distinct(names: list[str], notes: list[str]) -> list[str]:
    taken: set[str] = set()
    counts = Counter(names)
    copies: Counter[str] = Counter()
    result = []
    for name in names:
        new = name
        while new in taken or (new != name and new in counts):
            copies[name] += 1
            new = f"{name} ({copies[name] + 1})"
        taken.add(new)
        result.append(new)
    if copies:
        notes.append(f"numbered repeated names: {listed(list(copies))}")
    return result


def _in_time_order(
    values: np.ndarray, rows: np.ndarray, times: np.ndarray, kept: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Returns the kept rows, oldest first and without exact repeats."""
    steps = np.diff(times[kept])
    if (steps < 0).any():
        notes.append(
            "rows sorted by date" if (steps > 0).any() else "rows reversed to oldest first"
        )
    order = kept[np.argsort(times[kept], kind="stable")]
    repeats = np.flatnonzero(np.diff(times[order]) == 0) + 1
    for one, other in zip(order[repeats - 1], order[repeats], strict=True):
        if not np.array_equal(values[one], values[other], equal_nan=True):
            raise ValueError(
                f"rows {rows[one]} and {rows[other]} have the same date and different values; "
                "keep one row for each date, with a column for each asset"
            )
    if len(repeats):
        notes.append(f"skipped rows that repeat another: {listed(rows[order[repeats]])}")
    return np.delete(order, repeats)


def _pivot(
    values: np.ndarray, rows: np.ndarray, columns: Columns, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str], np.ndarray]:
    """Spreads (date, ticker, value) rows: values, row numbers, assets and a row for each date."""
    assert columns.times is not None and columns.tickers is not None
    if values.shape[1] > 1:
        raise ValueError("the rows name their assets but hold several values; keep one, as Close")
    _, firsts, periods = np.unique(columns.times[kept], return_index=True, return_inverse=True)
    tickers = [columns.tickers[k] for k in kept]
    places = {ticker: place for place, ticker in enumerate(dict.fromkeys(tickers))}
    _grid.check_cells(len(firsts), len(places))
    table = np.full((len(firsts), len(places)), np.nan)
    numbers = np.zeros(table.shape, int)
    for k, period, ticker in zip(kept, periods, tickers, strict=True):
        place = period, places[ticker]
        if numbers[place] and table[place] != values[k, 0]:
            raise ValueError(
                f"rows {numbers[place]} and {rows[k]} give {ticker!r} different values on the "
                "same date; keep one"
            )
        table[place], numbers[place] = values[k, 0], rows[k]
    return table, numbers, list(places), kept[firsts]
