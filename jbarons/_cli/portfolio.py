"""``jbarons portfolio``: a price file in, a table of wealth and regret out."""

import argparse
import csv
import json
import math
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jbarons.portfolio import ALGORITHMS, Comparison, compare
from jbarons.portfolio._backtest import ROUNDING
from jbarons.portfolio._limits import parse_limits
from jbarons.portfolio._plot import wealth_plot
from jbarons.readers import Market, read_market
from jbarons.readers._text import csv_text, printable

_FILES = ("weights.csv", "wealth.csv", "wealth.png", "results.json")
_SWITCHES = {
    "dayfirst": [
        ("--dayfirst", True, "01/02 is in February"),
        ("--monthfirst", False, "01/02 is in January"),
    ],
    "percent": [
        ("--percent", True, "a return of 1 is a gain of 1%%"),
        ("--fractions", False, "a return of 0.01 is a gain of 1%%"),
    ],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the command's arguments."""
    add = parser.add_argument
    add("file", metavar="FILE", help="a CSV or xlsx table: a row a period, a column an asset")
    add(
        "--kind",
        choices=["prices", "relatives", "returns"],
        default="prices",
        help="what FILE holds: prices (the default), relatives such as 1.01, or returns as 0.01",
    )
    names = ", ".join(ALGORITHMS)
    add("--algorithms", metavar="A,B", help=f"some of {names}; barons, ucrp and bcrp always run")
    add("--eta", type=float, help="the step size of barons (default: Theorem 2's)")
    add("--out", metavar="DIR", type=Path, help=f"write {', '.join(_FILES)} here")
    add("--json", action="store_true", help="print one JSON object instead of the table")

    add = parser.add_argument_group("limits", "Shares of wealth, as 0.1 or 10%.").add_argument
    add("--max-weight", metavar="SHARE", help="the most in any one asset")
    add("--min-weight", metavar="SHARE", help="the least in every asset")
    for flag, word in (("--at-most", "most"), ("--at-least", "least")):
        text = f"the {word} in these assets together; may be repeated"
        add(flag, metavar="A,B=SHARE", action="append", default=[], help=text)

    group = parser.add_argument_group("reading", "Needed only where FILE is ambiguous.")
    add = group.add_argument
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="the text's encoding, such as cp1250")
    add(
        "--no-kind-check", action="store_true", help="trust --kind though the values look unlike it"
    )
    text = "the columns that are assets, by name, field, ticker or number from 1"
    add("--columns", metavar="A,B", type=_names, action="extend", help=text)
    add("--names", metavar="A,B", type=_names, help="a name for each column, in place of a header")
    add("--table", help="one of several tables, by number from 1, sheet or words of its title")
    for name, switches in _SWITCHES.items():
        add = group.add_mutually_exclusive_group().add_argument
        for flag, value, text in switches:
            add(flag, dest=name, action="store_const", const=value, help=text)


def _names(text: str) -> list[str]:
    """Splits a list at its commas. A name that holds a comma is in double quotes, as in CSV."""
    return [
        name.strip() for name in next(csv.reader(text.splitlines(), skipinitialspace=True), [""])
    ]


def run(args: argparse.Namespace) -> None:
    """Runs the command."""
    if args.out is not None:
        _check_free(args.out)
    market = read_market(
        args.file,
        args.kind,
        decimal=args.decimal,
        dayfirst=args.dayfirst,
        encoding=args.encoding,
        check_kind=not args.no_kind_check,
        percent=args.percent,
        columns=args.columns,
        names=args.names,
        table=args.table,
    )
    remarks = sys.stderr if args.json else sys.stdout
    print(market.describe(), file=remarks, flush=True)
    limits = parse_limits(
        market.assets, args.min_weight, args.max_weight, args.at_least, args.at_most
    )
    names = None
    if args.algorithms is not None:
        names = ["barons", *(name.strip() for name in args.algorithms.split(",")), "ucrp", "bcrp"]
    result = compare(market, limits, eta=args.eta, algorithms=names)
    if names is None and "ons" not in result.portfolios:
        print("note:   ons is slow on this many assets; --algorithms ons runs it", file=remarks)

    report = json.dumps(_report(args, market, result), indent=2, allow_nan=False)
    if args.out is not None:
        _publish(args.out, [*_tables(market, result), wealth_plot(market, result), report + "\n"])
    print(report if args.json else "\n" + _table(market, result))
    if args.out is not None:
        print(f"wrote {', '.join(_FILES)} to {printable(args.out)}", file=remarks)


def _report(args: argparse.Namespace, market: Market, result: Comparison) -> dict[str, Any]:
    def number(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    settings = ("eta", "min_weight", "max_weight", "at_least", "at_most")
    return {
        "format": 1,
        "results": {
            name: {
                "wealth": number(portfolio.wealth),
                "log_wealth": number(portfolio.log_wealth[-1]),
                "regret": number(result.regret[name]),
                "max_violation": number(result.max_violation[name]),
                "next_weights": portfolio.next_weights.tolist(),
            }
            for name, portfolio in result.portfolios.items()
        },
        "duality_gap": number(result.duality_gap),
        "market": {
            "file": str(args.file),
            "kind": market.kind,
            "periods": len(market.relatives),
            "assets": market.assets,
            "dates": market.dates and (market.dates[0], market.dates[-1]),
            "notes": market.notes,
        },
        "settings": {name: getattr(args, name) for name in settings},
    }


def _table(market: Market, result: Comparison) -> str:
    lines = [f"{'algorithm':<13}{'wealth':>12}{'regret':>12}"]
    for name, portfolio in result.portfolios.items():
        wealth = f"{portfolio.wealth:{'.4f' if 0.01 <= portfolio.wealth < 1e6 else '.4g'}}"
        remark = "  breaks the limits" if result.max_violation[name] > ROUNDING else ""
        lines.append(f"{name:<13}{wealth:>12}{result.regret[name]:>12.4f}{remark}")
    weights = result.portfolios["barons"].next_weights
    largest = [f"{market.assets[k]} {weights[k]:.1%}" for k in np.argsort(-weights)[:5]]
    return "\n".join(
        [
            *lines,
            "",
            "Wealth starts at 1, with no trading costs. Regret is the shortfall in log wealth from",
            f"bcrp, the best fixed weights in hindsight (duality gap {result.duality_gap:.0e}).",
            f"Largest weights of barons for the next period: {printable(', '.join(largest))}",
        ]
    )


def _tables(market: Market, result: Comparison) -> list[str]:
    """The weights of BARONS and every algorithm's wealth, as CSV."""
    periods = market.dates or range(1, len(market.relatives) + 1)
    barons = result.portfolios["barons"]
    weights = np.vstack([barons.weights, barons.next_weights])
    with np.errstate(over="ignore"):
        wealth = np.exp([portfolio.log_wealth for portfolio in result.portfolios.values()]).T

    def table(names: Any, labels: Any, values: np.ndarray) -> str:
        rows = ([label, *row.tolist()] for label, row in zip(labels, values, strict=True))
        return csv_text([["date" if market.dates else "period", *names], *rows])

    return [
        table(market.assets, [*periods, "next"], weights),
        table(result.portfolios, periods, wealth),
    ]


def _check_free(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out {folder} is a file; name a folder")
    if taken := [name for name in _FILES if os.path.lexists(folder / name)]:
        raise ValueError(f"{folder} holds another run's {taken[0]}; name a new folder with --out")


def _publish(folder: Path, contents: list[str | bytes]) -> None:
    try:
        _write_all(folder, contents)
    except OSError as error:  # It names a hidden draft, or no file at all.
        raise OSError(error.errno, error.strerror or str(error), str(folder)) from None


def _write_all(folder: Path, contents: list[str | bytes]) -> None:
    """Gives each file its name once all are whole. A name that is taken undoes the rest."""
    folder.mkdir(parents=True, exist_ok=True)
    placed: list[Path] = []
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as staging:
        for name, content in zip(_FILES, contents, strict=True):
            with open(Path(staging, name), "wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        try:
            for name in _FILES:
                _place(Path(staging, name), folder / name)
                placed.append(folder / name)
        except BaseException:
            for path in placed:
                path.unlink()
            _check_free(folder)
            raise


def _place(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # The name is taken, which fails again here, or there are no hard links.
        target.touch(exist_ok=False)
        os.replace(source, target)
