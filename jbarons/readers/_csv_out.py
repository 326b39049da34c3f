"""Writes CSV files that are safe to open in a spreadsheet."""

import csv
import os
from collections.abc import Iterable
from typing import TextIO

from jbarons.readers._files import FilePath


def write_csv(
    target: FilePath | TextIO, header: Iterable[object], rows: Iterable[Iterable[object]]
) -> None:
    """Writes a table as UTF-8. Text that a spreadsheet would run gets a leading apostrophe.

    Pass numbers as numbers: the string ``"-1"`` is text, and is marked as such.
    """
    if isinstance(target, str | os.PathLike):
        with open(target, "w", encoding="utf-8", newline="") as file:
            write_csv(file, header, rows)
        return
    writer = csv.writer(target, lineterminator="\n")
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = cell.replace("\r", " ")  # The csv module does not always quote a carriage return.
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
