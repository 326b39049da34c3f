"""A user's market, checked and brought to one form."""

import os
from typing import Any

import numpy as np

from jbarons.readers import Market, read_market
from jbarons.readers._kinds import check_resemblance


def as_market(market: Any, kind: str, percent: bool | None = None) -> Market:
    """The market, with (T, d) price relatives in float64."""
    table = isinstance(market, str | os.PathLike) or hasattr(market, "columns")
    if not isinstance(market, Market) and (table or percent or kind != "relatives"):
        # A table's unit is its vendor's choice. A bare array's is the caller's, who has stated it.
        market = read_market(market, kind, percent=percent if table else bool(percent))
    values = market.relatives if isinstance(market, Market) else market
    try:
        relatives = np.asarray(values).astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise ValueError(
            "the relatives must be real numbers in rows of one length; "
            "jbarons.readers.read_market reads tables with text or gaps"
        ) from None
    fewest = 1 if isinstance(market, Market) else 2  # A bare column is likelier a slip of shape.
    if relatives.ndim != 2 or relatives.shape[0] < 1 or relatives.shape[1] < fewest:
        raise ValueError(
            "a portfolio needs a row for each period and a column for each of at least two "
            f"assets, got shape {relatives.shape}; a column of ones stands for cash"
        )
    if (faulty := ~np.isfinite(relatives) | (relatives < 0)).any():
        row, column = np.argwhere(faulty)[0]
        raise ValueError(
            f"row {row + 1}, column {column + 1}: {relatives[row, column]:g} is not a price "
            "relative, which is finite and not negative; pass kind='returns' for returns, or "
            "use jbarons.readers.read_market for a table with gaps"
        )
    if not isinstance(market, Market) and (other := _other_kind(relatives)):
        raise ValueError(
            f"the values look like {other}, not relatives; pass kind={other!r}, or if they are "
            "relatives, jbarons.readers.read_market(values, 'relatives', check_kind=False)"
        )
    if not isinstance(market, Market):
        names = tuple(f"asset{k + 1}" for k in range(relatives.shape[1]))
        return Market(relatives, names, None, kind, ())
    if market.dates is not None and len(market.dates) != len(relatives):
        market = market._replace(dates=None)
    return market._replace(relatives=relatives)


def _other_kind(values: np.ndarray) -> str | None:
    if values.max() < 0.2:
        return "returns"
    try:
        check_resemblance(values, "relatives")
    except ValueError:
        return "prices"
    return None


def holdable(market: Market, unlisted: str) -> np.ndarray:
    """Whether each asset may have a weight in each period, and in the one after the last."""
    if unlisted not in ("cash", "exclude"):
        raise ValueError(f"unlisted must be 'cash' or 'exclude', got {unlisted!r}")
    periods, size = market.relatives.shape
    allowed = np.ones((periods + 1, size), bool)
    if market.listed is not None and market.listed.shape == allowed.shape:
        first = 0 if unlisted == "exclude" else periods  # A delisted asset is never advised.
        allowed[first:] = market.listed[first:]
    elif market.listed is not None and unlisted == "exclude":
        raise ValueError(
            f"the market's listed has shape {market.listed.shape}, not {allowed.shape}; "
            "cut it as the relatives were cut"
        )
    return allowed


def spread(weights: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """The weights, with those of unlisted assets shared equally among the listed ones."""
    if listed.all():
        return weights
    count = np.maximum(listed.sum(axis=1, keepdims=True), 1)
    return np.where(listed, weights + np.sum(weights * ~listed, axis=1, keepdims=True) / count, 0)


def filled(relatives: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """The market on which weights earn what `spread` makes them earn on the real one."""
    listed = listed[:-1] | ~listed[:-1].any(axis=1, keepdims=True)
    return np.where(listed, relatives, np.mean(relatives, axis=1, where=listed, keepdims=True))


def when(market: Market, period: int) -> str:
    """A period, counted from 0, as a message names it."""
    if period == len(market.relatives):
        return "in the period after the last"
    return f"on {market.dates[period]}" if market.dates else f"in period {period + 1}"


def scaled(relatives: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Each row over its largest allowed entry, which changes no decision and fits any dtype."""
    relatives = np.where(allowed, relatives, 0)
    largest = relatives.max(axis=1, keepdims=True)
    if not largest.all():
        raise ValueError(
            f"in period {np.argmin(largest) + 1} every asset that may be held falls to 0, so "
            "every portfolio is ruined; end the market before it, or add a column for cash"
        )
    return relatives / largest
