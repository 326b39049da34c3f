"""Reads a header: the name of each column, and the field and ticker that it may spell."""

import re
from itertools import accumulate
from typing import NamedTuple

from jbarons.readers._cells import CURRENCY

# In order of preference.
CLOSES = (
    *("adjclose", "adjustedclose", "closeadj", "adjusted", "close", "closelast", "closeprice"),
    *("closingprice", "pxlast", "last", "price", "lastprice", "prc", "schlusskurs", "schluss"),
    *("zuletzt", "dernier", "clôture", "cierre", "último", "zamkniecie", "zamknięcie"),
    *("chiusura", "fechamento", "kapanış", "закрытие", "收盘", "收盘价", "終値", "종가"),
)
RETURNS = ("ret", "return", "returns")
RANGE = ("open", "high", "low")
_OTHERS = (
    *(*RANGE, "volume", "vol", "dividends", "stocksplits", "capitalgains", "change"),
    *("openprice", "highprice", "lowprice", "adjopen", "adjhigh", "adjlow", "adjvolume"),
    *("volumen", "hoch", "tief", "eröffnung", "ouverture", "apertura", "prevclose", "avgprice"),
    *("previousclose", "preclose", "averageprice", "pxopen", "pxhigh", "pxlow", "pxvolume"),
)
_FIELDS = frozenset(CLOSES + RETURNS + _OTHERS)


class Label(NamedTuple):
    """What a header says of a column."""

    name: str
    field: str  # Empty if the name spells none that is known.
    ticker: str
    stacked: bool = False  # Whether field and ticker are on rows of their own.

    @property
    def key(self) -> str:
        return _key(self.field)


def read_labels(header: list[list[str]], columns: list[int]) -> dict[int, Label]:
    """Labels each of ``columns``, from one row of names or from tickers and fields in several."""
    names = [header[-1][column] for column in columns]
    rows = (_filled(row, columns) for row in reversed(header[:-1]))
    above = [row for row in rows if row[0]]
    # Rows between the tickers and the fields may spell the fields again, or give a unit.
    owners = [row for row in above if not _has_close(row)]
    telling = [row for row in owners if len(set(zip(row, names, strict=True))) > len(set(names))]
    tickers = next(iter(telling + owners), [])
    upper = [header[-2][column] for column in columns] if len(header) > 1 else [""]
    one_field = telling and len(set(names)) == 1 and not re.fullmatch(CURRENCY, names[0])
    # LOW and OPEN are also tickers, so the last row holds fields only if a close is among them.
    if tickers and _are_fields(names) and _has_close(names):
        labels = [Label(f"{t} {f}", f, t, True) for f, t in zip(names, tickers, strict=True)]
    elif one_field or (_has_close(names) and len(set(tickers)) == len(names)):
        labels = [Label(ticker, "", ticker) for ticker in tickers]
    elif upper[0] and _are_fields(above[0]):
        labels = [Label(f"{f} {t}", f, t, True) for f, t in zip(above[0], names, strict=True)]
    elif telling:
        labels = [Label(f"{t} {f}", f, t) for f, t in zip(names, tickers, strict=True)]
    elif len(names) > 1 and all(names) and all(_key(top) and top[-1] != ":" for top in upper):
        labels = [_split(n)._replace(name=f"{t} {n}") for n, t in zip(names, upper, strict=True)]
    else:
        labels = list(map(_split, names))
    return dict(zip(columns, labels, strict=True))


def closes_by_header(labels: dict[int, Label], closes: tuple[str, ...]) -> dict[int, str]:
    """Returns each ticker's best close, if some ticker has a close and other fields.

    A word alone is no evidence: LOW, OPEN and T Rowe Price are assets.
    """
    groups: dict[str, set[str]] = {}
    for label in labels.values():
        groups.setdefault(label.ticker, set()).update([label.key] if label.field else [])
    quoted = {t: keys for t, keys in groups.items() if len(keys) > 1 and keys & set(closes)}
    # Where the fields have no ticker, the other columns, like Turnover, are no assets.
    alone = "" in quoted and (quoted.pop("") - {"open", "low", "last", "vol"} or len(groups) == 1)
    if not (alone or any(label.stacked and label.key in closes for label in labels.values())):
        if not quoted:
            return {}
        seen, labels = set().union(*quoted.values()), dict(labels)
        for column, (name, _, ticker, _) in labels.items():
            if ticker not in quoted and labels[column].key not in seen:
                owners = [word for word in re.split(r"[ ._]", name) if word in quoted]
                labels[column] = (
                    Label(name, "", owners[0]) if owners else Label(name, "Close", name)
                )
    ranked = sorted((closes.index(x.key), x.ticker) for x in labels.values() if x.key in closes)
    best = {ticker: closes[rank] for rank, ticker in reversed(ranked)}
    return {c: x.ticker or x.field for c, x in labels.items() if x.key == best.get(x.ticker)}


def _key(name: str) -> str:
    return re.sub(r"[\W\d_]", "", name.lower())


def _has_close(row: list[str]) -> bool:
    return any(_key(name) in CLOSES + RETURNS for name in row)


def _are_fields(row: list[str]) -> bool:
    return 2 * sum(_key(name) in _FIELDS for name in row) > len(row)


def _filled(row: list[str], columns: list[int]) -> list[str]:
    """Repeats each name over the empty cells to its right, as merged cells are saved."""
    filled = list(accumulate(row, lambda left, name: name or left, initial=""))[1:]
    # A name may stand over its asset's dates, but a lone one there is a title.
    spread = row[columns[0]] or any(row[columns[0] : columns[-1] + 1])
    return [filled[column] if spread else "" for column in columns]


def _split(name: str) -> Label:
    """Splits names like ``AAPL.Close`` into field and ticker. Others have an empty field."""
    if _key(name) in _FIELDS and not re.search(r"\d{3}", name):
        return Label(name, name, "")
    gaps = re.finditer(r"[\W_]+", name if len(name) < 200 else "")
    parts = [(name[: gap.start()].strip("()' "), name[gap.end() :].strip("()' ")) for gap in gaps]
    suffixes = [(field, ticker) for ticker, field in parts if not re.search(r"\d", field)]
    known = (pair for pair in suffixes + parts[::-1] if _key(pair[0]) in _FIELDS)
    return Label(name, *next(known, ("", name)))
