"""A set's whole barrier: the one interface that the Newton layer knows."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.forms import Factor, Form, Misses, Site
from jbarons._barriers.term import Iterate, Term
from jbarons._numerics.arrays import Data, dot, epsilon, namespace, pytree, reciprocal, static
from jbarons._numerics.reductions import largest

_TINY = 1e-30  # Keeps a size above 0, and its product with an epsilon a normal float32.
ROUNDINGS = 32  # By how many epsilons of its terms' sizes a point inside may miss an equality.
# A miss of so many epsilons is not worth restoring. As much again is set aside for the rounding of
# the update.
_USUAL_ROUNDINGS = 4


class Point(NamedTuple):
    """A point inside the set, with the barrier's gradient and Lewis weights there."""

    x: jax.Array
    gradient: jax.Array
    weights: jax.Array


@pytree
class Barrier:
    """The sum of `terms`, on the affine set of `form`. Points are flat vectors.

    A landmark is the form's factor of the Hessian at some point, to be used at later ones.

    Attributes:
        center: The barrier's minimiser, or some inner point if the set is unbounded. Once the set
            has `moved` it may be outside.
        scale: How far each coordinate ranges over the Dikin ellipsoid there; 0 if it is fixed.
        resolution: A size for each coordinate below which the equalities' rounding errors move it.
        diameter: An upper bound on how far each coordinate ranges over the set.
        weights: The Lewis weights at the centre, or one unused number.
        nu: The barrier parameter ν.
        signature: A number from 1 to 3 that tells sets apart, and stays when one is `moved`.
    """

    terms: tuple[Term, ...]
    form: Form
    center: Data
    scale: Data
    resolution: Data
    diameter: Data
    weights: Data
    nu: Data
    bounded: bool = static()
    signature: Data = None

    concordance = property(lambda self: max(term.concordance for term in self.terms))
    primal_dual = property(lambda self: all(term.primal_dual for term in self.terms))
    weighted = property(lambda self: any(term.weighted for term in self.terms))
    isotropic = property(lambda self: self.form.isotropic)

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
        return 0.0 if self.weighted else self.form.refresh_cost()

    @property
    def sides(self) -> Data:
        """Each term's `side`, in a row."""
        sides = [term.side for term in self.terms if term.side is not None]
        return namespace(sides, self.center).concatenate([self.center[:0], *sides])

    def moved(self, sides: Data, targets: Data, lower: Data, upper: Data) -> "Barrier":
        """The barrier with other `sides`, another `side` of its form, or other bounds.

        Any may be traced, or None to stay. A fixed coordinate stays fixed, at the nearest value
        within its bounds. The caller sees to it that there is a term for any finite bound.
        """
        xp, center, diameter = namespace(self, sides, targets, lower, upper), self.center, np.inf
        same = [] if sides is None else [sides == self.sides]
        same += [] if targets is None else [targets == self.form.side]
        if lower is not None:
            fixed = self.scale == 0
            value = xp.where(lower <= upper, xp.clip(center, lower, upper), np.nan)
            value = xp.where(lower == upper, lower, value)  # A tie would split the derivative.
            center, diameter = xp.where(fixed, value, center), xp.where(fixed, 0, upper - lower)
            lower, upper = xp.where(fixed, -np.inf, lower), xp.where(fixed, np.inf, upper)
        terms, rest = [], self.sides if sides is None else sides
        for term in self.terms:
            count = 0 if term.side is None else len(term.side)
            terms.append(term.moved(rest[:count], lower, upper))
            rest = rest[count:]
        if lower is None:  # Else the set may have grown up to its bounds.
            diameter = xp.where(xp.all(xp.asarray([*map(xp.all, same)])), self.diameter, np.inf)
        form = self.form if targets is None else self.form.moved(targets)
        numbers = {"center": center, "diameter": diameter}
        return dataclasses.replace(self, terms=tuple(terms), form=form, **numbers)

    def logarithmic(self) -> "Barrier":
        """The same set with the log barrier for the Lee–Sidford barrier, whose steps cost more."""
        if not self.weighted:
            return self
        terms = tuple(getattr(term, "rows", term) for term in self.terms)
        nu = jnp.asarray(sum(term.nu for term in terms), self.center.dtype)
        return dataclasses.replace(self, terms=terms, nu=nu)

    def evaluate(self, x: jax.Array, weights: jax.Array, tolerance: float = 1e-2) -> Point:
        """The gradient at x. Lewis weights start from `weights` and reach `tolerance`."""
        for term in self.terms:
            weights = term.reweigh(x, weights, tolerance)
        gradient = functools.reduce(jnp.add, (term.gradient(x, weights) for term in self.terms))
        return Point(x, gradient, weights)

    def pin(self, x: jax.Array) -> jax.Array:
        """x with its fixed coordinates at their values."""
        return jnp.where(self.scale > 0, x, self.center)

    def restore(self, x: jax.Array, landmark: Factor | None = None) -> jax.Array:
        """Puts x back on the equalities."""
        return self.form.restore(self.pin(x), landmark)

    def settle(self, x: jax.Array, landmark: Factor | None = None) -> jax.Array:
        """`restore`, unless the form is inexact: then the next Newton direction sees to it."""
        return self.pin(x) if self.form.inexact else self.restore(x, landmark)

    def size(self, x: jax.Array) -> jax.Array:
        """|x|, but a coordinate near 0 keeps the error of a larger number that has cancelled.

        That number is no larger than x's largest entry, so that a far facet costs a near one no
        digits.
        """
        return jnp.abs(x) + jnp.minimum(self.resolution, largest(jnp.abs(x)) + _TINY)

    def misses(self, x: jax.Array) -> Misses:
        """How far x is from each equality, and the size of that equality's own terms."""
        return self.form.misses(x, self.size(x))

    def relative_residual(self, x: jax.Array, misses: Misses | None = None) -> jax.Array:
        """The most by which x misses an equality, as a share of that equality's own terms."""
        errors, terms = misses or self.misses(x)
        return largest(jnp.where(errors == 0, 0, abs(errors) / terms)) if errors.size else 0 * x[0]

    def drift(self, x: jax.Array, misses: Misses | None = None) -> jax.Array:
        """As `rounding`, for equalities: 0 if they hold well, and 1 where x may be outside."""
        roundings = self.relative_residual(x, misses) / epsilon(x)
        return jnp.maximum(roundings - _USUAL_ROUNDINGS, 0) / (ROUNDINGS - 2 * _USUAL_ROUNDINGS)

    def tangent(self, covector: jax.Array, landmark: Factor | None = None) -> jax.Array:
        """The covector less a combination of the equalities, which is constant on the set."""
        return jnp.where(self.scale > 0, self.form.tangent(covector, landmark), 0)

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        """The t at which x + t·direction leaves the set."""
        return -largest(*(-term.longest_step(x, direction) for term in self.terms))

    def factor(
        self, x: jax.Array, iterates: tuple[Iterate, ...], stiffness: Data, previous: Data = None
    ) -> Factor:
        """A landmark for Φ + ½‖stiffness·x‖², with the Hessian of the terms' own variables."""
        return self.form.factor(Site(self.terms, x, iterates, stiffness, self.scale), previous)

    def landmark(self, point: Point, stiffness: jax.Array, previous: Data = None) -> Factor:
        """As `factor`, with the Hessian of the terms' `root` at a point."""
        iterates = tuple(term.start(point.x, point.weights) for term in self.terms)
        return self.factor(point.x, iterates, stiffness, previous)

    def central_landmark(self) -> Factor:
        """A landmark at the centre. It may be ready."""
        if (stored := self.form.central_factor()) is not None:
            return jax.tree.map(jnp.asarray, stored)
        point = Point(self.center, self.center, self.weights)
        return self.landmark(point, 0 * self.scale if self.bounded else reciprocal(self.scale))

    def exact_landmark(self, point: Point, stiffness: jax.Array, previous: Data = None) -> Factor:
        """As `landmark`, but with the true Hessian where a term's root only bounds it."""
        landmark = self.landmark(point, stiffness, previous)
        if not self.weighted:
            return landmark
        (basis,) = landmark
        gram = dot((stiffness[:, None] * basis).T, stiffness[:, None] * basis) + sum(
            term.exact_gram(point.x, point.weights, basis) for term in self.terms
        )
        return (
            jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(gram), basis.T, lower=True).T,
        )

    def whiten(self, landmark: Factor, covector: jax.Array) -> jax.Array:
        """A vector whose length is the covector's dual norm at the landmark."""
        return self.form.whiten(landmark, covector)

    def unwhiten(self, landmark: Factor, whitened: jax.Array) -> jax.Array:
        """The rest of a product with the landmark's inverse Hessian."""
        return self.form.unwhiten(landmark, whitened)

    def rounding(self, x: jax.Array) -> jax.Array:
        """The largest share of a slack that rounding could be; inf outside the set.

        Below 1, x is inside in exact arithmetic, and so is every point within one rounding error
        of it.
        """
        error = epsilon(x) * self.size(x)
        return largest(*(term.rounding(x, term.margin(error)) for term in self.terms), 0 * x)

    def violation(self, x: jax.Array) -> jax.Array:
        """The most by which x breaks an inequality: negative strictly inside."""
        return largest(*(-term.slack(x) for term in self.terms))
