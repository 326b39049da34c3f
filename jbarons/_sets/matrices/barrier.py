"""The matrix sets as flat barriers, for `contains`, `algorithm1` and small intersections."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jbarons._barriers.forms import Equalities, Factor, Form, Site
from jbarons._barriers.log_det import LogDet
from jbarons._barriers.term import Root, Term
from jbarons._numerics.arrays import Data, dot, epsilon, pytree, static
from jbarons._numerics.reductions import pairwise_sum
from jbarons._setup.host import MAX_DENSE_VARIABLES, check_entries


@pytree
class SpectralNorm(Term):
    """−log det(I − XᵀX/radius²), for X = x − center read as a matrix of this shape."""

    radius: Data
    shape: tuple[int, int] = static()
    center: Data = 0.0

    @property
    def nu(self) -> Data:
        return min(self.shape)

    def inner_point(self, size: int) -> Data:
        return self.center + np.zeros(size)

    def _matrix(self, x: jax.Array) -> jax.Array:
        return (x - self.center).reshape(self.shape) / self.radius

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        # A determinant has derivatives where singular values repeat, as they do at the centre.
        matrix = self._matrix(x) if self.shape[0] <= self.shape[1] else self._matrix(x).T
        room = jnp.eye(len(matrix), dtype=x.dtype) - dot(matrix, matrix.T)
        return -2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(room))))

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        left, values, right = jnp.linalg.svd(self._matrix(x), full_matrices=False)
        slopes = 2 * values / ((1 - values) * (1 + values) * self.radius)
        return dot(left * slopes, right).ravel()

    def _hessian_times(self, x: jax.Array, vector: jax.Array) -> jax.Array:
        # The decomposition in `gradient` has no derivative where singular values repeat.
        return jax.jvp(jax.grad(lambda y: self.value(y, None)), (x,), (vector,))[1]

    def root(self, x: jax.Array, weights: Any) -> Root:
        # The barrier is −log det of [[I, X], [Xᵀ, I]], whose Hessian has a root as LogDet's does.
        (m, n), matrix = self.shape, self._matrix(x)
        check_entries((m + n) ** 2 * m * n, f"A Hessian over all entries of a {m}×{n} matrix")
        block = jnp.block([[jnp.eye(m, dtype=x.dtype), matrix], [matrix.T, jnp.eye(n)]])
        values, vectors = jnp.linalg.eigh(block.astype(x.dtype))
        whitener = vectors * jax.lax.rsqrt(values)
        half = whitener[:m].T[:, None, :, None] * whitener[m:].T[None, :, None, :]
        return Root(rows=(half + half.swapaxes(0, 1)).reshape(-1, m * n) / self.radius)

    def slack(self, x: jax.Array) -> jax.Array:
        return self.radius * (1 - jnp.linalg.svd(self._matrix(x), compute_uv=False))

    def margin(self, error: jax.Array) -> jax.Array:
        # A GPU finds singular values by Jacobi rotations, whose errors add up along a row.
        rotations = 2 * max(self.shape) * jnp.finfo(error.dtype).eps * self.radius
        return LogDet(1).margin(error + epsilon(error) * jnp.abs(self.center)) + rotations


@pytree
class Entrywise(Form):
    """A Hessian over all entries, factored anew each time.

    Attributes:
        n: The side of a symmetric matrix, or 0 for one that need not be.
        unit_diagonal: Whether the diagonal is fixed at 1.
        equalities: Further equalities, whose `inverse` keeps the two above.
    """

    n: int = static(default=0)
    unit_diagonal: bool = static(default=False)
    equalities: Equalities | None = None

    def factor(self, site: Site, previous: Factor | None) -> Factor:
        if site.x.size > MAX_DENSE_VARIABLES:
            raise ValueError(
                f"This method factors a Hessian over all {site.x.size} entries of the matrix, "
                f"and the size limit is {MAX_DENSE_VARIABLES}: use barons or constrain"
            )
        identity = jnp.eye(site.x.size, dtype=site.x.dtype)
        along = jax.vmap(self.tangent)(identity)
        roots = [site.stiffness * identity]
        for diagonal, rows in site.roots:
            roots += [] if diagonal is None else [diagonal * identity]
            roots += [] if rows is None else [rows]
        root = dot(jnp.concatenate(roots), along)
        across = jnp.max(jnp.abs(root)) + 1 / jnp.max(site.scale)
        triangle = jnp.linalg.qr(jnp.concatenate([root, across * (identity - along)]), mode="r")
        return (dot(along, jax.scipy.linalg.solve_triangular(triangle, identity)),)

    def whiten(self, factor: Factor, covector: jax.Array) -> jax.Array:
        return dot(covector, factor[0])

    def unwhiten(self, factor: Factor, whitened: jax.Array) -> jax.Array:
        return dot(factor[0], whitened)

    def restore(self, x: jax.Array, factor: Factor | None = None) -> jax.Array:
        if self.equalities is not None:
            rows = self.equalities
            x = self._shaped(x)
            x -= dot(pairwise_sum(rows.matrix * x) - rows.target, rows.inverse)
        return self._shaped(x)

    def _shaped(self, x: jax.Array) -> jax.Array:
        if not self.n:
            return x
        matrix = LogDet(self.n).matrix(x)
        return jnp.where(jnp.eye(self.n, dtype=bool) & self.unit_diagonal, 1, matrix).ravel()

    def residual(self, x: jax.Array) -> jax.Array:
        return self._sides(x, -1, lambda a: a)

    def magnitude(self, size: jax.Array) -> jax.Array:
        return self._sides(size, 1, jnp.abs)

    def _sides(self, x: jax.Array, sign: int, read: Any) -> jax.Array:
        """Each equality's left side, plus `sign` times its right."""
        parts = [jnp.zeros(0, x.dtype)]
        if self.n:
            square = x.reshape(self.n, self.n)
            parts += [(square + sign * square.T).ravel()]
            parts += [jnp.diag(square) + sign] if self.unit_diagonal else []
        if self.equalities is not None:
            parts += [dot(read(self.equalities.matrix), x) + sign * read(self.equalities.target)]
        return jnp.concatenate(parts)

    def equations(self, size: int) -> tuple[Any, np.ndarray]:
        n, identity = self.n, sparse.eye_array(size, format="csr")
        i, j = np.triu_indices(n, 1)
        rows, sides = [identity[i * n + j] - identity[j * n + i]], [np.zeros(len(i))]
        if self.unit_diagonal:
            rows, sides = [*rows, identity[np.arange(n) * (n + 1)]], [*sides, np.ones(n)]
        if self.equalities is not None:
            rows.append(sparse.csr_array(self.equalities.matrix))
            sides.append(self.equalities.target)
        return sparse.vstack(rows, format="csr"), np.concatenate(sides)


@pytree
class Spectral(Entrywise):
    """Symmetric matrices of trace 1 under −log det, whose Hessian is diagonal in X's eigenbasis."""

    isotropic = True

    def factor(self, site: Site, previous: Factor | None) -> Factor:
        values, vectors = LogDet(self.n).spectrum(site.x)
        return jax.lax.rsqrt(1 / (values * values[:, None]) + site.stiffness[0] ** 2), vectors

    def whiten(self, factor: Factor, covector: jax.Array) -> jax.Array:
        widths, vectors = factor
        whitened = widths * dot(dot(vectors.T, LogDet(self.n).matrix(covector)), vectors)
        normal = jnp.diag(jnp.diag(widths) / jnp.linalg.norm(jnp.diag(widths)))
        for _ in range(2):
            whitened -= normal * jnp.sum(normal * whitened)
        return whitened.ravel()

    def unwhiten(self, factor: Factor, whitened: jax.Array) -> jax.Array:
        widths, vectors = factor
        return dot(dot(vectors, widths * LogDet(self.n).matrix(whitened)), vectors.T).ravel()
