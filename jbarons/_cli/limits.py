"""A portfolio's limits and costs, as the command line states them."""

import argparse
import csv
import difflib
import re
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np
from scipy import sparse

from jbarons import ellipsoid, l1_ball
from jbarons._setup.system import unconstrained
from jbarons.portfolio._limits import Limit, bound, first_period
from jbarons.readers import Market

_FLAGS = {
    "--max-weight": ("SHARE", "the most in any one asset"),
    "--min-weight": ("SHARE", "the least in every listed asset; negative with --short"),
    "--at-most": ("A,B=SHARE", "the most in these assets together"),
    "--at-least": ("A,B=SHARE", "the least in these assets together"),
    "--max-gross": ("SHARE", "the most that the absolute weights sum to, such as 160%%"),
    "--tracking-error": ("SHARE", "the most volatility a year, of the lead over equal weights"),
}
_RIDGE = 1e-4  # Of the mean variance. Cash has none, and few periods leave the covariance singular.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the flags."""
    text = "Shares of wealth, as 0.1 or 10%. The first six may be repeated, and SHARE@DATE holds "
    add = parser.add_argument_group("limits and costs", text + "from that date on.").add_argument
    for flag, (metavar, text) in _FLAGS.items():
        add(flag, metavar=metavar, action="append", default=[], help=text)
    add("--turnover", metavar="SHARE", help="the most that a period's absolute trades sum to")
    add("--fee", metavar="SHARE", default="0", help="the cost of trading, of the value traded")
    add("--short", action="store_true", help="allow negative weights, within the other limits")
    text = (
        "before it lists and after it leaves, an asset counts as cash (the default) or is left out"
    )
    add("--unlisted", choices=["cash", "exclude"], default="cash", help=text)
    # argparse takes -0.1 for a value, but -10% for a flag.
    parser._negative_number_matcher = re.compile(r"-[\d.]")


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """The flags as they were given. One that is about all assets is a list only if repeated."""
    found = {name: getattr(args, name) for name in ("turnover", "fee", "short", "unlisted")}
    for flag in _FLAGS:
        values = getattr(args, _name(flag))
        lone = len(values) < 2 and not flag.startswith("--at-")
        found[_name(flag)] = next(iter(values), None) if lone else values
    return found


def from_arguments(args: argparse.Namespace, market: Market, remarks: TextIO) -> list[Limit]:
    """The limits on the weights. One with a date ends the same limit of an earlier date."""
    series: dict[tuple, list[Limit]] = {}
    for flag in _FLAGS:
        for text in getattr(args, _name(flag)):
            members, value = np.ones(len(market.assets), bool), text
            if grouped := flag.startswith("--at-"):
                members, value = _group(text, market.assets, flag)
            value, _, date = value.partition("@")
            numbered = date.isdecimal() and not market.dates
            start = first_period(int(date) - 1 if numbered else date, market) if date else 0
            limit = _limit(flag, f"{flag} {text}", members, value, market, args.short)
            earlier = series.setdefault((flag, members.tobytes()), [])
            earlier[:] = [each for each in earlier if grouped or each.start != start]
            earlier.append(limit._replace(start=start))
    if args.tracking_error:
        unit = "a year" if market.dates else "a period, as there are no dates"
        print(f"note:   tracking error is {unit}, by the whole file's covariance", file=remarks)
    if args.max_gross and not args.short:
        print("note:   --max-gross has no effect without --short", file=remarks)
    return [
        each._replace(stop=min([each.stop, *(x.start for x in same if x.start > each.start)]))
        for same in series.values()
        for each in same
    ]


def share(text: str, flag: str, least: float = 0, most: float = 1) -> float:
    """Reads 0.1 or 10%."""
    text = text.strip()
    try:
        value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        value = np.nan
    if not (least <= value <= most and np.isfinite(value)):
        span = f" from {least:g}" * (least > -np.inf) + f" to {most:g}" * (most < np.inf)
        remedy = "; for short positions, add --short" * (value < 0 and flag in _FLAGS)
        raise ValueError(f"{flag} takes a share{span}, such as 0.1 or 10%; got {text!r}{remedy}")
    return value


def _name(flag: str) -> str:
    return flag[2:].replace("-", "_")


def _limit(
    flag: str, name: str, members: np.ndarray, text: str, market: Market, short: bool
) -> Limit:
    size, free = len(members), unconstrained(len(members))
    if flag == "--max-gross":
        radius = share(text, flag, 1, np.inf)
        return Limit(name, free, l1_ball(size, radius) if short else None)
    if flag == "--tracking-error":
        if not (radius := share(text, flag)):
            raise ValueError(f"{flag} must be above 0, such as 4%")
        inside = ellipsoid(_covariance(market) / radius**2, np.full(size, 1 / size))
        return Limit(name, free, inside, unit=radius)
    value = share(text, flag, -np.inf, np.inf) if short else share(text, flag)
    sign = 1 if flag in ("--max-weight", "--at-most") else -1
    if flag.startswith("--at-") and members.sum() > 1:
        row = sparse.csr_array(sign * members[None].astype(float))
        return Limit(name, free._replace(A_ub=row, b_ub=np.array([sign * value])))
    side = np.where(members, value, sign * np.inf)
    if sign > 0:
        return bound(name, size, upper=side)
    return bound(name, size, lower=side, waived=flag == "--min-weight" and value > 0)


def _covariance(market: Market) -> np.ndarray:
    """Of the returns, over a year if there are dates."""
    periods, size = market.relatives.shape
    if periods < 2 or not np.ptp(market.relatives, axis=0).any():
        raise ValueError("--tracking-error needs returns that vary, to find their covariance")
    covariance = np.cov(market.relatives.T).reshape(size, size)
    covariance += _RIDGE * np.trace(covariance) / size * np.eye(size)
    if not market.dates:
        return covariance
    first, last = (np.datetime64(market.dates[k][:19]) for k in (0, -1))
    return covariance * (periods - 1) * 365.25 / ((last - first) / np.timedelta64(1, "D"))


def _group(text: str, assets: Sequence[str], flag: str) -> tuple[np.ndarray, str]:
    listed, _, value = text.rpartition("=")
    if not listed.strip():
        raise ValueError(f"{flag} takes assets and their share, such as ibm,hp=0.3; got {text!r}")
    names = [listed] if listed in assets else next(csv.reader([listed], skipinitialspace=True))
    names = [name.strip() for name in names]
    for name in names:
        if name not in assets:
            spellings = {asset.lower(): asset for asset in assets}
            close = [spellings[k] for k in difflib.get_close_matches(name.lower(), spellings, 1)]
            remedy = f"did you mean {close[0]!r}?" if close else "use the file's column names"
            raise ValueError(f"{flag}: there is no asset {name!r}; {remedy}")
    return np.isin(assets, names), value
