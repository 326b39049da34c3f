"""The round of a set whose minimiser is a formula, or a formula in one multiplier.

Such a solver keeps no state and has no branch. Its numbers may be traced, and autodiff passes
through it as it stands.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._compat import vary_like
from jbarons._numerics.arrays import Data, epsilon, ratio
from jbarons._numerics.reductions import largest, reduce_all
from jbarons._solvers import landing
from jbarons._solvers.landing import Segments
from jbarons._solvers.potential import Potential
from jbarons._solvers.solver import Nearest, Outcome, Solver
from jbarons._solvers.status import Status, status_if

REFINEMENTS = 5  # So many refinements give all of float64's digits, from any origin.


class ClosedForm(Solver):
    """A subclass supplies the four methods that `solve` calls."""

    def enter(self, x: jax.Array) -> jax.Array:
        """x if it is in the closed set, or else a point there that is near x."""
        raise NotImplementedError

    def move(self, potential: Potential, refinements: int = 0) -> jax.Array:
        """From an origin in the closed set to the minimiser.

        With no refinements it is close enough for a round, whose origin is near.
        """
        raise NotImplementedError

    def retreat(self, x: jax.Array, error: jax.Array) -> jax.Array:
        """A point near x that stays inside when each entry is changed by up to `error`."""
        raise NotImplementedError

    def holds(self, x: jax.Array) -> jax.Array:
        """Whether x is strictly inside: one answer, or one for each entry."""
        raise NotImplementedError

    def nearest(self, y: jax.Array, width: jax.Array, segments: Segments) -> Nearest:
        start, stiffness = self.enter(y), jnp.full_like(y, 1 / width)
        x = start + self.move(Potential((start - y) / width / width, start, stiffness), REFINEMENTS)
        stored, miss = self._land(jnp.zeros_like(x), x, segments)
        return Nearest(x, stored, ~self.empty() & (miss < jnp.inf))

    def _land(self, params: jax.Array, x: jax.Array, segments: Segments) -> tuple:
        """The update that rounding leaves inside, and how far from x it lands; inf if outside."""
        fixed, params, target = jax.lax.stop_gradient((self, params, x))
        aim = fixed.retreat(target, landing.error(params, target, segments))
        update, point = landing.apply(params, jnp.where(fixed.empty(), params, aim), segments)
        return update, largest(jnp.where(fixed.holds(point), jnp.abs(point - target), jnp.inf))

    def resolves(self, segments: Segments) -> bool:
        return bool(_holds_center(self, segments))

    def solve(
        self, state: Any, potential: Potential, moving: Data, params: Data, segments: Segments
    ) -> tuple[Any, Outcome]:
        empty = self.empty()
        origin = jnp.where(empty, potential.origin, self.enter(potential.origin))
        move = jnp.where(moving & ~empty, self.move(potential._replace(origin=origin)), 0)
        x = origin + move
        update, miss = self._land(params, x, segments)
        status = jnp.maximum(
            status_if(empty, Status.EMPTY_SET), status_if(miss == jnp.inf, Status.UNRESOLVED)
        )
        zero, no, one = jnp.zeros_like(miss), jnp.zeros((), bool), jnp.ones((), jnp.int32)
        return state, Outcome(
            x, move, update, miss, zero + jnp.inf, zero, ~no, no, no, empty, one, no, status
        )


@functools.partial(jax.jit, static_argnums=1)
def _holds_center(solver: ClosedForm, segments: Segments) -> jax.Array:
    center = landing.rounded(solver.center, segments)
    error = 2 * epsilon(center) * jnp.abs(center)
    return solver.empty() | jnp.all(solver.holds(center - error) & solver.holds(center + error))


def total(terms: jax.Array) -> jax.Array:
    """The sum of terms that are at least 0. If it is under 2, it is right to its last place.

    XLA may add the terms in any order, even one by one. Their parts on a grid add up exactly.
    """
    grid = 2 * epsilon(terms)
    coarse = jnp.round(jnp.minimum(jax.lax.stop_gradient(terms), 2) / grid) * grid
    return jnp.add(*reduce_all([coarse, terms - coarse]))


def length(squares: jax.Array) -> jax.Array:
    """The root of a sum of squares, with a finite derivative at 0."""
    return jnp.sqrt(squares + tiny(squares))


def tiny(like: Data) -> float:
    """As good as 0 beside 1, and still a normal number after some arithmetic."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.8


def normalised(potential: Potential, unit: Data) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The barrier's weight, the tilt and the curvature, for lengths in `unit`s.

    All three are divided by the largest curvature, if that is over 1, so that none overflows.
    """
    stiffness = potential.stiffness * unit
    shrink = 1 / jax.lax.stop_gradient(jnp.maximum(jnp.max(stiffness), 1))
    weight = jnp.maximum(shrink**2, tiny(shrink))
    return weight, (potential.tilt * shrink) * (unit * shrink), (stiffness * shrink) ** 2


def multiplier(
    norm: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    weight: Callable[[jax.Array], jax.Array],
    ends: tuple[jax.Array, Data],
    tries: int,
    base: Data = 0.0,
) -> jax.Array:
    """The λ between `ends` at which (base + λ)·(1 − N) = weight(N), for a norm N that falls with λ.

    `norm(λ)` gives N and the rate −d log N/dλ. As in Moré and Sorensen's trust-region method, each
    try takes 1/N to be linear in λ, which leaves a quadratic equation. A try that would leave the
    bracket of the earlier ones bisects it instead.
    """

    def improve(carry: tuple, _: None) -> tuple[tuple, None]:
        now, low, high = carry
        size, rate = norm(now)
        kappa, room = weight(jnp.minimum(size, 1)), 1 - size
        excess, pull = room * (base + now) - kappa, rate * (base + now - kappa)
        root = jnp.abs(room + pull) + length((room - pull) ** 2 + 4 * rate * kappa * size)
        step = jnp.where(room + pull > 0, -2 * excess, root) / jnp.where(
            room + pull > 0, root, 2 * rate + tiny(rate) * root
        )
        new = jnp.clip(now + step, *ends)
        low, high = jnp.where(excess < 0, now, low), jnp.where(excess < 0, high, now)
        stray = jnp.where(excess < 0, new >= high, new <= low)
        stray &= jnp.abs(new - now) > epsilon(now) ** 0.5 * now
        middle = jnp.sqrt(jnp.maximum(low, ends[0])) * jnp.sqrt(jnp.minimum(high, 2 * new + now))
        return (jnp.where(stray, middle, new), low, high), None

    start = ends[0], jnp.zeros_like(ends[0]), jnp.full_like(ends[0], np.inf)
    carry = improve(start, None)[0]
    if tries > 1:
        carry = vary_like(carry, carry)
        carry = jax.lax.scan(improve, carry, length=tries - 1, unroll=tries < 6)[0]
    return carry[0]


def repeat(improve: Callable, value: jax.Array, tries: int, refinements: int) -> jax.Array:
    """So many tries in straight code; or in a loop, as many again for each refinement."""
    if refinements:
        return jax.lax.fori_loop(0, tries * (1 + refinements), lambda _, old: improve(old), value)
    return functools.reduce(lambda old, _: improve(old), range(tries), value)


def share_inside(size: jax.Array, least: Data = 0.0, most: Data = 1.0) -> jax.Array:
    """The share of a segment that has a norm of at most `most`, if its ends have these norms."""
    return jnp.where(size > most, jnp.maximum(ratio(most - least, size - least), 0), 1)
