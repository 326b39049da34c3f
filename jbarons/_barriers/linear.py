"""The log barrier of bounds and of linear inequalities."""

import dataclasses

import jax
import jax.numpy as jnp

from jbarons._barriers.inequalities import Inequalities, steepness
from jbarons._barriers.term import Iterate, Root, image_error
from jbarons._numerics.arrays import Data, dot, pair, pytree, static
from jbarons._numerics.reductions import pairwise_sum


@pytree
class Bounds(Inequalities):
    """lower < x < upper. Entries may be infinite."""

    lower: Data
    upper: Data
    linear = True

    @property
    def nu(self) -> Data:
        return (self.lower > -float("inf")).sum() + (self.upper < float("inf")).sum()

    def slack(self, x: jax.Array) -> jax.Array:
        return jnp.minimum(x - self.lower, self.upper - x)

    def values(self, x: jax.Array, near: Data = None) -> jax.Array:
        return pair(x - self.lower, self.upper - x)

    def rates(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return pair(-direction, direction)

    def combine(self, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return multipliers[1] - multipliers[0]

    def margin(self, error: jax.Array) -> jax.Array:
        return 2 * error

    def moved(self, side: Data, lower: Data, upper: Data) -> "Bounds":
        return self if lower is None else Bounds(lower, upper)

    def priced(self, x: jax.Array, multipliers: jax.Array) -> dict[str, jax.Array]:
        return {"lower": multipliers[0], "upper": -multipliers[1]}

    def curvature(self, x: jax.Array, own: Iterate) -> Root:
        below, above = steepness(own)
        larger = jnp.maximum(below, above)
        ratio = jnp.minimum(below, above) / jnp.where(larger > 0, larger, 1)
        return Root(diagonal=larger * jnp.sqrt(1 + ratio**2))


@pytree
class Rows(Inequalities):
    """matrix·x < limit. A limit may be infinite."""

    matrix: Data
    limit: Data
    # A few long rows are summed pairwise: a plain product's rounding error grows with d.
    pairwise: bool = static(default=False)
    linear = True

    @property
    def nu(self) -> Data:
        return self.limit.shape[-1]

    @property
    def side(self) -> Data:
        return self.limit

    def moved(self, side: Data, lower: Data, upper: Data) -> "Rows":
        return dataclasses.replace(self, limit=side)

    def slack(self, x: jax.Array) -> jax.Array:
        image = pairwise_sum(self.matrix * x) if self.pairwise else dot(self.matrix, x)
        return self.limit - image

    def rates(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return dot(self.matrix, direction)

    def combine(self, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return dot(multipliers, self.matrix)

    def margin(self, error: jax.Array) -> jax.Array:
        return image_error(self.matrix, self.limit, error, 256 if self.pairwise else jnp.inf)

    def curvature(self, x: jax.Array, own: Iterate) -> Root:
        return Root(rows=self.matrix * steepness(own)[:, None])
