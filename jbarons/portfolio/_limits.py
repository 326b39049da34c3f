"""Position and sector limits as the command line states them."""

import csv
import difflib
from collections.abc import Sequence

import numpy as np

from jbarons._sets.domain import Domain
from jbarons.portfolio._inputs import within_simplex


def parse_limits(
    assets: Sequence[str],
    min_weight: str | None,
    max_weight: str | None,
    at_least: Sequence[str],
    at_most: Sequence[str],
) -> Domain | None:
    """The weights that meet the limits, or None if there are none. A group is ``A,B=SHARE``."""
    if min_weight is None and max_weight is None and not at_least and not at_most:
        return None
    size = len(assets)
    lower = np.full(size, 0.0 if min_weight is None else _share(min_weight, "--min-weight"))
    upper = np.full(size, 1.0 if max_weight is None else _share(max_weight, "--max-weight"))
    rows, limits = [], []
    for flag, sign, groups in (("--at-most", 1, at_most), ("--at-least", -1, at_least)):
        for text in groups:
            members, share = _group(text, assets, flag)
            if members.sum() > 1:
                rows.append(sign * members)
                limits.append(sign * share)
            elif sign > 0:
                upper[members] = np.minimum(upper[members], share)
            else:
                lower[members] = np.maximum(lower[members], share)
    if (crossed := np.flatnonzero(lower > upper)).size:
        k = crossed[0]
        raise ValueError(
            f"{assets[k]!r} must hold at least {lower[k]:g} and at most {upper[k]:g}; "
            "loosen one of the two"
        )
    matrix = np.array(rows, float).reshape(-1, size)
    return within_simplex(matrix, np.array(limits), np.zeros((0, size)), [], lower, upper)


def _group(text: str, assets: Sequence[str], flag: str) -> tuple[np.ndarray, float]:
    listed, _, share = text.rpartition("=")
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
    return np.isin(assets, names), _share(share, flag)


def _share(text: str, flag: str) -> float:
    text = text.strip()
    try:
        share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        share = np.nan
    if not 0 <= share <= 1:
        raise ValueError(f"{flag} takes a share from 0 to 1, such as 0.1 or 10%; got {text!r}")
    return share
