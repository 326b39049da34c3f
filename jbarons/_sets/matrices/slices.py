"""Limits on a spectrum together with linear rows: the spectraplex and the correlation matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.forms import Equalities
from jbarons._barriers.linear import Rows
from jbarons._barriers.term import Term
from jbarons._compat import while_loop
from jbarons._numerics.arrays import Data, dot, epsilon, namespace, pytree, ratio, select, static
from jbarons._numerics.reductions import pairwise_sum
from jbarons._sets.domain import Domain
from jbarons._sets.matrices.ball import SpectralBall
from jbarons._sets.matrices.barrier import Entrywise, Spectral
from jbarons._sets.matrices.definite import Definite
from jbarons._sets.matrices.functions import length, shifted, symmetric
from jbarons._sets.matrices.rows import LinearRows, Problem, meet
from jbarons._sets.matrices.solver import MARGIN, Answer, MatrixSolver, identity, shortened
from jbarons._sets.matrices.spectrum import Limits
from jbarons._setup import host
from jbarons._solvers.potential import Potential
from jbarons._solvers.solver import TIGHTNESS, Prices

# Each pass of an exact answer ties its slacks to the last's, and leaves a hundredth of the miss.
_PASSES = 4
# A linear program takes proximal steps that grow by this factor, until rounding spoils them.
_GROWTH = 4.0


@pytree
class Stated:
    """An intersection's linear rows and bounds as the user gave them.

    Attributes:
        entries: Those of A_ub and A_eq, at the rows and columns in `indices`.
        sides: b_ub and b_eq.
        places: The flat entries that have `bounds`, which are a row of lower and one of upper.
        pricing: From the solver's multipliers to the prices of `sides`, and then of `places`.
        counts: Of b_ub, of b_eq, and of the inequalities before the spectrum's limits.
    """

    entries: Data
    indices: Data
    sides: Data
    places: Data
    bounds: Data
    pricing: Data
    counts: tuple[int, int, int] = static()

    def with_limits(self, own: jax.Array, limits: jax.Array) -> jax.Array:
        """The inequalities' part of `own`, with `limits` in their turn."""
        count, _, before = self.counts
        return jnp.concatenate([own[:before], limits, own[before:count]])


@pytree
class Slice(MatrixSolver):
    """The points of `base` that meet `rows`.

    Attributes:
        stated: None for the spectraplex and the correlation matrices.
        middle: The centre, or None for those two, where it is the rows' level times I.
        clearance: The centre's distance from the spectrum's limits.
        extent: How far an eigenvalue ranges over the set, or None if it is unbounded.
    """

    base: SpectralBall | Definite
    rows: LinearRows
    stated: Stated | None
    middle: Data
    clearance: Data
    extent: Data
    shape: tuple[int, ...] = static()

    hermitian = property(lambda self: self.base.hermitian)
    limits = property(lambda self: self.base.limits)
    bounded = property(lambda self: self.extent is not None)
    multiplier_count = property(lambda self: self.rows.count)
    nu = property(lambda self: self.base.nu + self.rows.inequalities)
    scale = depth = property(lambda self: self.clearance)

    @property
    def center(self) -> Data:
        if self.middle is None:
            return identity(self.shape[0], self.rows.level)
        return self.middle.reshape(self.middle.shape[:-2] + self.shape)

    @property
    def diameter(self) -> Data:
        if self.rows.diagonal == "each":
            return 2 * (self.rows.level - self.limits[0])
        return self.extent if self.bounded else self.clearance * np.inf

    def numbers(self) -> jax.Array:
        rows = self.rows
        probe = jnp.cos(jnp.arange(self.sides[1], dtype=rows.sides.dtype))
        # One entry of each line is as good as a checksum, and no compiler can round it otherwise.
        marks = jnp.max(rows.matrices * probe, axis=(1, 2))
        return jnp.concatenate([self.base.numbers(), rows.sides, marks, rows.level.reshape(1)])

    def terms(self) -> tuple[Term, ...]:
        k = self.rows.inequalities
        rows = Rows(self.rows.flat[:k], self.rows.sides[:k], pairwise=True)
        return self.base.terms() + ((rows,) if k else ())

    def form(self) -> Entrywise:
        rows, n = self.rows, self.shape[0]
        flat, sides = rows.flat[rows.inequalities :], rows.sides[rows.inequalities :]
        if rows.diagonal == "mean":
            xp = namespace(flat)
            flat = xp.vstack([flat, xp.eye(n, dtype=flat.dtype).ravel() / n**0.5])
            sides = xp.append(sides, rows.level * n**0.5)
        equalities = Equalities(flat, sides, flat) if len(sides) else None
        form = Spectral if self.middle is None and rows.diagonal == "mean" else Entrywise
        return form(n * rows.hermitian, rows.diagonal == "each", equalities)

    def tangent(self, state: Any, covector: jax.Array) -> jax.Array:
        along, _ = self.rows.restore(self.shaped(covector), affine=False)
        return along.reshape(covector.shape)

    def toward_center(self, z: jax.Array, share: Data) -> jax.Array:
        if self.middle is not None:
            return z + share * (self.middle - z)
        return z - share * shifted(z, -self.rows.level)

    def _row_margins(self, z: jax.Array) -> jax.Array:
        k = self.rows.inequalities
        terms = jnp.sum(jnp.abs(self.rows.matrices[:k] * z), axis=(1, 2))
        return MARGIN * epsilon(z) * (terms + jnp.abs(self.rows.sides[:k]))

    def keeps_rows(self, point: jax.Array) -> jax.Array:
        return jnp.all(self.rows.slack(point) > self._row_margins(point) / 2)

    def answer(self, old: Answer, tilt: jax.Array, curvature: jax.Array) -> Answer:
        x, tilt = old.z, self.tangent(None, tilt)
        extent = self.extent if self.bounded else jnp.inf
        offset = shifted(x, -self.limits[0]) if self.rows.hermitian else x + self.base.depth
        weight = shortened(jnp.maximum(curvature, extent**-2.0), tilt, offset, extent)
        near = self._near(x)
        moved: tuple = x, x - weight * tilt, weight, old.multipliers
        return self._meet(*select(old.room > 0, moved, (near, near, 0, 0)))

    def exact_answer(self, y: jax.Array, weight: jax.Array) -> Answer:
        y, zeros = self.rows.restore(y)[0], jnp.zeros_like(y, shape=self.rows.count)
        found = self._meet(self._near(y), y, weight, zeros)
        if self.rows.unaided(self.limits[1]):
            return found

        def again(_: int, old: Answer) -> Answer:
            return self._meet(old.z, y, weight, old.multipliers)

        return jax.lax.fori_loop(0, _PASSES, again, found)

    def _near(self, x: jax.Array) -> jax.Array:
        """A start, on the equalities. From very far, Newton's method would take long to come."""
        if self.bounded:
            most, center = 2 * len(x) ** 0.5 * self.extent, self.toward_center(0 * x, 1)
            size = length(x - center)
            x = jnp.where(size > most, center + most / jnp.maximum(size, most) * (x - center), x)
        return self.rows.restore(self.shaped(x))[0]

    def _meet(self, x: jax.Array, y: jax.Array, weight: jax.Array, start: jax.Array) -> Answer:
        rows, eps, (lower, upper) = self.rows, epsilon(y), self.limits
        weight = jnp.maximum(weight, (eps * self.depth) ** 2)
        fixed = jax.lax.stop_gradient(x)
        margins = [jnp.minimum(2 * m, self.depth / 2) for m in self.margins(fixed)]
        limits = Limits(lower + margins[0], None if upper is None else upper - margins[1], weight)
        problem = Problem(y, limits, rows.slack(x), 4 * self._row_margins(fixed))
        tolerance = eps ** (1 / 3) * jnp.minimum(jnp.sqrt(weight), self.depth)
        found = meet(rows, problem, start, jax.lax.stop_gradient(tolerance))
        z, change = rows.restore(self.shaped(found.z))
        z = self.shaped(z)

        # However well Newton's method did, a move toward the centre makes the point safe.
        fixed, values, change = jax.lax.stop_gradient((z, found.values, change))
        margins = self.margins(fixed)
        rooms = [jnp.min(values) - lower - margins[0] / 2]
        rooms += [] if upper is None else [upper - jnp.max(values) - margins[1] / 2]
        room, wanted = jnp.min(jnp.stack(rooms)) - change, margins[0] / 2
        share = jnp.where(room < wanted, (wanted - room) / (self.depth - wanted - room), 0)
        if rows.inequalities:
            slack, wanted = rows.slack(fixed), self._row_margins(fixed)
            shares = (2 * wanted - slack) / (rows.slack(self.middle) - slack)
            share = jnp.maximum(share, jnp.max(jnp.where(slack < 2 * wanted, shares, 0)))
        share = jax.lax.stop_gradient(jnp.where(share < 0, 1, jnp.minimum(share, 1)))
        room = jax.lax.stop_gradient(room + share * (self.depth - room))
        z, none = self.toward_center(z, share), jnp.zeros_like(found.steps)
        return Answer(z, room, found.multipliers, weight, found.settled, found.steps, none)

    def least(self, cost: jax.Array) -> jax.Array:
        """At most the least ⟨cost, X⟩ over the base's points whose trace the rows allow."""
        lower, upper = self.limits
        if upper is not None:
            return self.base.least(cost)
        least = jnp.linalg.eigvalsh(cost)[0] - MARGIN * epsilon(cost) * length(cost)
        least = jnp.minimum(least, 0) if self.rows.diagonal == "free" else least
        return lower * jnp.trace(cost) + self.extent * least

    def _bound(self, direction: Data, x: Data, multipliers: Data, exact: bool = False) -> jax.Array:
        """At least the most that ⟨direction, x − u⟩ can be, by duality, for any multipliers.

        Unless it is `exact`, it spares a decomposition between two limits.
        """
        k = self.rows.inequalities
        multipliers = multipliers.at[:k].max(0)
        cost = self.shaped(direction) + self.rows.adjoint(multipliers)
        slack = -jnp.sum(multipliers * self.rows.apply(x, affine=True))
        u, excess = (
            self.base.lowest(cost, x) if exact and self.base.bounded else (0 * x, -self.least(cost))
        )
        return pairwise_sum((cost * (x - u.reshape(x.shape))).ravel()) + excess + slack

    def lowest(self, cost: jax.Array, x: jax.Array) -> tuple[jax.Array, Data]:
        if not self.bounded:
            return x, jnp.inf
        cost, x, zeros = (
            self.shaped(cost),
            x.reshape(self.sides),
            jnp.zeros_like(x, shape=self.rows.count),
        )
        if self.rows.unaided(self.limits[1]):
            least = jnp.linalg.eigh(cost)[1][:, :1]
            u = shifted(self.extent * least * least.T, self.limits[0])
            return u.reshape(self.shape), self._bound(cost, u, zeros, exact=True)
        slope, u = self.tangent(None, cost), self.shaped(self.center)
        # The first step is as long as the set is wide, and the last has lost half the digits.
        first = jnp.where(jnp.any(slope), self.extent / length(slope), 1)

        def loose(carry: tuple) -> jax.Array:
            u, _, rate, excess = carry
            return (excess > TIGHTNESS * jnp.sum(cost * (x - u))) & (
                rate * epsilon(x) ** 0.5 < first
            )

        def advance(carry: tuple) -> tuple:
            old, prices, rate, excess = carry
            u, _, multipliers, *_ = self._meet(old, old - rate * slope, 0 * rate, prices * rate)
            found = self._bound(slope, u, multipliers / rate, exact=True)
            excess = jnp.fmin(found, excess + jnp.sum(slope * (u - old)))
            return u, multipliers / rate, _GROWTH * rate, excess

        u, _, _, excess = while_loop(loose, advance, (u, zeros, first, first + jnp.inf), x)
        return u.reshape(self.shape), excess

    def reach(self, direction: jax.Array, x: jax.Array) -> jax.Array | None:
        if self.middle is not None:
            return None
        # Where x is the optimum, these leave a cost whose product with it is 0.
        each = self.rows.diagonal == "each"
        multipliers = -jnp.sum(symmetric(direction) * x, axis=0) if each else jnp.zeros(1, x.dtype)
        return self._bound(direction, x, multipliers)

    def gap(self, potential: Potential, answer: Answer) -> jax.Array:
        if self.middle is None or not self.bounded:
            return super().gap(potential, answer)
        pull = self.tangent(None, potential.pull(answer.z.reshape(self.shape)))
        bound = self._bound(pull, answer.z, answer.multipliers / answer.weight)
        return jnp.where(jnp.isnan(bound), jnp.inf, bound)

    def slack(self, x: jax.Array) -> jax.Array:
        if (stated := self.stated) is None:
            return self.base.slack(x)
        terms = stated.entries * x.ravel()[stated.indices[1]]
        own = jnp.asarray(stated.sides).at[stated.indices[0]].add(-terms)
        return stated.with_limits(own, self.base.slack(x))

    def prices(self, state: Any, x: jax.Array, slope: jax.Array, weight: jax.Array) -> Prices:
        """The multipliers that hold back a step as long as the point, with no barrier."""
        point, slope, zeros = self.shaped(x), self.shaped(slope), jnp.zeros_like(x)
        rate = ratio(length(point - self.toward_center(point, 1)), length(slope))
        rate = jnp.where(rate > 0, rate, 1)
        start = -rate * self.rows.apply(slope).at[: self.rows.inequalities].set(0)
        found = self._meet(point, point - rate * slope, 0 * rate, start).multipliers / rate
        limits = self.base.prices(state, point, slope + self.rows.adjoint(found), weight).ineqlin
        if (stated := self.stated) is None:
            unit = len(x) ** 0.5 if self.rows.diagonal == "mean" else 1
            return Prices(limits, -found / unit, zeros, zeros)
        own, first = dot(stated.pricing, found), len(stated.sides)
        bounds = zeros.ravel().at[stated.places].set(own[first:]).reshape(x.shape)
        rows = jnp.minimum(stated.with_limits(own, limits), 0), own[stated.counts[0] : first]
        return Prices(*rows, jnp.maximum(bounds, 0), jnp.minimum(bounds, 0))


def _diagonal_slice(n: int, diagonal: str, kind: str) -> Domain:
    n = host.positive_integer(n, "n")
    shape, level = host.point_shape((n, n)), np.asarray(1.0 if diagonal == "each" else 1 / n)
    rows = LinearRows(np.zeros((0, n, n)), np.zeros(0), level, 0, diagonal, True)
    solver = Slice(Definite(np.zeros(()), None, shape), rows, None, None, level, n * level, shape)
    return Domain(solver, shape, n * (n + 1) // 2 - rows.count, kind)


def spectraplex(n: int) -> Domain:
    """The n×n positive semidefinite matrices of trace 1, at one eigendecomposition a round.

    Example:
        >>> jbarons.spectraplex(2).center.tolist()
        [[0.5, 0.0], [0.0, 0.5]]
    """
    return _diagonal_slice(n, "mean", "spectraplex")


def correlation_matrices(n: int) -> Domain:
    """The n×n positive definite matrices with a diagonal of ones, at O(n³) a round.

    A round takes a few eigendecompositions. The diagonal is exactly 1.

    Example:
        >>> domain = jbarons.correlation_matrices(2)
        >>> domain.contains([[[1, 0.9], [0.9, 1]], [[1, 1.1], [1.1, 1]]]).tolist()
        [True, False]
    """
    return _diagonal_slice(n, "each", "correlation_matrices")
