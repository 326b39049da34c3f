"""The Lee–Sidford barrier: a log barrier whose rows carry their ℓp Lewis weights."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jbarons._barriers.inequalities import Inequalities
from jbarons._barriers.linear import Rows
from jbarons._barriers.term import Iterate, Reading, Root, Step
from jbarons._compat import while_loop
from jbarons._numerics.arrays import Data, dot, pytree, static

_MAX_SWEEPS = 300
_TOLERANCE = 1e-2  # Newton's method starts from Lewis weights that are right to this share.


@pytree
class LeeSidford(Inequalities):
    """ψ(x) = max over v > 0 of ½[log det(BᵀV^γB) − γΣv], with B = S⁻¹A and γ = 1 − 2/p.

    `reduced` is A in coordinates of the set's affine hull, so that B has full column rank.
    """

    rows: Rows
    reduced: Data
    p: float = static()
    linear, weighted = True, True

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

    @property
    def side(self) -> Data:
        return self.rows.limit

    def moved(self, side: Data, lower: Data, upper: Data) -> "LeeSidford":
        return dataclasses.replace(self, rows=self.rows.moved(side, lower, upper))

    def rates(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return self.rows.rates(x, direction)

    def combine(self, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return self.rows.combine(x, multipliers)

    def _whiten(self, slack: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Q and R of V^(γ/2)·B. A solve, unlike reflections, keeps small rows of Q accurate."""
        scaled = (weights ** (self.gamma / 2) / slack)[:, None] * self.reduced
        triangle = jnp.linalg.qr(scaled, mode="r")
        return solve_triangular(triangle, scaled.T, trans="T").T, triangle

    def reweigh(self, x: jax.Array, weights: Any, tolerance: float) -> Any:
        return _lewis(tolerance, self, self.slack(x), jnp.asarray(weights))

    def _leverage(self, slack: jax.Array, weights: jax.Array) -> jax.Array:
        """The weights are a fixed point of this map."""
        scores = jnp.sum(self._whiten(slack, weights)[0] ** 2, axis=1)
        return jnp.maximum(scores, jnp.finfo(slack.dtype).eps ** 2)

    def _weigh(self, slack: jax.Array, weights: Any, tolerance: float) -> Any:
        def sweep(carry: tuple) -> tuple:
            old, change, _, sweeps = carry
            # Near the fixed point the map's eigenvalues lie in [0, γ]; this centres them on 0.
            power = jnp.where(change < 0.5, 2 / (2 - self.gamma), 1).astype(slack.dtype)
            step = jnp.log(self._leverage(slack, old) / old)
            return old * jnp.exp(power * step), jnp.max(jnp.abs(step)), change, sweeps + 1

        def unsettled(carry: tuple) -> jax.Array:
            _, change, before, sweeps = carry
            at_rounding_level = (change < 1e-2) & (change >= before)
            return (change > tolerance) & ~at_rounding_level & (sweeps < _MAX_SWEEPS)

        far = jnp.asarray(jnp.inf, slack.dtype)
        return while_loop(unsettled, sweep, (weights, far, far, 0), like=(self, slack))[0]

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        return _value(self, self.slack(x), weights)

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        return dot(weights / self.slack(x), self.rows.matrix)

    def start(self, x: jax.Array, weights: Any, error: Data = None) -> Iterate:
        own = super().start(x, weights, error)
        if error is not None:
            weights = self._weigh(own.slack, weights, _TOLERANCE)
        return own._replace(dual=weights * own.dual, weights=jnp.asarray(weights))

    def curvature(self, x: jax.Array, own: Iterate) -> Root:
        """BᵀVB, which is between 1/(1 + p) of the Hessian and all of it."""
        return self.rows.curvature(x, own)

    def advance(self, own: Iterate, change: jax.Array, step: Step) -> tuple[Iterate, Reading]:
        new, reading = super().advance(own, change, step)
        # The weights take half of one sweep a step. A whole one would swing with the slacks.
        weights = jnp.sqrt(own.weights * self._leverage(new.slack, own.weights))
        return new._replace(weights=weights), reading

    def exact_gram(self, x: jax.Array, weights: Any, basis: jax.Array) -> jax.Array:
        rows = dot(self.root(x, weights).rows, basis)
        return dot(rows.T, self._bend(self.slack(x), weights, rows))

    def _bend(self, slack: jax.Array, weights: jax.Array, columns: jax.Array) -> jax.Array:
        """M·columns, where the Hessian is BᵀV^½·M·V^½B. It holds an m×m matrix.

        M = I + 2L(I − γL)⁻¹, with L = I − V^-½(P∘P)V^-½.
        """
        q = self._whiten(slack, weights)[0] / weights[:, None] ** 0.25
        identity = jnp.eye(weights.size, dtype=slack.dtype)
        laplacian = identity - dot(q, q.T) ** 2
        bent = jnp.linalg.solve(identity - self.gamma * laplacian, dot(laplacian, columns))
        return columns + 2 * bent


@jax.custom_jvp
def _value(term: LeeSidford, slack: jax.Array, weights: jax.Array) -> jax.Array:
    """ψ at these slacks' weights. Only its second derivative needs that of the weights."""
    triangle = term._whiten(slack, weights)[1]
    return jnp.sum(jnp.log(jnp.abs(jnp.diag(triangle)))) - term.gamma * jnp.sum(weights) / 2


@_value.defjvp
def _value_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    return _value(*primals), -dot(_lewis(_TOLERANCE, *primals) / primals[1], tangents[1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _lewis(tolerance: float, term: LeeSidford, slack: jax.Array, weights: jax.Array) -> jax.Array:
    """The weights to within a tolerance, with the derivative of the exact ones."""
    return term._weigh(slack, weights, tolerance)


@_lewis.defjvp
def _lewis_jvp(tolerance: float, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (term, slack, _), weights = primals, _lewis(tolerance, *primals)
    change = jnp.sqrt(weights) * tangents[1] / slack
    return weights, jnp.sqrt(weights) * (change - term._bend(slack, weights, change))
