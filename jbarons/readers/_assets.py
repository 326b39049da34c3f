"""Picks the columns that are assets: those the caller names, else by header, else by value."""

import re

import numpy as np

from jbarons.readers import _candles
from jbarons.readers._candles import Candle
from jbarons.readers._cells import Grid, refuse, rough_values
from jbarons.readers._columns import Columns
from jbarons.readers._fields import CLOSES, RANGE, RETURNS, Label, closes_by_header, read_labels
from jbarons.readers._layout import Layout
from jbarons.readers._options import Options
from jbarons.readers._text import listed

_REMEDY = "name the assets with --columns, or pass --no-kind-check if all columns are assets"


def choose_assets(layout: Layout, columns: Columns, options: Options) -> dict[int, str]:
    """Returns the name of each column that is an asset, and notes the others."""
    header, body, _ = layout
    labels = read_labels(header or [body.name[0].tolist()], columns.values)
    closes = CLOSES if options.kind == "prices" else RETURNS + CLOSES

    def choose(among: dict[int, Label]) -> dict[int, str]:
        named = closes_by_header(among, closes)
        # A word beside the close's own, as in Adj. Schluss, may or may not be a ticker.
        mixed = len(named) > 1 and not all(among[column].ticker for column in named)
        if named and not (mixed and _candles.twins(_logarithms(body[:, [*named]], columns))):
            return named
        return _by_value(among, body[:, [*among]], columns, options)

    assets = {} if options.columns else choose(labels)
    for wanted in options.columns:
        if found := {c: x for c, x in labels.items() if wanted in (x.name, x.field)}:
            by_field = len(options.columns) == 1 < len(found)
            assets |= {c: (by_field and x.ticker) or x.name for c, x in found.items()}
        elif found := {c: x for c, x in labels.items() if wanted == x.ticker}:
            assets |= choose(found)
        elif found := {c: x for c, x in labels.items() if wanted == str(body.column[0, c])}:
            assets |= {c: x.name for c, x in found.items()}
        else:
            known = listed([f"{body.column[0, c]} ({label.name})" for c, label in labels.items()])
            raise ValueError(f"no column of numbers is {wanted!r}; give --columns some of {known}")
    unnamed = body[:, [column for column, name in assets.items() if not name]]
    remedy = "name every column (--names), or if the commas are inside numbers, quote those"
    refuse(unnamed, unnamed.number, "{} is under no name; " + remedy)
    if rest := [label for column, label in labels.items() if column not in assets]:
        used = dict.fromkeys(labels[column].field or labels[column].name for column in assets)
        unused = dict.fromkeys(x.name if x.field in used else x.field or x.name for x in rest)
        options.notes.append(f"used {listed(used)}; dropped {listed(unused)}")
    return assets if header else {column: f"asset{k}" for k, column in enumerate(assets, 1)}


def _by_value(among: dict[int, Label], cells: Grid, columns: Columns, options: Options) -> dict:
    """Keeps the close of each candle, or else all columns but volumes."""
    places, labels, logs = [*among], [*among.values()], _logarithms(cells, columns)
    names, keys = [label.name for label in labels], {label.key for label in labels}
    prices, checked = options.kind == "prices", options.check_kind
    found = _candles.find_candles(logs) if prices else []
    if closes := dict(_close(c, logs, labels, options) for c in found if c.sure or checked):
        if _candles.twins(logs[:, [*closes]]):
            twins = listed([names[k] for k in closes])
            raise ValueError(f"the closes {twins} move as one; name the assets with --columns")
        return {places[k]: ticker if len(closes) > 1 else names[k] for k, ticker in closes.items()}
    only_others = len(keys) == 1 and (labels[0].stacked or "volume" in keys)
    if (only_others or keys >= set(RANGE)) and keys.isdisjoint(CLOSES):
        raise ValueError(f"{listed(names)} are no closing prices; export those, or pass --columns")
    kept = np.array([label.key != "volume" for label in labels])
    size, jumps = _candles.moves(logs), _candles.erratic(logs)
    if columns.ids is not None and kept.sum() > 1:
        kept &= ~jumps & (size > 0) if prices else jumps & ~cells.whole.all(axis=0)
        if kept.sum() != 1:
            raise ValueError(f"each row holds {listed(names)}; name one value with --columns")
    for k in np.flatnonzero(kept & jumps & prices & checked):
        seen = np.unique(logs[~np.isnan(logs[:, k]), k])
        if len(seen) >= 15 and seen.std() < 2 * size[k]:  # A price would wander farther.
            raise ValueError(f"column {names[k]!r} jumps about like a volume; {_REMEDY}")
    return {places[k]: names[k] for k in np.flatnonzero(kept)}


def _logarithms(cells: Grid, columns: Columns) -> np.ndarray:
    """Returns the logarithms in time order, asset after asset, with a row of NaN between them."""
    values = np.abs(rough_values(cells))
    logs = np.log(np.where((values > 0) & (values < np.inf), values, np.nan))
    ids = np.zeros(len(logs)) if columns.ids is None else np.unique_inverse(columns.ids)[1]
    order = np.lexsort([ids if columns.times is None else columns.times, ids])
    return np.insert(logs[order], np.flatnonzero(np.diff(ids[order])) + 1, np.nan, axis=0)


def _close(
    candle: Candle, logs: np.ndarray, labels: list[Label], options: Options
) -> tuple[int, str]:
    """Returns a candle's close, and as its ticker the words that its columns' names share."""
    high, low, inner, close, sure = candle
    names = {k: labels[k].name for k in (high, low, *inner)}
    others = [k for k in inner if "open" not in names[k].lower()]
    told = [k for k in others if labels[k].key in CLOSES] or others * (len(inner) > 1)
    close, sure = (told[0], True) if len(told) == 1 else (close, sure)
    bounds = f"{names[high]} and {names[low]} bound {listed([names[k] for k in inner])}"
    if close is None or not sure:
        doubt = ", but the close cannot be told from the open" * (close is None)
        remedy = "name it with --columns" if sure else _REMEDY
        raise ValueError(f"these look like candles, as {bounds}{doubt}; {remedy}")
    best = _candles.adjusted(logs, candle, close)
    further = "" if best == close else f", and {labels[best].name} the adjusted close"
    options.notes.append(f"candles: {bounds}; {names[close]} is the close{further}; see --columns")
    own, above, below = (re.split(r"[ ._]+", names[k]) for k in (close, high, low))
    return best, " ".join(word for word in own if word in above and word in below) or names[close]
