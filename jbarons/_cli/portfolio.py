"""``jbarons portfolio``: a price file in, a table of wealth and regret out."""

import argparse
import csv
import importlib
import json
import math
import os
import runpy
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jbarons._cli import limits
from jbarons.portfolio import ALGORITHMS, Comparison, compare
from jbarons.portfolio._plot import wealth_plot
from jbarons.portfolio._run import breach
from jbarons.readers import Market, read_market
from jbarons.readers._text import csv_text, printable

_FILES = ("weights.csv", "wealth.csv", "wealth.png", "results.json")
_RULES = {"barons": "fixed step, as in Theorem 2", "barons_adaptive": "self-tuning step"}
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
    text = "a function from a domain to an optax transformation, which runs as 'custom'"
    add("--optimizer", metavar="MODULE:NAME", help=text + "; MODULE may be a .py file")
    add("--out", metavar="DIR", type=Path, help=f"write {', '.join(_FILES)} here")
    add("--json", action="store_true", help="print one JSON object instead of the table")

    limits.add_arguments(parser)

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
    if args.unlisted == "exclude":
        notes = (note.replace("held as cash", "left out") for note in market.notes)
        market = market._replace(notes=tuple(notes))
    print(market.describe(), file=remarks, flush=True)
    rules = limits.from_arguments(args, market, remarks)
    names = None
    if args.algorithms is not None:
        names = ["barons", *(name.strip() for name in args.algorithms.split(",")), "ucrp", "bcrp"]
    fee = limits.share(args.fee, "--fee")
    result = compare(
        market,
        rules,
        eta=args.eta,
        fee=fee,
        turnover=args.turnover and limits.share(args.turnover, "--turnover", most=math.inf),
        short=args.short,
        unlisted=args.unlisted,
        optimizer=args.optimizer and _imported(args.optimizer),
        algorithms=names,
    )
    prices = result.portfolios[_lead(result)].prices
    if names is None and "ons" not in result.portfolios:
        print("note:   ons is slow on this many assets; --algorithms ons runs it", file=remarks)

    report = json.dumps(_report(args, market, result, prices), indent=2, allow_nan=False)
    if args.out is not None:
        picture = wealth_plot(market, result, fee, bool(args.turnover))
        _publish(args.out, [*_tables(market, result), picture, report + "\n"])
    print(report if args.json else "\n" + _table(market, result, fee, bool(args.turnover), prices))
    if args.out is not None:
        print(f"wrote {', '.join(_FILES)} to {printable(args.out)}", file=remarks)


def _imported(text: str) -> Any:
    """The object that MODULE:NAME or FILE.py:NAME names."""
    source, _, name = text.rpartition(":")
    if not source:
        raise ValueError(f"--optimizer takes MODULE:NAME, such as jbarons:barons; got {text!r}")
    if not source.endswith(".py"):
        found = getattr(importlib.import_module(source), name, None)
    else:
        found = runpy.run_path(source).get(name)
    if found is None:
        raise ValueError(f"--optimizer: {source} has no {name!r}; name a function in it")
    return found


def _report(
    args: argparse.Namespace, market: Market, result: Comparison, prices: dict[str, float]
) -> dict[str, Any]:
    def number(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    return {
        "format": 1,
        "results": {
            name: {
                "wealth": number(portfolio.wealth),
                "log_wealth": number(portfolio.log_wealth[-1]),
                "regret": number(result.regret[name]),
                "max_violation": number(result.max_violation[name]),
                "turnover": number(portfolio.turnover.mean()),
                "fees": number(portfolio.fees.sum()),
                "next_weights": portfolio.next_weights.tolist(),
            }
            for name, portfolio in result.portfolios.items()
        },
        "duality_gap": number(result.duality_gap),
        "prices": {name: number(price) for name, price in prices.items()},
        "market": {
            "file": str(args.file),
            "kind": market.kind,
            "periods": len(market.relatives),
            "assets": market.assets,
            "dates": market.dates and (market.dates[0], market.dates[-1]),
            "notes": market.notes,
        },
        "settings": {"eta": args.eta, "optimizer": args.optimizer, **limits.settings(args)},
    }


def _lead(result: Comparison) -> str:
    """The strategy whose weights and prices are shown."""
    return "custom" if "custom" in result.portfolios else "barons"


def _table(
    market: Market, result: Comparison, fee: float, capped: bool, prices: dict[str, float]
) -> str:
    def amount(value: float) -> str:
        return f"{value:{'.4f' if 0.01 <= value < 1e6 or not value else '.4g'}}"

    lines = [f"{'algorithm':<16}{'wealth':>12}{'regret':>12}{'turnover':>10}{'fees':>12}"]
    for name, run in result.portfolios.items():
        remark = breach(name, result.max_violation[name], capped) or _RULES.get(name)
        figures = f"{amount(run.wealth):>12}{result.regret[name]:>12.4f}"
        figures += f"{run.turnover.mean():>10.2%}{amount(round(run.fees.sum(), 12)):>12}"
        lines.append(f"{name:<16}{figures}  {remark or ''}".rstrip())
    lead = _lead(result)
    weights = result.portfolios[lead].next_weights
    held = [k for k in np.argsort(-np.abs(weights))[:5] if weights[k]]
    largest = [f"{market.assets[k]} {weights[k]:.1%}" for k in held]
    costs = f"net of a fee of {100 * fee:g}%" if fee else "with no trading costs"
    lines += [
        "",
        f"Wealth starts at 1, {costs}. Turnover is a period's mean, and fees are the total.",
        "Regret is the shortfall in log wealth from bcrp, the best fixed weights in hindsight",
        f"(duality gap {result.duality_gap:.0e}).",
        f"Largest weights of {lead} for the next period: {printable(', '.join(largest))}",
    ]
    if len(prices) > 1:  # The ban on short sales is not worth a table of its own.
        lines += [
            "",
            f"Log wealth gained by loosening a limit by 0.01 (bcrp's; turnover: {lead}'s)",
        ]
        lines += [
            f"{f'{price / 100:.4f}' if price else 'not binding':>12}  {printable(name)}"
            for name, price in prices.items()
        ]
    return "\n".join(lines)


def _tables(market: Market, result: Comparison) -> list[str]:
    """The lead strategy's weights and every algorithm's wealth, as CSV."""
    periods = market.dates or range(1, len(market.relatives) + 1)
    lead = result.portfolios[_lead(result)]
    weights = np.vstack([lead.weights, lead.next_weights])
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
