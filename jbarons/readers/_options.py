"""What the caller settles about a table, and its spellings in Python and on the command line."""

import re
from typing import Any, NamedTuple

from jbarons.readers._text import listed, printable

KINDS = ("prices", "relatives", "returns")
_NAMED = ("kind", "decimal", "encoding", "table", "columns", "names")
_ARGUMENTS = {f"--kind {kind}": f"kind={kind!r}" for kind in KINDS}
_ARGUMENTS |= {f"--{name}": f"{name}=" for name in _NAMED} | {"--no-kind-check": "check_kind=False"}
_ARGUMENTS |= {"--dayfirst": "dayfirst=True", "--monthfirst": "dayfirst=False"}
_ARGUMENTS |= {"--percent": "percent=True", "--fractions": "percent=False"}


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

    def note(self, rule: str, items: Any) -> None:
        """Notes a rule with the rows or columns that it was applied to, if there are any."""
        self.notes.extend([f"{rule}: {listed(items)}"] if len(items) else [])


def with_arguments(message: object) -> str:
    """Returns a note or an error as it is shown, with the Python spelling of each of its flags."""
    flags = dict.fromkeys(re.findall("|".join(_ARGUMENTS), text := printable(message)))
    return f"{text} (in Python: {', '.join(_ARGUMENTS[flag] for flag in flags)})" if flags else text
