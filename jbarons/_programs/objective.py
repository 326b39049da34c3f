"""A curved objective whose Hessian is not diagonal, joined to a barrier as one more term."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Form, Site
from jbarons._barriers.term import Iterate, Term
from jbarons._numerics.arrays import Data, dot, epsilon, pytree


class Objective:
    """A smooth convex function of a flat vector, finite inside the set."""

    def gradient(self, x: jax.Array) -> jax.Array:
        """The gradient, give or take a combination of the set's equalities."""
        raise NotImplementedError

    def root(self, x: jax.Array) -> jax.Array:
        """Rows R with the Hessian RᵀR."""
        raise NotImplementedError

    def spans(self, x: jax.Array) -> jax.Array:
        """Positive numbers, to which R's rows are inversely proportional."""
        return jnp.ones_like(x, shape=())


@pytree
class Quadratic(Objective):
    """⟨slope, x⟩ + ½‖rows·(x − origin)‖²."""

    slope: Data
    rows: Data
    origin: Data

    def gradient(self, x: jax.Array) -> jax.Array:
        return self.slope + dot(dot(self.rows, x - self.origin), self.rows)

    def root(self, x: jax.Array) -> jax.Array:
        return self.rows


def joined(barrier: Barrier, objective: Objective, weight: jax.Array) -> Barrier:
    """Φ + weight·objective."""
    term = _Weighted(objective, weight)
    return dataclasses.replace(barrier, terms=(*barrier.terms, term), form=_Joined(barrier.form))


@pytree
class _Weighted(Term):
    """A term with no boundary."""

    objective: Objective
    weight: Data
    nu = 0

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        return self.weight * self.objective.gradient(x)

    def slack(self, x: jax.Array) -> jax.Array:
        return jnp.ones_like(x, shape=())

    def margin(self, error: jax.Array) -> jax.Array:
        return jnp.zeros_like(error, shape=())

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return jnp.full_like(x, jnp.inf, shape=())

    def staleness(self, own: Iterate) -> jax.Array:
        return self.objective.spans(own.slack) / self.objective.spans(own.mark[0])


@pytree
class _Joined(Form):
    """Whitened by the barrier's own form, the whole Hessian is I + WᵀW, with W the whitened root.

    That is factored through W's shorter side. With few rows, whitening projects (r, 0) on the null
    space of (W, −I), as `LowRank` does.
    """

    form: Form

    def factor(self, site: Site, previous: Any) -> Any:
        last: Any = site.terms[-1]
        inner = self.form.factor(site._replace(terms=site.terms[:-1]), previous and previous[0])
        root = jnp.sqrt(last.weight) * last.objective.root(site.x)
        rows = jax.vmap(self.form.whiten, (None, 0))(inner, root)
        wide = len(rows) < rows.shape[1]
        gram = dot(rows, rows.T) if wide else dot(rows.T, rows)
        # The shift keeps it definite where rounding has swallowed the identity.
        lower = jnp.linalg.cholesky(gram + jnp.diag(1 + 16 * epsilon(gram) * jnp.diag(gram)))
        return inner, lower, rows if wide else None

    def whiten(self, factor: Any, covector: jax.Array) -> jax.Array:
        inner, lower, rows = factor
        whitened = self.form.whiten(inner, covector)
        if rows is None:
            return solve_triangular(lower, whitened, lower=True)
        image = jnp.zeros_like(lower[0])
        for _ in range(2):  # The second pass removes the first's rounding.
            change = cho_solve((lower, True), dot(rows, whitened) - image)
            whitened, image = whitened - dot(change, rows), image + change
        return jnp.concatenate([whitened, image])

    def unwhiten(self, factor: Any, whitened: jax.Array) -> jax.Array:
        inner, lower, rows = factor
        if rows is not None:
            return self.form.unwhiten(inner, whitened[: rows.shape[1]])
        return self.form.unwhiten(inner, solve_triangular(lower, whitened, lower=True, trans="T"))

    def restore(self, x: jax.Array, factor: Any = None) -> jax.Array:
        return self.form.restore(x, factor and factor[0])

    def residual(self, x: jax.Array) -> jax.Array:
        return jnp.zeros(0, x.dtype)

    def magnitude(self, size: jax.Array) -> jax.Array:
        return self.residual(size)
