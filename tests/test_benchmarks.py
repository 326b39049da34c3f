"""The benchmarks still run. Their figures are not judged here."""

import pytest

from benchmarks import allocation, matrices, profile, race, regret, sparse, speed
from benchmarks.timing import tune


def test_tuning_finds_the_best_power_of_two():
    assert tune(lambda rate: (rate - 9) ** 2) == (8, 1)
    assert tune(lambda rate: float("nan") if rate > 0.6 else abs(rate - 0.125), 0.5)[0] == 0.125


@pytest.mark.slow
def test_speed(capsys, monkeypatch):
    monkeypatch.setattr(speed, "DTYPES", {"float32": False})
    speed.main(["--smoke", "--only", "peers"])
    printed = capsys.readouterr().out
    assert "| OGD, warm DAQP | 100 |" in printed and "nan" not in printed


@pytest.mark.slow
def test_profile(capsys):
    profile.main(["--smoke"])
    assert "| d = 4 | 60 |" in capsys.readouterr().out


@pytest.mark.slow
def test_regret(capsys):
    regret.main(["--smoke"])
    assert "| linear, drift |" in capsys.readouterr().out


@pytest.mark.slow
def test_sparse(capsys, monkeypatch):
    monkeypatch.setattr(sparse, "TARGETS", {"float64": 0.5})
    assert sparse.main(["--smoke", "--sets", "plan", "--only", "gap"]) == 0
    printed = capsys.readouterr().out
    assert "| plan | float64 | 20 |" in printed


@pytest.mark.slow
def test_race(capsys):
    assert race.main(["--smoke", "--sets", "plan", "--seconds", "60"]) == 0
    printed = capsys.readouterr().out
    assert "| plan | 1e-3 | 20 |" in printed and "| plan | 1e-5 | 20 |" in printed


@pytest.mark.slow
def test_allocation(capsys):
    allocation.main(["--smoke", "--only", "value"])
    printed = capsys.readouterr().out
    assert printed.count("| 8 | 2 |") == 2 and "nan" not in printed


@pytest.mark.slow
def test_matrices(capsys):
    matrices.main(["--smoke", "--only", "losses", "--problem", "classifier"])
    printed = capsys.readouterr().out
    assert "| 8, 20 | `spectral_ball` |" in printed and "nan" not in printed
