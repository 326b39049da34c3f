"""Orthogonal projection on the null space of [A·diag(widths), diag(slacks)], for a sparse A.

A row with a slack is an inequality, and one without is an equality. A few dense columns would fill
the normal matrix, so they are left out of it and brought back by a thin QR factorisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.sparse import cholesky
from jbarons._barriers.sparse.rows import gather, scatter
from jbarons._numerics.arrays import Data, dot, reciprocal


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

    def factor(
        self, entries: jax.Array, widths: jax.Array, slacks: jax.Array, shift: Data
    ) -> Projector:
        """Factors the matrix with these numbers. A row whose slack is infinite is ignored."""
        entries, slacks = entries * gather(widths, self.columns), self.place(slacks)
        ignored = jnp.isinf(slacks)
        # Two passes, lest the squares overflow.
        scales = reciprocal(scatter(slacks, self.rows, jnp.abs(entries)))
        slacks = jnp.where(ignored, 0, slacks)
        squares = (entries * gather(scales, self.rows)) ** 2
        scales *= reciprocal(jnp.sqrt(scatter((slacks * scales) ** 2, self.rows, squares)))
        entries, slacks = entries * gather(scales, self.rows), slacks * scales
        inverse = cholesky.factor(self.schedule, entries, jnp.where(scales > 0, slacks, 1), shift)
        basis = jnp.zeros((0, 0), widths.dtype)
        if count := self.dense.size:
            whitened = self.whiten_dense(entries, inverse, widths)
            basis = jnp.linalg.qr(jnp.vstack([whitened, jnp.eye(count, dtype=widths.dtype)]))[0]
        return Projector(widths, scales, entries, slacks, inverse, basis)

    def whiten_dense(self, entries: jax.Array, inverse: cholesky.Inverse, like: Data) -> jax.Array:
        """F·V."""
        count = self.dense.size
        number = jnp.full(like.shape, count).at[self.dense].set(jnp.arange(count))
        columns = jnp.zeros((self.position.size, count + 1), entries.dtype)
        columns = columns.at[self.rows, gather(number, self.columns)].add(entries)[:, :count]
        return jax.vmap(lambda v: cholesky.forward(self.schedule, inverse, v), 1, 1)(columns)

    def image(self, projector: Projector, v: jax.Array) -> jax.Array:
        """The scaled matrix times v."""
        size = projector.widths.size
        terms = projector.entries * gather(v[:size], self.columns)
        return scatter(projector.slacks * v[size:], self.rows, terms)

    def solve(self, projector: Projector, image: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The shortest vector with this image, and the combination of the rows that it is."""
        whitened = cholesky.forward(self.schedule, projector.inverse, image)
        if self.dense.size:
            along = dot(projector.basis, dot(whitened, projector.basis[: image.size]))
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
