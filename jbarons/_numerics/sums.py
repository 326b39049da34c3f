"""Sums over the rounds, safe from overflow and from lost digits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Sum(NamedTuple):
    """A Kahan sum: plain float32 stops counting ones at 2²⁴, and is biased long before."""

    value: jax.Array
    error: jax.Array

    @classmethod
    def like(cls, array: jax.Array) -> "Sum":
        return cls(jnp.zeros_like(array), jnp.zeros_like(array))

    def add(self, term: jax.Array, shrink: jax.Array | float = 1.0) -> "Sum":
        """shrink·self + term."""
        old, term = shrink * self.value, term - shrink * self.error
        new = old + term
        return Sum(new, (new - old) - term)


def unbiased_add(total: jax.Array, term: jax.Array, seed: jax.Array) -> jax.Array:
    """Their sum, rounded stochastically: a term that repeats would bias a plain sum's rounding."""
    if total.dtype == jnp.float64:  # Its bias is too small to matter.
        return total + term
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(seed).astype(jnp.float32), jnp.int32)
    last_place = power_of_two(jnp.abs(jax.lax.stop_gradient(total))) * jnp.finfo(total.dtype).eps
    return total + (term + jnp.where(term == 0, 0, scramble(bits, total.dtype) * last_place))


def scramble(numbers: jax.Array, dtype: jax.typing.DTypeLike) -> jax.Array:
    """For each int32, a number within ±½ that looks random: Knuth's multiplicative hash."""
    return (numbers * -1640531535).astype(dtype) * 2.0**-32  # 2³² over the golden ratio.


def power_of_two(value: jax.Array) -> jax.Array:
    """A positive number without its mantissa, within the range where 1/value is normal too."""
    info = jnp.finfo(value.dtype)
    value = jnp.clip(value, 4 * float(info.tiny), float(info.max) / 8)
    if info.bits == 64:  # A TPU emulates float64, and cannot show its bits.
        exponent = jnp.round(jnp.log2(jax.lax.stop_gradient(value))).astype(jnp.int32)
        # A GPU's pow is inexact, so this multiplies powers of two that float32 can hold.
        parts = jax.lax.div(exponent, jnp.int32(9)), jax.lax.rem(exponent, jnp.int32(9))
        ninth, rest = (jax.lax.bitcast_convert_type((127 + a) << 23, jnp.float32) for a in parts)
        power = ninth.astype(value.dtype) ** 9 * rest
        return jnp.where(power > value, power / 2, power)
    bits = jax.lax.bitcast_convert_type(value, f"int{info.bits}")
    return jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, value.dtype)


def rough_reciprocal(value: jax.Array) -> jax.Array:
    """A constant whose product with a normal positive number is from ½ to 4.

    In float32 it takes no division, whose result XLA would write to memory.
    """
    value = jax.lax.stop_gradient(value)
    if value.dtype != jnp.float32:
        return 1 / value
    exponent = jax.lax.bitcast_convert_type(value, jnp.int32) & (255 << 23)
    return jax.lax.bitcast_convert_type(jnp.maximum((253 << 23) - exponent, 1 << 23), value.dtype)
