"""The factored Hessian of a diagonal plus sparse rows, on sparse equalities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.forms import Factor, Form, Site, diagonal_widths
from jbarons._barriers.sparse import cholesky
from jbarons._barriers.sparse.projection import Pattern, Projector
from jbarons._barriers.sparse.rows import Constraints, SparseRows, gather
from jbarons._compat import while_loop
from jbarons._numerics.arrays import Data, epsilon, norm, pytree, static

_PASSES = 6  # Of iterative refinement. A factor that is of any use gains a digit in each.
_MOST_NOISE = 3e3  # Only a step of a hundredth of its length would stay on the equalities.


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
    """

    pattern: Pattern
    equalities: Constraints
    independent: Data
    central: Projector
    noise: Data
    cost: float = static()
    wary = True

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
        linear = [term for term in site.terms if isinstance(term, SparseRows)]
        others = tuple(term for term in site.terms if not isinstance(term, SparseRows))
        roots = [term.root(x, site.weights).rows for term in others]
        curved = [rows for rows in roots if rows is not None]
        entries = [term.constraints.entries for term in linear] + [r.ravel() for r in curved]
        slacks = [term.slack(x) for term in linear] + [jnp.ones_like(r[:, 0]) for r in curved]
        slacks.append(jnp.where(self.independent > 0, 0, jnp.inf).astype(x.dtype))
        widest = spare_width(x.dtype) * jnp.where(site.scale > 0, site.scale + jnp.abs(x), 0)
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

    def whiten_fully(self, factor: Factor, covector: jax.Array) -> jax.Array:
        (projector,) = factor

        def refine(carry: tuple) -> tuple:
            old, _, passes = carry
            new = self.pattern.project(projector, old)
            return new, norm(new - old) > epsilon(new) ** 0.5 * norm(new), passes + 1

        whitened = jnp.pad(projector.widths * covector, (0, projector.slacks.size))
        start = whitened, jnp.ones((), bool), jnp.zeros((), jnp.int32)
        return while_loop(lambda c: c[1] & (c[2] < _PASSES), refine, start, (self, factor))[0]

    def unwhiten(self, factor: Factor, whitened: jax.Array) -> jax.Array:
        return factor[0].widths * whitened[: factor[0].widths.size]

    def restore(self, x: jax.Array, factor: Factor | None = None) -> jax.Array:
        if not self.independent.size:
            return x
        if factor is None:  # x may be far away, and one pass leaves a share of the way.
            return self.restore(self.restore(x, (self.central,)), (self.central,))
        return x - self._shortest_move(factor, self.residual(x))

    def restore_fully(self, x: jax.Array, factor: Factor, size: jax.Array) -> jax.Array:
        if not self.inexact:
            return x
        excess, allowed = self.residual(x), epsilon(x) * self.magnitude(size)

        # The move is refined apart from x. Each rounding of x would be a new residual to chase.
        def refine(carry: tuple) -> tuple:
            move, left, passes = carry
            move += self._shortest_move(factor, left)
            return move, excess - self.equalities.times(move), passes + 1

        def going(carry: tuple) -> jax.Array:
            _, left, passes = carry
            return (passes == 0) | ((passes < _PASSES) & jnp.any(jnp.abs(left) > allowed))

        start = jnp.zeros_like(x), excess, jnp.zeros((), jnp.int32)
        return x - while_loop(going, refine, start, (self, factor))[0]

    def _shortest_move(self, factor: Factor, image: jax.Array) -> jax.Array:
        """The shortest move in the factor's norm whose product with the equalities is `image`."""
        (projector,) = factor
        image = self.pattern.place(jnp.pad(image, (projector.slacks.size - image.size, 0)))
        return self.unwhiten(factor, self.pattern.solve(projector, projector.row_scales * image)[0])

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
