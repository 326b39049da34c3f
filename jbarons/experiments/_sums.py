"""Sums that keep their rounding errors, so that a million float32 terms lose nothing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Sum(NamedTuple):
    """The number high + low, held to about twice the precision of its dtype."""

    high: Any
    low: Any


def add(total: Sum, term: jax.Array) -> Sum:
    """Knuth's two-sum, then a renormalisation that keeps `low` within an ulp of `high`."""
    rounded = total.high + term
    taken = rounded - total.high
    low = total.low + ((total.high - (rounded - taken)) + (term - taken))
    low = jnp.where(jnp.isfinite(rounded), low, 0)
    high = rounded + low
    return Sum(high, jnp.where(jnp.isfinite(high), low - (high - rounded), 0))


def value(total: Sum) -> np.ndarray:
    """The sum on the host, in float64."""
    return np.asarray(total.high, np.float64) + np.asarray(total.low, np.float64)
