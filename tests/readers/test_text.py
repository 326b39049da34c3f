import csv
import io

import numpy as np

from jbarons.readers._text import csv_text


def test_formulas_stay_text_and_numbers_stay_numbers():
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1"]
    text = csv_text([formulas, ["=2", -1, np.float64(-0.1), 'Nestlé, "SA"', "a\r=1"]])
    assert list(csv.reader(io.StringIO(text, newline=""))) == [
        ["'" + formula for formula in formulas],
        ["'=2", "-1", "-0.1", 'Nestlé, "SA"', "a =1"],
    ]
