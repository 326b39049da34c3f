import csv
import io

import numpy as np
import pytest

from jbarons.readers._text import csv_text


def test_formulas_stay_text_and_numbers_stay_numbers():
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1"]
    text = csv_text([formulas, ["=2", -1, np.float64(-0.1), 'Nestlé, "SA"', "a\r=1"]])
    assert list(csv.reader(io.StringIO(text, newline=""))) == [
        ["'" + formula for formula in formulas],
        ["'=2", "-1", "-0.1", 'Nestlé, "SA"', r"a\r=1"],
    ]


@pytest.mark.parametrize("separator", ",;\t")
def test_a_name_is_text_whichever_separator_the_spreadsheet_expects(separator):
    text = csv_text([["date", "a;=3+3", 'b; "@A1', "c\t=1", "\t=1", "d\n=1", "\x1b[2Je\u202e"]])
    (cells,) = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
    assert text[:-1].isprintable() and "=3+3" in text
    assert not any(cell.lstrip(' "').startswith(tuple("=+-@")) for cell in cells)
