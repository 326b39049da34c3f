"""Runs HiGHS's parsers, and refuses the faults that they would pass over."""

import re
import tempfile
from pathlib import Path
from typing import Any

# Warnings after which the model is not the one that the file's author meant. A $ starts a comment.
_FAULT = re.compile(r'name "(?!\$).*is not defined|duplicate nonzero|same name|left-hand side')
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE)


def read_model(highspy: Any, text: str, suffix: str) -> tuple[Any, list[str]]:
    """Returns the model, and HiGHS's warnings of anything in the file that it left out."""
    # One byte for each character keeps the columns of fixed form in place.
    encoding = "utf-8" if re.search(r"[^\0-\xff]", text) else "latin-1"
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "model" + suffix), Path(folder, "log")
        copy.write_bytes(text.encode(encoding) + b"\n")
        highs = highspy.Highs()
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("log_file", str(log))
        highs.setOptionValue("small_matrix_value", 1e-12)
        try:
            failed = highs.readModel(str(copy)) == highspy.HighsStatus.kError
        finally:
            highs.setOptionValue("log_file", "")
        report = log.read_text(encoding, "replace").replace(str(copy), "the file")
    model = highs.getModel()
    warnings = re.findall(r"^WARNING: *(.*)", report, re.MULTILINE)
    faults = re.findall(r"^ERROR: *(.*)", report, re.MULTILINE) if failed else []
    faults += [re.sub(r"(:| is) ignored$", "", w) for w in warnings if _FAULT.search(w)]
    if faults or failed or not model.lp_.num_col_:
        reason = faults[0][:200] if faults else "it has no variables"
        raise ValueError(f"not a valid {suffix[1:].upper()} file: {reason}")
    if "fixed format" in report:
        _check_fixed_form(text)
    return model, [f"HiGHS: {warning}" for warning in warnings if "ignored" in warning][:5]


def _check_fixed_form(text: str) -> None:
    """The parser of fixed form reads 2,5 as 2, and skips a row that it does not know."""
    section, rows = "", set()
    for line in text.split("\n"):
        if not line.strip() or line.startswith("*") or "'MARKER'" in line:
            continue
        if not line.startswith(" "):
            section = line.split()[0]
        elif section == "ROWS":
            rows.add(line[4:12].strip())
        elif section in ("COLUMNS", "RHS", "RANGES", "BOUNDS"):
            for name, gap, value in (
                (line[14:22], line[22:24], line[24:39]),
                (line[39:47], line[47:49], line[49:72]),
            ):
                name, value = name.strip(), value.strip()
                if section == "BOUNDS" and not (value or gap.strip()):
                    continue
                if gap.strip() or ((name or value) and not _NUMBER.fullmatch(value)):
                    fault = "a number is malformed or out of its columns"
                elif name and section != "BOUNDS" and name not in rows:
                    fault = f"row {name!r} is not defined"
                else:
                    continue
                raise ValueError(f"not a valid fixed-form MPS file: {fault} in {line.strip()!r}")
