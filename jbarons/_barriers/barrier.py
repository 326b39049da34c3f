"""A set's whole barrier: the one interface that the Newton layer knows."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.forms import Dense, Factor, Form, Site, Spectral
from jbarons._barriers.lee_sidford import LeeSidford
from jbarons._barriers.term import Term
from jbarons._numerics.arrays import Data, dot, epsilon, namespace, pytree, reciprocal, static
from jbarons._numerics.reductions import largest

_TINY = 1e-30  # Keeps a size above 0, and its product with an epsilon a normal float32.
ROUNDINGS = 32  # By how many epsilons of its terms' sizes a point inside may miss an equality.
_USUAL_ROUNDINGS = 4  # What is not worth restoring. As much again is left for applying the update.


class Point(NamedTuple):
    """A point inside the set, with the barrier's gradient and Lewis weights there."""

    x: jax.Array
    gradient: jax.Array
    weights: jax.Array


class Landmark(NamedTuple):
    """What is computed once at a landmark and used until the next.

    Attributes:
        factor: The factored Hessian.
        marks: For each term, what its `staleness` needs.
    """

    factor: Factor
    marks: tuple[jax.Array, ...]


class Margins(NamedTuple):
    """For each term, the rounding errors of its slacks at points no larger than `size`.

    They serve later points too, scaled by how far those outgrow `size`, which saves a product
    with the constraints.
    """

    size: jax.Array
    errors: tuple[jax.Array, ...]


@pytree
class Barrier:
    """The sum of `terms`, on the affine set of `form`. Points are flat vectors.

    Attributes:
        center: The barrier's minimiser, or some inner point if the set is unbounded.
        scale: How far each coordinate ranges over the Dikin ellipsoid there; 0 if it is fixed.
        grain: A size for each coordinate below which the equalities' rounding errors move it.
        diameter: An upper bound on how far each coordinate ranges over the set.
        weights: The Lewis weights at the centre, or one unused number.
        nu: The barrier parameter ν.
        signature: A number from 1 to 3 that changes with the set. It is filled in on the host.
    """

    terms: tuple[Term, ...]
    form: Form
    center: Data
    scale: Data
    grain: Data
    diameter: Data
    weights: Data
    nu: Data
    bounded: bool = static()
    signature: Data = None

    def __post_init__(self) -> None:
        if self.signature is None and isinstance(self.center, np.ndarray | jax.Array):
            # A smooth function of the geometry, so that another machine's rounding agrees on it.
            xp = namespace(self.center, self.scale)
            scale = xp.where(self.scale > 0, self.scale, 1)
            mix = xp.arcsinh(self.center / scale) + xp.log(scale)
            mix = xp.sum(mix * xp.cos(xp.arange(mix.size, dtype=mix.dtype)))
            object.__setattr__(self, "signature", 2 + xp.sin(mix))

    @property
    def refresh_cost(self) -> float:
        """A refresh's cost in Newton steps."""
        # One Lee–Sidford gradient costs several factorisations.
        weighted = any(isinstance(term, LeeSidford) for term in self.terms)
        return 0.0 if weighted else self.form.refresh_cost()

    @property
    def concordance(self) -> float:
        """The self-concordance constant M."""
        return max(term.concordance for term in self.terms)

    @property
    def isotropic(self) -> bool:
        """Whether the form can add only a multiple of the identity to its Hessian."""
        return isinstance(self.form, Spectral)

    def evaluate(self, x: jax.Array, weights: jax.Array, tolerance: float = 1e-2) -> Point:
        """The gradient at x. Lewis weights start from `weights` and reach `tolerance`."""
        for term in self.terms:
            weights = term.reweigh(x, weights, tolerance)
        gradient = functools.reduce(jnp.add, (term.gradient(x, weights) for term in self.terms))
        return Point(x, gradient, weights)

    def restore(self, x: jax.Array, landmark: Landmark | None = None) -> jax.Array:
        """Puts x back on the equalities."""
        factor = None if landmark is None else landmark.factor
        return self.form.restore(jnp.where(self.scale > 0, x, self.center), factor)

    def restore_fully(self, x: jax.Array, landmark: Landmark) -> jax.Array:
        """As `restore`, with a loop in which an inexact form refines its move."""
        x = jnp.where(self.scale > 0, x, self.center)
        return self.form.restore_fully(x, landmark.factor, self.size(x))

    def size(self, x: jax.Array) -> jax.Array:
        """|x|, but a coordinate near 0 keeps the error of a larger number that has cancelled."""
        return jnp.abs(x) + jnp.minimum(self.grain, jnp.max(jnp.abs(x)))

    def relative_residual(self, x: jax.Array) -> jax.Array:
        """The most by which x misses an equality, as a share of that equality's own terms."""
        errors, terms = jnp.abs(self.form.residual(x)), self.form.magnitude(self.size(x))
        return jnp.max(jnp.where(errors == 0, 0, errors / terms), initial=0)

    def drift(self, x: jax.Array) -> jax.Array:
        """As `blur`, for equalities: 0 if they hold to rounding, and 1 where x may be outside."""
        roundings = self.relative_residual(x) / epsilon(x)
        return jnp.maximum(roundings - _USUAL_ROUNDINGS, 0) / (ROUNDINGS - 2 * _USUAL_ROUNDINGS)

    def tangent(self, covector: jax.Array, landmark: Landmark | None = None) -> jax.Array:
        """The covector less a combination of the equalities, which is constant on the set."""
        factor = None if landmark is None else landmark.factor
        return jnp.where(self.scale > 0, self.form.tangent(covector, factor), 0)

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        """The t at which x + t·direction leaves the set."""
        return -largest(*(-term.longest_step(x, direction) for term in self.terms))

    def landmark(
        self, point: Point, stiffness: jax.Array, previous: Landmark | None = None
    ) -> Landmark:
        """Factors the Hessian of Φ + ½‖stiffness·x‖² at `point`."""
        site = Site(self.terms, point.x, point.weights, stiffness, self.scale)
        factor = self.form.factor(site, None if previous is None else previous.factor)
        return self._marked(factor, point)

    def central_landmark(self) -> Landmark:
        """A landmark at the centre. Its factor may be ready."""
        point = Point(self.center, self.center, self.weights)
        if (stored := self.form.central_factor()) is None:
            return self.landmark(point, 0 * self.scale if self.bounded else reciprocal(self.scale))
        return self._marked(jax.tree.map(jnp.asarray, stored), point)

    def _marked(self, factor: Factor, point: Point) -> Landmark:
        basis = factor[0] if isinstance(self.form, Dense) else None
        return Landmark(factor, tuple(t.mark(point.x, point.weights, basis) for t in self.terms))

    def adopt(self, landmark: Landmark) -> Landmark:
        """Another set's landmark, made fit to be the `previous` one of a refresh."""
        dense = isinstance(self.form, Dense)
        return landmark._replace(factor=self.central_landmark().factor) if dense else landmark

    def exact_landmark(
        self, point: Point, stiffness: jax.Array, previous: Landmark | None = None
    ) -> Landmark:
        """As `landmark`, but with the true Hessian where a term's root only bounds it."""
        landmark = self.landmark(point, stiffness, previous)
        if not any(isinstance(term, LeeSidford) for term in self.terms):
            return landmark
        (basis,) = landmark.factor
        gram = dot((stiffness[:, None] * basis).T, stiffness[:, None] * basis) + sum(
            term.exact_gram(point.x, point.weights, basis) for term in self.terms
        )
        exact = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(gram), basis.T, lower=True)
        return landmark._replace(factor=(exact.T,))

    def whiten(self, landmark: Landmark, covector: jax.Array) -> jax.Array:
        """A vector whose length is the covector's dual norm at the landmark."""
        return self.form.whiten(landmark.factor, covector)

    def whiten_fully(self, landmark: Landmark, covector: jax.Array) -> jax.Array:
        """As `whiten`, with a loop in which an inexact form refines its result."""
        return self.form.whiten_fully(landmark.factor, covector)

    def unwhiten(self, landmark: Landmark, whitened: jax.Array) -> jax.Array:
        """The rest of a product with the landmark's inverse Hessian."""
        return self.form.unwhiten(landmark.factor, whitened)

    def staleness(self, landmark: Landmark, point: Point) -> tuple[jax.Array, ...]:
        """Dual norms at `point` are at most the landmark's times the largest of these numbers."""
        pairs = zip(self.terms, landmark.marks, strict=True)
        return tuple(term.staleness(point.x, point.weights, mark) for term, mark in pairs)

    def changes(
        self,
        old: jax.Array,
        new: jax.Array,
        before: Sequence[jax.Array],
        after: Sequence[jax.Array],
    ) -> list[jax.Array]:
        """By what share a full step from `old` to `new` changes each slack and its multiplier.

        `before` and `after` are the two points' staleness. A curved term gives inf.
        """
        return [
            term.movement(old, new, first, second) * jnp.maximum(first, 1) ** 2
            for term, first, second in zip(self.terms, before, after, strict=True)
        ]

    def margins(self, x: jax.Array, stride: jax.Array | float = 0.0) -> Margins:
        """The slacks' rounding errors at x, and at points about `stride` from it.

        The grain is capped by the size of x, so that a far facet costs a near one no digits.
        """
        size = jnp.abs(x) + jnp.minimum(self.grain, jnp.max(jnp.abs(x)) + stride + _TINY)
        return Margins(size, tuple(term.margin(epsilon(x) * size) for term in self.terms))

    def blurs(self, x: jax.Array, margins: Margins) -> list[jax.Array]:
        """Each slack's margin over the slack; inf where x is outside."""
        return [term.blur(x, error) for term, error in zip(self.terms, margins.errors, strict=True)]

    def blur(self, x: jax.Array) -> jax.Array:
        """The largest share of a slack that rounding could be; inf outside the set.

        Below 1, x is inside in exact arithmetic, and so is every point within one rounding error
        of it.
        """
        return largest(*self.blurs(x, self.margins(x)), 0 * x)

    def violation(self, x: jax.Array) -> jax.Array:
        """The most by which x breaks an inequality: negative strictly inside."""
        return largest(*(-term.slack(x) for term in self.terms))
