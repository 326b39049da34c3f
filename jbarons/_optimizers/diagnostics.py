"""What an optimizer reports."""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Status(enum.IntEnum):
    """How a round went. All but `UNRESOLVED` and `UNKNOWN_FORMAT` leave the parameters inside.

    Example:
        >>> jbarons.Status(0).message
        'The round went as planned.'
    """

    OK = 0
    NOT_CENTERED = 1
    PARAMS_MOVED = 2
    STEP_TOO_LARGE = 3
    NONFINITE_GRADIENT = 4
    BAD_HYPERPARAMETER = 5
    UNRESOLVED = 6
    NOT_A_GRADIENT = 7
    UNKNOWN_FORMAT = 8

    @property
    def message(self) -> str:
        """The cause and the remedy, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The round went as planned.",
    Status.NOT_CENTERED: "Newton's method stopped short of its target, and will go on next "
    "round. If this persists, lower the learning rate or use a wider dtype.",
    Status.PARAMS_MOVED: "The parameters were not those that the last update produced, and were "
    "put back. Make this optimizer the last in its chain, and call init to start elsewhere.",
    Status.STEP_TOO_LARGE: "In some round an undamped Newton step would have left the set and "
    "was cut short, so the paper's guarantees do not hold. Lower eta, or use barons.",
    Status.NONFINITE_GRADIENT: "The gradient held NaN or inf, and the round was skipped. Check "
    "the loss and the data.",
    Status.BAD_HYPERPARAMETER: "A hyperparameter was NaN or out of range, and the round was "
    "skipped. Check the schedule.",
    Status.UNRESOLVED: "In the parameters' dtype, no update could reach a point inside. Use a "
    "wider dtype, or finite parameters nearer the set.",
    Status.NOT_A_GRADIENT: "The updates point away from the gradient, or the loss keeps rising, "
    "as when barons follows another optimizer in a chain. It takes gradients: to keep that "
    "optimizer, use jbarons.constrain(optimizer, domain).",
    Status.UNKNOWN_FORMAT: "The state has another release's format, and the round was skipped. "
    "Open an older one with jbarons.migrate; for a newer one, install a newer release of jbarons.",
}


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

    Example:
        >>> state = jbarons.barons(jbarons.ball(2)).init(jnp.zeros(2))
        >>> jbarons.diagnostics(state)._fields
        ('rounds', 'refreshes', 'newton_steps', 'skipped', 'regret_bound', 'status')
    """

    rounds: jax.Array
    refreshes: jax.Array
    newton_steps: jax.Array
    skipped: jax.Array
    regret_bound: jax.Array
    status: jax.Array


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


def status_if(condition: jax.Array, status: Status) -> jax.Array:
    """`status` or OK. Of several statuses, the largest is reported."""
    return condition.astype(jnp.int32) * int(status)
