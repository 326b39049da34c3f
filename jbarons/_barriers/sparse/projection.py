"""Orthogonal projection on the null space of [A·diag(widths), diag(slacks)], for a sparse A.

A row with a slack is an inequality, and one without is an equality. A few dense columns would fill
the normal matrix, so they are left out of it and brought back by a thin QR factorisation.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.sparse import cholesky
from jbarons._barriers.sparse.rows import gather, row_sums, scatter
from jbarons._numerics.arrays import Data, by_columns, dot, reciprocal


class Projector(NamedTuple):
    """A factored matrix. Its rows have length 1, and stand in the order of elimination.

    Attributes:
        row_scales: What each row was multiplied by; 0 for one that is ignored.
        basis: The Q of [F·V; I], where V holds the dense columns.
    """

    widths: Data
    row_scales: Data
    entries: Data
    slacks: Data
    inverse: cholesky.Inverse
    basis: Data


class Pattern(NamedTuple):
    """Where A has entries, and how to factor it.

    A vector of the null space's ambient space has a part for the columns, then one for the slacks.

    Attributes:
        rows: Each entry's row, in the order of elimination.
        position: Each row's place in that order.
        order: The row at each place.
        dense: The columns that the schedule leaves out.
    """

    rows: Data
    columns: Data
    position: Data
    order: Data
    dense: Data
    schedule: cholesky.Schedule

    def place(self, values: jax.Array) -> jax.Array:
        """Puts one number for each row in the order of elimination."""
        return gather(values, self.order)

    def _sums(self, terms: jax.Array) -> jax.Array:
        return row_sums(self.rows, terms, self.position.size)

    def factor(
        self, entries: jax.Array, widths: jax.Array, slacks: jax.Array, shift: Data
    ) -> Projector:
        """Factors the matrix with these numbers. A row whose slack is infinite is ignored."""
        entries, slacks = entries * gather(widths, self.columns), self.place(slacks)
        ignored = jnp.isinf(slacks)
        # Two passes, lest the squares overflow.
        scales = reciprocal(slacks + self._sums(jnp.abs(entries)))
        slacks = jnp.where(ignored, 0, slacks)
        squares = (entries * gather(scales, self.rows)) ** 2
        scales *= reciprocal(jnp.sqrt((slacks * scales) ** 2 + self._sums(squares)))
        entries, slacks = entries * gather(scales, self.rows), slacks * scales
        inverse = cholesky.factor(self.schedule, entries, jnp.where(scales > 0, slacks, 1), shift)
        basis = jnp.zeros((0, 0), widths.dtype)
        if count := self.dense.size:
            whitened = self.whiten_dense(entries, inverse, widths)
            stacked = jnp.hstack([whitened, jnp.eye(count, dtype=widths.dtype)])
            basis = jnp.linalg.qr(by_columns(stacked))[0]
        return Projector(widths, scales, entries, slacks, inverse, basis)

    def whiten_dense(self, entries: jax.Array, inverse: cholesky.Inverse, like: Data) -> jax.Array:
        """The columns of F·V."""
        count, size = self.dense.size, self.position.size
        number = jnp.full(like.shape, count, "int32")
        number = number.at[self.dense].set(jnp.arange(count, dtype="int32"))
        places = gather(number, self.columns) * size + self.rows
        columns = scatter(jnp.zeros_like(entries, shape=(count + 1) * size), places, entries)
        whiten = functools.partial(cholesky.forward, self.schedule, inverse)
        return jax.vmap(whiten)(columns[:-size].reshape(count, size))

    def image(self, projector: Projector, v: jax.Array) -> jax.Array:
        """The scaled matrix times v."""
        size = projector.widths.size
        terms = projector.entries * gather(v[:size], self.columns)
        return projector.slacks * v[size:] + self._sums(terms)

    def solve(self, projector: Projector, image: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The shortest vector with this image, and the combination of the rows that it is."""
        whitened = cholesky.forward(self.schedule, projector.inverse, image)
        if self.dense.size:
            along = dot(
                projector.basis, dot(jnp.pad(whitened, (0, self.dense.size)), projector.basis)
            )
            whitened -= along[: image.size]
        multipliers = cholesky.backward(self.schedule, projector.inverse, whitened)
        terms = projector.entries * gather(multipliers, self.rows)
        head = scatter(jnp.zeros_like(projector.widths), self.columns, terms)
        if self.dense.size:
            head = head.at[self.dense].set(along[image.size :], unique_indices=True)
        return jnp.concatenate([head, projector.slacks * multipliers]), multipliers

    def project(self, projector: Projector, v: jax.Array) -> jax.Array:
        """v without its part across the null space, but for a small share of that part."""
        return v - self.solve(projector, self.image(projector, v))[0]
