"""The factored Hessian of bounded flows on a graph: O(edges + nodes²) a step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy import sparse

from jbarons._barriers.arrays import Data, dot, pytree, reciprocal
from jbarons._barriers.forms import Factor, Form, Site, diagonal_widths


def incidence(tails: np.ndarray, heads: np.ndarray, nodes: int) -> sparse.csr_array:
    """The matrix that takes a flow to each node's outflow less its inflow."""
    edges = np.arange(len(tails))
    entries = np.repeat([1.0, -1.0], len(tails))
    index = (np.concatenate([tails, heads]), np.tile(edges, 2))
    return sparse.csr_array((entries, index), shape=(nodes, len(tails)))


@pytree
class Laplacian(Form):
    """Outflow less inflow is `supply` at every node.

    `conductance` and `resistance` are the edge weights at the centre and the pseudo-inverse of
    their Laplacian; they restore the equalities.
    """

    tails: Data
    heads: Data
    supply: Data
    conductance: Data
    resistance: Data

    def refresh_cost(self) -> float:
        return max(2.0, self.supply.shape[-1] / 8)

    def _divergence(self, flow: jax.Array) -> jax.Array:
        return jnp.zeros_like(self.supply).at[self.tails].add(flow).at[self.heads].add(-flow)

    def _drop(self, potential: jax.Array) -> jax.Array:
        return potential[self.tails] - potential[self.heads]

    def factor(self, site: Site, previous: Factor | None) -> Factor:
        """L·D·Lᵀ of the Laplacian, each pivot being the sum of its node's remaining edges.

        That elimination never subtracts, so it stays accurate when the weights span more than
        the dtype's digits, as they do near a vertex.
        """
        widths, nodes = diagonal_widths(site), self.supply.size
        unit = jnp.max(site.scale)
        graph = jnp.zeros((nodes, nodes), widths.dtype)
        graph = graph.at[self.tails, self.heads].add((widths / unit) ** 2)

        def eliminate(graph: jax.Array, node: jax.Array) -> tuple[jax.Array, Factor]:
            edges = jnp.where(jnp.arange(nodes) > node, graph[node], 0)
            inverse = reciprocal(jnp.sum(edges))  # 0 grounds the last node of each component.
            return graph + edges[:, None] * (edges * inverse), (-edges * inverse, inverse)

        upper, inverse_pivots = jax.lax.scan(eliminate, graph + graph.T, jnp.arange(nodes))[1]
        return widths, widths / unit, upper, inverse_pivots

    def whiten(self, factor: Factor, covector: jax.Array) -> jax.Array:
        widths, relative, upper, inverse_pivots = factor

        def project(_: jax.Array, whitened: jax.Array) -> jax.Array:
            excess = self._divergence(relative * whitened)
            half = solve_triangular(upper, excess, trans="T", unit_diagonal=True)
            potential = solve_triangular(upper, inverse_pivots * half, unit_diagonal=True)
            return whitened - relative * self._drop(potential)

        # Each pass removes what rounding left of the one before.
        return jax.lax.fori_loop(0, 3, project, widths * covector)

    def unwhiten(self, factor: Factor, whitened: jax.Array) -> jax.Array:
        return factor[0] * whitened

    def residual(self, x: jax.Array) -> jax.Array:
        return self._divergence(x) - self.supply

    def restore(self, x: jax.Array, factor: Factor | None = None) -> jax.Array:
        return x - self.conductance * self._drop(dot(self.resistance, self.residual(x)))

    def equations(self, size: int) -> tuple[Any, np.ndarray]:
        return incidence(self.tails, self.heads, len(self.supply)), self.supply
