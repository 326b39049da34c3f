"""From a text file, workbook, DataFrame or array to a grid of cells, not yet interpreted."""

import csv
import datetime
import decimal
import io
import numbers
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jbarons._extras import require
from jbarons.readers import _files
from jbarons.readers._cells import Grid, as_grid
from jbarons.readers._dates import are_years
from jbarons.readers._options import Options

MAX_CELLS = 25_000_000


def from_memory(source: Any) -> Grid:
    """Loads a DataFrame, with its index as leading columns, or a 2-D array."""
    source = source.to_frame() if hasattr(source, "to_frame") else source
    if not hasattr(source, "columns"):
        cells = source if isinstance(source, np.ndarray) else np.array(source, object)
        if cells.ndim != 2:
            fault = "the rows differ in length, or the table is not 2-D"
            raise ValueError(f"{fault}; pass a path, a DataFrame or a 2-D array, with NaN for gaps")
        check_cells(*cells.shape)
        return as_grid(_cells(np.array(cells, object)))
    check_cells(*source.shape)
    if not isinstance(source, require("pandas", "Reading a DataFrame").DataFrame):
        raise ValueError("expected a pandas DataFrame; convert this table to one")
    labels = [name if isinstance(name, tuple) else (name,) for name in source.columns]
    depth = max(map(len, labels), default=1)
    index = source.index.to_frame(index=False)
    if source.index.names == [None] and source.index.inferred_type == "integer":
        # It is kept if it may hold dates. A slice of row numbers is a range, and years seldom are.
        years = not hasattr(source.index, "step") and are_years(source.index.to_numpy())
        index = index.iloc[:, : int(years or source.index.min() > 10**7)]
    labels = [(name or "index",) for name in source.index.names][: index.shape[1]] + labels
    header = [[str(n[k]).strip() if k < len(n) else "" for n in labels] for k in range(depth)]
    body = [part.astype(object).where(part.notna(), None) for part in (index, source)]
    cells = np.vstack([np.array(header, object), _cells(np.hstack(body))])
    return as_grid(cells, depth, index.shape[1])


def check_cells(rows: int, columns: int) -> None:
    """Refuses a table that is too large."""
    if rows * columns > MAX_CELLS:
        raise ValueError(f"{rows}×{columns} is over the limit of {MAX_CELLS:,} cells; use a part")


def from_file(path: _files.FilePath, encoding: str | None, options: Options) -> Iterable:
    """Returns the title and grid of each sheet. A workbook is told from text by its content."""
    content = _files.read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an .xls or password-protected workbook; save it as .xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, options.table)
    text, guess = _files.decode(content, encoding)
    if guess:
        options.notes.append(f"not Unicode: read as {guess}; if names look wrong, pass --encoding")
    return [("", _from_text(text, _separator(text, options.decimal)))]


def _from_text(text: str, separator: str) -> Grid:
    pandas = require("pandas", "Reading a table")
    text = re.sub(r"(?m)(?<! ) +$", "", text) if separator == " " else text
    check_cells(text.count("\n"), text.count(separator) // (text.count("\n") + 1))
    dialect: dict[str, Any] = {"delimiter": separator, "skipinitialspace": True}
    verbatim = {"dtype": object, "na_filter": False, "skip_blank_lines": False, "low_memory": False}
    try:
        widths = np.fromiter(map(len, csv.reader(io.StringIO(text), **dialect)), int)
        check_cells(len(widths), width := widths.max(initial=1))
        frame = pandas.read_csv(io.StringIO(text), names=range(width), **dialect, **verbatim)
    except (csv.Error, pandas.errors.ParserError) as error:
        raise ValueError(f"not a readable table; look for an unclosed quote ({error})") from None
    cells = np.frompyfunc(str.strip, 1, 1)(frame.to_numpy(object))
    if separator == " ":  # Spaces cannot show the empty corner above the dates.
        short = (np.diff(widths, append=0) == 1) & (widths + 1 == np.median(widths))
        short[short] = [not cell[:1].isdigit() for cell in cells[short, 0]]
        cells[short] = np.insert(cells[short, :-1], 0, "#", axis=1)
    grid = as_grid(cells)
    grid.width, grid.local = widths[:, None], separator not in ", "
    return grid


def _from_workbook(content: bytes, wanted: str) -> Iterator[tuple[str, Grid]]:
    """Loads the visible sheets that hold numbers, one by one, or only the sheet that is named."""
    _files.check_zip(content, "an .xlsx workbook")
    # pandas would read an error such as #DIV/0! as a missing value, and pad a sheet of any size.
    load = require("openpyxl", "Reading a workbook").load_workbook
    book = _from_openpyxl(load, io.BytesIO(content), read_only=True, data_only=True)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in [sheet for sheet in sheets if sheet.title == wanted] or sheets:
        lines, width = _from_openpyxl(_sheet_lines, sheet)
        check_cells(len(lines), width)
        padded = [line + [""] * (width - len(line)) for line in lines]
        grid = as_grid(np.array(padded, object).reshape(len(lines), width))
        if grid.number[:200].sum() > 1:
            yield f"sheet {sheet.title!r} of {len(sheets)}: ", grid


def _separator(text: str, decimal_mark: str | None) -> str:
    """Returns the first separator that splits most lines; commas also occur inside numbers."""
    lines = [line for line in text[: 2**20].split("\n")[:200] if re.search(r"\d", line)]
    lines = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    for separator in "\t;|, ":
        if separator == decimal_mark and as_grid(np.array([lines], object)).number.all():
            break
        # A separator that only pads the end of each line separates nothing.
        split = sum(separator in line.rstrip(separator) for line in lines)
        if split and 2 * split >= len(lines):
            return separator
    return next((mark for mark in "\t;" if mark in text), ";" if decimal_mark == "," else ",")


def _from_openpyxl(read: Any, source: Any, **options: bool) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):  # It warns of styles that it cannot keep.
            return read(source, **options)
    except Exception as error:  # It passes on whatever its zip and XML layers raise.
        raise ValueError(f"not a readable .xlsx workbook; save it again ({error})") from None


def _sheet_lines(sheet: Any) -> tuple[list[list[str | float]], int]:
    """Returns the rows up to the last value, and their width. It stops once over the limit."""
    sheet.reset_dimensions()  # The stated size is often wrong.
    lines, height, width = [], 0, 0
    for values in sheet.iter_rows(values_only=True):
        last = max((k for k, value in enumerate(values, 1) if value not in (None, "")), default=0)
        lines.append([_cell(value) for value in values[:last]])
        height, width = len(lines) if last else height, max(width, last)
        if height * width > MAX_CELLS:
            break
    return lines[:height], width


def _cell(value: Any) -> str | float:
    if isinstance(value, float | numbers.Real | decimal.Decimal) and not isinstance(value, bool):
        return float(value) if value == value else ""
    value = getattr(value, "start_time", value)  # A pandas Period.
    if isinstance(value, datetime.date):
        return value.isoformat()
    return "" if value is None else str(value).strip()


_cells = np.errstate(invalid="ignore")(np.frompyfunc(_cell, 1, 1))
