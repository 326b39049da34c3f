"""Limits on a spectrum together with linear rows: the spectraplex and the correlation matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Equalities, Spectral
from jbarons._barriers.linear import Rows
from jbarons._barriers.log_det import LogDet
from jbarons._numerics.arrays import Data, epsilon, namespace, pytree, select, static
from jbarons._sets.domain import Domain
from jbarons._sets.matrices.ball import SpectralBall
from jbarons._sets.matrices.barrier import Entrywise, flat_barrier
from jbarons._sets.matrices.definite import Definite
from jbarons._sets.matrices.functions import length, rounding, shifted, symmetric
from jbarons._sets.matrices.rows import LinearRows, Problem, meet
from jbarons._sets.matrices.solver import Answer, MatrixSolver, identity, shortened
from jbarons._sets.matrices.spectrum import Limits
from jbarons._setup import host
from jbarons._solvers.potential import Potential

# Epsilons of the point's Frobenius norm that its eigenvalues keep from a limit. In float32 that is
# 2e-6, twice the error at which a TPU's eigensolver stops.
_MARGIN = 16


@pytree
class Slice(MatrixSolver):
    """The points of `base` that meet `rows`.

    Attributes:
        middle: The centre, or None if that is the rows' level times I.
        clearance: The centre's distance from the spectrum's limits.
        extent: How far an eigenvalue ranges over the set, or None if it is unbounded.
    """

    base: SpectralBall | Definite
    rows: LinearRows
    middle: Data
    clearance: Data
    extent: Data
    shape: tuple[int, ...] = static()

    @property
    def bounded(self) -> bool:
        return self.extent is not None

    @property
    def multiplier_count(self) -> int:
        return self.rows.count

    @property
    def nu(self) -> Data:
        return self.base.nu + self.rows.inequalities

    @property
    def depth(self) -> Data:
        return self.clearance

    @property
    def center(self) -> Data:
        if self.middle is None:
            return identity(self.shape[0], self.rows.level)
        return self.middle.reshape(self.middle.shape[:-2] + self.shape)

    @property
    def scale(self) -> Data:
        return self.clearance

    @property
    def diameter(self) -> Data:
        if self.rows.diagonal == "each":
            return 2 * (self.rows.level - self.base.limits[0])
        return self.extent if self.bounded else self.clearance * np.inf

    def numbers(self) -> jax.Array:
        rows = self.rows
        probe = jnp.cos(jnp.arange(self.sides[1], dtype=rows.sides.dtype))
        # One entry of each line is as good as a checksum, and no compiler can round it otherwise.
        marks = jnp.max(rows.matrices * probe, axis=(1, 2))
        return jnp.concatenate([self.base.numbers(), rows.sides, marks, rows.level.reshape(1)])

    def barrier(self) -> Barrier:
        rows, n = self.rows, self.shape[0]
        if self.middle is None and rows.diagonal == "mean":
            return flat_barrier(self, (LogDet(n),), Spectral(LogDet(n)))
        flat, sides = rows.matrices.reshape(-1, self.sides[0] * self.sides[1]), rows.sides
        terms, k = self.base.barrier().terms, rows.inequalities
        terms += (Rows(flat[:k], sides[:k], pairwise=True),) if k else ()
        flat, sides = flat[k:], sides[k:]
        if rows.diagonal == "mean":
            xp = namespace(flat)
            flat = xp.vstack([flat, xp.eye(n, dtype=flat.dtype).ravel() / n**0.5])
            sides = xp.append(sides, rows.level * n**0.5)
        equalities = Equalities(flat, sides, flat) if len(sides) else None
        form = Entrywise(n * rows.hermitian, rows.diagonal == "each", equalities)
        return flat_barrier(self, terms, form)

    def _shaped(self, matrix: jax.Array) -> jax.Array:
        matrix = matrix.reshape(self.sides)
        return symmetric(matrix) if self.rows.hermitian else matrix

    def tangent(self, state: Any, covector: jax.Array) -> jax.Array:
        along, _ = self.rows.restore(self._shaped(covector), affine=False)
        return along.reshape(covector.shape)

    def toward_center(self, z: jax.Array, share: Data) -> jax.Array:
        if self.middle is not None:
            return z + share * (self.middle - z)
        return z - share * shifted(z, -self.rows.level)

    def _row_margins(self, z: jax.Array) -> jax.Array:
        k = self.rows.inequalities
        terms = jnp.sum(jnp.abs(self.rows.matrices[:k] * z), axis=(1, 2))
        return _MARGIN * epsilon(z) * (terms + jnp.abs(self.rows.sides[:k]))

    def keeps_rows(self, point: jax.Array) -> jax.Array:
        return jnp.all(self.rows.slack(point) > self._row_margins(point) / 2)

    def _margins(self, z: jax.Array) -> list[jax.Array]:
        """How far from each limit the computed eigenvalues of z must be."""
        own = _MARGIN * epsilon(z) * length(z)
        return [own + rounding(z) * jnp.abs(v) for v in self.base.limits if v is not None]

    def answer(self, old: Answer, tilt: jax.Array, curvature: jax.Array) -> Answer:
        x, tilt = old.z, self.tangent(None, tilt)
        extent = self.extent if self.bounded else jnp.inf
        offset = shifted(x, -self.base.limits[0]) if self.rows.hermitian else x + self.base.depth
        weight = shortened(jnp.maximum(curvature, extent**-2.0), tilt, offset, extent)
        near = self._near(x)
        moved: tuple = x, x - weight * tilt, weight, old.multipliers
        return self._meet(*select(old.room > 0, moved, (near, near, 0, 0)))

    def _near(self, x: jax.Array) -> jax.Array:
        """A start, on the equalities. From very far, Newton's method would take long to come."""
        if self.bounded:
            most, center = 2 * len(x) ** 0.5 * self.extent, self.toward_center(0 * x, 1)
            size = length(x - center)
            x = jnp.where(size > most, center + most / jnp.maximum(size, most) * (x - center), x)
        return self.rows.restore(self._shaped(x))[0]

    def _meet(self, x: jax.Array, y: jax.Array, weight: jax.Array, start: jax.Array) -> Answer:
        rows, eps, (lower, upper) = self.rows, epsilon(y), self.base.limits
        weight = jnp.maximum(weight, (eps * self.depth) ** 2)
        fixed = jax.lax.stop_gradient(x)
        margins = [jnp.minimum(2 * m, self.depth / 2) for m in self._margins(fixed)]
        limits = Limits(lower + margins[0], None if upper is None else upper - margins[1], weight)
        problem = Problem(y, limits, rows.slack(x), 4 * self._row_margins(fixed))
        tolerance = eps ** (1 / 3) * jnp.minimum(jnp.sqrt(weight), self.depth)
        found = meet(rows, problem, start, jax.lax.stop_gradient(tolerance))
        z, change = rows.restore(self._shaped(found.z))
        z = self._shaped(z)

        # However well Newton's method did, a move toward the centre makes the point safe.
        fixed, values, change = jax.lax.stop_gradient((z, found.values, change))
        margins = self._margins(fixed)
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

    def _least(self, cost: jax.Array) -> jax.Array:
        """At most the least ⟨cost, X⟩ over the base's points whose trace the rows allow."""
        lower, upper = self.base.limits
        if upper is not None:
            return self.base.least(cost)
        least = jnp.linalg.eigvalsh(cost)[0] - _MARGIN * epsilon(cost) * length(cost)
        least = jnp.minimum(least, 0) if self.rows.diagonal == "free" else least
        return lower * jnp.trace(cost) + self.extent * least

    def _bound(self, direction: jax.Array, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        """At least the most that ⟨direction, x − u⟩ can be, by duality, for any multipliers."""
        k = self.rows.inequalities
        multipliers = multipliers.at[:k].max(0)
        cost = self._shaped(direction) + self.rows.adjoint(multipliers)
        slack = -jnp.sum(multipliers * self.rows.apply(x, affine=True))
        return jnp.sum(cost * x) - self._least(cost) + slack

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
        return jnp.concatenate([self.base.slack(x), self.rows.slack(x.reshape(self.sides))])


def _diagonal_slice(n: int, diagonal: str, kind: str) -> Domain:
    n = host.positive_integer(n, "n")
    shape, level = host.point_shape((n, n)), np.asarray(1.0 if diagonal == "each" else 1 / n)
    rows = LinearRows(np.zeros((0, n, n)), np.zeros(0), level, 0, diagonal, True)
    solver = Slice(Definite(np.zeros(()), None, shape), rows, None, level, n * level, shape)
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
