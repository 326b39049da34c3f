"""Checks of the numbers that problems and runs take."""

import numbers
from typing import Any

import numpy as np


def whole(name: str, value: Any, least: int = 1) -> int:
    """Checks a count."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be an integer, not {value!r}")
    if not least <= int(value) < 2**31 - 2**10:  # Rounds are counted in int32.
        raise ValueError(f"{name} must be from {least} to about 2·10⁹, not {value}")
    return int(value)


def real(name: str, value: float, least: float = 0.0, most: float = np.inf) -> float:
    """Checks a problem's option."""
    if not (isinstance(value, numbers.Real) and np.isfinite(value) and least <= value <= most):
        span = f"at least {least:g}" if most == np.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be a finite number, {span}, not {value!r}")
    return float(value)
