"""What one constraint must supply. A barrier is a sum of such terms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._compat import vary_like
from jbarons._numerics.arrays import Data, dot, inner_products, pytree, sum_error, transposed


class Root(NamedTuple):
    """A Hessian as diag(diagonal)² + rowsᵀ·rows. Either part may be absent.

    Roots have the square root of the Hessian's condition number, which float32 needs.
    """

    diagonal: jax.Array | None = None
    rows: jax.Array | None = None


class Term:
    """A self-concordant barrier of one constraint on a flat vector x.

    `weights` are the Lee–Sidford barrier's, carried from point to point; other terms ignore them.
    """

    @property
    def nu(self) -> Data:
        """The barrier parameter ν."""
        raise NotImplementedError

    @property
    def concordance(self) -> float:
        """The self-concordance constant M."""
        return 1.0

    def inner_point(self, size: int) -> Data:
        """Some point inside, on the host. The search for an intersection's interior starts here."""
        raise NotImplementedError

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        """The barrier's value."""
        raise NotImplementedError

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        """The barrier's gradient."""
        raise NotImplementedError

    def root(self, x: jax.Array, weights: Any) -> Root:
        """The Hessian, or a lower bound on it that is within a constant factor."""
        raise NotImplementedError

    def slack(self, x: jax.Array) -> jax.Array:
        """Numbers that are all positive exactly where x is inside."""
        raise NotImplementedError

    def margin(self, error: jax.Array) -> jax.Array:
        """How wrong `slack` can be, rounding included, if x is wrong by `error` an entry."""
        raise NotImplementedError

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        """The t at which x + t·direction leaves, or a little less; inf if it never does."""

        def outside(t: jax.Array) -> jax.Array:
            return ~jnp.all(self.slack(x + t * direction) > 0)

        def bisect(_: jax.Array, ends: jax.Array) -> jax.Array:
            middle = ends.mean()
            return jnp.where(outside(2**middle), ends.at[1].set(middle), ends.at[0].set(middle))

        # Newton steps are at most a few units long, so log₂ t is sought in [−60, 4].
        ends = vary_like(jnp.array([-60, 4], x.dtype), (self, x, direction))
        return 2 ** jax.lax.fori_loop(0, 11, bisect, ends)[0]

    def blur(self, x: jax.Array, margin: jax.Array) -> jax.Array:
        """The share of each slack that rounding could be. Below 1, x is surely inside."""
        slack = self.slack(x)
        return jnp.where(slack > 0, margin / slack, jnp.inf)

    def gram(self, x: jax.Array, weights: Any, basis: jax.Array) -> jax.Array:
        """basisᵀ·H·basis for the H of `root`."""
        diagonal, rows = self.root(x, weights)
        vectors = transposed(basis)
        parts = [] if diagonal is None else [vectors * diagonal]
        parts += [] if rows is None else [dot(vectors, rows.T)]
        return sum(map(inner_products, parts))  # type: ignore[return-value]

    def exact_gram(self, x: jax.Array, weights: Any, basis: jax.Array) -> jax.Array:
        """basisᵀ·∇²Φ·basis."""
        return self.gram(x, weights, basis)

    def reweigh(self, x: jax.Array, weights: Any, tolerance: float) -> Any:
        """The weights at x, found from those of a point nearby."""
        return weights

    def mark(self, x: jax.Array, weights: Any, basis: jax.Array | None) -> jax.Array:
        """What `staleness` must remember of a landmark x, whose Hessian `basis` whitens."""
        return jnp.stack([x, self.gradient(x, weights)])

    def staleness(self, x: jax.Array, weights: Any, mark: jax.Array) -> jax.Array:
        """With κ the largest of these, the Hessian at x is at least 1/κ² of the landmark's."""
        # Along a path, local norms change by at most exp(its length). By Cauchy–Schwarz the
        # segment's squared length is at most ⟨∇Φ(x) − ∇Φ(u), x − u⟩.
        energy = dot(self.gradient(x, weights) - mark[1], x - mark[0])
        return jnp.exp(jnp.sqrt(jnp.abs(energy)))

    def movement(self, old: Data, new: Data, before: Data, after: Data) -> jax.Array:
        """For a log barrier of linear slacks, the share by which each differs at two points.

        `before` and `after` are their staleness.
        """
        return jnp.full((), jnp.inf, old.dtype)


@pytree
class Affine(Term):
    """The term `base` applied to matrix·x + offset."""

    base: Term
    matrix: Data
    offset: Data

    @property
    def nu(self) -> Data:
        return self.base.nu

    def image(self, x: jax.Array) -> jax.Array:
        return dot(self.matrix, x) + self.offset

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        return self.base.value(self.image(x), weights)

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        return dot(self.base.gradient(self.image(x), weights), self.matrix)

    def root(self, x: jax.Array, weights: Any) -> Root:
        diagonal, rows = self.base.root(self.image(x), weights)
        parts = [] if diagonal is None else [diagonal[:, None] * self.matrix]
        parts += [] if rows is None else [dot(rows, self.matrix)]
        return Root(rows=jnp.concatenate(parts))

    def gram(self, x: jax.Array, weights: Any, basis: jax.Array) -> jax.Array:
        return self.base.gram(self.image(x), weights, dot(self.matrix, basis))

    def slack(self, x: jax.Array) -> jax.Array:
        return self.base.slack(self.image(x))

    def margin(self, error: jax.Array) -> jax.Array:
        return self.base.margin(image_error(self.matrix, self.offset, error))

    def blur(self, x: jax.Array, margin: jax.Array) -> jax.Array:
        return self.base.blur(self.image(x), margin)

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return self.base.longest_step(self.image(x), dot(self.matrix, direction))


def image_error(matrix: Data, offset: Data, error: jax.Array, run: float = jnp.inf) -> jax.Array:
    """The error of matrix·x + offset, if x is wrong by `error` and sums run over `run` terms."""
    spread = jnp.sum(jnp.abs(matrix) * error, axis=1)
    terms = jnp.sum(matrix != 0, axis=1, dtype=error.dtype)
    return sum_error(jnp.minimum(terms, run)) * spread + jnp.finfo(error.dtype).eps * jnp.abs(
        offset
    )


def first_crossing(rates: jax.Array) -> jax.Array:
    """The t at which the first of the numbers 1 − t·rates reaches 0."""
    fastest = jnp.max(rates)
    return jnp.where(fastest > 0, 1 / fastest, jnp.inf)
