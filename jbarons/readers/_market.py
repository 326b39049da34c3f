"""A table of prices, relatives or returns, read into price relatives."""

import os
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jbarons._extras import require
from jbarons.readers import _files, _grid, _kinds
from jbarons.readers._assets import choose_assets
from jbarons.readers._columns import find_columns
from jbarons.readers._dates import iso_labels
from jbarons.readers._layout import Layout, choose_table, find_layout
from jbarons.readers._options import KINDS, Options, with_arguments
from jbarons.readers._text import listed


class _Fields(NamedTuple):
    relatives: np.ndarray
    assets: tuple[str, ...]
    dates: tuple[str, ...] | None
    kind: str
    notes: tuple[str, ...]


class Market(_Fields):
    """A market's history, oldest row first.

    It unpacks as its first five attributes. The last is given and read by name.

    Attributes:
        relatives: Each period's closing price over the one before. Shape (T, d), float64,
            finite and not negative.
        assets: The d names, all different.
        dates: The ISO date on which each of the T periods ends, or None.
        kind: What the source held: ``"prices"``, ``"relatives"`` or ``"returns"``.
        notes: Each rule that was applied in reading it.
        listed: Whether each asset can be held in each period, and in the one after the last.
            Shape (T + 1, d), or None if all always can.

    Example:
        >>> read_market([[10, 20], [11, 15]]).assets
        ('asset1', 'asset2')
    """

    listed: np.ndarray | None = None

    def __new__(cls, *fields: Any, listed: np.ndarray | None = None, **named: Any) -> "Market":
        market = super().__new__(cls, *fields, **named)
        market.listed = listed
        return market

    def _replace(self, **changes: Any) -> "Market":  # type: ignore[override]
        return Market(**{**self._asdict(), "listed": self.listed, **changes})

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
            f"assets: {len(self.assets)} ({listed(self.assets)})",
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
    percent: bool | None = None,
    columns: Sequence[str | int] | str | int | None = None,
    names: Sequence[str] | None = None,
    table: str | int | None = None,
) -> Market:
    """Reads a table with a row for each date and a column for each asset.

    The encoding, separator, header, number format, candles and order of rows are detected.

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
        percent: Whether a return of 1 is a gain of 1%, where the values leave it open.
        columns: The columns that are assets, by name, field, ticker or number from 1.
        names: A name for each column, dates included, in place of the header.
        table: One of several tables, by number from 1, sheet or words of its title.

    Returns:
        The market. Print its ``describe()`` to see what was read.

    Raises:
        ValueError: The table is faulty, ambiguous or too large.
        FileNotFoundError: There is no such file.

    Example:
        >>> read_market([[10, 20], [11, 15], [22, 30]]).relatives.tolist()
        [[1.1, 0.75], [2.0, 2.0]]
    """
    wanted, given = ([] if x is None else [*map(str, np.ravel(x))] for x in (columns, names))
    title = str(1 if table is None else table)
    options = Options(kind, decimal, dayfirst, check_kind, percent, wanted, given, title, [])
    try:
        if kind not in KINDS:
            raise ValueError(f"--kind must be prices, relatives or returns, got {kind!r}")
        if decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', got {decimal!r}")
        if percent and kind == "prices":
            raise ValueError("prices are not in per cent; with --percent, pass --kind returns")
        if not isinstance(source, str | os.PathLike):
            return _interpret(find_layout(_grid.from_memory(source), True, options), options)
        with _files.naming(source):
            grid = choose_table(_grid.from_file(source, encoding, options), options)
            return _interpret(find_layout(grid, False, options), options)
    except ValueError as error:
        raise ValueError(with_arguments(error)) from None


def _interpret(layout: Layout, options: Options) -> Market:
    kind, count = options.kind, layout.body.shape[1]
    if options.names and len(options.names) != count:
        raise ValueError(f"there are {count} columns, dates included; give --names one for each")
    layout = layout._replace(header=[options.names]) if options.names else layout
    columns = find_columns(layout, options)
    chosen = choose_assets(layout, columns, options)
    cells = layout.body[:, list(chosen)]
    header = [row[column] for row in layout.header for column in (0, *chosen)]
    cells.name = assets = _distinct(list(chosen.values()), options)
    values = _kinds.read_values(cells, header, columns.times, options)
    kept, rows = np.flatnonzero(~np.isnan(values).all(axis=1)), cells.row[:, 0]
    options.note("skipped rows with no values", np.delete(rows, kept))
    first, places = int(kind == "prices"), kept[:, None]
    if columns.times is not None and kept.size:
        places, ids = _by_date(values, rows, kept, columns, options)
        assets = assets if columns.ids is None else ids
    if len(places) <= first:
        raise ValueError("prices need at least two rows; for one row of relatives, pass --kind")
    values = np.where(places[..., None] < 0, np.nan, values[places]).reshape(len(places), -1)
    if options.check_kind and not options.percent:
        _kinds.check_resemblance(values, kind)
    relatives = _kinds.to_relatives(values, cells[places].reshape(values.shape), assets, options)
    dates = None if columns.dates is None else iso_labels(columns.dates[places.max(1)])[first:]
    _kinds.note_splits(relatives, assets, dates, options)
    notes, trading = tuple(map(with_arguments, options.notes)), _kinds.listing(values, kind)
    ragged = None if trading.all() else trading
    return Market(relatives, tuple(assets), dates, kind, notes, listed=ragged)


def _distinct(names: list[str], options: Options) -> list[str]:
    given, counts, result = set(names), Counter[str](), []
    for name in names:
        counts[name] += 1
        while counts[name] > 1 and f"{name} ({counts[name]})" in given:
            counts[name] += 1
        result.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    options.note("numbered repeated names", [name for name in counts if counts[name] > 1])
    return result


def _by_date(values: Any, rows: Any, kept: Any, columns: Any, options: Options) -> tuple[Any, list]:
    """Returns the row, or -1, for each date (oldest first) and each id, and the ids."""
    owners = np.zeros(len(kept)) if columns.ids is None else columns.ids[kept]
    assets, ids = require("pandas", "Sorting by date").factorize(owners)
    times, periods = np.unique_inverse(columns.times[kept])
    _grid.check_cells(len(times), len(ids))
    places = np.full((len(times), len(ids)), -1)
    places[periods, assets] = kept
    repeats = places[periods, assets] != kept
    for one, other in zip(kept[repeats], places[periods, assets][repeats], strict=True):
        if not np.array_equal(values[one], values[other], equal_nan=True):
            fault = f"rows {rows[one]} and {rows[other]} have the same date and different values"
            raise ValueError(f"{fault}; keep one row for each date, or for each date and asset")
    options.note("skipped rows that repeat another", rows[kept[repeats]])
    if columns.ids is None and ((steps := np.diff(periods)) < 0).any():
        order = "sorted by date" if (steps > 0).any() else "reversed to oldest first"
        options.notes.append(f"rows {order}")
    return places, list(ids)
