"""The log-determinant barrier of positive definite matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.term import Root, Term, first_crossing
from jbarons._numerics.arrays import Data, dot, epsilon, pytree, static


@pytree
class LogDet(Term):
    """x, read as an n×n matrix, has a symmetric part X with sign·(X − level·I) ≻ 0."""

    n: int = static()
    level: Data = 0.0
    sign: int = static(default=1)

    @property
    def nu(self) -> Data:
        return self.n

    def inner_point(self, size: int) -> Data:
        return (self.level + self.sign * max(1, abs(self.level))) * np.eye(self.n).ravel()

    def matrix(self, x: jax.Array) -> jax.Array:
        square = x.reshape(self.n, self.n)
        return (square + square.T) / 2

    def _room(self, x: jax.Array) -> jax.Array:
        return self.sign * (self.matrix(x) - self.level * jnp.eye(self.n, dtype=x.dtype))

    def spectrum(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.linalg.eigh(self._room(x))

    def _whitener(self, x: jax.Array) -> jax.Array:
        values, vectors = self.spectrum(x)
        return vectors * jax.lax.rsqrt(values)

    def _whiten(self, x: jax.Array, columns: jax.Array) -> jax.Array:
        w = self._whitener(x)
        return jax.vmap(lambda v: dot(dot(w.T, self.matrix(v)), w).ravel(), 1, 1)(columns)

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        # Unlike eigenvalues, a Cholesky factor has derivatives where they repeat.
        return -2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(self._room(x)))))

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        return -self.sign * _inverse(self._room(x)).ravel()

    def root(self, x: jax.Array, weights: Any) -> Root:
        return Root(rows=self._whiten(x, jnp.eye(x.size, dtype=x.dtype)))

    def gram(self, x: jax.Array, weights: Any, basis: jax.Array) -> jax.Array:
        rows = self._whiten(x, basis)
        return dot(rows.T, rows)

    def slack(self, x: jax.Array) -> jax.Array:
        return self.spectrum(x)[0]

    def margin(self, error: jax.Array) -> jax.Array:
        own = epsilon(error) * jnp.abs(self.level)
        return 3 * jnp.hypot(jnp.linalg.norm(error), own)  # Once for x, twice for the eigensolver.

    def priced(self, x: jax.Array, multipliers: jax.Array) -> dict[str, jax.Array]:
        return {"cones": self.matrix(multipliers)}

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        change = self._whiten(x, self.sign * direction[:, None])
        return first_crossing(-jnp.linalg.eigvalsh(self.matrix(change)))


@jax.custom_jvp
def _inverse(matrix: jax.Array) -> jax.Array:
    """With a derivative of its own, for `eigh` has none where eigenvalues are equal."""
    values, vectors = jnp.linalg.eigh(matrix)
    root = vectors * jax.lax.rsqrt(values)
    return dot(root, root.T)


_inverse.defjvps(lambda change, inverse, _: -dot(dot(inverse, change), inverse))
