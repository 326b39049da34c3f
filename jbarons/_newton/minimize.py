"""Linear and quadratic programs over any set, along its central path."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jbarons._barriers.arrays import Data, dot, epsilon, pytree, reciprocal
from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Factor, Form, Site
from jbarons._barriers.reductions import largest
from jbarons._barriers.term import Term
from jbarons._compat import while_loop
from jbarons._newton import centering
from jbarons._newton.potential import Potential
from jbarons._newton.step import NewtonState, Task

_TOLERANCE = 0.05  # A decrement that adds a twentieth of √ν to the gap's ν.
_GROWTH = 8.0  # Of the objective's weight, from one centred point to the next.
_MAX_ROUNDING = 0.01  # One more stage would leave rounding a tenth of some slack.
_MAX_STAGES = 40  # Enough to cross float32's range, or float64's digits twice.
_ACCURACY = 1e-13  # The least gap sought, over the objective's change near the centre.


class Solution(NamedTuple):
    """A point strictly inside, and at least its objective's excess over the least."""

    x: jax.Array
    gap: jax.Array


@jax.jit
def minimize(
    barrier: Barrier,
    start: jax.Array,
    linear: jax.Array,
    hessian: jax.Array | None = None,
    origin: jax.Array | None = None,
) -> Solution:
    """Minimises ⟨linear, x⟩ + ½(x − origin)ᵀ·hessian·(x − origin), as far as rounding allows.

    `start` is inside, and best the centre. `hessian` is a diagonal or a matrix. The gap is that of
    the objective's tangent at x, so it is inf for a quadratic over an unbounded set.
    """
    origin, zeros = jnp.zeros_like(start) if origin is None else origin, jnp.zeros_like(start)
    matrix = jnp.diag(hessian) if hessian is not None and hessian.ndim == 1 else hessian

    def slope(x: jax.Array) -> jax.Array:
        return linear if matrix is None else linear + dot(matrix, x - origin)

    def weighted(weight: jax.Array) -> Barrier:
        if matrix is None:
            return barrier
        form = _Quadratic(barrier.form, weight * matrix, origin)
        return dataclasses.replace(barrier, terms=(*barrier.terms, form), form=form)

    def stage(carry: tuple) -> tuple:
        weight, state, best, _, stages = carry
        bent, potential = weighted(weight), Potential(weight * linear, origin, zeros)
        state = centering.at_point(state, bent.evaluate(state.point.x, state.point.weights))
        walk = follow_path(bent, state, potential, _TOLERANCE)
        search, x = walk.search, walk.search.state.point.x
        crude = jnp.sum(jnp.where(slope(x) == 0, 0, jnp.abs(slope(x)) * barrier.diameter))
        found = Solution(x, jnp.fmin(search.gap / weight, crude))
        better = (found.gap <= best.gap) | (search.centered & jnp.isinf(best.gap))
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)
        going = search.centered & (walk.rounding < _MAX_ROUNDING)
        going &= weight * change * max(_ACCURACY, epsilon(x)) < barrier.nu
        return _GROWTH * weight, search.state, best, going & (stages < _MAX_STAGES), stages + 1

    # About how much the objective changes over the Dikin ellipsoid at the centre.
    change = jnp.linalg.norm(barrier.whiten(barrier.central_landmark(), slope(start)))
    if matrix is not None:
        change += largest(jnp.diag(matrix) * barrier.scale**2)
    weight = reciprocal(change)
    state = centering.at_center(weighted(weight))
    state = state._replace(point=state.point._replace(x=start))
    best = Solution(start, jnp.where(change > 0, jnp.inf, 0 * change))
    return while_loop(lambda carry: carry[3], stage, (weight, state, best, change > 0, 0))[2]


def follow_path(
    barrier: Barrier, state: NewtonState, potential: Potential, tolerance: float
) -> centering.Walk:
    """Newton's method from `state` until the decrement is under `tolerance`."""
    one = jnp.ones_like(state.length)
    task = Task(barrier, potential, jnp.ones((), bool), tolerance * one)
    return centering.center(centering.unstarted(state), task, one, _MAX_ROUNDING)


@pytree
class _Quadratic(Form, Term):
    """½(x − origin)ᵀ·matrix·(x − origin), as a last term with no boundary and as the form of all.

    Whitened by `form`, the whole Hessian is the identity plus a matrix, which is factored densely.
    """

    form: Form
    matrix: Data
    origin: Data

    def factor(self, site: Site, previous: Factor | None) -> Factor:
        inner = self.form.factor(site._replace(terms=site.terms[:-1]), previous and previous[:-1])
        identity = jnp.eye(site.x.size, dtype=site.x.dtype)
        root = jax.vmap(self.form.whiten, (None, 0))(inner, identity)
        gram = dot(dot(root.T, self.matrix), root)
        return (*inner, jnp.linalg.cholesky(gram + jnp.eye(len(gram), dtype=gram.dtype)))

    def whiten(self, factor: Factor, covector: jax.Array) -> jax.Array:
        return solve_triangular(factor[-1], self.form.whiten(factor[:-1], covector), lower=True)

    def unwhiten(self, factor: Factor, whitened: jax.Array) -> jax.Array:
        inner = solve_triangular(factor[-1], whitened, lower=True, trans="T")
        return self.form.unwhiten(factor[:-1], inner)

    def restore(self, x: jax.Array, factor: Factor | None = None) -> jax.Array:
        return self.form.restore(x, factor and factor[:-1])

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        return dot(self.matrix, x - self.origin)

    def slack(self, x: jax.Array) -> jax.Array:
        return jnp.ones_like(x, shape=())

    def margin(self, error: jax.Array) -> jax.Array:
        return jnp.zeros_like(error, shape=())

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return jnp.full_like(x, jnp.inf, shape=())

    def mark(self, x: jax.Array, weights: Any, basis: jax.Array | None) -> jax.Array:
        return jnp.ones_like(x, shape=())

    def staleness(self, x: jax.Array, weights: Any, mark: jax.Array) -> jax.Array:
        return mark
