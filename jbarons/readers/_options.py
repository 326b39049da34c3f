"""What the caller settles about a table, and its spellings in Python and on the command line."""

import re
from typing import NamedTuple

from jbarons.readers._text import printable

KINDS = ("prices", "relatives", "returns")
_ARGUMENTS = {
    **{f"--kind {kind}": f"kind={kind!r}" for kind in KINDS},
    **{f"--{name}": f"{name}=" for name in ("kind", "decimal", "encoding", "table")},
    **{f"--{name}": f"{name}=[...]" for name in ("columns", "names")},
    "--dayfirst": "dayfirst=True",
    "--monthfirst": "dayfirst=False",
    "--percent": "percent=True",
    "--fractions": "percent=False",
    "--no-kind-check": "check_kind=False",
}


class Options(NamedTuple):
    """The arguments of `read_market`, and the notes that each stage adds to."""

    kind: str
    decimal: str | None
    dayfirst: bool | None
    check_kind: bool
    percent: bool | None
    columns: list[str]
    names: list[str]
    table: str
    notes: list[str]


def with_arguments(message: object) -> str:
    """Returns a note or an error as it is shown, with the Python spelling of each of its flags."""
    flags = dict.fromkeys(re.findall("|".join(_ARGUMENTS), text := printable(message)))
    return f"{text} (in Python: {', '.join(_ARGUMENTS[flag] for flag in flags)})" if flags else text
