"""The log barrier of bounds and of linear inequalities."""

from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.term import Root, Term, first_crossing, image_error
from jbarons._numerics.arrays import Data, dot, pytree, static
from jbarons._numerics.reductions import pairwise_sum


@pytree
class Bounds(Term):
    """lower < x < upper. Entries may be infinite."""

    lower: Data
    upper: Data

    @property
    def nu(self) -> Data:
        return (self.lower > -float("inf")).sum() + (self.upper < float("inf")).sum()

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        sides = jnp.stack([x - self.lower, self.upper - x])
        return -jnp.sum(jnp.log(jnp.where(jnp.isinf(sides), 1, sides)))

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        return 1 / (self.upper - x) - 1 / (x - self.lower)

    def root(self, x: jax.Array, weights: Any) -> Root:
        below, above = 1 / (x - self.lower), 1 / (self.upper - x)
        larger = jnp.maximum(below, above)
        ratio = jnp.minimum(below, above) / jnp.where(larger > 0, larger, 1)
        return Root(diagonal=larger * jnp.sqrt(1 + ratio**2))

    def slack(self, x: jax.Array) -> jax.Array:
        return jnp.minimum(x - self.lower, self.upper - x)

    def margin(self, error: jax.Array) -> jax.Array:
        return 2 * error

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        room = jnp.where(direction > 0, self.upper - x, x - self.lower)
        return first_crossing(jnp.abs(direction) / room)

    def mark(self, x: jax.Array, weights: Any, basis: jax.Array | None) -> jax.Array:
        return jnp.asarray(self.root(x, weights).diagonal)

    def staleness(self, x: jax.Array, weights: Any, mark: jax.Array) -> jax.Array:
        return jnp.where(mark > 0, mark / self.mark(x, weights, None), 1)

    def movement(self, old: Data, new: Data, before: Data, after: Data) -> jax.Array:
        return jnp.abs(new - old) * self.mark(old, None, None)


@pytree
class Rows(Term):
    """matrix·x < limit."""

    matrix: Data
    limit: Data
    # A few long rows are summed pairwise: a plain product's rounding error grows with d.
    pairwise: bool = static(default=False)

    @property
    def nu(self) -> Data:
        return self.limit.shape[-1]

    def slack(self, x: jax.Array) -> jax.Array:
        image = pairwise_sum(self.matrix * x) if self.pairwise else dot(self.matrix, x)
        return self.limit - image

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        return -jnp.sum(jnp.log(self.slack(x)))

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        return dot(1 / self.slack(x), self.matrix)

    def root(self, x: jax.Array, weights: Any) -> Root:
        return Root(rows=self.matrix / self.slack(x)[:, None])

    def margin(self, error: jax.Array) -> jax.Array:
        return image_error(self.matrix, self.limit, error, 256 if self.pairwise else jnp.inf)

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return first_crossing(dot(self.matrix, direction) / self.slack(x))

    def mark(self, x: jax.Array, weights: Any, basis: jax.Array | None) -> jax.Array:
        return 1 / self.slack(x)

    def staleness(self, x: jax.Array, weights: Any, mark: jax.Array) -> jax.Array:
        return self.slack(x) * mark

    def movement(self, old: Data, new: Data, before: Data, after: Data) -> jax.Array:
        return jnp.abs(after / before - 1)
