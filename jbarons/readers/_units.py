"""The numbers in the assets' cells: codes for a missing value, and fractions or per cent."""

import re

import numpy as np

from jbarons.readers._cells import Grid, parse_numbers, refuse
from jbarons.readers._options import Options
from jbarons.readers._text import listed

_CODES = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.99, -99999, -999999]
_CRSP_FIELDS = {"PRC", "ALTPRC", "RET", "RETX", "DLRET"}
_CRSP_CODES = [-44, -55, -66, -77, -88]
_SAYS_PERCENT = re.compile(r"(?i)[(\[]%[)\]]|\bin %|\bper ?cent\b")


def read_values(
    cells: Grid, separator: str | None, header: list[str], days: float | None, options: Options
) -> np.ndarray:
    """Returns values that the kind allows, and NaN for gaps. The rows are ``days`` apart."""
    kind, notes = options.kind, options.notes
    crsp = cells.shape[1] == 1 and not _CRSP_FIELDS.isdisjoint(map(str.upper, header))
    lettered = crsp and (cells.cell == "B") | (cells.cell == "C")
    cells.text &= np.logical_not(lettered)
    values = parse_numbers(cells, separator, options)
    if (coded := lettered | np.isin(values, _CODES + _CRSP_CODES * crsp)).any():
        notes.append(f"codes read as missing: {listed(dict.fromkeys(cells.cell[coded]))}")
        values = np.where(coded, np.nan, values)
    if crsp and kind == "prices" and (values <= 0).any():
        notes.append("as in CRSP, a negative price is a midpoint, and 0 is missing")
        values = np.where(values == 0, np.nan, np.abs(values))
    if cells.percent.any():
        refuse(cells, cells.percent & (kind == "prices"), "{} is no price; pass --kind returns")
        notes.append("values with a % sign divided by 100")
    percent = options.percent
    if percent is None and kind == "returns":
        percent = _in_percent(np.where(cells.percent, np.nan, values), days, header, options)
    elif percent is not None:
        notes.append(f"values read as {'per cent' if percent else 'fractions'}")
    values = np.where(cells.percent, values, values / 100) if percent else values
    if kind == "returns":
        refuse(cells, values < -1, "{} is a loss of over 100%; correct it, or pass --percent")
    elif (values < 0).any():
        many = (values < 0).sum() > max(1, 0.1 * np.isfinite(values).sum())
        if many or np.nanmedian(np.abs(values)) < 0.5:
            refuse(cells, values < 0, "{} is negative, as returns are; pass --kind returns")
        refuse(cells, values < 0, "{} is negative; correct it or leave the cell empty")
    return values


def _in_percent(returns: np.ndarray, days: float | None, header: list, options: Options) -> bool:
    """Whether returns with no % sign are in per cent. Where they could be either, it asks."""
    series = [c[np.abs(c) > 0] for c in returns.T if (np.abs(c) > 0).any()]
    if not series:
        return False
    pooled, days = np.concatenate(series), max(days or 7, 1)
    size = np.mean([np.median(np.abs(column)) for column in series])
    if (pooled < -1).sum() >= max(3, pooled.size / 100):
        options.notes.append("returns read as per cent, as many are below -1 (--fractions)")
        return True
    long = [column for column in series if column.size >= 10]
    doubts = {
        "the header speaks of per cent": any(map(_SAYS_PERCENT.search, header)),
        # As fractions, the limit is a coin's: 3% a day, 10% a month or 24% a year.
        f"a typical one is {size:.2g}": size > (0.03 * days**0.35 if pooled.size >= 10 else 0.3),
        "none has over two decimals": pooled.size >= 20 and (pooled == pooled.round(2)).all(),
        # No asset gains 0.1% a day, or 44% a year, without risk.
        "they gain steadily": any(c.mean() > max(2 * c.std(), 0.001 * days) for c in long),
    }
    # Values that cannot be returns, or look like another kind, have messages of their own.
    plausible = pooled.min() >= -1 and not (pooled.min() > 0 and np.median(pooled) > 0.5)
    if options.check_kind and plausible and (reasons := [k for k, met in doubts.items() if met]):
        raise ValueError(
            f"the returns may be in per cent, as {reasons[0]}; pass --percent if 1 is a gain of "
            "1%, or --fractions if 0.01 is, or check --kind"
        )
    options.notes.append("returns read as fractions: 0.01 is a gain of 1% (--percent)")
    return False
