"""Self-play: the learner's own point is its opponent."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from jbarons import polytope, simplex
from jbarons._numerics.arrays import dot
from jbarons.experiments._problems.linear import digest, inner_product
from jbarons.experiments._problems.options import whole
from jbarons.experiments._problems.problem import Problem, label


def matrix_game(payoff: ArrayLike | None = None, *, dim: int = 20) -> Problem:
    """Self-play on a zero-sum game. Regret over rounds is the mean strategy's exploitability.

    Args:
        payoff: What the row player pays. A point is then both players' strategies in a row, and
            exploitability is the sum of what each could gain by a best response. By default each
            seed has its own random symmetric game, in which one strategy plays against itself.
        dim: The number of actions in a random game.

    Example:
        >>> matrix_game([[1, -1, 0], [-1, 1, 2]]).domain.shape
        (5,)
    """
    if payoff is None:

        def sample(key: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
            upper = jnp.triu(jax.random.uniform(key, (dim, dim), minval=-1), 1)
            return dot(upper - upper.T, x)

        domain, name = simplex(whole("dim", dim, 2)), label("matrix_game", dim=dim)
        return Problem(domain, sample, inner_product, True, name, adaptive=True, redrawn=False)
    matrix = np.asarray(payoff)
    if (
        matrix.ndim != 2
        or matrix.size < 2
        or matrix.dtype.kind not in "iuf"
        or not np.isfinite(matrix).all()
    ):
        raise ValueError(
            "payoff must be a matrix of two or more finite numbers, a row for each action"
        )
    (rows, columns), matrix = matrix.shape, matrix.astype(float)

    def against(key: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.concatenate([dot(matrix, x[rows:]), -dot(x[:rows], matrix)])

    both = polytope(A_eq=block_diag(np.ones(rows), np.ones(columns)), b_eq=[1, 1], bounds=(0, None))
    name = label("matrix_game", rows=rows, payoff=digest(matrix))
    return Problem(both, against, inner_product, True, name, adaptive=True)
