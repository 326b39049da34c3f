"""What an optimizer reports."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Diagnostics(NamedTuple):
    """Counts since `init`, as arrays. Under `vmap` each has the batch's shape.

    Attributes:
        rounds: Calls of `update`, the skipped ones included.
        refreshes: Rounds in which a Hessian was factored.
        newton_steps: Inner steps. With several domains, each round counts the most that any took.
        skipped: Rounds skipped for a non-finite gradient or a bad hyperparameter.
        regret_bound: For convex losses, at least the regret against any point of the set, over
            the rounds not skipped. It is inf where it cannot be vouched for.
        status: The last round's `Status`, as an integer.
        forgetting: The share of the past that `barons` dropped in the last round. With several
            domains or rows it is the largest.
        clipped: Rounds in which `barons` scaled a gradient down.

    Example:
        >>> state = jbarons.barons(jbarons.ball(2)).init(jnp.zeros(2))
        >>> jbarons.diagnostics(state)._fields[:4]
        ('rounds', 'refreshes', 'newton_steps', 'skipped')
    """

    rounds: jax.Array
    refreshes: jax.Array
    newton_steps: jax.Array
    skipped: jax.Array
    regret_bound: jax.Array
    status: jax.Array
    forgetting: jax.Array = 0.0  # type: ignore[assignment]
    clipped: jax.Array = 0  # type: ignore[assignment]


def diagnostics(state: Any) -> Diagnostics:
    """What an optimizer of ours has done. It finds their state inside any optax wrapper's.

    If there are several, regret bounds add up and the other fields take their largest value.

    Example:
        >>> opt = optax.chain(optax.clip(1.0), jbarons.barons(jbarons.ball(2)))
        >>> params = jnp.zeros(2)
        >>> _, state = opt.update(jnp.array([jnp.nan, 1]), opt.init(params), params)
        >>> report = jbarons.diagnostics(state)
        >>> int(report.skipped), jbarons.Status(int(report.status)).name
        (1, 'NONFINITE_GRADIENT')
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Diagnostics))
    found = [node for node in nodes if isinstance(node, Diagnostics)]
    if not found:
        raise ValueError(
            "This state holds no barons, constrain or algorithm1 state: pass what init or update "
            "returned"
        )

    def merge(a: Diagnostics, b: Diagnostics) -> Diagnostics:
        largest = jax.tree.map(jnp.maximum, a, b)
        return largest._replace(regret_bound=a.regret_bound + b.regret_bound)

    return functools.reduce(merge, found)
