"""The factored Hessian of a diagonal plus sparse rows, on sparse equalities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.arrays import Data, epsilon, pytree, static
from jbarons._barriers.forms import Factor, Form, Site, diagonal_widths
from jbarons._barriers.sparse import cholesky
from jbarons._barriers.sparse.projection import Pattern, Projector
from jbarons._barriers.sparse.rows import Constraints, SparseRows, gather


@pytree
class Sparse(Form):
    """As `LowRank`, each row gets a slack variable, and whitening scales and then projects.

    The rows of `pattern` are the sparse inequalities, the curved terms' rows and the equalities.

    Attributes:
        independent: 0 for an equality that the others imply, and otherwise 1.
        central: The factor at the centre.
        cost: A factorisation's cost in Newton steps.
    """

    pattern: Pattern
    equalities: Constraints
    independent: Data
    central: Projector
    cost: float = static()

    def refresh_cost(self) -> float:
        return self.cost

    def central_factor(self) -> Factor:
        return (self.central,)

    def factor(self, site: Site, previous: Factor | None) -> Factor:
        x = site.x
        linear = [term for term in site.terms if isinstance(term, SparseRows)]
        others = tuple(term for term in site.terms if not isinstance(term, SparseRows))
        roots = [term.root(x, site.weights).rows for term in others]
        curved = [rows for rows in roots if rows is not None]
        entries = [term.constraints.entries for term in linear] + [r.ravel() for r in curved]
        slacks = [term.slack(x) for term in linear] + [jnp.ones_like(r[:, 0]) for r in curved]
        slacks.append(jnp.where(self.independent > 0, 0, jnp.inf).astype(x.dtype))
        # A variable without bounds has no width. One far past its range changes the Hessian
        # little, and keeps the rows that share the variable apart.
        widest = epsilon(x) ** -0.25 * jnp.where(site.scale > 0, site.scale + jnp.abs(x), 0)
        widths = diagonal_widths(site._replace(terms=others))
        widths = jnp.where(widths > 0, jnp.minimum(widths, widest), widest)
        numbers = jnp.concatenate([*entries, self.equalities.entries]), widths
        return (self.pattern.factor(*numbers, jnp.concatenate(slacks), cholesky.least_shift(x)),)

    def whiten(self, factor: Factor, covector: jax.Array) -> jax.Array:
        (projector,) = factor
        whitened = jnp.pad(projector.widths * covector, (0, projector.slacks.size))
        for _ in range(2):  # The normal part can be 10⁶ times the rest: one pass leaves too much.
            whitened = self.pattern.project(projector, whitened)
        return whitened

    def unwhiten(self, factor: Factor, whitened: jax.Array) -> jax.Array:
        return factor[0].widths * whitened[: factor[0].widths.size]

    def restore(self, x: jax.Array, factor: Factor | None = None) -> jax.Array:
        if not self.independent.size:
            return x
        if factor is None:  # x may be far away, and one pass leaves a share of the way.
            return self.restore(self.restore(x, (self.central,)), (self.central,))
        (projector,) = factor
        excess = jnp.pad(self.residual(x), (projector.slacks.size - self.independent.size, 0))
        move = self.pattern.solve(projector, projector.row_scales * self.pattern.place(excess))[0]
        return x - self.unwhiten(factor, move)

    def tangent(self, covector: jax.Array, factor: Factor | None = None) -> jax.Array:
        if not self.independent.size:
            return covector
        (projector,) = factor or (self.central,)
        whitened = jnp.pad(projector.widths * covector, (0, projector.slacks.size))
        multipliers = self.pattern.solve(projector, self.pattern.image(projector, whitened))[1]
        own = self.pattern.position[-self.independent.size :]
        multipliers = gather(projector.row_scales * multipliers, own)
        return covector - self.equalities.combination(multipliers, covector)

    def residual(self, x: jax.Array) -> jax.Array:
        return self.equalities.excess(x)

    def magnitude(self, size: jax.Array) -> jax.Array:
        return self.equalities.magnitude(size)

    def equations(self, size: int) -> tuple[Any, np.ndarray]:
        matrix, target = self.equalities.on_host(size)
        keep = np.asarray(self.independent) > 0
        return matrix[keep], target[keep]
