"""Rewrites the few things in other tools' MPS and LP files that HiGHS refuses or misreads."""

import re

# A name is hidden from HiGHS's tokenizer in private-use characters, and restored in messages.
_HIDE = {code: 0xE000 + code for code in range(0x20, 0x7F)}
RESTORE = {hidden: code for code, hidden in _HIDE.items()}

_OPTIONAL_ROWS = re.compile(r"(?im)^ *(lazy constraints|user cuts|lazycons|usercuts)[ \d]*$")
_NOT_LINEAR = re.compile(r"(?im)^(?:m\w+ )?(multi-objectives|general constraints|pwlobj) *$")
_NAME = r"[^\s\[\]<>=:+*^\\-]"
_INDEXED = re.compile(
    rf"(?<![^\s\d.<>=:+*\[-])(?![\d.]){_NAME}{{1,255}}(\[[^\s]{{0,255}}?\]{_NAME}*)+"
)
# Gurobi ends a name only at a space, so that a-b is one name.
_NO_NAME = r"([-+.\d]+(e[-+]?\d+)?|[-+]?inf(inity)?|[<>=*/\[\]]+|\^2|->)\s|free$"
_GUROBI_NAME = re.compile(rf"(?im)(?<= )(?!{_NO_NAME})\S+?(?=:?\s)")
_LP_KEYWORD = r"(?i:m(?:in|ax)(?:imi[sz]e|imum)?|st|end|bounds?|bin|gen|integers?|semis?|sos)"
_MPS_KEYWORD = re.compile(r"(?i)name|objsense|m(in|ax)\w*|rows|columns|rhs|ranges|bounds|sos|sets")
# Fixed form has a type, two names, a number, a name and a number, each in columns of its own.
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{12}\S{0,2}) {1,3}(?<=^.{39})(.{8})  (\s*\S*)\s*")
# The fields that each section's lines must fill.
_NEEDED = {"ROWS": [0, 1], "COLUMNS": [2, 3], "RHS": [2, 3], "RANGES": [2, 3], "BOUNDS": [0, 2]}


def plain(text: str, suffix: str, notes: list[str]) -> str:
    """Returns the same program, with the same line numbers, in the dialect that HiGHS reads."""
    if found := _NOT_LINEAR.search(text):
        raise ValueError(f"{found[1]!r} has no place in a linear program; save it without them")
    text, optional = _OPTIONAL_ROWS.subn("", text)
    if optional:
        notes.append("lazy constraints and user cuts are kept as ordinary rows")
    return _plain_mps(text) if suffix == ".mps" else _plain_lp(text)


def _hidden(match: re.Match[str]) -> str:
    return match[0].translate(_HIDE)


def _plain_lp(text: str) -> str:
    if "\\ LP format - for model browsing" in text[:1000]:
        return re.sub(r"(?m)^ .*\n", lambda line: _GUROBI_NAME.sub(_hidden, line[0]), text)
    if text.startswith("\\"):  # Written by a tool, which starts each section's line with its word.
        for word in set(re.findall(rf"[-+] ?(?:[\d.]+ )?({_LP_KEYWORD})\s", text)):
            text = re.sub(rf"(?<= ){word}(?=:?\s)", _hidden, text)
    return _INDEXED.sub(_hidden, text)


def _plain_mps(text: str) -> str:
    """Returns free form. HiGHS's parser of fixed form reads 2,5 as 2, and misreads BV and UI."""
    lines, section, entries = text.split("\n"), "", {}
    dollars = set(re.findall(r"(?m)^ +(?:[NLGE] +)?(\$\S+)", text))  # These names are no comments.
    for k, line in enumerate(lines):
        if line[:1].strip():
            section = section if line[0] == "*" else line.split()[0].upper()
        elif len(line.split()) > 1 and "'MARKER'" not in line:
            ends = (m.start() for m in re.finditer(r"(?<=\s)\$\S*", line) if m[0] not in dollars)
            entries[k] = section, line[: next(ends, None)]
    fixed = {k: _fixed_fields(*entry) for k, entry in entries.items() if entry[1].strip()}
    is_fixed, column = all(fixed.values()), ""
    for k, (section, line) in entries.items():
        fields = line.split()
        if is_fixed and fields and section in _NEEDED:
            fields = fixed[k]
            column = fields[1] = fields[1] or (column if section == "COLUMNS" else "set")
        elif text.startswith("* ENCODING=") and line[3:4] == " ":  # CPLEX keeps spaces in names.
            fields = [line[:3].strip(), *re.split(" {2,}", line[4:].strip())]
        if section in ("RHS", "RANGES") and len(fields := list(filter(None, fields))) % 2:
            fields[0] = "set".translate(_HIDE)  # HiGHS stumbles if a row has the same name.
        odd = (" " in field or _MPS_KEYWORD.fullmatch(field) for field in fields)
        words = (f.translate(_HIDE) if hide else f for f, hide in zip(fields, odd, strict=True))
        lines[k] = " " + " ".join(words)
    return "\n".join(lines)


def _fixed_fields(section: str, line: str) -> list[str]:
    """Returns the six fields, or none if the line is not in fixed form."""
    if section not in _NEEDED:
        return line.split()
    match = None if "\t" in line else _FIXED.fullmatch(line.ljust(49))
    fields = [field.strip() for field in match.groups()] if match else []
    return (
        fields
        if fields and all(fields[k] for k in _NEEDED[section]) and " " not in fields[3]
        else []
    )
