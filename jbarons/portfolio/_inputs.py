"""A user's market and limits, checked and brought to one form."""

import os
from typing import Any

import numpy as np
from scipy import sparse

from jbarons._sets.domain import Domain
from jbarons._sets.linear import linear_system
from jbarons._sets.polytope import polytope
from jbarons._sets.simplex import simplex
from jbarons._setup.host import EmptySetError
from jbarons.readers import Market, read_market
from jbarons.readers._kinds import check_resemblance


def as_relatives(market: Any, kind: str, percent: bool | None = None) -> np.ndarray:
    """The (T, d) price relatives in float64."""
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
    return relatives


def _other_kind(values: np.ndarray) -> str | None:
    if values.max() < 0.2:
        return "returns"
    try:
        check_resemblance(values, "relatives")
    except ValueError:
        return "prices"
    return None


def as_domain(limits: Domain | None, size: int) -> Domain:
    """The weights that sum to 1 and meet the limits, with each bound stated once."""
    if limits is None:
        return simplex(size)
    system = linear_system(limits) if isinstance(limits, Domain) else None
    if system is None:
        raise ValueError("limits must be linear: build them with jbarons.polytope or jbarons.box")
    rows, equalities = system.A_ub, system.A_eq
    if rows.shape[1] != size:
        if rows.shape[1] != 1 or rows.shape[0] or equalities.shape[0]:
            raise ValueError(
                f"the limits are on {rows.shape[1]} weights and the market has {size} assets; "
                "give them a column for each asset"
            )
        rows = equalities = sparse.csr_array((0, size))  # Scalar bounds fit any market.
    lower = np.broadcast_to(np.maximum(system.lower, 0), size)
    upper = np.broadcast_to(np.where(system.upper < 1, system.upper, np.inf), size)
    return within_simplex(rows, system.b_ub, equalities, system.b_eq, lower, upper)


def within_simplex(
    A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, lower: np.ndarray, upper: np.ndarray
) -> Domain:
    """The polytope of these limits and Σw = 1. `lower` is not negative."""
    if upper.sum() < 1 - 1e-9:
        raise ValueError(f"the largest weights allowed sum to {upper.sum():.6g}; raise them to 1")
    if lower.sum() > 1 + 1e-9:
        raise ValueError(f"the least weights allowed sum to {lower.sum():.6g}; lower them to 1")
    A_eq = sparse.vstack([sparse.csr_array(np.ones((1, lower.size))), A_eq])
    try:
        return polytope(A_ub, b_ub, A_eq, np.append(1.0, b_eq), np.column_stack([lower, upper]))
    except EmptySetError:
        raise ValueError("the limits cannot be met by weights that sum to 1; loosen them") from None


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
