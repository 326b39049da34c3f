"""Starts a learner from the user's parameters, wherever they are.

A linear term added to the barrier makes the start its minimiser. Close to a facet that term is
huge and would hold the learner there, so only the part that suits a point further in is kept for
good. The rest, the excess, is quartered on every round.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.arrays import dot, select
from jbarons._barriers.barrier import Barrier
from jbarons._newton.centering import center
from jbarons._newton.potential import Potential
from jbarons._newton.step import NewtonState

_MAX_GAUGE = 0.9  # The share of the way to the boundary at which a start counts as close.
_MAX_BLUR = 0.25
_PULLS = 5  # A start outside pulls on the centre with the strengths 1, 10, ..., 10⁴.


class Anchor(NamedTuple):
    """What ties a learner to its start.

    Attributes:
        start: The first point inside.
        tilt: The lasting part of the linear term.
        excess: Its fading part.
        reach: At least ⟨tilt, u − centre⟩ for every u in the set.
        toll: At least the regret of a first round that was played outside.
    """

    start: jax.Array
    tilt: jax.Array
    excess: jax.Array
    reach: jax.Array
    toll: jax.Array


def at_center(x: jax.Array) -> Anchor:
    """The anchor of a start at the centre."""
    zeros = jnp.zeros_like(x)
    return Anchor(x, zeros, zeros, zeros[0], zeros[0])


def relocate(
    value: tuple[NewtonState, Anchor, jax.Array],
    context: tuple[Barrier, jax.Array, jax.Array, jax.Array],
) -> tuple[NewtonState, Anchor, jax.Array]:
    """Moves a new learner from the centre to `params`, or to a point inside that is near them.

    The last result says which: it is true if the start had to be brought inside.
    """
    (home, anchor, _), (barrier, params, gradient, ridge) = value, context
    middle, weights = home.point.x, home.point.weights
    zero = jnp.zeros_like(home.length)
    wanted = barrier.restore(jnp.where(jnp.isfinite(params), params, middle))
    inside = barrier.blur(wanted) < jnp.maximum(_MAX_BLUR, home.blur)

    def lasting_tilt(x: jax.Array, middle: jax.Array) -> jax.Array:
        share = jnp.minimum(1, _MAX_GAUGE * barrier.longest_step(middle, x - middle))
        return -barrier.evaluate(middle + share * (x - middle), weights).gradient

    # One loop serves two ends, so that Newton's method is compiled once. Its first stages follow
    # the pull of a start outside. The last minimises Φ − ⟨tilt, ·⟩, which bounds the reach.
    # In an unbounded set it finds instead the centre that the radius gives, seen from the start.
    def stage(carry: tuple) -> tuple:
        number, state, x, _ = carry
        last, tilt = number == _PULLS, lasting_tilt(x, middle)
        # A pull from far away is scaled down, as if it came from nearer.
        away = jnp.max(jnp.abs(wanted - middle) / (jnp.abs(x - middle) + barrier.grain))
        strength = jnp.where(last, 0, 10**number / jnp.maximum(1, away / 10))
        if barrier.bounded:
            potential = Potential(jnp.where(last, -tilt, 0), wanted, zero, strength)
        else:
            potential = Potential(
                0 * x, jnp.where(last, x, wanted), jnp.where(last, ridge, 0), strength
            )
        state = center(barrier, select(last, home, state), potential, 0.25).state
        keep = ~last & (state.blur < jnp.maximum(_MAX_BLUR, home.blur))
        done = ~last & (state.blur > jnp.maximum(_MAX_BLUR / 10, 2 * home.blur))
        return jnp.where(done, _PULLS, number + 1), state, jnp.where(keep, state.point.x, x), tilt

    central = jnp.all(params == middle) & barrier.bounded
    number = jnp.where(central, _PULLS + 1, jnp.where(inside, _PULLS, zero))
    first = (number, home, jnp.where(inside, wanted, middle), middle)
    _, mirror, x, tilt = jax.lax.while_loop(lambda carry: carry[0] <= _PULLS, stage, first)
    tilt = tilt if barrier.bounded else lasting_tilt(x, mirror.point.x)
    reach = mirror.gap + dot(tilt, mirror.point.x - middle)
    point = barrier.evaluate(x, weights)
    state = home._replace(
        point=point,
        margins=barrier.margins(x),
        ratios=barrier.staleness(home.landmark, point),
        debt=zero + jnp.inf,
    )
    carried = ~jnp.all(jnp.abs(x - params) <= 1e-2 * (jnp.abs(x) + barrier.grain)) | ~inside
    tolls = gradient * (params - x) + jnp.abs(gradient) * barrier.diameter
    toll = jnp.sum(jnp.where(carried & (gradient != 0), tolls, 0))
    found = state, Anchor(x, tilt, -point.gradient - tilt, reach, toll), carried
    return select(central, (home, anchor, ~central), found)
