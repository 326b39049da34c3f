"""Log barriers of smooth inequalities c(x) > 0, which take primal-dual steps.

Each has a slack variable s > 0 and a multiplier z > 0, and Newton's method aims at c(x) = s and
z·s = 1. The Hessian weighs a constraint by z/s where the barrier's own has 1/s², so it follows a
jump of the multipliers in a step or two. And s stays positive while x is outside, so the same step
comes back in when a side has moved. An infinite side has s = inf and z = 0.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.term import Iterate, Reading, Root, Step, Term, first_crossing, mismatch
from jbarons._numerics.arrays import Data, epsilon, power

_LEAST, _MOST = 0.1, 3.0  # The range of z·s at a centred point.
# A step counts as near enough if no z·s is further below 0 than this. The slack is then at least a
# quarter of its aim.
_MAX_LAG = 3.0
_CLEARANCE = 1.5  # No step aims at a slack under this many rounding errors.


class Inequalities(Term):
    """−Σ log c(x), for concave c. A `linear` one with a `side` is that side less a product."""

    primal_dual = True

    def values(self, x: jax.Array, near: Data = None) -> jax.Array:
        """c(x). A term with hidden variables chooses them for values `near` these."""
        return self.slack(x)

    def rates(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        """How fast c falls along the direction."""
        raise NotImplementedError

    def combine(self, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        """The transpose of `rates`: a combination of the outward normals."""
        raise NotImplementedError

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        values = self.values(x)
        return -jnp.sum(jnp.log(jnp.where(values == jnp.inf, 1, values)))

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        return self.combine(x, 1 / self.values(x))

    def root(self, x: jax.Array, weights: Any) -> Root:
        return self.curvature(x, self.start(x, weights))

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return first_crossing(self.rates(x, direction) / self.values(x))

    def priced(self, x: jax.Array, multipliers: jax.Array) -> dict[str, jax.Array]:
        return {"ineqlin": -multipliers}

    def start(self, x: jax.Array, weights: Any, error: Data = None) -> Iterate:
        slack = values = self.values(x)
        if error is not None:
            margin = self.errors(error)
            slack = jnp.where(values > margin, values, jnp.abs(values) + margin / epsilon(x) ** 0.5)
        side = jnp.asarray(self.side) if self._keeps_side else None
        return Iterate(slack, less(values, slack), 1 / slack, side=side)

    @property
    def _keeps_side(self) -> bool:
        return self.linear and self.side is not None

    def recall(self, x: jax.Array, own: Iterate) -> Iterate:
        if not self._keeps_side:
            return own._replace(excess=less(self.values(x, own.slack), own.slack))
        side = jnp.asarray(self.side)
        return own._replace(excess=less(side, own.side), side=side)

    def shift(self, own: Iterate) -> jax.Array:
        return jnp.abs(own.excess / own.slack)

    def rescale(self, own: Iterate, factor: jax.Array) -> Iterate:
        return own._replace(dual=factor * own.dual)

    def mark(self, x: jax.Array, own: Iterate) -> tuple:
        return (steepness(own),)

    def curvature_gram(self, x: jax.Array, own: Iterate, basis: jax.Array) -> jax.Array:
        return self.curvature(x, own).gram(basis)

    def multipliers(self, own: Iterate, change: jax.Array) -> jax.Array:
        return target(own) / own.slack - own.mark[0] * (own.mark[0] * change)

    def force(self, x: jax.Array, own: Iterate, direction: Data = None) -> jax.Array:
        return self.combine(x, self.multipliers(own, self.change(x, own, direction)))

    def change(self, x: jax.Array, own: Iterate, direction: Data) -> jax.Array:
        return own.excess if direction is None else own.excess - self.rates(x, direction)

    def reach(self, own: Iterate, change: jax.Array) -> jax.Array:
        return -change / own.slack

    def model(self, own: Iterate, change: jax.Array, step: Step) -> jax.Array:
        return (own.mark[0] * change) ** 2

    def bend(self, own: Iterate, change: jax.Array, step: Step) -> jax.Array:
        rise = change / own.slack
        return target(own) * rise**2 / (1 if step.length is None else 1 + step.length * rise)

    def advance(self, own: Iterate, change: jax.Array, step: Step) -> tuple[Iterate, Reading]:
        on, aim, planned = own.slack < jnp.inf, target(own), own.slack + step.length * change
        values = self.values(step.end, planned)
        near = jnp.abs(less(values, planned)) <= planned / 2
        slack = jnp.where(near, values, planned)
        # These multipliers balance the Newton system exactly, however stale the landmark is. So
        # the products of the positive ones with the slacks add up to a duality gap.
        dual = self.multipliers(own, change)
        product = jnp.where(on, dual * slack, 0)
        share = jnp.where(on, product / aim, 1)
        kept = jnp.maximum(dual, _LEAST * jnp.minimum(own.dual, aim / slack))
        new = own._replace(slack=slack, excess=less(values, slack), dual=kept)
        return new, Reading(
            gap=jnp.maximum(product, 0),
            products=jnp.maximum(product, 0),
            deviation=jnp.maximum((1 - share) / (1 - _LEAST), (share - 1) / (_MOST - 1)),
            lag=jnp.where(on, -dual * own.slack / (_MAX_LAG * aim), 0),
            rounding=jnp.where(near & (slack > 0), own.margin / slack, jnp.inf),
            staleness=mismatch(steepness(new), own.mark[0]),
            residue=self.combine(step.end, jnp.minimum(dual, 0)),
        )


def steepness(own: Iterate) -> jax.Array:
    """√(z/s), whose square could overflow."""
    return power(own.dual, 0.5) * power(own.slack, -0.5)


def target(own: Iterate) -> jax.Array:
    """The product z·s to aim at."""
    weights = 1 if own.weights is None else own.weights
    return jnp.maximum(weights, _CLEARANCE * own.dual * own.margin)


def less(a: jax.Array, b: jax.Array) -> jax.Array:
    """a − b, which is 0 for two infinite sides."""
    return jnp.where((a == jnp.inf) & (b == jnp.inf), 0, a - b)
