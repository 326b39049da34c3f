"""Factored Hessians: dense, diagonal plus low rank, and a spectraplex's.

A form also owns the set's equalities. With K the inverse Hessian on their null space, `whiten`
and `unwhiten` split K in two: K·r = unwhiten(whiten(r)), and ‖whiten(r)‖ is r's dual local norm.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jbarons._barriers.term import Iterate, Root, Term
from jbarons._compat import vary_like, while_loop
from jbarons._numerics.arrays import (
    Data,
    dot,
    epsilon,
    inner_products,
    pytree,
    reciprocal,
    static,
    transposed,
)
from jbarons._numerics.reductions import SAFE_RUN, largest, pairwise_sum

Factor = tuple[Any, ...]
# How far a point is from each equality, and the sum of the sizes of that equality's terms.
Misses = tuple[jax.Array, jax.Array]
_MAX_FAILURES = 4  # Each attempt at a dense factor gains about as many digits as the dtype has.


class Site(NamedTuple):
    """Where a Hessian is wanted: that of Σ terms + ½‖stiffness·x‖², at x."""

    terms: tuple[Term, ...]
    x: jax.Array
    iterates: tuple[Iterate, ...]
    stiffness: jax.Array
    scale: jax.Array

    @property
    def pairs(self) -> list[tuple[Term, Iterate]]:
        return list(zip(self.terms, self.iterates, strict=False))

    @property
    def roots(self) -> list[Root]:
        return [term.curvature(self.x, own) for term, own in self.pairs]


class Form:
    """How a barrier's Hessian is factored and applied."""

    # Whether `restore` is only as good as the landmark's factor, so that its result needs a check.
    inexact = False
    isotropic = False  # Whether it can add only a multiple of the identity to its Hessian.

    @property
    def side(self) -> Data:
        """The right-hand side of the equalities that can be `moved`."""
        return np.zeros(0, np.float32)

    def moved(self, side: Data) -> "Form":
        """The form with another `side`."""
        return self

    def holds(self, dtype: Any) -> bool:
        """Whether steps in this dtype can keep to the equalities. The form must not be traced."""
        return True

    def refresh_cost(self) -> float:
        """A factorisation's cost in Newton steps. At 1 or less it is redone on every round."""
        return 0.0

    def central_factor(self) -> Factor | None:
        """The factor at the set's centre, if the set-up has left one."""
        return None

    def factor(self, site: Site, previous: Factor | None) -> Factor:
        raise NotImplementedError

    def attempt(self, site: Site, previous: Factor, failures: Data) -> tuple[Factor, Data]:
        """One pass of `factor`, and whether the next attempt should go on from its result."""
        return self.factor(site, previous), False

    def whiten(self, factor: Factor, covector: jax.Array) -> jax.Array:
        raise NotImplementedError

    def unwhiten(self, factor: Factor, whitened: jax.Array) -> jax.Array:
        raise NotImplementedError

    def solve(self, factor: Factor, covector: jax.Array, misses: Any) -> jax.Array:
        """The Newton direction −K·covector. An inexact form's also makes up for the `Misses`."""
        return -self.unwhiten(factor, self.whiten(factor, covector))

    def restore(self, x: jax.Array, factor: Factor | None = None) -> jax.Array:
        """Puts x back on the equalities, so that rounding errors do not add up.

        Given a landmark's factor, a form may make the move that is shortest in its norm.
        """
        raise NotImplementedError

    def tangent(self, covector: jax.Array, factor: Factor | None = None) -> jax.Array:
        """The covector less a combination of the equalities, which is constant on the set."""
        return jax.vjp(lambda x: self.restore(x, factor), jnp.zeros_like(covector))[1](covector)[0]

    def misses(self, x: jax.Array, size: jax.Array) -> Misses:
        """Of x, whose entries count as having this size."""
        return self.residual(x), self.magnitude(size)

    def residual(self, x: jax.Array) -> jax.Array:
        """How far x is from each equality."""
        raise NotImplementedError

    def magnitude(self, size: jax.Array) -> jax.Array:
        """The sum of the sizes of each equality's terms, at a point of this size."""
        raise NotImplementedError

    def equations(self, size: int) -> tuple[Any, np.ndarray]:
        """The equalities as a host matrix and its right-hand side."""
        raise NotImplementedError


@pytree
class Equalities:
    """matrix·x = target, with independent rows. matrix·inverseᵀ = I."""

    matrix: Data
    target: Data
    inverse: Data


class WithEqualities(Form):
    equalities: Equalities | None

    @property
    def side(self) -> Data:
        return super().side if self.equalities is None else self.equalities.target

    def moved(self, side: Data) -> Form:
        if self.equalities is None:
            return self
        equalities = dataclasses.replace(self.equalities, target=side)
        return dataclasses.replace(self, equalities=equalities)  # type: ignore[type-var]

    def residual(self, x: jax.Array) -> jax.Array:
        if self.equalities is None:
            return jnp.zeros(0, x.dtype)
        matrix = self.equalities.matrix
        short = len(matrix) > 1 and x.size <= SAFE_RUN
        return (dot(matrix, x) if short else pairwise_sum(matrix * x)) - self.equalities.target

    def magnitude(self, size: jax.Array) -> jax.Array:
        if self.equalities is None:
            return jnp.zeros(0, size.dtype)
        return dot(jnp.abs(self.equalities.matrix), size) + jnp.abs(self.equalities.target)

    def restore(self, x: jax.Array, factor: Factor | None = None) -> jax.Array:
        return x if self.equalities is None else x - dot(self.residual(x), self.equalities.inverse)

    def equations(self, size: int) -> tuple[Any, np.ndarray]:
        if self.equalities is None:
            return np.zeros((0, size)), np.zeros(0)
        return self.equalities.matrix, self.equalities.target


@pytree
class Dense(WithEqualities):
    """K = W·Wᵀ. `basis` is the W of the set's centre."""

    basis: Data
    equalities: Equalities | None

    def refresh_cost(self) -> float:
        return max(2.0, self.basis.shape[-1] / 8)

    def central_factor(self) -> Factor:
        return (self.basis,)

    def factor(self, site: Site, previous: Factor | None) -> Factor:
        def again(carry: tuple) -> tuple:
            return *self.attempt(site, carry[0], carry[2]), carry[2] + 1

        start = previous or (self.basis,), True, jnp.zeros((), jnp.int32)
        return while_loop(lambda carry: carry[1], again, start, (self, site))[0]

    def attempt(self, site: Site, previous: Factor, failures: Data) -> tuple[Factor, Data]:
        # Near a facet the Hessian's condition number is far beyond float32. Seen through the
        # previous W it is small, so each factorisation corrects the one before.
        def through(basis: jax.Array) -> tuple[jax.Array, jax.Array]:
            if self.equalities is not None:
                basis -= dot(self.equalities.inverse.T, dot(self.equalities.matrix, basis))
            grams = (term.curvature_gram(site.x, own, basis) for term, own in site.pairs)
            return sum(grams, inner_products(transposed(basis) * site.stiffness)), basis

        def itself(basis: jax.Array) -> tuple[jax.Array, jax.Array]:
            return vary_like((_hessian(site), jnp.eye(len(basis))), basis)

        # In float64 the Hessian itself nearly always serves, at under half the cost.
        direct = site.x.dtype == np.float64 and self.basis.shape[1] == site.x.size
        direct = direct and all(term.linear for term in site.terms)
        (old,) = previous
        gram, basis = jax.lax.cond(failures == 0, itself, through, old) if direct else through(old)
        failures -= int(direct)
        new, accurate = _whitening(gram, basis, old, jnp.maximum(failures, 0).astype(old.dtype))
        return (new,), ~accurate & (failures < _MAX_FAILURES)

    def whiten(self, factor: Factor, covector: jax.Array) -> jax.Array:
        return dot(covector, factor[0])

    def unwhiten(self, factor: Factor, whitened: jax.Array) -> jax.Array:
        return dot(factor[0], whitened)


def _hessian(site: Site) -> jax.Array:
    roots = site.roots
    diagonal = site.stiffness**2 + sum(r.diagonal**2 for r in roots if r.diagonal is not None)
    blocks = (inner_products(transposed(r.rows)) for r in roots if r.rows is not None)
    return sum(blocks, jnp.diag(diagonal))


def _whitening(
    gram: jax.Array, basis: jax.Array, fallback: jax.Array, failures: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A W from gram = basisᵀ·H·basis, and whether it is accurate. Each failure raises the shift."""
    unit, size = jax.lax.rsqrt(jnp.diag(gram)), len(gram)
    shift = 8 * epsilon(gram) * size**0.5 * (1 + 30 * failures)
    shifted = gram * unit * unit[:, None] + shift * jnp.eye(size, dtype=gram.dtype)
    lower = jax.lax.linalg.cholesky(shifted, symmetrize_input=False)
    better = solve_triangular(lower, (basis * unit).T, lower=True).T
    least = -largest(-jnp.diag(lower))
    return jnp.where(least > 0, better, fallback), least > jnp.minimum(1000 * shift, 0.1) ** 0.5


def diagonal_widths(site: Site, roots: list[Root]) -> jax.Array:
    """D^-½ for the diagonal part D of the Hessian; 0 for a fixed variable."""
    parts = [site.stiffness, *(root.diagonal for root in roots if root.diagonal is not None)]
    total = jnp.asarray(sum((part * site.scale) ** 2 for part in parts))
    return site.scale * reciprocal(jnp.sqrt(total))


@pytree
class LowRank(WithEqualities):
    """A diagonal D plus k rows R, and equalities E; `rank` counts the rows of both.

    Each row of R gets a slack variable, which makes it one more equality. Whitening then scales
    by D^-½ and projects on the null space, through an orthonormal basis of the equalities.
    """

    equalities: Equalities | None
    rank: int = static()

    def refresh_cost(self) -> float:
        return self.rank / 4

    def factor(self, site: Site, previous: Factor | None) -> Factor:
        roots = site.roots
        widths = diagonal_widths(site, roots)
        if self.rank == 0:
            return (widths,)
        blocks = [root.rows for root in roots if root.rows is not None]
        slacks = sum(len(rows) for rows in blocks)
        blocks += [] if self.equalities is None else [self.equalities.matrix]
        normals = jnp.concatenate(blocks) * widths
        normals = jnp.concatenate([normals, jnp.eye(self.rank, slacks, dtype=widths.dtype)], axis=1)
        if self.rank > 1:
            return widths, jnp.linalg.qr(normals.T)[0].T
        normals /= jnp.max(jnp.abs(normals))
        return widths, normals / jnp.linalg.norm(normals)

    def whiten(self, factor: Factor, covector: jax.Array) -> jax.Array:
        whitened = factor[0] * covector
        if self.rank == 0:
            return whitened
        normals = factor[1]
        whitened = jnp.pad(whitened, (0, normals.shape[1] - covector.size))
        for _ in range(2):  # The normal part can be 10⁶ times the rest: one pass leaves too much.
            if self.rank == 1:
                whitened -= normals[0] * jnp.sum(normals[0] * whitened)
            else:
                whitened -= dot(dot(normals, whitened), normals)
        return whitened

    def unwhiten(self, factor: Factor, whitened: jax.Array) -> jax.Array:
        return factor[0] * whitened[: factor[0].size]
