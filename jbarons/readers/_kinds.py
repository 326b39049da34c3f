"""What the numbers mean: prices, relatives or returns, fractions or per cent, or no value."""

import re
from typing import Any

import numpy as np

from jbarons.readers._cells import Grid, parse_numbers, refuse
from jbarons.readers._options import Options

_CODES = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.99, -99999, -999999]
_CRSP_FIELDS = {"PRC", "ALTPRC", "RET", "RETX", "DLRET"}
_CRSP_CODES = [-44, -55, -66, -77, -88]
_SAYS_PERCENT = re.compile(r"(?i)[(\[]%[)\]]|\bin %|\bper ?cent\b|[^\d ] ?%$|pct$")
_SAYS_QUIET = re.compile(r"(?i)\b(cash|money ?market|t.?bills?|bills?|deposits?|rf|risk.?free)\b")
_SPLIT = np.log(1.4)  # Three for two, the least usual split, less a day's move.
_SURE = 4  # Standard errors, which luck exceeds in one asset of 30,000.
_UNUSUAL = 10  # In median moves: about seven standard deviations.


def read_values(cells: Grid, header: list[str], times: Any, options: Options) -> np.ndarray:
    """Returns values that the kind allows, and NaN for gaps. ``times`` are in days, or None."""
    kind, notes = options.kind, options.notes
    crsp = cells.shape[1] == 1 and not _CRSP_FIELDS.isdisjoint(map(str.upper, header))
    lettered = crsp and (cells.cell == "B") | (cells.cell == "C")
    cells.text &= np.logical_not(lettered)
    values = parse_numbers(cells, options)
    coded = lettered | np.isin(values, _CODES + _CRSP_CODES * crsp)
    options.note("codes read as missing", dict.fromkeys(cells.cell[coded]))
    values = np.where(coded, np.nan, values)
    if crsp and kind == "prices" and (values <= 0).any():
        notes.append("as in CRSP, a negative price is a midpoint, and 0 is missing")
        values = np.where(values == 0, np.nan, np.abs(values))
    if cells.percent.any():
        refuse(cells, cells.percent & (kind == "prices"), "{} is no price; pass --kind returns")
        notes.append("values with a % sign divided by 100")
    percent = options.percent
    if percent is None and kind == "returns":
        bare = np.where(cells.percent, np.nan, values)
        percent = _in_percent(bare, times, header, cells.name[0], options)
    elif percent is not None:
        notes.append(f"values read as {'per cent' if percent else 'fractions'}")
    values = np.where(cells.percent, values, values / 100) if percent else values
    if kind == "returns":
        refuse(cells, values < -1, "{} is a loss of over 100%; correct it, or pass --percent")
    else:
        refuse(cells, values < 0, "{} is negative; correct or clear it, or pass --kind returns")
    return values


def check_resemblance(values: np.ndarray, kind: str) -> None:
    """Refuses values that are possible for this kind but look like another."""
    series = [column[~np.isnan(column)] for column in values.T]
    present, logs = np.concatenate(series), [np.log(column[column > 0]) for column in series]
    logs = [column for column in logs if column.size > 1 and np.ptp(column) > 0]  # Those that move.
    if kind == "prices":
        # Returns with no loss among them are small, and jump by large factors.
        jumps = np.abs(np.concatenate([np.diff(column) for column in logs] or [[0]]))
        gains = bool(present.max() <= 0.2 and np.median(jumps) > 0.4)
        other = "relatives" if _like_relatives(logs) else "returns" * gains
    elif kind == "relatives":
        small = bool(present.size > 2 and 0 < present.max() <= 0.2)
        other = "prices" if _like_prices(series, logs) else "returns" * small
    else:
        large = bool(present.size > 2 and present.min() >= 0 and np.median(present) > 0.5)
        priced = (large or present.min() > 0) and _like_prices(series, logs)
        other = "prices" if priced else "relatives" * large
    if other:
        remedy = f"pass --kind {other}, or {'--percent or ' * (kind == 'returns')}--no-kind-check"
        raise ValueError(f"the values look like {other}, not {kind}; {remedy} if they are {kind}")


def to_relatives(values: np.ndarray, cells: Grid, assets: list, options: Options) -> np.ndarray:
    """Returns finite relatives. An asset is cash, with relative 1, while it has no value."""
    kind, known = options.kind, ~np.isnan(values)
    started = np.logical_or.accumulate(known)
    continues = np.logical_or.accumulate(known[::-1])[::-1]
    gap = "with the whole move at the next price" if kind == "prices" else "in each"
    for mask, rule in (
        (~started, "listed late, held as cash until then"),
        (~continues, "delisted, held as cash from then on"),
        (started & continues & ~known, f"gaps, held as cash {gap}"),
        ((values == 0) & (kind == "prices"), "fell to 0, a total loss, and held as cash from then"),
    ):
        options.note(rule, [assets[k] for k in np.flatnonzero(mask.any(axis=0))])
    if kind != "prices":
        return np.where(known, values + (kind == "returns"), 1.0)

    latest = np.maximum.accumulate(np.where(known, np.arange(len(values))[:, None], 0))
    before = np.take_along_axis(values, latest[:-1], axis=0)
    fault = "a price of 0 is followed by a positive one; leave the cell empty if it is unknown"
    refuse(cells, (values == 0) & np.logical_or.accumulate(values[::-1] > 0)[::-1], fault)
    priced = known[1:] & (before > 0)
    with np.errstate(over="ignore"):
        relatives = np.divide(values[1:], before, out=np.ones_like(before), where=priced)
    refuse(cells[1:], np.isinf(relatives), "the price's rise to {} overflows; correct it")
    return relatives


def listing(values: np.ndarray, kind: str) -> np.ndarray:
    """Whether each asset can be held in each period, and in the one after the last."""
    known = ~np.isnan(values)
    started = np.logical_or.accumulate(known)
    continues = np.logical_or.accumulate(known[::-1])[::-1]
    if kind != "prices":
        return np.vstack([started & continues, known[-1]])
    solvent = ~np.logical_or.accumulate(values == 0)
    return started & solvent & np.vstack([continues[1:], known[-1]])


def note_splits(relatives: np.ndarray, assets: list, dates: Any, options: Options) -> None:
    """Notes each move that is as large as a split, and far beyond the asset's usual ones."""
    moves = np.abs(np.log(np.where(relatives > 0, relatives, 1)))
    found = []
    for k in np.flatnonzero(moves.max(axis=0) > _SPLIT):
        usual = np.sort(moves[moves[:, k] > 0, k])[:-1]
        if len(moves) > 2:
            least = max(_SPLIT, _UNUSUAL * np.median(usual) if usual.size else 0)
            found += [(t, k) for t in np.flatnonzero(moves[:, k] > least)]
    places = [
        f"{assets[k]} ×{relatives[t, k]:.3g} "
        + (f"on {dates[t]}" if dates else f"in period {t + 1}")
        for t, k in sorted(found)
    ]
    options.note("read as a real move, but may be a split that needs adjusted prices", places)


def _in_percent(
    returns: np.ndarray, times: Any, header: list[str], names: np.ndarray, options: Options
) -> bool:
    """Whether returns with no % sign are in per cent. Where they could be either, it asks."""
    if not (series := [c[np.abs(c) > 0] for c in returns.T if (np.abs(c) > 0).any()]):
        return False
    steps = np.diff(np.unique([] if times is None else times))
    pooled, days = np.concatenate(series), max(np.median(steps), 1) if steps.size else 7
    size = np.mean([np.median(np.abs(column)) for column in series])
    if (pooled < -1).sum() >= max(3, pooled.size / 100):
        options.notes.append("returns read as per cent, as many are below -1; see --fractions")
        return True
    long = [column for column in series if column.size >= 10]
    doubts = {
        "the header speaks of per cent": any(map(_SAYS_PERCENT.search, header)),
        # As fractions, the limit is a coin's: 3% a day, 10% a month or 24% a year.
        f"a typical one is {size:.2g}": size > (0.03 * days**0.35 if pooled.size >= 10 else 0.3),
        "none has over two decimals": pooled.size >= 20 and (pooled == pooled.round(2)).all(),
        # No asset gains 0.1% a day, or 44% a year, without risk.
        "they gain steadily": any(c.mean() > max(2 * c.std(), 0.001 * days) for c in long),
        # Nor does any gain 0.4% a day, or 170% a year, for long enough to rule out luck.
        "they gain too much": any(
            c.mean() > max(_SURE * c.std() / c.size**0.5, 0.004 * days) for c in long
        ),
        # Cash earns under 0.05% a day, or 20% a year.
        "they are large for cash": any(
            _SAYS_QUIET.search(name.replace("_", " ")) and np.nanmean(np.abs(c)) > 0.0005 * days
            for name, c in zip(names, returns.T, strict=True)
            if not np.isnan(c).all()
        ),
    }
    # Values that cannot be returns, or look like another kind, have messages of their own.
    plausible = pooled.min() >= -1 and not (pooled.min() > 0 and np.median(pooled) > 0.5)
    if options.check_kind and plausible and (reasons := [k for k, met in doubts.items() if met]):
        remedy = "pass --percent if 1 is a gain of 1%, or --fractions if 0.01 is, or check --kind"
        raise ValueError(f"the returns may be in per cent, as {reasons[0]}; {remedy}")
    typical = f"so a typical move is {100 * size:.2g}%"
    options.notes.append(
        f"returns read as fractions, {typical}; if it is {size:.2g}%, pass --percent"
    )
    return False


def _like_relatives(logs: list[np.ndarray]) -> bool:
    """Relatives scatter around 1 afresh on each row; prices near 1 stay by the last price."""
    logs = [np.clip(column, -0.5, 0.5) for column in logs]
    short = all(column.size < 20 for column in logs)
    if short and all(column[0] == 0 for column in logs):
        return False  # Prices that never move, or are scaled to start at 1.
    if any(np.median(np.abs(column)) > (0.08 if short else 0.3) for column in logs):
        return False
    pooled = np.concatenate(logs)
    scatter = np.median([np.mean(np.diff(column) ** 2) / np.mean(column**2) for column in logs])
    around_one = pooled.min() < 0 < pooled.max() or np.abs(pooled).max() < 0.05
    return bool(around_one and scatter > 0.8)


def _like_prices(series: list[np.ndarray], logs: list[np.ndarray]) -> bool:
    """Prices stay away from 1, or wander: steps are small beside the range that they cover."""
    high = sum(c.size > 1 and c.min() > 3 for c in series)
    stuck = sum(c.size > 2 and np.abs(c).min() > max(0.1, 2 * np.ptp(c)) for c in logs)
    ratios = [np.mean(np.diff(c) ** 2) / np.var(c) for c in logs if np.unique(c).size >= 20]
    wander = bool(ratios and np.median(ratios) < 0.4)
    return bool(2 * high >= len(series) or 2 * stuck > len(series) or wander)
