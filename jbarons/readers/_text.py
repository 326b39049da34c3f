"""Users' text, made safe to show in a terminal, a plot or a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

# Control codes, line separators, the marks that reorder text, and undecoded bytes of a path.
_ACTIVE = r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
# Where a formula would start: at a cell's beginning, or after a semicolon, at which spreadsheets
# in many countries split a line whatever its quotes.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[-+=@])')


def printable(text: object) -> str:
    r"""Returns one line that a terminal only shows: the escape byte becomes ``\x1b``.

    In a plot, also pass ``parse_math=False``, or matplotlib reads ``$a$`` as a formula.
    """
    return re.sub(_ACTIVE, lambda match: ascii(match[0])[1:-1], str(text))


def listed(items: Any) -> str:
    """Joins the first few items for a note or a message."""
    more = f" and {len(items) - 6} more" if len(items) > 6 else ""
    return ", ".join(map(printable, list(items)[:6])) + more


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Returns a table as CSV. Text that a spreadsheet would run gets a leading apostrophe."""
    cells = ([_inert(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(cells)
    return text.getvalue()


def _inert(cell: str) -> str:
    return _FORMULA.sub(r"\1'", printable(cell))
