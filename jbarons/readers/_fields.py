"""Names the assets, and picks closing prices out of Open, High, Low, Close and Volume."""

import re

from jbarons.readers._dates import is_date
from jbarons.readers._numbers import is_number
from jbarons.readers._text import listed

# In order of preference.
_CLOSES = (
    *("adjclose", "adjustedclose", "closeadj", "adjusted", "close", "closelast"),
    *("closeprice", "closingprice", "pxlast", "last", "price"),
    *("schlusskurs", "schluss", "zuletzt", "dernier", "clôture", "cierre", "último"),
)
_RANGE = ("open", "high", "low")
_OTHERS = (
    *(*_RANGE, "volume", "vol", "dividends", "stocksplits", "capitalgains", "change"),
    *("openprice", "highprice", "lowprice", "adjopen", "adjhigh", "adjlow", "adjvolume"),
    *("volumen", "hoch", "tief", "eröffnung", "ouverture", "apertura"),
)
_FIELDS = frozenset(_CLOSES + _OTHERS)


def name_assets(header: list[list[str]], columns: list[int], notes: list[str]) -> dict[int, str]:
    """Returns the name of each of ``columns`` that is an asset, by column."""
    if not header:
        return {column: f"asset{k + 1}" for k, column in enumerate(columns)}
    levels = [[row[column] for column in columns] for row in header]
    names = levels[-1]
    stacked = _stacked_fields(levels)
    pairs = stacked or [_split(name) for name in names]
    fields = {_key(field) for field, _ in pairs}
    only_others = len(fields) == 1 and not fields & set(_CLOSES) and (stacked or "volume" in fields)
    if only_others or (fields >= set(_RANGE) and not fields & set(_CLOSES)):
        raise ValueError(
            f"the columns hold {listed(sorted(fields - {''}))} but no closing prices; "
            "export Close or Adj Close"
        )
    if stacked:
        return _closes(pairs, columns, notes)
    if quoted := _quoted_fields(names, pairs):
        return _closes(quoted, columns, notes)
    if len(levels) > 1 and len(names) > 1 and all(names) and all(map(_is_name, levels[-2])):
        names = [f"{above} {name}" for above, name in zip(levels[-2], names, strict=True)]
    volumes = [_key(field) == "volume" for field, _ in pairs]
    if any(volumes):
        dropped = [name for name, volume in zip(names, volumes, strict=True) if volume]
        notes.append(f"dropped volumes: {listed(dropped)}")
    return {c: name for c, name, volume in zip(columns, names, volumes, strict=True) if not volume}


def _is_name(cell: str) -> bool:
    """Whether a cell above the names is part of a name, unlike those of "Rows:, 250"."""
    return bool(cell) and not (cell.endswith(":") or is_number(cell) or is_date(cell))


def _quoted_fields(names: list[str], pairs: list[tuple[str, str]]) -> list[tuple[str, str]] | None:
    """Returns (field, ticker) for each column, if some ticker has a close and other fields.

    A word alone is no evidence: LOW, OPEN and T Rowe Price are assets.
    """
    groups: dict[str, set[str]] = {}
    for field, ticker in pairs:
        if field:
            groups.setdefault(ticker, set()).add(_key(field))
    quoted = {t: keys for t, keys in groups.items() if len(keys) > 1 and keys & set(_CLOSES)}
    if "" in quoted:
        if quoted[""] - {"open", "low", "last", "vol"} or not any(t for _, t in pairs):
            return pairs  # One asset's quotes. Its other columns, like Turnover, are no assets.
        del quoted[""]
    if not quoted:
        return None
    seen = set().union(*quoted.values())
    result = []
    for name, (field, ticker) in zip(names, pairs, strict=True):
        if ticker in quoted or _key(field) in seen:
            result.append((field, ticker))
        elif owner := next((t for t in quoted if t in re.split(r"[ ._]", name)), None):
            result.append((name, owner))
        else:
            result.append(("Close", name))
    return result


def _key(name: str) -> str:
    return re.sub(r"[\W\d_]", "", name.lower())


def _filled(level: list[str]) -> list[str]:
    """Repeats each name over the empty cells to its right, as merged cells are saved."""
    names: list[str] = []
    for name in level:
        names.append(name or (names[-1] if names else ""))
    return names


def _stacked_fields(levels: list[list[str]]) -> list[tuple[str, str]] | None:
    """Returns (field, ticker) for each column, if the two are on header rows of their own."""
    if len(levels) < 2 or not levels[-2][0]:
        return None
    upper, lower = _filled(levels[-2]), levels[-1]
    for fields, tickers in ((lower, upper), (upper, lower)):
        keys = [_key(field) for field in fields]
        known = sum(key in _FIELDS for key in keys)
        # LOW and OPEN are also tickers.
        if fields is lower and not set(keys) & set(_CLOSES):
            continue
        if 2 * known > len(keys):
            return list(zip(fields, tickers, strict=True))
    return None


def _split(name: str) -> tuple[str, str]:
    """Splits names like ``AAPL.Close`` into field and ticker. Others have an empty field."""
    if _key(name) in _FIELDS and not re.search(r"\d{3}", name):
        return name, ""
    for gap in re.finditer(r"[\W_]+", name):
        if _key(name[gap.end() :]) in _FIELDS and not re.search(r"\d", name[gap.end() :]):
            return name[gap.end() :].strip("()' "), name[: gap.start()].strip("()' ")
    for gap in reversed(list(re.finditer(r"[\W_]+", name))):
        if _key(name[: gap.start()]) in _FIELDS:
            return name[: gap.start()].strip("()' "), name[gap.end() :].strip("()' ")
    return "", name


def _closes(pairs: list[tuple[str, str]], columns: list[int], notes: list[str]) -> dict[int, str]:
    """Keeps each ticker's best closing price."""
    best: dict[str, int] = {}
    for field, ticker in pairs:
        if _key(field) in _CLOSES:
            best[ticker] = min(best.get(ticker, len(_CLOSES)), _CLOSES.index(_key(field)))
    kept: dict[int, str] = {}
    used, dropped = [], []
    for column, (field, ticker) in zip(columns, pairs, strict=True):
        if ticker in best and _key(field) == _CLOSES[best[ticker]]:
            kept[column] = ticker or field
            used.append(field)
        else:
            dropped.append(field if ticker in best else f"{ticker} {field}".strip())
    if dropped:
        chosen, rest = (listed(list(dict.fromkeys(names))) for names in (used, dropped))
        notes.append(f"used the {chosen} columns; dropped {rest}")
    return kept
