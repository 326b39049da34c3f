"""Tells candles (open, high, low and close) and volumes from assets, by their values alone."""

from itertools import permutations

import numpy as np

_NEIGHBOURS = 20  # A candle's columns are this near each other when sorted by level.
_FAULTY = 0.1  # The share of rows that may break a bound, as in vendors' exchange rates.
_WIDEST = 15  # The range from low to high, in mean moves. A random walk's is 2.
_ERRATIC = 0.1  # A mean move in logarithm that volumes exceed, and prices seldom do.
_FEW = 20  # Rows, under which the signs of a candle may not show.


def moves(logs: np.ndarray) -> np.ndarray:
    """Returns each column's mean move, given logarithms in time order with NaN for gaps."""
    return _mean(np.abs(np.diff(logs, axis=0)))


def erratic(logs: np.ndarray) -> np.ndarray:
    """Marks the columns that jump, as volumes do, five times as far as the calmest one."""
    size = moves(logs)
    return size > max(_ERRATIC, 5 * size.min(initial=np.inf, where=size > 0))


def find_candles(logs: np.ndarray, named: list[tuple], doubtful: bool) -> list[tuple]:
    """Returns each candle's high, low, inner columns, close if it can be told, and if it is sure.

    The `named` candles stand as they are, and values are only asked about the other columns.
    None is sure unless they are much of the table, because among many assets some fit by chance.
    """
    size, jumps, order = moves(logs), erratic(logs), np.argsort(_mean(logs))
    under: dict[int, dict[int, float]] = {}
    for rank, high in enumerate(order):
        near = order[max(rank - _NEIGHBOURS, 0) : rank + _NEIGHBOURS]
        gaps = logs[:, [high]] - logs[:, near]
        widths = _mean(gaps) / np.maximum(np.minimum(size[near], size[high]), 1e-300)
        bounded = (gaps < 0).sum(axis=0) < _FAULTY * (np.abs(gaps) > 0).sum(axis=0)
        kept = bounded & (widths < _WIDEST) & ~jumps[near] & ~jumps[high]
        under[high] = dict(zip(near[kept], widths[kept], strict=True))
    found = [
        (len(inner) < 2, width, high, low, sorted(inner))
        for high, below in under.items()
        for low, width in below.items()
        if (inner := [column for column in below if low in under[column]])
    ]
    candles, volume = [(candle, np.inf) for candle in named], bool(jumps.any())
    taken = {column for high, low, inner, _ in named for column in (high, low, *inner)}
    for _, width, high, low, inner in sorted(found):
        if taken.isdisjoint([high, low, *inner]):
            close, signs = _judge(logs, high, low, inner, width)
            if signs + volume >= 3 - doubtful:  # Assets seldom show two, and candles only two.
                candles.append(((high, low, inner, close), signs + volume))
                taken.update([high, low, *inner])
    rest = (~jumps & (size > 0)).sum() - len(taken)  # Further fields, as many for each, or assets.
    if 2 * len(taken) > max(rest, 0) and (rest < 3 or rest % len(candles) == 0):
        return sorted((*candle, signs > 2) for candle, signs in candles)
    return [(*candle, False) for candle, signs in candles if doubtful and signs > 3]


def open_and_close(logs: np.ndarray) -> list[tuple[int, int]]:
    """Returns each open and close, if the columns that move are nothing but such pairs.

    The two are never more than a move or so apart, and the open starts near the last close.
    """
    size, jumps = moves(logs), erratic(logs)
    order = [k for k in np.argsort(_mean(logs)) if size[k] > 0 and not jumps[k]]
    pairs = []
    for a, b in zip(order[::2], order[1::2], strict=False):
        lags = {(i, j): _mean(np.abs(logs[1:, i] - logs[:-1, j])) for i, j in ((a, b), (b, a))}
        gap = (logs[:, a] - logs[:, b])[:, None]
        near = _mean(np.abs(gap)) < min(_ERRATIC, 1.5 * max(size[a], size[b]))
        fresh = len(logs) < _FEW or moves(gap) > _mean(np.abs(gap))
        rebased = logs[0, a] == logs[0, b] and min(lags.values()) > 0
        lead = (4 if len(logs) < _FEW else 2) / np.sqrt(len(logs))
        follows = max(lags.values()) > (1 + lead) * min(lags.values())
        if rebased or not (near and fresh and follows):
            return []
        pairs.append(min(lags, key=lags.__getitem__))
    return pairs if len(logs) > 2 and len(order) % 2 == 0 else []


def apart(logs: np.ndarray) -> bool:
    """Whether two columns are too far from each other, or stay so too long, to be one asset's."""
    gap = np.diff(logs)
    distance = _mean(np.abs(gap))[0]
    lasting = len(logs) >= _FEW and moves(gap)[0] < _mean(np.abs(gap - _mean(gap)))[0] / 2
    return bool(distance > max(_ERRATIC, 4 * moves(logs).max()) or lasting)


def twins(logs: np.ndarray) -> bool:
    """Whether two neighbours move as one, as bid and ask do, or a close and the adjusted one."""
    return bool((moves(np.diff(logs)) < moves(logs)[1:] / 5).any())


def _judge(logs: np.ndarray, high: int, low: int, inner: list[int], width: float) -> tuple:
    """Returns the close or None, and how many signs of a candle the columns show."""
    rows = int((~np.isnan(logs[:, high])).sum())
    # An open is nearer to the close before it than a close is to the open before it.
    gaps = {(a, b): _mean(np.abs(logs[1:, a] - logs[:-1, b])) for a, b in permutations(inner, 2)}
    first, last = min(gaps, key=gaps.__getitem__, default=(inner[0], inner[0]))
    lead = gaps[last, first] / max(gaps[first, last], 1e-300) - 1 if gaps else 0
    follows = rows > 2 and lead > 4 / np.sqrt(rows)
    usual = [high - 1, low + 1]
    in_order = low == high + 1 and set(usual[len(inner) < 2 :]) <= set(inner)
    doubted = [last, first] == usual and lead > 2 / np.sqrt(rows)
    body = logs[:, first] - logs[:, last]
    crosses = (body[1:] * body[:-1] < 0).sum() >= max(4, rows / 5)
    ties = max(1, rows / 50, (np.diff(logs[:, inner], axis=0) == 0).sum())  # Those of rounding.
    touches = (logs[1:, inner, None] == logs[1:, None, [high, low]]).sum() > ties
    # Assets that start level drift three times as far apart, and their gaps last from row to row.
    wicks = logs[:, [high, low]] - logs[:, [last]]
    fresh = moves(wicks).sum() > _mean(np.abs(wicks - _mean(wicks))).sum()
    tight = fresh and width < 0.8 * np.sqrt(rows)
    close = last if follows else usual[1] if in_order and not doubted else None
    signs = sum([tight, crosses, touches, follows, in_order])
    # A few rows cannot show the signs. Bounds that are close and never broken are then a doubt.
    bounded = (logs[:, [high]] >= logs[:, inner]) & (logs[:, inner] >= logs[:, [low]])
    narrow = _mean(logs[:, high] - logs[:, low]) < _ERRATIC and logs[0, high] > logs[0, low]
    few = rows < _FEW and narrow and bounded.all() and (in_order or touches or lead > 1)
    return close, max(signs, 2 * few)


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)
