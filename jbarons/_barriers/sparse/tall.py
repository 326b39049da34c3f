"""The factored Hessian of far more sparse rows than variables, with no equalities."""

from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.forms import Factor, Site, WithEqualities, diagonal_widths
from jbarons._barriers.inequalities import steepness
from jbarons._barriers.sparse import cholesky
from jbarons._barriers.sparse.projection import Pattern
from jbarons._barriers.sparse.rows import gather
from jbarons._numerics.arrays import Data, pytree, reciprocal, static


@pytree
class Tall(WithEqualities):
    """The Hessian itself is factored, as B·Bᵀ with B = [Aᵀ·diag(steepness), diag(1/widths)].

    A is the first term's matrix, and the other terms' Hessians are diagonal.

    Attributes:
        pattern: That of Aᵀ, with no dense column.
        order: Which entry of A each of its entries is.
        central: The factor at the centre: a scale for each variable, and an `Inverse`.
        cost: A factorisation's cost in Newton steps.
    """

    pattern: Pattern
    order: Data
    central: Factor
    cost: float = static()
    equalities = None

    def refresh_cost(self) -> float:
        return self.cost

    def central_factor(self) -> Factor:
        return self.central

    def factor(self, site: Site, previous: Factor | None) -> Factor:
        rows: Any
        (rows, own), *others = site.pairs
        widths = diagonal_widths(site, [term.curvature(site.x, its) for term, its in others])
        diagonal = jnp.where(site.scale > 0, reciprocal(widths), jnp.inf)
        entries = gather(rows.constraints.entries, self.order)
        found = self.pattern.factor(entries, steepness(own), diagonal, cholesky.least_shift(site.x))
        return found.row_scales, found.inverse

    def whiten(self, factor: Factor, covector: jax.Array) -> jax.Array:
        scales, inverse = factor
        placed = scales * self.pattern.place(covector)
        return cholesky.forward(self.pattern.schedule, inverse, placed)

    def unwhiten(self, factor: Factor, whitened: jax.Array) -> jax.Array:
        scales, inverse = factor
        placed = scales * cholesky.backward(self.pattern.schedule, inverse, whitened)
        return gather(placed, self.pattern.position)
