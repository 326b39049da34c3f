"""The sparse Cholesky factorisation of B·Bᵀ + S², in plain JAX.

The host has ordered the rows in levels that can each be eliminated at once, and listed every
product that this takes. What the levels leave, the top, is factored as a dense matrix. The result
is a matrix F with F·(B·Bᵀ + S²)·Fᵀ = I, as a product of a few sparse stages, so that a solve has
no loop. Schur complements are kept in extended precision, which makes F about as good as a QR
factorisation's: its error grows with the condition number of B, not with the square.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jbarons._barriers.sparse import extended
from jbarons._barriers.sparse.rows import gather, scatter
from jbarons._compat import vary_like, while_loop
from jbarons._numerics.arrays import Data, by_columns, dot, epsilon, pytree, static, transposed
from jbarons._numerics.reductions import largest
from jbarons._numerics.sums import power_of_two

# The workspace starts with three constants. Updates that only pad a chunk go to the first.
ZERO, ONE, MINUS_ONE, CONSTANTS = range(4)
_ATTEMPTS = 5
_SHIFT_GROWTH = 16.0
_PLAIN_PIVOT = 1e-10  # With none smaller, plain float64 leaves a factor six digits.
_BLOCK = 200  # A triangle with fewer rows is not worth a second kernel.


class Stage(NamedTuple):
    """The step v[rows] += multipliers·v[columns] of a solve.

    The multipliers are −workspace[slots]/workspace[pivots].
    """

    rows: Data
    columns: Data
    slots: Data
    pivots: Data


@pytree
class Schedule:
    """The index lists of a factorisation. Rows are numbered in the order of elimination.

    The workspace holds the constants, B's entries, the pivots of the `low` rows that are not in
    the top, `fill` further entries, and the lower triangle of the top in a square, by columns as
    LAPACK takes it.

    Attributes:
        updates: The indices t, a, b and p, each of shape (chunks, length). For each chunk in turn,
            workspace[t] −= workspace[a]·workspace[b]/workspace[p]. A chunk reads nothing that it
            writes.
    """

    updates: tuple[Data, ...]
    stages: tuple[Stage, ...]
    low: int = static()
    fill: int = static()
    top: int = static()


class Inverse(NamedTuple):
    """F: the stages' multipliers, then the roots of the inverse pivots, then a dense triangle."""

    multipliers: tuple[Data, ...]
    scales: Data
    top: Data


def least_shift(like: Data) -> float:
    """What is added to a unit diagonal, to stay clear of the error of extended precision."""
    return 2 * epsilon(like) ** 1.5


def factor(schedule: Schedule, entries: jax.Array, diagonal: jax.Array, shift: Data) -> Inverse:
    """F for B·Bᵀ + diag(diagonal)² + shift·I. No row of [B, diag(diagonal)] is longer than 1.

    An attempt that rounding spoils is repeated with a larger shift. In float64 the first is in
    plain arithmetic, which takes a quarter of the time.
    """
    low, top = schedule.low, schedule.top
    first = CONSTANTS + entries.size
    corner = first + low + schedule.fill
    known = jnp.concatenate([jnp.array([0, 1, -1], entries.dtype), entries])
    inputs, wide = (schedule, entries, diagonal), entries.dtype == jnp.float64

    def workspace(head: jax.Array, pivots: jax.Array) -> jax.Array:
        places = jnp.append(first + jnp.arange(low), corner + (top + 1) * jnp.arange(top))
        blank = jnp.pad(head, (0, corner + top**2 - first))
        return vary_like(scatter(vary_like(blank, pivots), places, pivots), inputs)

    def plainly(_: jax.Array) -> extended.Pair:
        work = jax.lax.scan(_update_plainly, workspace(known, diagonal**2), schedule.updates)[0]
        return work, jnp.zeros_like(work)

    def precisely(boost: jax.Array) -> extended.Pair:
        high, rest = extended.summable(extended.product(*[extended.halves(diagonal)] * 2))
        work = workspace(known, high), workspace(jnp.zeros_like(known), rest + boost * shift)
        return jax.lax.scan(_update, work, schedule.updates)[0]

    def attempt(carry: tuple) -> tuple:
        _, _, tries = carry
        boost, plain = _SHIFT_GROWTH ** jnp.maximum(tries, 0), tries < 0
        work = jax.lax.cond(plain, plainly, precisely, boost) if wide else precisely(boost)
        values = work[0][:corner] + work[1][:corner]
        own = values[first : first + low]
        multipliers = tuple(
            -gather(values, stage.slots) / gather(values, stage.pivots) for stage in schedule.stages
        )
        dense = _invert_top(work, top, boost, ~plain)
        least = jnp.where(plain, _PLAIN_PIVOT, boost * shift / 2)
        longest = jnp.where(plain, _PLAIN_PIVOT**-0.5, jnp.inf)
        sound = (largest(jnp.append(-own, -1)) < -least) & (
            largest(jnp.abs(dense).ravel()) < longest
        )
        return Inverse(multipliers, jax.lax.rsqrt(own), dense), sound, tries + 1

    zero = jnp.zeros((), entries.dtype)
    blank = Inverse(
        tuple(jnp.full(stage.slots.shape, zero) for stage in schedule.stages),
        jnp.full(low, zero),
        jnp.full((top, top), zero),
    )
    start = blank, zero != 0, zero - wide
    return while_loop(lambda c: ~c[1] & (c[2] < _ATTEMPTS), attempt, start, inputs)[0]


def _update_plainly(work: jax.Array, chunk: tuple) -> tuple[jax.Array, None]:
    a, b, pivot = (gather(work, index) for index in chunk[1:])
    return scatter(work, chunk[0], -a * b / pivot), None


def _update(work: extended.Pair, chunk: tuple) -> tuple[extended.Pair, None]:
    high, low = work
    terms = extended.eliminated(*((gather(high, index), gather(low, index)) for index in chunk[1:]))
    return (scatter(high, chunk[0], -terms[0]), scatter(low, chunk[0], -terms[1])), None


def _invert_top(work: extended.Pair, size: int, boost: jax.Array, precise: Data) -> jax.Array:
    """The inverse of a Cholesky factor of the matrix whose lower triangle ends the workspace.

    Where a pivot is too small to trust, what the factor has missed is found in extended precision.
    Seen through that factor the matrix is well conditioned, and is factored once more.
    """

    def columns(part: jax.Array) -> jax.Array:
        return part[-(size**2) :].reshape(size, size)

    whole = columns(work[0]) + columns(work[1])
    eps, info = epsilon(whole), jnp.finfo(whole.dtype)
    unit, shift = power_of_two(jax.lax.rsqrt(jnp.diag(whole)) / 2**0.5), 4 * eps * boost**0.5
    scaled = whole * unit * unit[:, None] + shift * jnp.eye(size, dtype=whole.dtype)
    lower = jax.lax.linalg.cholesky(by_columns(scaled), symmetrize_input=False)
    inverse = _invert_triangle(lower)

    def correct() -> jax.Array:
        coarse, fine = extended.on_grid(lower, 2.0 ** -(info.nmant // 2 + 1))
        cross = dot(fine, (coarse + fine / 2).T)
        head, tail = ((a + jnp.triu(a, 1).T) * unit * unit[:, None] for a in map(columns, work))
        missed = (head - dot(coarse, coarse.T)) + (tail - cross - cross.T)
        seen = dot(dot(inverse, missed), inverse.T)
        seen += (1 + eps**0.5 / 8 * boost) * jnp.eye(size, dtype=whole.dtype)
        return transposed(solve_triangular(jnp.linalg.cholesky(seen), inverse, lower=True).T)

    # A row's squared length is at most the inverse of the least eigenvalue, and seldom far less.
    doubtful = shift * jnp.max(jnp.sum(inverse**2, axis=1)) > 1e-3
    return jax.lax.cond(doubtful & precise, lambda: correct() * unit, lambda: inverse * unit)


def _invert_triangle(lower: jax.Array) -> jax.Array:
    """Blocks of rows skip the zeros to their right, which halves the work."""
    size, blocks = len(lower), []
    height = -(-size // min(-(-size // _BLOCK), 4))
    for start in range(0, size, height):
        end = min(start + height, size)
        units = by_columns(jnp.eye(end - start, end, start, dtype=lower.dtype))
        block = solve_triangular(lower[:end, :end], units, trans="T", lower=True).T
        blocks.append(jnp.pad(block, ((0, 0), (0, size - end))))
    return jnp.concatenate(blocks)


def forward(schedule: Schedule, inverse: Inverse, v: jax.Array) -> jax.Array:
    """F·v."""
    for stage, multipliers in zip(schedule.stages, inverse.multipliers, strict=True):
        v = scatter(v, stage.rows, multipliers * gather(v, stage.columns))
    low = schedule.low
    return jnp.concatenate([inverse.scales * v[:low], dot(inverse.top, v[low:])])


def backward(schedule: Schedule, inverse: Inverse, v: jax.Array) -> jax.Array:
    """Fᵀ·v."""
    low = schedule.low
    v = jnp.concatenate([inverse.scales * v[:low], dot(v[low:], inverse.top)])
    for stage, multipliers in zip(schedule.stages[::-1], inverse.multipliers[::-1], strict=True):
        v = scatter(v, stage.columns, multipliers * gather(v, stage.rows))
    return v
