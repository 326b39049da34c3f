"""The barrier of the ℓ1 ball, in O(d)."""

from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.inequalities import Inequalities, steepness
from jbarons._barriers.term import Iterate, Root, Term
from jbarons._numerics.arrays import Data, epsilon, pytree, reciprocal, static, sum_error
from jbarons._numerics.reductions import pairwise_sum

_LIFT_STEPS = 5  # From within a factor 2, Newton's method has all of float64's digits by then.


@pytree
class L1Ball(Inequalities):
    """‖x − center‖₁ < radius.

    With u = x − center its inequalities are t − u > 0, t + u > 0 and radius − Σt > 0, in that
    order. The hidden t is eliminated from each Newton system. The barrier is the minimum over t,
    which stays self-concordant: there tᵢ = σ + √(σ² + uᵢ²), with σ = radius − Σt.
    """

    radius: Data
    center: Data
    size: int = static()

    nu = property(lambda self: 2 * self.size + 1)
    side = property(lambda self: self.radius.reshape(1))
    longest_step = Term.longest_step

    def inner_point(self, size: int) -> Data:
        return self.center

    def moved(self, side: Data, lower: Data, upper: Data) -> "L1Ball":
        return L1Ball(side[0], self.center, self.size)

    def priced(self, x: jax.Array, multipliers: jax.Array) -> dict[str, jax.Array]:
        return {"ineqlin": -multipliers[-1:]}

    def slack(self, x: jax.Array) -> jax.Array:
        return self.radius - pairwise_sum(jnp.abs(x - self.center))

    def margin(self, error: jax.Array) -> jax.Array:
        error += epsilon(error) * jnp.abs(self.center)
        own = jnp.where(self.radius < jnp.inf, epsilon(error) * self.radius, 0)
        return sum_error(self.size) * jnp.sum(error) + own

    def errors(self, error: jax.Array) -> jax.Array:
        return self.margin(error) / (self.size + 1)  # So many values add up to the slack.

    def values(self, x: jax.Array, near: Data = None) -> jax.Array:
        """They are found from t − |u|, so that the small ones keep their digits."""
        u, room = x - self.center, self.slack(x)
        off = room == jnp.inf
        room = jnp.where(off, 1, room)
        if near is None:
            lifts, last = _lift(u, jnp.abs(room) + jnp.where(room > 0, 0, self.radius))
            scaled = room > 0
        else:
            above, below, last = self._split(jnp.where(off, 1, near))
            factor = room / (jnp.sum(jnp.minimum(above, below)) + last)
            scaled, last, kept = factor > 0.5, factor * last, (above + below) / 2 - jnp.abs(u)
            lifts = jnp.where(scaled, factor * jnp.minimum(above, below), kept)
        last = jnp.where(scaled, last, room - jnp.sum(lifts))
        values = jnp.hstack([lifts + (jnp.abs(u) - u), lifts + (jnp.abs(u) + u), last])
        return jnp.where(off, jnp.inf, values)

    def combine(self, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return jnp.subtract(*self._split(multipliers)[:2])

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        above, below, _ = self._split(self.values(x))
        return 2 * (x - self.center) / above / below

    def curvature(self, x: jax.Array, own: Iterate) -> Root:
        steep = steepness(own)
        above, below, _, total = self._shares(steep)
        row = (above**2 - below**2) * (steep[-1] * jax.lax.rsqrt(total))
        return Root(2 * above * self._split(steep)[1], row[None])

    def change(self, x: jax.Array, own: Iterate, direction: Data) -> jax.Array:
        direction = jnp.zeros_like(x) if direction is None else direction
        (above, below, width, total), steep = self._shares(own.mark[0]), own.mark[0][-1]
        first, second, last = self._split(self.multipliers(own, own.excess))
        # The change of t makes the multipliers of each pair add up to that of the radius.
        surplus = width * (width * (first + second - last))
        rate = jnp.sum(surplus + (above**2 - below**2) * direction) / total
        rise = surplus - (steep * width) ** 2 * rate
        rates = 2 * below**2 * direction - rise, -2 * above**2 * direction - rise, rate
        return own.excess - jnp.hstack(rates)

    def _split(self, values: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        return values[: self.size], values[self.size : -1], values[-1]

    def _shares(self, steep: jax.Array) -> tuple[jax.Array, ...]:
        """Each pair's steepness as a unit vector, 1 over its length, and the pivot of the sum."""
        above, below, last = self._split(steep)
        width = reciprocal(jnp.hypot(above, below))
        return above * width, below * width, width, 1 + jnp.sum((last * width) ** 2)


def _lift(u: jax.Array, room: jax.Array) -> tuple[jax.Array, jax.Array]:
    """t − |u| and σ at the minimum. Newton's method falls to σ from above, within a factor 2."""
    count, size = u.size + 1, jnp.abs(u) / room

    def improve(sigma: jax.Array, _: None) -> tuple[jax.Array, None]:
        hypot = jnp.hypot(sigma, size)
        excess = sigma * (count + jnp.sum(sigma / (hypot + size))) - 1
        return sigma - excess / (count + jnp.sum(sigma / hypot)), None

    sigma = jax.lax.scan(improve, 0 * size[0] + 1 / count, length=_LIFT_STEPS)[0]
    return room * sigma * (1 + sigma / (jnp.hypot(sigma, size) + size)), room * sigma
