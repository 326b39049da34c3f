"""Names the columns, and picks the assets: those the caller asks for, by header, or by value."""

import re
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from jbarons.readers import _candles
from jbarons.readers._cells import CURRENCY, Grid, refuse, rough_values
from jbarons.readers._columns import Columns
from jbarons.readers._layout import Layout
from jbarons.readers._options import Options
from jbarons.readers._text import listed

# In order of preference.
_CLOSES = (
    *("adjclose", "adjustedclose", "closeadj", "adjusted", "close", "closelast", "closeprice"),
    *("closingprice", "pxlast", "last", "price", "lastprice", "prc", "schlusskurs", "schluss"),
    *("zuletzt", "dernier", "clôture", "cierre", "último", "zamkniecie", "zamknięcie"),
    *("chiusura", "fechamento", "kapanış", "закрытие", "收盘", "收盘价", "終値", "종가"),
)
_RETURNS = ("ret", "return", "returns")
_RANGE = ("open", "high", "low")
_FIELDS = {
    *(*_CLOSES, *_RETURNS, *_RANGE, "volume", "vol", "dividends", "stocksplits", "capitalgains"),
    *("change", "openprice", "highprice", "lowprice", "adjopen", "adjhigh", "adjlow", "adjvolume"),
    *("volumen", "hoch", "tief", "eröffnung", "ouverture", "apertura", "prevclose", "avgprice"),
    *("previousclose", "preclose", "averageprice", "pxopen", "pxhigh", "pxlow", "pxvolume"),
}
_NO_PRICES = {"volume", "vol", "change", "dividends", *_RETURNS}
_ALSO_TICKERS = {"open", "low", "last", "vol", "ret"}
_REMEDY = "name the assets with --columns, or pass --no-kind-check if all columns are assets"


class Label(NamedTuple):
    """What a header says of a column."""

    name: str
    field: str  # Empty if the name spells none that is known.
    ticker: str
    stacked: bool = False  # Whether field and ticker are on rows of their own.

    @property
    def key(self) -> str:
        return _key(self.field)


def choose_assets(layout: Layout, columns: Columns, options: Options) -> dict[int, str]:
    """Returns the name of each column that is an asset, and notes the others."""
    header, body, places = layout.header, layout.body, layout.body.column[0].tolist()
    labels = _read_labels(header or [body.name[0].tolist()], columns.values)
    closes = _CLOSES if options.kind == "prices" else _RETURNS + _CLOSES

    def choose(among: dict[int, Label]) -> dict[int, str]:
        named = _closes_by_header(among, closes)
        if odd := _misnamed(among, named, body, columns, options.kind):
            if options.check_kind:
                raise ValueError(f"{odd} are named like fields, but may be assets; {_REMEDY}")
            return {column: label.name for column, label in among.items()}
        # A word beside the close's own, as in Adj. Schluss, may or may not be a ticker.
        mixed = len(named) > 1 and not all(among[column].ticker for column in named)
        if named and not (mixed and _candles.twins(_logarithms(body[:, [*named]], columns))):
            return named
        return _by_value(among, body[:, [*among]], columns, options)

    assets = {} if options.columns else choose(labels)
    if options.check_kind:
        _refuse_two_sides([labels[column].name for column in assets])
    known = [f"{places[column]} ({label.name})" for column, label in labels.items()]
    for wanted in options.columns:
        if found := {c: x for c, x in labels.items() if wanted in (x.name, x.field)}:
            by_field = len(options.columns) == 1 < len(found)
            assets |= {c: (by_field and x.ticker) or x.name for c, x in found.items()}
        elif found := {c: x for c, x in labels.items() if wanted == x.ticker}:
            assets |= choose(found)
        elif found := {c: x for c, x in labels.items() if wanted == str(places[c])}:
            assets |= {c: x.name for c, x in found.items()}
        else:
            raise ValueError(f"no column of numbers is {wanted!r}; --columns takes {listed(known)}")
    if columns.ids is not None and len(assets) != 1:
        raise ValueError(f"each row is an asset's; give --columns one of {listed(known)}")
    unnamed = body[:, [column for column, name in assets.items() if not name]]
    remedy = "name every column (--names), or if the commas are inside numbers, quote those"
    refuse(unnamed, unnamed.number, "{} is under no name; " + remedy)
    used = dict.fromkeys(labels[column].field or labels[column].name for column in assets)
    rest = (label for column, label in labels.items() if column not in assets)
    unused = dict.fromkeys(x.name if x.field in used else x.field or x.name for x in rest)
    options.note(f"used {listed(used)}; dropped", unused)
    return assets if header else {column: f"asset{k}" for k, column in enumerate(assets, 1)}


def _by_value(among: dict[int, Label], cells: Grid, columns: Columns, options: Options) -> dict:
    """Keeps the close of each candle, or else all columns but volumes."""
    places, labels, logs = [*among], [*among.values()], _logarithms(cells, columns)
    names, keys = [label.name for label in labels], {label.key for label in labels}
    prices, checked = options.kind == "prices", options.check_kind
    found = _candles.find_candles(logs, _named_candles(names), checked) if prices else []
    if closes := dict(_close(c, logs, labels, options) for c in found):
        if _candles.twins(logs[:, [*closes]]):
            raise ValueError(f"the closes {listed(closes.values())} move as one; pass --columns")
        return {places[k]: ticker if len(closes) > 1 else names[k] for k, ticker in closes.items()}
    if prices and checked and (pairs := _candles.open_and_close(logs)):
        opens, ends = (listed([names[k] for k in side]) for side in zip(*pairs, strict=True))
        raise ValueError(f"these look like opens ({opens}) and closes ({ends}); {_REMEDY}")
    only_others = len(keys) == 1 and (labels[0].stacked or "volume" in keys)
    if (only_others or keys >= set(_RANGE)) and keys.isdisjoint(_CLOSES):
        raise ValueError(f"{listed(names)} are no closing prices; export those, or pass --columns")
    kept = np.array([label.key != "volume" for label in labels])
    size, jumps = _candles.moves(logs), _candles.erratic(logs)
    kept |= (
        _like_a_price(cells, size) if prices else ~(np.abs(rough_values(cells)) > 100).any(axis=0)
    )
    if columns.ids is not None and kept.sum() > 1:
        kept &= ~jumps & (size > 0) if prices else jumps & ~cells.whole.all(axis=0)
    for k in np.flatnonzero(kept & jumps & prices & checked):
        seen = np.unique(logs[~np.isnan(logs[:, k]), k])
        enough = 5 if seen[0] > np.log(1000) else 15  # Few prices are both that high and erratic.
        if len(seen) >= enough and seen.std() < 2 * size[k]:  # A price would wander farther.
            raise ValueError(f"column {names[k]!r} jumps about like a volume; {_REMEDY}")
    return {places[k]: names[k] for k in np.flatnonzero(kept)}


def _named_candles(names: list[str]) -> list[tuple]:
    """Returns the high, low, inner columns and close of each family like BidHigh and BidClose."""
    places, found = {name.lower(): k for k, name in enumerate(names)}, []
    for name, close in places.items():
        first, high, low = (places.get(name.replace("close", field)) for field in _RANGE)
        if "close" in name and high is not None and low is not None:
            found.append((high, low, [k for k in (first, close) if k is not None], close))
    return found


def _refuse_two_sides(names: list[str]) -> None:
    """Refuses names that differ only as bid and ask do: they are two quotes of one asset."""
    bids = {name.lower().replace("bid", "\0"): name for name in names if "bid" in name.lower()}
    for ask in names:
        if bid := bids.get(re.sub("ask|offer", "\0", ask.lower())):
            raise ValueError(f"{bid} and {ask} are two quotes of one asset; {_REMEDY}")


def _misnamed(
    labels: dict[int, Label], named: dict, body: Grid, columns: Columns, kind: str
) -> str:
    """Names a chosen column, and one that the header makes its field though it may be an asset."""
    chosen = {labels[column].ticker: column for column in named}
    for column, label in labels.items():
        close = chosen.get(label.ticker if label.field else "")
        if close is None or column in named or label.stacked:
            continue
        logs = _logarithms(body[:, [column, close]], columns)
        if kind != "prices":  # Returns are named after their asset, or are those of whole candles.
            whole = {x.key for x in labels.values()} >= set(_RANGE)
            differs = not (whole or labels[close].key in _RETURNS)
        elif label.key in _RANGE:
            differs = "adj" not in labels[close].key and _candles.apart(logs)
        else:
            priced = _like_a_price(body[:, [column]], _candles.moves(logs)[:1])[0]
            differs = label.key in _NO_PRICES and priced
        if differs:
            return f"{label.name} and {labels[close].name}"
    return ""


def _like_a_price(cells: Grid, size: np.ndarray) -> np.ndarray:
    """Marks the columns that are no volumes: they have fractions, and move by a few per cent."""
    values = np.nan_to_num(rough_values(cells), nan=1, posinf=1, neginf=1)
    fractional = (values % 1 > 0).any(axis=0) & (values > 0).all(axis=0)
    return fractional & (size > 0) & (size < 0.05) & (len(cells) >= 5)


def _logarithms(cells: Grid, columns: Columns) -> np.ndarray:
    """Returns the logarithms in time order, asset after asset, with a row of NaN between them."""
    values = np.abs(rough_values(cells))
    logs = np.log(np.where((values > 0) & (values < np.inf), values, np.nan))
    ids = np.zeros(len(logs)) if columns.ids is None else np.unique_inverse(columns.ids)[1]
    order = np.lexsort([ids if columns.times is None else columns.times, ids])
    return np.insert(logs[order], np.flatnonzero(np.diff(ids[order])) + 1, np.nan, axis=0)


def _close(candle: tuple, logs: np.ndarray, labels: list, options: Options) -> tuple[int, str]:
    """Returns a candle's close, and as its ticker the words that its columns' names share."""
    high, low, inner, close, sure = candle
    names = {k: labels[k].name for k in (high, low, *inner)}
    others = [k for k in inner if "open" not in names[k].lower()]
    told = [k for k in others if labels[k].key in _CLOSES] or others * (len(inner) > 1)
    close = told[0] if len(told) == 1 else close
    bounds = f"{names[high]} and {names[low]} bound {listed([names[k] for k in inner])}"
    if close is None or not sure:
        doubt = ", but the close cannot be told from the open" * (close is None)
        remedy = "name it with --columns" if sure else _REMEDY
        raise ValueError(f"these look like candles, as {bounds}{doubt}; {remedy}")
    # An adjusted close follows the close, lies under it, and moves with it but for dividends.
    pair = logs[:, close : close + 2]
    adjusted = close == low + 1 and _candles.twins(pair) and not (np.diff(pair) > 0).any()
    further = f", and {labels[close + 1].name} the adjusted close" if adjusted else ""
    options.notes.append(f"candles: {bounds}; {names[close]} is the close{further}; see --columns")
    own, above, below = (re.split(r"[ ._]+", names[k]) for k in (close, high, low))
    shared = " ".join(word for word in own if word in above and word in below)
    return close + adjusted, shared or names[close]


def _read_labels(header: list[list[str]], columns: list[int]) -> dict[int, Label]:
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


def _closes_by_header(labels: dict[int, Label], closes: tuple[str, ...]) -> dict[int, str]:
    """Returns each ticker's best close, if some ticker has a close and other fields.

    A word alone is no evidence: LOW, OPEN and T Rowe Price are assets.
    """
    groups: dict[str, set[str]] = {}
    for label in labels.values():
        groups.setdefault(label.ticker, set()).update([label.key] if label.field else [])
    quoted = {t: keys for t, keys in groups.items() if len(keys) > 1 and keys & set(closes)}
    # Where the fields have no ticker, the other columns, like Turnover, are no assets.
    alone = "" in quoted and (quoted.pop("") - _ALSO_TICKERS or len(groups) == 1)
    whole = alone or any(label.stacked and label.key in closes for label in labels.values())
    seen, labels = set().union(*quoted.values()), dict(labels) if whole or quoted else {}
    for column, label in labels.items():
        if not (
            whole or label.ticker in quoted or label.key in seen
        ):  # Either a field or an asset.
            owned = not quoted.keys().isdisjoint(re.split(r"[ ._]", label.name))
            labels[column] = Label(label.name, "" if owned else "Close", label.name)
    ranked = sorted((closes.index(x.key), x.ticker) for x in labels.values() if x.key in closes)
    best = {ticker: closes[rank] for rank, ticker in reversed(ranked)}
    return {c: x.ticker or x.field for c, x in labels.items() if x.key == best.get(x.ticker)}


def _key(name: str) -> str:
    return re.sub(r"[\W\d_]", "", name.lower())


def _has_close(row: list[str]) -> bool:
    return any(_key(name) in _CLOSES + _RETURNS for name in row)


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
