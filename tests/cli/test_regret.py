import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jbarons
from jbarons import experiments
from jbarons._cli import algorithms, problems, regret, status, tuning
from jbarons._cli.main import _parser, main
from jbarons._cli.remarks import doubts
from jbarons._cli.table import table
from tests.experiments.conftest import quick_compilation  # noqa: F401

# Maximise x + 2y with x + y ≤ 4 and x, y ≥ 0.
TRIANGLE = """\
NAME TRIANGLE
OBJSENSE
    MAX
ROWS
 N GAIN
 L ROOM
COLUMNS
    X GAIN 1 ROOM 1
    Y GAIN 2 ROOM 1
RHS
    RHS ROOM 4
ENDATA
"""


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line):
        return (main(line.split()), *capsys.readouterr())

    return call


def choose(line):
    words = ["regret", *line.split()]
    return problems.choose(_parser(words).parse_args(words))


@pytest.mark.slow
def test_a_file_with_the_default_algorithms(command, tmp_path):
    (tmp_path / "plan.mps").write_text(TRIANGLE)
    code, out, err = command("regret --polytope plan.mps --rounds 3e2 --noise 0 --json --out run")
    report = json.loads(out)
    assert code == 0 and report["format"] == 1
    assert "note:    the file maximises" in err and "100%" in err
    lazy, rival, fresh = map(report["results"].get, ("barons", "projected_ogd", "fresh_hessian"))
    assert rival["regret"] == pytest.approx(min(p["regret"] for p in rival["tuning"]), abs=0.05)
    assert rival["seconds_per_round"] > 0 and abs(rival["max_violation"]) < 1e-3
    assert lazy["certified"] and lazy["comparator_gap"] < 1e-6
    assert lazy["refresh_fraction"] <= fresh["refresh_fraction"] == 1
    for result in (lazy, fresh):
        assert result["total_loss"] - result["regret"] == pytest.approx(-8 * 300)
        assert 0 < result["regret"] < 100 and result["max_violation"] < 0
    assert json.loads((tmp_path / "run" / "results.json").read_text()) == report
    assert (tmp_path / "run" / "regret.png").read_bytes().startswith(b"\x89PNG")
    assert experiments.load(tmp_path / "run" / "barons").summary() == lazy

    (tmp_path / "plan.mps").write_text(TRIANGLE.replace("ROOM 4", "ROOM 5"))
    code, out, err = command("regret --polytope plan.mps --rounds 300 --noise 0 --out run")
    assert (code, out) == (1, "") and "holds another run, whose problem is" in err
    assert json.loads((tmp_path / "run" / "results.json").read_text()) == report


@pytest.mark.slow
def test_a_baseline_is_tuned(command, tmp_path):
    line = "regret --problem log-loss-simplex --dim 3 --rounds 200 --seeds 5 --algorithms eg"
    code, out, err = command(line + " --quiet --out run")
    assert (code, err) == (0, "")
    result = json.loads((tmp_path / "run" / "results.json").read_text())["results"]
    tried = result["exponentiated_gradient"]["tuning"]
    best = min(tried, key=lambda point: np.inf if point["regret"] is None else point["regret"])
    assert best not in (tried[0], tried[-1])
    (row,) = [row for row in out.splitlines() if row.startswith("exponentiated_gradient")]
    assert "±" in row and float(row.split()[-1]) == best["learning_rate"]


@pytest.mark.slow
def test_a_rival_that_runs_out_of_time_is_shown_and_plays_on(command, tmp_path):
    line = "regret --problem drifting --dim 2 --period 200 --rounds 60 --seeds 1 --quiet"
    line += " --algorithms gauge_descent --checkpoints 10,20 --loglog --out run"
    code, out, _ = command(line + " --time-limit 1e-9")
    late = json.loads((tmp_path / "run" / "results.json").read_text())["results"]["gauge_descent"]
    assert code == 0 and "gauge_descent ran out of time after 1 of 60 rounds" in out
    assert late["regret"] is None and late["out_of_time"]["rounds"] == 1
    code, out, _ = command(line)
    result = experiments.load(tmp_path / "run" / "gauge_descent")
    assert code == 0 and "out of time" not in out and "worst interval" in out
    assert result.rounds.tolist() == [10, 20, 60] and result.dynamic_regret.shape == (1, 1, 3)
    assert set(late) - set(result.summary()) == {"out_of_time", "tuning"}


@pytest.mark.parametrize("best", [2e-7, 0.1, 5e3])
def test_the_search_moves_to_a_distant_step_size(best):
    def play(trial):
        rates = np.array(trial.grid["learning_rate"])
        settings = {"grid": [{"learning_rate": rate} for rate in rates]}
        return SimpleNamespace(
            regret=np.abs(np.log(rates / best))[:, None, None], settings=settings
        )

    found, _ = tuning.tune(algorithms.ALGORITHMS["frank_wolfe"], experiments.log_loss(3), 100, play)
    assert found == {"learning_rate": best}


def test_a_begun_folder_has_settled_the_cut(tmp_path):
    np.savez(tmp_path / "open.npz", c=[1, 2], A_ub=[[-1, -1]], b_ub=[-30], lower=0)
    name = choose(f"--polytope {tmp_path / 'open.npz'} --within 3e6")[0].name
    words = ["regret", "--polytope", str(tmp_path / "open.npz")]
    assert problems.choose(_parser(words).parse_args(words), name)[0].name == name


@pytest.mark.slow
def test_a_set_too_thin_for_float32_plays_with_the_flag_that_the_error_names(command):
    np.savez("thin.npz", c=[1, 1], lower=[1e6, 0], upper=[1e6 + 0.01, 1])
    line = "regret --polytope thin.npz --rounds 20 --seeds 1 --algorithms barons --json --quiet"
    code, _, err = command(line)
    assert code == 1 and "--float64" in err.splitlines()[-1] and "JAX_" not in err
    try:
        report = json.loads(command(line + " --float64")[1])
    finally:
        jax.config.update("jax_enable_x64", False)
    assert report["settings"]["dtype"] == "float64"
    assert report["results"]["barons"]["max_violation"] < 0


def test_the_flags_name_what_there_is():
    assert tuple(problems.BUILT_IN) == regret.PROBLEMS


def test_flags_are_read_and_progress_shown_before_jax_is_loaded():
    script = """
import sys
from jbarons._cli.main import main
sys.modules["jax"] = None
main(["regret"])
"""
    err = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert err.startswith("loading JAX")


def test_the_status_line_names_the_librarys_stage(capsys, monkeypatch):
    monkeypatch.setattr(status, "_LOG", (0.001, 0.001))
    shown, deadline = "", time.monotonic() + 30
    with status.working("setting up", quiet=False):
        logging.getLogger("jbarons").info("finding the %s", "centre")
        while "setting up: finding the centre [" not in shown:
            assert time.monotonic() < deadline
            shown += capsys.readouterr().err
    assert not logging.getLogger("jbarons").handlers


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["format_1", "second_release"])
def test_a_folder_of_format_1_is_reported_again(command, tmp_path, folder):
    """The stored files are never regenerated: users have files like them."""
    shutil.copytree(Path(__file__).parent / "stored" / folder, tmp_path / "run")
    before = json.loads((tmp_path / "run" / "results.json").read_text())
    with warnings.catch_warnings(action="default"):
        code, out, _ = command("regret --dim 2 --json --out run")
    after = json.loads(out)
    assert code == 0 and after["settings"] == before["settings"]
    for name, old in before["results"].items():
        new = after["results"][name]
        assert new["regret"] == pytest.approx(old["regret"], rel=1e-5)
        assert all(new[key] == old[key] for key in old if "regret" not in key and "gap" not in key)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "feedback"),
    [("--problem game", "hint"), ("--problem log-loss-simplex --feedback bandit", "bandit")],
)
def test_other_feedback_is_played_and_resumed(command, flags, feedback):
    line = f"regret {flags} --dim 4 --rounds 200 --seeds 2 --json --quiet --out run"
    first, again = (json.loads(command(line)[1]) for _ in range(2))
    assert first["settings"]["feedback"] == feedback and first["results"] == again["results"]
    assert list(first["results"]) == list(regret.DEFAULT[feedback])
    assert all(row["max_violation"] < 1e-6 for row in first["results"].values())


def test_an_algorithm_needs_its_own_feedback(command):
    code, _, err = command("regret --feedback bandit --algorithms barons")
    assert code and "barons cannot play with bandit feedback" in err


def test_all_means_all_that_apply():
    usual, bandits = (
        algorithms.applicable(["all"], jbarons.simplex(3), [], own)
        for own in ("gradient", "bandit")
    )
    assert usual + bandits == list(regret.ALGORITHMS) and bandits == list(regret.BANDITS)
    left_out = set(usual) - set(algorithms.applicable(["all"], jbarons.ball(3), []))
    assert left_out == {
        "exponentiated_gradient",
        "online_newton_step",
        "soft_bayes",
        "optimistic_hedge",
    }


@pytest.mark.parametrize("name", problems.BUILT_IN)
def test_every_problem_is_reached(name):
    problem, notes = choose(f"--problem {name}" + " --dim 4" * (name != "routing"))
    assert problem.domain.bounded and not notes
    assert set(name.replace("portfolio", "market").split("-")) <= set(
        problem.name.translate(str.maketrans("_(=,)", "     ")).split()
    )


def test_nodes_are_numbered_as_in_the_file(tmp_path):
    links = "".join(f"{tail} {head} 9 1 1 0.15 4 ;\n" for tail, head in ("12", "23", "13", "31"))
    (tmp_path / "net.tntp").write_text(links)
    problem, _ = choose(f"--network {tmp_path / 'net.tntp'} --source 3 --sink 2")
    assert problem.domain.residual([1.0, 0, 0, 1]) < 1e-12


def test_an_unbounded_set_is_cut_around_its_optimum(tmp_path):
    np.savez(tmp_path / "open.npz", c=[1, 2], A_ub=[[-1, -1]], b_ub=[-30], lower=0)
    problem, notes = choose(f"--polytope {tmp_path / 'open.npz'}")
    assert "unbounded" in notes[0] and "--within" in notes[1]
    assert problem.domain.bounded and problem.domain.contains([31.0, 0.1])
    assert not choose(f"--polytope {tmp_path / 'open.npz'} --within 20")[0].domain.contains(
        [21, 19]
    )


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("--polytope {}/polytopes/boeing2.mps", "barons"),
        ("--polytope {}/polytopes/afiro.mps", "adam"),
    ],
)
@pytest.mark.slow
def test_real_polytopes(command, data, flags, name):
    line = f"regret {flags.format(data)} --rounds 60 --seeds 2 --algorithms {name} --json"
    code, out, _ = command(line)
    result = json.loads(out)["results"][name]
    assert code == 0 and result["max_violation"] < 0
    assert result["regret"] > 1e6 * result["comparator_gap"] and result["certified"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "{regret,portfolio,speed}"),
        ("speed --sets cube", "unknown set 'cube'"),
        ("regret --rounds 0", "--rounds: expected a whole number"),
        ("regret --seeds many", "--seeds: expected a whole number"),
        ("regret --problem chess", "invalid choice: 'chess'"),
        ("regret --problem logistic --polytope a.mps", "not allowed with"),
        ("regret --algorithms barons,lion", "unknown algorithm 'lion'"),
        ("regret --problem log-loss-box --algorithms ons", "plays only on a simplex"),
        ("regret --problem portfolio --rows 9", "--rows does not apply to --problem portfolio"),
        ("regret --problem portfolio --algorithms eg --learning-rate 2", "the others are tuned"),
        ("regret --problem portfolio --algorithms eg --forgetting 0.1", "is for barons"),
        ("regret --forgetting 1", "from 0 to below 1"),
        ("regret --learning-rate 1,-1", "a positive number"),
        ("regret --dim 9 --rows 4", "do not enclose"),
        ("regret --problem routing --sink 21", "from 1 to 20"),
        ("regret --polytope absent.mps", "absent.mps: No such file"),
        ("regret --polytope empty.npz", "empty"),
        ("regret --polytope endless.npz", "give --within"),
        ("regret --polytope endless.npz --dim 3", "--dim does not apply to --polytope"),
        ("regret --network empty.npz", "empty.npz: "),
        ("regret --problem portfolio --out empty.npz", "is a file"),
        ("regret --loglog", "add --out"),
        ("regret --problem heavy-tailed --tail 1", "at least 1.05"),
        ("regret --processes 2", "go together"),
        ("regret --coordinator 127.0.0.1 --processes 2 --process 0", "HOST:PORT"),
        ("regret --coordinator 127.0.0.1 --processes 2 --process 2", "from 0 to 1"),
    ],
)
def test_a_failure_is_one_line(command, line, message):
    np.savez("empty.npz", A_ub=[[1], [-1]], b_ub=[0, -1])
    np.savez("endless.npz", c=[-1, 0], lower=0)
    code, out, err = command(line)
    assert code in (1, 2) and out == ""
    assert err.startswith("jbarons: error: ") and err.count("\n") == 1 and message in err


def test_a_missing_extra_and_a_bug_are_one_line_too(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "'cli' extra" in command("regret --out run")[2]
    monkeypatch.setattr(regret, "run", lambda args: 1 / 0)
    assert "unexpected ZeroDivisionError" in command("regret")[2]
    monkeypatch.setenv("JBARONS_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        command("regret")


@pytest.mark.parametrize("line", ["--help", "regret --help", "--version"])
def test_help(command, line):
    code, out, err = command(line)
    assert code == 0 and out and not err


def test_the_table_survives_one_seed_and_infinite_regret():
    shared = {"max_violation": -0.1, "max_residual": 0.0, "comparator_gap": 0.02}
    shared |= {"compile_seconds": 1.0, "hyperparameters": {}, "refresh_fraction": None}
    shared |= {"certified": True}
    rows = {
        "a": {"regret": 123.456, "regret_stderr": 1.234, "seconds_per_round": 9.996e-4},
        "b": {"regret": np.inf, "regret_stderr": np.nan, "seconds_per_round": 2.5e-6},
        "c": {"regret": -3.0, "regret_stderr": None, "seconds_per_round": 3.0},
    }
    rows["c"]["certified"] = False
    lines = table({name: shared | row for name, row in rows.items()}).splitlines()
    assert [" ".join(line.split()) for line in lines[1:4]] == [
        "a 123.5 ± 1.2 - -1.0e-01 1 ms 1.0 s",
        "b inf - -1.0e-01 2.5 µs 1.0 s",
        "c ≥ -3 - -1.0e-01 3.0 s 1.0 s",
    ]
    assert "certified to within 2.0e-02" in lines[5]
    (doubt,) = doubts({name: shared | row for name, row in rows.items()})
    assert "regret of c is not certified" in doubt and "up to 0.02" in doubt


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.slow
def test_a_terminated_run_resumes_to_the_same_results(command, tmp_path):
    line = "regret --problem portfolio --dim 2 --rounds 1e5 --seeds 1 --algorithms soft_bayes"
    line += " --quiet --json --out "
    words = [sys.executable, "-m", "jbarons", *(line + "stopped").split()]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (tmp_path / "stopped/soft_bayes/state.npz").exists():
            time.sleep(0.002)
        process.terminate()
        err = process.communicate()[1]
    assert process.returncode == 128 + signal.SIGTERM
    assert err.splitlines()[-1] == "jbarons: interrupted; the same command resumes"
    assert command(line + "stopped")[0] == command(line + "whole")[0] == 0
    resumed, whole = (experiments.load(f"{out}/soft_bayes") for out in ("stopped", "whole"))
    np.testing.assert_array_equal(resumed.regret, whole.regret)
