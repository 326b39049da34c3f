"""Runs HiGHS's parsers, after rewriting what they would refuse or misread in other dialects."""

import re
import tempfile
from pathlib import Path
from typing import Any

from jbarons._extras import require
from jbarons.readers import _cards
from jbarons.readers._cards import HIDE, SHOW
from jbarons.readers._text import printable

# Warnings after which the model is not the one that the file's author meant.
_FAULT = re.compile(r'name ".*is not defined|duplicate nonzero|same name|left-hand side|fixed form')
_END = {"LP": r"(?im)(^|\s)end[ \t]*(\\.*)?$", "MPS": r"(?im)^[ \t]*ENDATA"}
_SENSE = re.compile(r"(?im)^OBJSENSE\s++(?:\*.*+\s++)*+(MAX|MIN)\w*[ \t]*\n")
_OBJECTIVE = re.compile(r"(?im)^OBJNAME\s++(?:\*.*+\s++)*+(.+)\n")
_OPTIONAL_ROWS = re.compile(r"(?im)^ *(lazy constraints|user cuts|lazycons|usercuts)[ \d]*$")
_NOT_LINEAR = re.compile(r"(?im)^(?:m\w+ )?(multi-objectives|general constraints|pwlobj) *$")
_NAME = r"[^\s\[\]<>=:+*^\\-]"
_INDEXED = rf"(?<![^\s\d.<>=:+*\[-])(?![\d.]){_NAME}{{1,255}}(\[[^\s]{{0,255}}?\]{_NAME}*)+"
# Gurobi ends a name only at a space, so that a-b is one name.
_NO_NAME = r"([-+.\d]+(e[-+]?\d+)?|[-+]?inf(inity)?|[<>=*/\[\]]+|\^2|->)\s|free$"
_GUROBI_NAME = re.compile(rf"(?im)(?<= )(?!{_NO_NAME})\S+?(?=:?\s)")
_LP_KEYWORD = r"(?i:m(?:in|ax)(?:imi[sz]e|imum)?|st|end|bounds?|bin|gen|integers?|semis?|sos)"
_MPS_KEYWORD = re.compile(r"(?i) (name|objsense|m(in|ax)\w*|rows|columns|rhs|ranges|bounds|sos)\b")
# Fixed form has a type, two names, a number, a name and a number, each in columns of its own.
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{12}\S{0,2}) {1,3}(?<=^.{39})(.{8})  (\s*\S*)\s*")
# The fields that each section's lines must fill.
_NEEDED = {"ROWS": [0, 1], "COLUMNS": [2, 3], "RHS": [2, 3], "RANGES": [2, 3], "BOUNDS": [0, 2]}


def read_model(text: str, form: str) -> tuple[Any, list[str]]:
    """Returns the model in ``"LP"`` or ``"MPS"`` text, and notes of what is changed or left out."""
    if not re.search(_END[form], text):
        raise ValueError(f"no End or ENDATA line: the file is cut short, or is not plain {form}")
    if found := _NOT_LINEAR.search(text):
        raise ValueError(f"{found[1]!r} has no place in a linear program; save it without them")
    text, optional = _OPTIONAL_ROWS.subn("", text)
    plain, notes = (_plain_lp(text + "\n"), []) if form == "LP" else _plain_mps(text + "\n")
    highs = require("highspy", "Reading MPS and LP files").Highs()
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "model." + form.lower()), Path(folder, "log")
        copy.write_bytes(plain.encode())
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("log_file", str(log))
        highs.setOptionValue("small_matrix_value", 1e-12)
        failed = highs.readModel(str(copy)).name == "kError"
        highs.setOptionValue("log_file", "")
        report = log.read_text("utf-8", "replace").replace(str(copy), "the file")
    report = re.sub(r"\n *--> the file:(\d+):\d+", r" in line \1", report.translate(SHOW))
    warnings = re.findall(r"(?m)^WARNING: *(.*)", report)
    faults = re.findall(r"(?m)^ERROR: *(.*)", report) if failed else []
    faults += [re.sub(r"(:| is) ignored$", "", w) for w in warnings if _FAULT.search(w)]
    if faults or failed or not highs.getNumCol():
        reason = faults[0][:200] if faults else "it has no variables"
        raise ValueError(f"not a valid {form} file: {reason}; correct it")
    notes += [f"HiGHS: {printable(warning)}" for warning in warnings if "ignored" in warning][:5]
    return highs.getModel(), notes + ["lazy constraints and cuts are kept as rows"] * bool(optional)


def _hidden(match: re.Match[str]) -> str:
    return match[0].translate(HIDE)


def _plain_lp(text: str) -> str:
    if "\\ LP format - for model browsing" in text[:1000]:
        return re.sub(r"(?m)^ .*\n", lambda line: _GUROBI_NAME.sub(_hidden, line[0]), text)
    if text.startswith("\\"):  # Written by a tool, which starts each section's line with its word.
        for word in set(re.findall(rf"[-+] ?(?:[\d.]+ )?({_LP_KEYWORD})\s", text)):
            text = re.sub(rf"(?<= ){word}(?=:?\s)", _hidden, text)
    return re.sub(_INDEXED, _hidden, text)


def _plain_mps(text: str) -> tuple[str, list[str]]:
    """Returns free form. HiGHS's parser of fixed form reads 2,5 as 2, and misreads BV and UI."""
    # HiGHS misses some spellings of the sense, and PuLP states it only in a comment.
    sense = _SENSE.search(text) or re.match(r"\*SENSE:(Max|Min)", text)
    objective = _OBJECTIVE.search(text)
    lines, section, entries = _OBJECTIVE.sub("", _SENSE.sub("", text)).split("\n"), "", {}
    dollars = set(re.findall(r"(?m)^ +(?:[NLGE] +)?(\$\S+)", text))  # These names are no comments.
    for k, line in enumerate(lines):
        if line[:1].strip():
            section = section if line[0] == "*" else line.split()[0].upper()
        elif len(line.split()) > 1 and "'MARKER'" not in line:
            ends = (m.start() for m in re.finditer(r"\$(?<=\s.)\S*", line) if m[0] not in dollars)
            line = line[: next(ends, None)] if "$" in line else line
            entries[k] = section, line, _fixed_fields(section, line)
    fixed, column = all(fields is not None for *_, fields in entries.values()), ""
    cards: dict[int, _cards.Card] = {}
    for k, (section, line, fields) in entries.items():
        if fixed and fields:
            column = fields[1] = fields[1] or (column if section == "COLUMNS" else _cards.UNNAMED)
        elif text.startswith("* ENCODING=") and line[3:4] == " ":  # CPLEX keeps spaces in names.
            fields = [line[:3].strip(), *re.split(" {2,}", line[4:].strip())]
        else:
            fields = line.split()
        words = [field.replace(" ", chr(HIDE[32])) for field in fields or () if field]
        cards[k] = _cards.Card(section, words)
    name = objective[1].strip().replace(" ", chr(HIDE[32])) if objective else None
    kept, notes = _cards.settle(cards, name)
    for k in cards:
        line = "".join(f" {' '.join(words)}\n" for words in kept.get(k, ()))[:-1] or "*"
        lines[k] = _MPS_KEYWORD.sub(lambda m: " " + m[1].translate(HIDE), line)
    plain = (f"OBJSENSE\n {sense[1].upper()}\n" if sense else "") + "\n".join(lines)
    return plain, [printable(note.translate(SHOW)) for note in notes]


def _fixed_fields(section: str, line: str) -> list[str] | None:
    """Returns the six fields, none for a line that has none, or None if it is in free form."""
    if section not in _NEEDED or not line.strip():
        return []
    match = None if "\t" in line else _FIXED.fullmatch(line.ljust(49))
    fields = [field.strip() for field in match.groups()] if match else [""] * 6
    return fields if all(fields[k] for k in _NEEDED[section]) and " " not in fields[3] else None
