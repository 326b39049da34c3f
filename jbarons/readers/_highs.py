"""Runs HiGHS's parsers, and refuses the faults that they would pass over."""

import re
import tempfile
from pathlib import Path
from typing import Any

from jbarons.readers._text import printable

# Warnings after which the model is not the one that the file's author meant. A $ starts a comment.
_FAULT = re.compile(r'name "(?!\$).*is not defined|duplicate nonzero|same name|left-hand side')
# Fixed form has a type, two names, a number, a name and a number, each in columns of its own.
_FIXED_LINE = re.compile(
    r" (..) (.{8})  (.{8})  (.{12}\S{0,2}) {1,3}(?<=^.{39})(.{8})  (\s*\S*)\s*"
)
# The fields that each section's lines must fill.
_SECTIONS = {
    "ROWS": (0, 1),
    "COLUMNS": (1, 2, 3),
    "RHS": (2, 3),
    "RANGES": (2, 3),
    "BOUNDS": (0, 2),
}


def read_model(highspy: Any, text: str, suffix: str) -> tuple[Any, list[str]]:
    """Returns the model, and HiGHS's warnings of anything in the file that it left out."""
    if suffix == ".mps":
        text = _free_form(text)
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "model" + suffix), Path(folder, "log")
        copy.write_bytes(text.encode() + b"\n")
        highs = highspy.Highs()
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("log_file", str(log))
        highs.setOptionValue("small_matrix_value", 1e-12)
        try:
            failed = highs.readModel(str(copy)) == highspy.HighsStatus.kError
        finally:
            highs.setOptionValue("log_file", "")
        report = log.read_text("utf-8", "replace").replace(str(copy), "the file")
    model = highs.getModel()
    warnings = re.findall(r"^WARNING: *(.*)", report, re.MULTILINE)
    faults = re.findall(r"^ERROR: *(.*)", report, re.MULTILINE) if failed else []
    faults += [re.sub(r"(:| is) ignored$", "", w) for w in warnings if _FAULT.search(w)]
    if "fixed format" in report:
        faults.append("a line has too many words for free form, and does not fit fixed form")
    if faults or failed or not model.lp_.num_col_:
        reason = faults[0][:200] if faults else "it has no variables"
        raise ValueError(f"not a valid {suffix[1:].upper()} file: {reason}")
    return model, [f"HiGHS: {printable(warning)}" for warning in warnings if "ignored" in warning][
        :5
    ]


def _free_form(text: str) -> str:
    """Rewrites fixed form as free form, with ~ for a space in a name. Other text is unchanged.

    HiGHS's parser of fixed form reads 2,5 as 2, and misreads the bound types BV and UI.
    """
    section, lines = "", []
    for line in text.split("\n"):
        if line[:1].strip():
            section = section if line[0] == "*" else line.split()[0]
        elif section in _SECTIONS and line.strip() and "'MARKER'" not in line:
            match = _FIXED_LINE.fullmatch(line.ljust(49))
            if not match or "\t" in line:
                return text
            fields = [field.strip().replace(" ", "~") for field in match.groups()]
            if section in ("RHS", "RANGES", "BOUNDS"):
                fields[1] = fields[1] or section.lower()
            if not all(fields[k] for k in _SECTIONS[section]) or "~" in fields[3]:
                return text
            line = " " + " ".join(fields).strip()
        lines.append(line)
    return "\n".join(lines)
