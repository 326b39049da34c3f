"""The benchmarks still run. Their figures are not judged here."""

import numpy as np
import pytest

from benchmarks import (
    allocation,
    drift,
    games,
    layers,
    matrices,
    portfolio,
    race,
    regret,
    sparse,
    speed,
    versions,
)
from benchmarks.panel.__main__ import main as panel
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
def test_versions(capsys):
    versions.main(["--smoke", "--sets", "4:seeds"])
    assert "| 4:seeds | barons |" in capsys.readouterr().out


@pytest.mark.slow
def test_drift(capsys):
    drift.main(["--smoke", "--only", "spikes"])
    assert "| 0.01 |" in capsys.readouterr().out


@pytest.mark.slow
def test_panel(capsys):
    panel(["--only", "box: plain", "Adam: box"])
    printed = capsys.readouterr().out
    assert "| box: plain |" in printed and "Adam: box |" in printed and "nan" not in printed


@pytest.mark.slow
def test_games(capsys):
    games.main(["--smoke", "--seeds", "2"])
    printed = capsys.readouterr().out
    assert "| kuhn | CFR+ |" in printed and "| 5 | landmark |" in printed and "nan" not in printed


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
def test_layers(capsys):
    layers.main(["--smoke", "--only", "speed", "--dtypes", "float32"])
    assert "| 3 | `nearest`, smoothing 0.03 |" in capsys.readouterr().out


@pytest.mark.slow
def test_matrices(capsys):
    matrices.main(["--smoke", "--only", "losses", "--problem", "classifier"])
    printed = capsys.readouterr().out
    assert "| 8, 20 | `spectral_ball` |" in printed and "nan" not in printed


@pytest.mark.parametrize("solver", ["SCS", "Clarabel"])
@pytest.mark.parametrize("factored", [False, True])
def test_the_portfolio_peers_project_on_the_same_limits(solver, factored):
    problem = portfolio.mandate(20, 2)._replace(turnover=0.1)
    equal = np.full(20, 1 / 20)
    drift = portfolio.drifted(equal, problem.relatives[0])
    point = portfolio.projection(problem, solver, factored)(np.eye(20)[0], drift)
    used = [float(share) for share in problem.used(np.array([equal, point]))]
    assert max(used) == pytest.approx(1, abs=1e-3) and point[0] > 0.06
