"""A user's barrier, differentiated by JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.term import Root, Term
from jbarons._numerics.arrays import Data, pytree, static

# XLA may compute a slack anew for each entry of the gradient, and round it differently each time.
# That turns the gradient, so points keep this many rounding errors from the boundary.
_ROUNDINGS = 64


@pytree
class Autodiff(Term):
    """`fn` takes a point of shape `shape`, and is finite inside the set and only there."""

    inside: Data
    parameter: Data
    fn: Callable[[jax.Array], jax.Array] = static()
    shape: tuple[int, ...] = static()

    @property
    def nu(self) -> Data:
        return self.parameter

    def inner_point(self, size: int) -> Data:
        return self.inside

    def value(self, x: jax.Array, weights: Any = None) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            return jnp.asarray(self.fn(x.reshape(self.shape)), x.dtype)

    def gradient(self, x: jax.Array, weights: Any = None) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            return jax.grad(self.value)(x)

    def gram(self, x: jax.Array, weights: Any, basis: jax.Array) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            return jax.hessian(lambda z: self.value(x + basis @ z))(jnp.zeros_like(basis[0]))

    def root(self, x: jax.Array, weights: Any) -> Root:
        hessian = self.gram(x, weights, jnp.eye(x.size, dtype=x.dtype))
        unit = jnp.sqrt(jnp.where(jnp.diag(hessian) > 0, jnp.diag(hessian), 1))
        values, vectors = jnp.linalg.eigh(hessian / unit / unit[:, None])
        return Root(rows=jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T * unit)

    def slack(self, x: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(self.value(x)), 1, -jnp.inf).astype(x.dtype)

    def margin(self, error: jax.Array) -> jax.Array:
        return _ROUNDINGS * error

    def rounding(self, x: jax.Array, margin: jax.Array) -> jax.Array:
        # Near the boundary the gradient is the normal over the distance.
        share = jnp.sum(jnp.abs(self.gradient(x)) * margin)
        return jnp.where((self.slack(x) > 0) & jnp.isfinite(share), share, jnp.inf)
