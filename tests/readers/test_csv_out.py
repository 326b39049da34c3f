import csv

import numpy as np

from jbarons.readers._csv_out import write_csv


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1"]
    rows = [["=2", -1, np.float64(-0.1), 'Nestlé, "SA"', "a\r=1"]]
    write_csv(tmp_path / "out.csv", formulas, rows)
    with open(tmp_path / "out.csv", encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'" + formula for formula in formulas],
            ["'=2", "-1", "-0.1", 'Nestlé, "SA"', "a =1"],
        ]
