"""Half as many digits again as a dtype has, from its own arithmetic.

Normal equations square a condition number, which float32 cannot afford. Here a number is the sum
of a high and a low part. Products of halves of a mantissa are exact, and so are sums of multiples
of one power of two, in any order: nothing depends on how a compiler fuses or a device sums.
NumPy arrays stay on the host.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._numerics.arrays import Data, between, epsilon

Pair = tuple[Data, Data]

_NARROW = 2.0**127  # What float32 holds. A larger number only loses the further digits.


def halves(x: Data) -> Pair:
    """The first half of x's mantissa, and the rest."""
    info = jnp.finfo(x.dtype)
    if isinstance(x, np.ndarray):  # Veltkamp's split, which a compiler would simplify away.
        spread = x * (2.0 ** (info.nmant // 2 + 1) + 1)
        high: Data = spread - (spread - x)
    elif info.bits == 64:  # A TPU has no reduce_precision for it, so float32's mantissa must do.
        narrow = between(x, -_NARROW, _NARROW).astype(jnp.float32)
        high = jax.lax.reduce_precision(narrow, 8, 22).astype(x.dtype)
    else:
        high = jax.lax.reduce_precision(x, info.nexp, (info.nmant - 1) // 2)
    return high, x - high


def on_grid(x: Data, spacing: float) -> Pair:
    """The nearest multiple of `spacing`, a power of two, and the rest."""
    high = (x * (1 / spacing)).round() * spacing
    return high, x - high


def summable(x: Pair) -> Pair:
    """x with a high part that adds exactly to others like it, while sums stay below 2."""
    high, rest = on_grid(x[0], epsilon(x[0]))
    return high, rest + x[1]


def product(a: Pair, b: Pair) -> Pair:
    """a·b, for numbers whose high parts are half a mantissa long."""
    return a[0] * b[0], a[0] * b[1] + a[1] * (b[0] + b[1])


def shortened(x: Pair) -> Pair:
    """x with a high part that is half a mantissa long."""
    high = halves(x[0] + x[1])[0]
    return high, (x[0] - high) + x[1]


def quotient(a: Pair, b: Pair) -> Pair:
    """a/b. The high parts of b and of the result are half a mantissa long."""
    inverse = 1 / (b[0] + b[1])
    high = halves((a[0] + a[1]) * inverse)[0]
    return high, ((a[0] - high * b[0]) + a[1] - high * b[1]) * inverse


def eliminated(a: Pair, b: Pair, pivot: Pair) -> Pair:
    """a·b/pivot, ready to be summed."""
    return summable(product(quotient(a, shortened(pivot)), shortened(b)))
