"""Sparse linear constraints, and the log barrier of sparse inequalities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jbarons._barriers.sparse import extended
from jbarons._barriers.term import Root, Term, first_crossing
from jbarons._numerics.arrays import Data, epsilon, pytree
from jbarons._numerics.sums import power_of_two


def gather(vector: jax.Array, index: Data) -> jax.Array:
    """vector[index], for indices that are known to be in range."""
    return jnp.asarray(vector).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(vector: jax.Array, index: Data, terms: jax.Array) -> jax.Array:
    """Adds `terms` to vector[index], for indices that are known to be in range."""
    return vector.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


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

    def _sum(self, terms: jax.Array) -> jax.Array:
        return scatter(jnp.zeros(self.side.shape, terms.dtype), self.rows, terms)

    def times(self, x: jax.Array) -> jax.Array:
        """A·x."""
        return self._sum(self.entries * gather(x, self.columns))

    def combination(self, y: jax.Array, like: jax.Array) -> jax.Array:
        """Aᵀ·y, shaped as `like`."""
        return scatter(jnp.zeros_like(like), self.columns, self.entries * gather(y, self.rows))

    def magnitude(self, size: jax.Array) -> jax.Array:
        """|A|·size + |b|."""
        return self._sum(jnp.abs(self.entries) * gather(size, self.columns)) + jnp.abs(self.side)

    def excess(self, x: jax.Array) -> jax.Array:
        """A·x − b, with far less error than rounding x makes, however long a row is."""
        narrow = x.dtype == jnp.float32
        high, low = extended.halves(jnp.asarray(self.entries))
        entries = high, low + self.entries_lost if narrow else low
        terms = extended.product(entries, extended.halves(gather(x, self.columns)))
        total = jnp.maximum(self.magnitude(jnp.abs(x)), jnp.finfo(x.dtype).tiny / epsilon(x))
        unit = power_of_two(3 * total)
        own = gather(1 / unit, self.rows)
        parts = extended.summable((terms[0] * own, terms[1] * own))
        high, low = (self._sum(part) * unit for part in parts)
        return (high - self.side) + (low - self.side_lost if narrow else low)


@pytree
class SparseRows(Term):
    """A·x < b."""

    constraints: Constraints

    @property
    def nu(self) -> Data:
        return self.constraints.side.shape[-1]

    def slack(self, x: jax.Array) -> jax.Array:
        return -self.constraints.excess(x)

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        return -jnp.sum(jnp.log(self.constraints.side - self.constraints.times(x)))

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        return self.constraints.combination(1 / self.slack(x), x)

    def root(self, x: jax.Array, weights: Any) -> Root:
        matrix = jax.vmap(self.constraints.times, 1, 1)(jnp.eye(x.size, dtype=x.dtype))
        return Root(rows=matrix / self.slack(x)[:, None])

    def margin(self, error: jax.Array) -> jax.Array:
        # The slack is as good as exact, so only x's own error counts, and a little for safety.
        rows = self.constraints
        return 1.25 * epsilon(error) * rows.magnitude(error / epsilon(error))

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return first_crossing(self.constraints.times(direction) / self.slack(x))

    def mark(self, x: jax.Array, weights: Any, basis: jax.Array | None) -> jax.Array:
        return 1 / self.slack(x)

    def staleness(self, x: jax.Array, weights: Any, mark: jax.Array) -> jax.Array:
        return self.slack(x) * mark

    def movement(self, old: Data, new: Data, before: Data, after: Data) -> jax.Array:
        return jnp.abs(after / before - 1)
