"""From a text file, workbook, DataFrame or array to a grid of cells, not yet interpreted."""

import csv
import datetime
import decimal
import io
import numbers
import re
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np

from jbarons._extras import require
from jbarons.readers import _files
from jbarons.readers._numbers import Cell, is_number

MAX_CELLS = 25_000_000


class Grid(NamedTuple):
    """A table as it was saved."""

    cells: np.ndarray  # Objects: floats where the source is typed, else stripped strings.
    rows: np.ndarray  # The number by which a message calls each row.
    header_rows: int | None = None  # Known for a DataFrame or an array.
    separator: str | None = None  # Known for a text file.
    widths: np.ndarray | None = None  # How many cells each line of a text file has.
    index_columns: int = 0  # How many leading columns are a DataFrame's index.


def from_file(
    path: _files.FilePath, encoding: str | None, decimal_mark: str | None, notes: list[str]
) -> Grid:
    """Loads delimited text or a workbook, told apart by content."""
    content = _files.read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, notes)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an .xls or password-protected workbook; save it as .xlsx or CSV")
    text, guess = _files.decode(content, encoding)
    if guess:
        notes.append(f"not Unicode: read as {guess}; if names look wrong, pass --encoding")
    return _from_text(text, decimal_mark)


def from_memory(source: Any) -> Grid:
    """Loads a DataFrame, with its index as leading columns, or a 2-D array."""
    if hasattr(source, "to_frame"):
        source = source.to_frame()
    if not hasattr(source, "columns"):
        try:
            shape = np.shape(source)
        except ValueError:
            raise ValueError("the rows differ in length; use NaN for a missing value") from None
        if len(shape) != 2:
            raise ValueError(f"expected a path, a DataFrame or a 2-D array, got shape {shape}")
        check_cells(*shape)
        values = source.tolist() if isinstance(source, np.ndarray) else source
        return Grid(_typed(np.array(values, object).reshape(shape)), np.arange(shape[0]) + 1, 0)
    check_cells(*source.shape)
    pandas = require("pandas", "Reading a DataFrame")
    if not isinstance(source, pandas.DataFrame):
        raise ValueError("expected a pandas DataFrame; convert this table to one")
    labels = [name if isinstance(name, tuple) else (name,) for name in source.columns]
    depth = max(map(len, labels), default=1)
    index = source.index.to_frame(index=False)
    if source.index.names == [None] and pandas.api.types.is_integer_dtype(source.index):
        index = index.iloc[:, : int(source.index.min() > 10**7)]  # Kept if it may hold dates.
    labels = [(name or "index",) for name in source.index.names][: index.shape[1]] + labels
    header = [[str(n[k]).strip() if k < len(n) else "" for n in labels] for k in range(depth)]
    body = [_frame_cells(part) for part in (index, source)]
    cells = np.vstack([np.array(header, object), np.hstack(body)])
    return Grid(cells, np.arange(len(cells)) + 1 - depth, depth, index_columns=index.shape[1])


def check_cells(rows: int, columns: int) -> None:
    """Refuses a table that is too large."""
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{rows} rows by {columns} columns is over the limit of {MAX_CELLS:,} cells; "
            "use fewer rows or assets"
        )


def _from_text(text: str, decimal_mark: str | None) -> Grid:
    pandas = require("pandas", "Reading a table")
    try:
        separator = _separator(text, decimal_mark)
        if separator == " ":
            text = re.sub(r"(?m) +$", "", text)
        check_cells(text.count("\n"), text.count(separator) // (text.count("\n") + 1))
        lines = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        widths = np.array([len(line) for line in lines], int)
        width = int(widths.max(initial=1))
        check_cells(len(widths), width)
        frame = pandas.read_csv(
            io.StringIO(text),
            sep=separator,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except (csv.Error, pandas.errors.ParserError) as error:
        raise ValueError(f"not a readable table; look for an unclosed quote ({error})") from None
    cells = np.frompyfunc(str.strip, 1, 1)(frame.to_numpy(object))
    return Grid(cells, np.arange(len(cells)) + 1, None, separator, widths)


def _separator(text: str, decimal_mark: str | None) -> str:
    """Returns the first separator that splits most lines; commas also occur inside numbers."""
    lines = [line for line in text[: 2**20].split("\n")[:200] if re.search(r"\d", line)]
    lines = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    for separator in "\t;|, ":
        if separator == decimal_mark and all(is_number(line) for line in lines):
            break
        # A separator that only pads the end of each line separates nothing.
        split = sum(separator in line.rstrip(separator) for line in lines)
        if split and 2 * split >= len(lines):
            return separator
    return next((mark for mark in "\t;" if mark in text), ";" if decimal_mark == "," else ",")


def _from_workbook(content: bytes, notes: list[str]) -> Grid:
    _files.check_zip(content, "an .xlsx workbook")
    openpyxl = require("openpyxl", "Reading a workbook")
    # pandas would read an error such as #DIV/0! as a missing value, and pad a sheet of any size.
    with _workbook_faults():
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    with closing(book):
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in sheets:
            cells = _sheet_cells(sheet)
            if sum(map(is_number, cells[:200].flat)) > 1:
                if len(sheets) > 1:
                    notes.append(
                        f"read sheet {sheet.title!r}, the first of {len(sheets)} that holds numbers"
                    )
                return Grid(cells, np.arange(len(cells)) + 1)
    raise ValueError(
        "no visible sheet holds numbers; if they are formulas, open the workbook and save it"
    )


@contextmanager
def _workbook_faults() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles that it cannot keep.
            yield
    except Exception as error:  # openpyxl passes on whatever its zip and XML layers raise.
        raise ValueError(f"not a readable .xlsx workbook; save it again ({error})") from None


def _sheet_cells(sheet: Any) -> np.ndarray:
    sheet.reset_dimensions()  # The stated size is often wrong.
    lines: dict[int, list[Cell]] = {}
    height = width = 0
    with _workbook_faults():
        for row, values in enumerate(sheet.iter_rows(values_only=True)):
            line = [_cell(value) for value in values]
            while line and line[-1] == "":
                line.pop()
            if line:
                lines[row], height, width = line, row + 1, max(width, len(line))
            if height * width > MAX_CELLS:
                break
    check_cells(height, width)
    cells = np.full((height, width), "", object)
    for row, line in lines.items():
        cells[row, : len(line)] = line
    return cells


def _frame_cells(frame: Any) -> np.ndarray:
    cells = frame.astype(object).to_numpy(object, copy=True)
    cells[frame.isna().to_numpy(bool)] = None
    return _typed(cells)


def _typed(cells: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.frompyfunc(_cell, 1, 1)(cells)


def _cell(value: Any) -> Cell:
    if isinstance(value, float | numbers.Real | decimal.Decimal) and not isinstance(value, bool):
        return float(value) if value == value else ""
    value = getattr(value, "start_time", value)  # A pandas Period.
    if isinstance(value, datetime.date):
        return value.isoformat()
    return "" if value is None else str(value).strip()
