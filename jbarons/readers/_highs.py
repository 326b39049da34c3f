"""Runs HiGHS's parsers, and refuses the faults that they would pass over."""

import re
import tempfile
from pathlib import Path
from typing import Any

from jbarons.readers import _dialects
from jbarons.readers._text import printable

# Warnings after which the model is not the one that the file's author meant.
_FAULT = re.compile(r'name ".*is not defined|duplicate nonzero|same name|left-hand side')


def read_model(highspy: Any, text: str, suffix: str) -> tuple[Any, list[str]]:
    """Returns the model, and HiGHS's warnings of anything in the file that it left out."""
    notes: list[str] = []
    text = _dialects.plain(text, suffix, notes)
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
    report = report.translate(_dialects.RESTORE)
    model = highs.getModel()
    warnings = re.findall(r"^WARNING: *(.*)", report, re.MULTILINE)
    faults = re.findall(r"^ERROR: *(.*)", report, re.MULTILINE) if failed else []
    faults += [re.sub(r"(:| is) ignored$", "", w) for w in warnings if _FAULT.search(w)]
    if "fixed format" in report:
        faults.append("a line has too many words for free form, and does not fit fixed form")
    if faults or failed or not model.lp_.num_col_:
        reason = faults[0][:200] if faults else "it has no variables"
        raise ValueError(f"not a valid {suffix[1:].upper()} file: {reason}; correct it")
    ignored = [f"HiGHS: {printable(warning)}" for warning in warnings if "ignored" in warning]
    return model, notes + ignored[:5]
