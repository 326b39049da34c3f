"""``jbarons portfolio``, from a file to its table, JSON and folder."""

import argparse
import csv
import json
import os

import numpy as np
import pytest

from jbarons._cli import portfolio

PRICES = """Date,=1+1,ibm,"Ford, Inc",hp
2024-01-02,10,20,30,40
2024-01-03,20,20,30,40
2024-01-04,10,20,30,40
2024-01-05,10,80,30,40
"""
FILES = ["results.json", "wealth.csv", "wealth.png", "weights.csv"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(*options, text=PRICES, algorithms=("--algorithms", "ucrp")):
        (tmp_path / "prices.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        parser = argparse.ArgumentParser()
        portfolio.add_arguments(parser)
        portfolio.run(parser.parse_args(["prices.csv", *algorithms, *options]))
        return capsys.readouterr()

    return command


def rows_of(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.slow
def test_the_table_follows_what_was_read(command):
    lines = command(algorithms=()).out.splitlines()
    assert lines[0].split() == ["kind:", "prices"]
    assert "2024-01-03 to 2024-01-05" in lines[3]
    table = {line.split()[0]: line.split()[1:] for line in lines if line}
    assert table["ucrp"][0] == f"{1.25 * 0.875 * 1.75:.4f}"
    assert table["bcrp"] == ["4.0000", "0.0000", "0.00%", "0.0000"]
    assert {"barons", "barons_adaptive", "buy_and_hold", "eg", "ons", "soft_bayes"} < table.keys()


def test_json_and_files(command):
    output = command("--json", "--out", "runs/first")
    report = json.loads(output.out)
    assert report["format"] == 1
    assert list(report["results"]) == ["barons", "ucrp", "bcrp"]
    barons = report["results"]["barons"]
    assert barons["regret"] == pytest.approx(np.log(4 / barons["wealth"]))
    assert "assets: 4" in output.err

    assert sorted(os.listdir("runs/first")) == FILES
    with open("runs/first/results.json") as file:
        assert json.load(file) == report
    with open("runs/first/wealth.png", "rb") as file:
        assert file.read(4) == b"\x89PNG"
    header, *weights = rows_of("runs/first/weights.csv")
    assert header == ["date", "'=1+1", "ibm", "Ford, Inc", "hp"]
    assert [row[0] for row in weights] == ["2024-01-03", "2024-01-04", "2024-01-05", "next"]
    held = np.array([row[1:] for row in weights], float)
    relatives = [[2, 1, 1, 1], [0.5, 1, 1, 1], [1, 4, 1, 1]]
    assert np.sum(held[:3] * relatives, axis=1).prod() == pytest.approx(barons["wealth"])
    assert float(rows_of("runs/first/wealth.csv")[-1][1]) == pytest.approx(barons["wealth"])


def test_ruin_is_valid_json_and_can_be_plotted(command):
    options = "--kind", "relatives", "--json", "--out", ".", "--algorithms", "buy_and_hold"
    output = command(*options, text="a,b\n1.5,0\n0,1.5\n1,1\n")
    ruined = json.loads(output.out, parse_constant=pytest.fail)["results"]["buy_and_hold"]
    assert (ruined["wealth"], ruined["regret"]) == (0, None)


def test_another_runs_files_are_kept(command, tmp_path):
    (tmp_path / "wealth.png").write_text("theirs")
    with pytest.raises(ValueError, match=r"another run's wealth\.png"):
        command("--out", ".")
    with pytest.raises(ValueError, match="is a file"):
        command("--out", "wealth.png")
    assert (tmp_path / "wealth.png").read_text() == "theirs"


@pytest.mark.parametrize("links", [True, False])
def test_a_run_that_finishes_second_leaves_nothing(links, tmp_path, monkeypatch):
    def no_link(source, target):
        raise PermissionError

    if not links:
        monkeypatch.setattr(os, "link", no_link)
    (tmp_path / "wealth.png").write_text("theirs")
    with pytest.raises(ValueError, match="another run's"):
        portfolio._publish(tmp_path, ["ours"] * 4)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"wealth.png": "theirs"}
    portfolio._publish(tmp_path / "new", ["ours"] * 4)
    assert [path.read_text() for path in (tmp_path / "new").iterdir()] == ["ours"] * 4


@pytest.mark.slow
def test_limits(command):
    limits = ["--max-weight", "40%", "--min-weight", "0.05", "--at-most", "=1+1,ibm=0.45"]
    output = command(*limits, "--at-least", "Ford, Inc=0.3", "--out", ".")
    held = np.array([row[1:] for row in rows_of("weights.csv")[1:]], float)
    assert held.max() < 0.4 and held.min() > 0.05 and held[:, 2].min() > 0.3
    assert held[:, :2].sum(axis=1).max() < 0.45
    marked = [line.split()[0] for line in output.out.splitlines() if "breaks the limits" in line]
    assert marked == ["ucrp"]


def test_the_readers_options_are_passed_on(command):
    days = [f"0{day}/02/2024;1,00{day % 2};0,99{day}" for day in range(1, 5)]
    text = "\n".join(["Datum;Plzeň;b", *days]).encode("cp1250")
    options = "--json", "--encoding", "cp1250", "--decimal", ",", "--no-kind-check"
    market = json.loads(command(*options, "--dayfirst", text=text).out)["market"]
    assert (market["assets"], market["dates"][1]) == (["Plzeň", "b"], "2024-02-04")


def test_a_table_its_columns_and_its_unit_are_chosen(command):
    text = "Old\n,a,b\n202001,1,2\n202002,1,3\n\nNew\n,a,b,c\n202001,0.5,9,0.1\n202002,-0.5,9,0.3\n"
    options = ["--kind", "returns", "--table", "new", "--percent"]
    output = command(*options, "--names", 'date,x,y,"z, Inc"', "--columns", '"z, Inc",2', text=text)
    for line in ("assets: 2 (z, Inc, x)", "read table 2", "as per cent", "dropped: y"):
        assert line in output.out
    assert f"{1.003 * 0.999:.4f}" in next(x for x in output.out.split("\n") if x[:4] == "ucrp")


def test_one_asset_s_candles_earn_what_its_close_does(command):
    text = "Open,High,Low,Close\n9,12,8,10\n10,13,9,12\n12,16,11,15\n"
    results = json.loads(command("--json", "--out", ".", text=text).out)["results"]
    assert [run["wealth"] for run in results.values()] == pytest.approx([1.5] * 3)


def test_names_that_look_like_formulas_do_not_break_the_plot(command):
    assert r"$\nosuch{$" in command("--out", ".", text=PRICES.replace("ibm", r"$\nosuch{$")).out
    assert sorted(os.listdir()) == ["prices.csv", *FILES]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--max-weight", "10"], "share from 0 to 1"),
        (["--max-weight", "0.2"], "sum to 0.8"),
        (["--min-weight", "0.3"], "sum to 1.2"),
        (["--at-most", "IBM=0.3"], "no asset 'IBM'; did you mean 'ibm'"),
        (["--at-most", "0.3"], "such as ibm,hp=0.3"),
        (["--at-most", "hp=0.1", "--at-least", "hp=0.2"], "'hp' must hold at least 0.2"),
        (["--at-most", "ibm,hp=0.1", "--at-least", "hp=0.2"], "loosen"),
        (["--algorithms", "best"], "no algorithm 'best'"),
        (["--kind", "relatives"], "--kind prices"),
    ],
)
def test_faults_are_named(options, message, command, tmp_path):
    with pytest.raises(ValueError, match=message):
        command(*options, "--out", "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("code", ["\x1b[2J", "\x9b2J", "\u202e", "\x07"])
def test_control_codes_in_names_are_shown_escaped(command, code):
    output = command(text=PRICES.replace("ibm", f"ib{code}m").replace("02,10,20", "02,10,"))
    assert code[0] not in output.out + output.err
    assert output.out.count(ascii(f"ib{code}m")[1:-1]) == 4  # The assets, two notes, the weights.


@pytest.mark.filterwarnings("ignore:.*first left the limits")
@pytest.mark.slow
def test_costs_dates_listings_and_a_users_optimizer(command, tmp_path):
    (tmp_path / "mine.py").write_text("import optax\nstill = lambda domain: optax.sgd(0)\n")
    options = ["--optimizer", "mine.py:still", "--unlisted", "exclude", "--fee", "1%"]
    options += ["--min-weight", "5%", "--at-most", "ibm=0.1@2024-01-05", "--turnover", "2"]
    text = PRICES.replace("02,10,20,30,40", "02,10,20,30,")
    report = json.loads(command(*options, "--json", "--out", ".", text=text).out)
    held = np.array([row[1:] for row in rows_of("weights.csv")[1:]], float)
    assert held[0, 3] == 0 and held[1:].min() > 0.05 and held[1, 1] > 0.1 >= held[2:, 1].max()
    assert report["results"]["custom"]["max_violation"] <= 0 < report["results"]["ucrp"]["fees"]
    assert report["prices"]["--at-most ibm=0.1@2024-01-05"] > 0 == report["prices"]["turnover"]
    assert "listed late, left out until then: hp" in report["market"]["notes"]
    assert (report["settings"]["min_weight"], report["settings"]["max_weight"]) == ("5%", None)


@pytest.mark.slow
def test_short_positions_and_tracking_error(command):
    relatives = np.random.default_rng(0).lognormal([0.01, 0, -0.01], 0.01, (60, 3))
    text = "a,b,c\n" + "\n".join(",".join(map(str, row)) for row in relatives)
    options = ["--kind", "relatives", "--short", "--min-weight", "-50%", "--max-gross", "160%"]
    output = command(*options, "--tracking-error", "0.8%", "--eta", "1e3", "--out", ".", text=text)
    held = np.array([row[1:] for row in rows_of("weights.csv")[1:]], float)
    errors = np.std(relatives @ (held - 1 / 3).T, axis=0, ddof=1)
    assert 0.0075 < errors.max() < 0.008 and held.min() < 0 and np.abs(held).sum(1).max() < 1.6
    assert "not binding  --min-weight" in output.out and "not binding  --track" not in output.out
