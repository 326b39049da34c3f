"""The factored Hessian of a diagonal plus sparse rows, on sparse equalities."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.forms import Factor, Form, Misses, Site, diagonal_widths
from jbarons._barriers.inequalities import steepness
from jbarons._barriers.sparse import cholesky
from jbarons._barriers.sparse.projection import Pattern, Projector
from jbarons._barriers.sparse.rows import Constraints, gather
from jbarons._compat import while_loop
from jbarons._numerics.arrays import Data, dot, epsilon, pytree, static
from jbarons._numerics.reductions import largest

# Iterative refinement usually needs one or two passes. Across a thin slab between large variables,
# though, the factor's shift outweighs the pivot and each pass gains little.
_PASSES = 30
# Refinement ends once each inequality's change is right to this share of its slack.
_ACCURACY = 1e-3
_IMPLIED_ROUNDINGS = 4  # `Barrier.drift` counts a miss of so many epsilons as none.
# With more noise than this, a step would stay on the equalities only if it were cut to a hundredth
# of its length.
_MOST_NOISE = 3e3


def spare_width(dtype: Any) -> float:
    """The most that a variable's width may be over its size and range: 7 in float32, 90 in float64.

    Loose bounds, or none, make a variable far wider than the rows let it range. Cutting that
    changes the Hessian little, and keeps the rows that share the variable apart.
    """
    return float(jnp.finfo(dtype).eps) ** -0.125


@pytree
class Sparse(Form):
    """As `LowRank`, each row gets a slack variable, and whitening scales and then projects.

    The rows of `pattern` are the sparse inequalities, the curved terms' rows and the equalities.

    Attributes:
        independent: 0 for an equality that the others imply, and otherwise 1.
        central: The factor at the centre.
        noise: By how many roundings a step from the centre misses the equalities in float32,
            however often it is refined.
        cost: A factorisation's cost in Newton steps.
        redundant: Whether the other equalities imply any.
    """

    pattern: Pattern
    equalities: Constraints
    independent: Data
    central: Projector
    noise: Data
    cost: float = static()
    redundant: bool = static()

    @property
    def side(self) -> Data:
        return self.equalities.side

    def moved(self, side: Data) -> "Sparse":
        return dataclasses.replace(self, equalities=self.equalities.moved(side))

    @property
    def inexact(self) -> bool:  # type: ignore[override]
        return bool(self.independent.shape[-1])

    def holds(self, dtype: Any) -> bool:
        return dtype == np.float64 or bool(np.all(self.noise < _MOST_NOISE))

    def refresh_cost(self) -> float:
        return self.cost

    def central_factor(self) -> Factor:
        return (self.central,)

    def factor(self, site: Site, previous: Factor | None) -> Factor:
        x = site.x
        linear: list = [
            (term, own) for term, own in site.pairs if term.linear and term.side is not None
        ]
        roots = [t.curvature(x, own) for t, own in site.pairs if not t.linear or t.side is None]
        curved = [root.rows for root in roots if root.rows is not None]
        entries = [term.constraints.entries for term, _ in linear] + [r.ravel() for r in curved]
        slacks = [1 / steepness(own) for _, own in linear]
        slacks += [jnp.ones_like(rows[:, 0]) for rows in curved]
        slacks.append(jnp.where(self.independent > 0, 0, jnp.inf).astype(x.dtype))
        widest = spare_width(x.dtype) * jnp.where(site.scale > 0, site.scale + jnp.abs(x), 0)
        widths = diagonal_widths(site, roots)
        widths = jnp.where(widths > 0, jnp.minimum(widths, widest), widest)
        numbers = jnp.concatenate([*entries, self.equalities.entries]), widths
        return (self.pattern.factor(*numbers, jnp.concatenate(slacks), cholesky.least_shift(x)),)

    def whiten(self, factor: Factor, covector: jax.Array) -> jax.Array:
        (projector,) = factor
        whitened = jnp.pad(projector.widths * covector, (0, projector.slacks.size))
        for _ in range(2):  # The normal part can be 10⁶ times the rest: one pass leaves too much.
            whitened = self.pattern.project(projector, whitened)
        return whitened

    def solve(self, factor: Factor, covector: jax.Array, misses: Misses) -> jax.Array:
        (projector,), pattern = factor, self.pattern
        wanted: Data
        wanted, allowed, eps = 0, _ACCURACY * projector.slacks, epsilon(covector)
        if self.inexact:
            wanted = -self._scaled(projector, misses[0])
            allowed += self._scaled(projector, eps * misses[1])

        def refine(carry: tuple) -> tuple:
            whitened, left, before, _, passes = carry
            move = pattern.solve(projector, left)[0]
            whitened, size = whitened - move, dot(move, move)
            left = pattern.image(projector, whitened) - wanted
            noise = jnp.where(projector.slacks > 0, 4 * eps * largest(jnp.abs(whitened)), 0)
            over = [jnp.abs(left) - allowed - noise]
            if self.redundant:  # An implied row is not solved for, and collects the others' errors.
                missed = misses[0] + self.equalities.times(self.unwhiten(factor, whitened))
                over.append(jnp.abs(missed) - _IMPLIED_ROUNDINGS * eps * misses[1])
            # Once the moves stop shrinking, what is left is rounding.
            return whitened, left, size, (largest(*over) > 0) & (size < before), passes + 1

        whitened = jnp.pad(-projector.widths * covector, (0, projector.slacks.size))
        left = pattern.image(projector, whitened) - wanted
        before, going = jnp.array(jnp.inf, left.dtype), jnp.ones((), bool)
        start = whitened, left, before, going, jnp.zeros((), jnp.int32)
        whitened = while_loop(lambda c: c[3] & (c[4] < _PASSES), refine, start, (self, factor))[0]
        return self.unwhiten(factor, whitened)

    def unwhiten(self, factor: Factor, whitened: jax.Array) -> jax.Array:
        return factor[0].widths * whitened[: factor[0].widths.size]

    def restore(self, x: jax.Array, factor: Factor | None = None) -> jax.Array:
        if not self.independent.size:
            return x
        (projector,) = factor or (self.central,)
        for _ in range(1 if factor else 2):  # From far away, one pass leaves a share of the way.
            move = self.pattern.solve(projector, self._scaled(projector, self.residual(x)))[0]
            x -= self.unwhiten((projector,), move)
        return x

    def _scaled(self, projector: Projector, values: jax.Array) -> jax.Array:
        """A number for each equality, as the projector orders and scales its rows."""
        values = jnp.pad(values, (projector.slacks.size - values.size, 0))
        return projector.row_scales * self.pattern.place(values)

    def tangent(self, covector: jax.Array, factor: Factor | None = None) -> jax.Array:
        if not self.independent.size:
            return covector
        (projector,) = factor or (self.central,)
        whitened = jnp.pad(projector.widths * covector, (0, projector.slacks.size))
        multipliers = self.pattern.solve(projector, self.pattern.image(projector, whitened))[1]
        own = self.pattern.position[-self.independent.size :]
        multipliers = gather(projector.row_scales * multipliers, own)
        return covector - self.equalities.combination(multipliers, covector)

    def misses(self, x: jax.Array, size: jax.Array) -> Misses:
        terms = self.magnitude(size)
        return self.equalities.excess(x, terms), terms

    def residual(self, x: jax.Array) -> jax.Array:
        return self.equalities.excess(x)

    def magnitude(self, size: jax.Array) -> jax.Array:
        return self.equalities.magnitude(size)

    def equations(self, size: int) -> tuple[Any, np.ndarray]:
        matrix, target = self.equalities.on_host(size)
        keep = np.asarray(self.independent) > 0
        return matrix[keep], target[keep]
