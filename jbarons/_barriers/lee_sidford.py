"""The Lee–Sidford barrier: a log barrier whose rows carry their ℓp Lewis weights."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jbarons._barriers.linear import Rows
from jbarons._barriers.term import Root, Term
from jbarons._compat import while_loop
from jbarons._numerics.arrays import Data, dot, pytree, static

_MAX_SWEEPS = 300


@pytree
class LeeSidford(Term):
    """ψ(x) = max over v > 0 of ½[log det(BᵀV^γB) − γΣv], with B = S⁻¹A and γ = 1 − 2/p.

    `reduced` is A in coordinates of the set's affine hull, so that B has full column rank.
    """

    rows: Rows
    reduced: Data
    p: float = static()

    @property
    def nu(self) -> Data:
        return self.reduced.shape[-1]

    @property
    def concordance(self) -> float:
        # The paper gives only an order, and this reading of it is not proved: see docs/paper.md.
        return max(1.0, math.log(self.reduced.shape[-2])) ** 2.5

    @property
    def gamma(self) -> float:
        return 1 - 2 / self.p

    def slack(self, x: jax.Array) -> jax.Array:
        return self.rows.slack(x)

    def margin(self, error: jax.Array) -> jax.Array:
        return self.rows.margin(error)

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return self.rows.longest_step(x, direction)

    def _whiten(self, slack: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Q and R of V^(γ/2)·B. A solve, unlike reflections, keeps small rows of Q accurate."""
        scaled = (weights ** (self.gamma / 2) / slack)[:, None] * self.reduced
        triangle = jnp.linalg.qr(scaled, mode="r")
        return solve_triangular(triangle, scaled.T, trans="T").T, triangle

    def reweigh(self, x: jax.Array, weights: Any, tolerance: float) -> Any:
        slack = self.slack(x)
        smallest = jnp.finfo(x.dtype).eps ** 2

        def sweep(carry: tuple) -> tuple:
            old, change, _, sweeps = carry
            leverage = jnp.maximum(jnp.sum(self._whiten(slack, old)[0] ** 2, axis=1), smallest)
            # Near the fixed point the map's eigenvalues lie in [0, γ]; this centres them on 0.
            power = jnp.where(change < 0.5, 2 / (2 - self.gamma), 1).astype(x.dtype)
            step = jnp.log(leverage / old)
            return old * jnp.exp(power * step), jnp.max(jnp.abs(step)), change, sweeps + 1

        def unsettled(carry: tuple) -> jax.Array:
            _, change, before, sweeps = carry
            at_rounding_level = (change < 1e-2) & (change >= before)
            return (change > tolerance) & ~at_rounding_level & (sweeps < _MAX_SWEEPS)

        far = jnp.asarray(jnp.inf, x.dtype)
        return while_loop(unsettled, sweep, (weights, far, far, 0), like=(self, x))[0]

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        triangle = self._whiten(self.slack(x), weights)[1]
        return jnp.sum(jnp.log(jnp.abs(jnp.diag(triangle)))) - self.gamma * jnp.sum(weights) / 2

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        return dot(weights / self.slack(x), self.rows.matrix)

    def root(self, x: jax.Array, weights: Any) -> Root:
        """BᵀVB, which is between 1/(1 + p) of the Hessian and all of it."""
        return Root(rows=(jnp.sqrt(weights) / self.slack(x))[:, None] * self.rows.matrix)

    def exact_gram(self, x: jax.Array, weights: Any, basis: jax.Array) -> jax.Array:
        """BᵀV^½(I + 2L(I − γL)⁻¹)V^½B with L = I − V^-½(P∘P)V^-½. It holds an m×m matrix."""
        q = self._whiten(self.slack(x), weights)[0] / weights[:, None] ** 0.25
        identity = jnp.eye(weights.size, dtype=x.dtype)
        laplacian = identity - dot(q, q.T) ** 2
        rows = dot(self.root(x, weights).rows, basis)
        bent = jnp.linalg.solve(identity - self.gamma * laplacian, dot(laplacian, rows))
        return dot(rows.T, rows + 2 * bent)

    def mark(self, x: jax.Array, weights: Any, basis: jax.Array | None) -> jax.Array:
        slack = self.slack(x)
        lengths = jnp.linalg.norm(dot(self.rows.matrix, basis), axis=1)
        return lengths * weights / slack**2

    def staleness(self, x: jax.Array, weights: Any, mark: jax.Array) -> jax.Array:
        # What the certificate needs: a Newton step of length λ changes no row's multiplier,
        # weight/slack, by more than the share κλ.
        return mark * self.slack(x) / weights
