"""Sparse linear constraints, and the log barrier of sparse inequalities."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jbarons._barriers.inequalities import Inequalities, steepness
from jbarons._barriers.sparse import extended
from jbarons._barriers.term import Iterate, Root
from jbarons._numerics.arrays import Data, epsilon, namespace, pair, pytree
from jbarons._numerics.sums import power_of_two

_LONG_ROW, _PLACES = 8, 4  # A processor overlaps the additions of shorter rows by itself.


def gather(vector: jax.Array, index: Data) -> jax.Array:
    """vector[index], for indices that are known to be in range."""
    return jnp.asarray(vector).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(vector: jax.Array, index: Data, terms: jax.Array) -> jax.Array:
    """Adds `terms` to vector[index], for indices that are known to be in range."""
    return vector.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def row_sums(rows: Data, terms: jax.Array, count: int) -> jax.Array:
    """The sum of each row's terms, where a row's terms stand together.

    An addition waits for the last one to the same place, so long rows take several places in turn.
    """
    if terms.size < _LONG_ROW * count:
        return scatter(jnp.zeros_like(terms, shape=count), rows, terms)
    index = rows + count * (jnp.arange(terms.size, dtype=jnp.int32) & (_PLACES - 1))
    sums = scatter(jnp.zeros_like(terms, shape=_PLACES * count), index, terms)
    return functools.reduce(jnp.add, jnp.split(sums, _PLACES))


@pytree
class Constraints:
    """A matrix A, entry by entry, and a right-hand side b.

    The two `lost` arrays hold what rounding to float32 takes from A and b, so that both dtypes
    see the same set.
    """

    rows: Data
    columns: Data
    entries: Data
    entries_lost: Data
    side: Data
    side_lost: Data

    @classmethod
    def of(cls, matrix: sparse.csr_array, side: np.ndarray) -> "Constraints":
        """The host's matrix and side. Entries keep their order."""

        def with_loss(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            fraction, exponent = np.frexp(values)
            return values, np.ldexp(fraction - fraction.astype(np.float32), exponent)

        rows = np.repeat(np.arange(len(side), dtype=np.int32), np.diff(matrix.indptr))
        return cls(rows, matrix.indices.astype(np.int32), *with_loss(matrix.data), *with_loss(side))

    def on_host(self, size: int) -> tuple[sparse.csr_array, np.ndarray]:
        """A and b, for points of this size."""
        side, index = np.asarray(self.side, np.float64), (self.rows, self.columns)
        return sparse.csr_array((self.entries, index), (len(side), size), np.float64), side

    def moved(self, side: Data) -> "Constraints":
        """The same matrix with another side."""
        xp = namespace(side, self.side)
        with np.errstate(invalid="ignore", over="ignore"):
            lost = side - side.astype(np.float32) if xp is np else 0
        lost = xp.where(side == self.side, self.side_lost, xp.nan_to_num(lost))
        return dataclasses.replace(self, side=side, side_lost=lost)

    def _sum(self, terms: jax.Array) -> jax.Array:
        return row_sums(self.rows, terms, self.side.size)

    def times(self, x: jax.Array) -> jax.Array:
        """A·x."""
        return self._sum(self.entries * gather(x, self.columns))

    def combination(self, y: jax.Array, like: jax.Array) -> jax.Array:
        """Aᵀ·y, shaped as `like`."""
        return scatter(jnp.zeros_like(like), self.columns, self.entries * gather(y, self.rows))

    def magnitude(self, size: jax.Array) -> jax.Array:
        """|A|·size + |b|, without an infinite b."""
        side = jnp.where(jnp.isfinite(self.side), jnp.abs(self.side), 0)
        return self._sum(jnp.abs(self.entries) * gather(size, self.columns)) + side

    def excess(self, x: jax.Array, total: Data = None) -> jax.Array:
        """A·x − b, with far less error than rounding x makes, however long a row is.

        `total` is at least the `magnitude` at x.
        """
        narrow = x.dtype == jnp.float32
        high, low = extended.halves(jnp.asarray(self.entries))
        entries = high, low + self.entries_lost if narrow else low
        terms = extended.product(entries, extended.halves(gather(x, self.columns)))
        total = self.magnitude(jnp.abs(x)) if total is None else total
        unit = power_of_two(3 * jnp.maximum(total, jnp.finfo(x.dtype).tiny / epsilon(x)))
        own = gather(1 / unit, self.rows)
        parts = extended.summable((terms[0] * own, terms[1] * own))
        index = pair(self.rows, self.rows + unit.size).ravel()  # One scatter sums both parts.
        sums = row_sums(index, pair(*parts).ravel(), 2 * unit.size)
        high, low = sums[: unit.size] * unit, sums[unit.size :] * unit
        lost = jnp.where(narrow & jnp.isfinite(self.side), self.side_lost, 0)
        return (high - self.side) + (low - lost)


@pytree
class SparseRows(Inequalities):
    """A·x < b. An entry of b may be infinite."""

    constraints: Constraints
    linear = True

    @property
    def nu(self) -> Data:
        return self.constraints.side.shape[-1]

    @property
    def side(self) -> Data:
        return self.constraints.side

    def moved(self, side: Data, lower: Data, upper: Data) -> "SparseRows":
        return SparseRows(self.constraints.moved(side))

    def slack(self, x: jax.Array) -> jax.Array:
        return -self.constraints.excess(x)

    def rates(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return self.constraints.times(direction)

    def combine(self, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return self.constraints.combination(multipliers, x)

    def margin(self, error: jax.Array) -> jax.Array:
        # The slack is as good as exact, so only x's own error counts, and a little for safety.
        return 1.25 * epsilon(error) * self.constraints.magnitude(error / epsilon(error))

    def curvature(self, x: jax.Array, own: Iterate) -> Root:
        matrix = jax.vmap(self.constraints.times, 1, 1)(jnp.eye(x.size, dtype=x.dtype))
        return Root(rows=matrix * steepness(own)[:, None])
