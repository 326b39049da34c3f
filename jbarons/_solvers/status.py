"""How a round went."""

import enum

import jax
import jax.numpy as jnp


class Status(enum.IntEnum):
    """How a round went. The parameters are inside unless the status says why they cannot be.

    Those statuses are `UNRESOLVED`, `UNKNOWN_FORMAT` and `EMPTY_SET`.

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
    EMPTY_SET = 9
    STALLED = 10
    LIMITS_UNMET = 11
    HELD_BY_ROUNDING = 12
    RAN_AWAY = 13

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
    Status.NONFINITE_GRADIENT: "The gradient held NaN or inf, or under constrain a number whose "
    "square is inf, and the round was skipped. Check the loss and the data.",
    Status.BAD_HYPERPARAMETER: "A hyperparameter was NaN or out of range, and the round was "
    "skipped. Check the schedule.",
    Status.UNRESOLVED: "In the parameters' dtype, no update could reach a point inside. Use a "
    "wider dtype, or finite parameters nearer the set.",
    Status.NOT_A_GRADIENT: "The updates point away from the gradient, or the loss keeps rising, "
    "as when barons follows another optimizer in a chain. It takes gradients: to keep that "
    "optimizer, use jbarons.constrain(optimizer, domain).",
    Status.UNKNOWN_FORMAT: "The state has another release's format, and the round was skipped. "
    "Open an older one with jbarons.migrate; for a newer one, install a newer release of jbarons.",
    Status.EMPTY_SET: "The set was empty, had no interior or held NaN, so its parameters and their "
    "state were kept as they were. The run goes on once the set is sound: loosen its limits. "
    "replace also counts as unsound if it gives room where the set was built with none.",
    Status.STALLED: "The wrapped optimizer's line search found no step, though the gradient is not "
    "small. Check value_fn against the gradient, or use an optimizer with a learning rate. "
    "Under a strict subject_to, no step kept the limits: check that constraint_fn is smooth.",
    Status.LIMITS_UNMET: "A limit of subject_to is broken. If its value in jbarons.limits(state) "
    "still improves, go on or raise the learning rate. If not, the limits cannot be met from "
    "here: loosen them, and check that constraint_fn has a gradient.",
    Status.HELD_BY_ROUNDING: "Rounding in the parameters' dtype keeps them so far from the "
    "boundary that the loss is well above its least. Use a wider dtype: float32 for bfloat16 or "
    "float16, and float64 for float32. State a forbidden choice as a bound, not as a huge cost.",
    Status.RAN_AWAY: "The parameters have run off along an unbounded set: the loss may have no "
    "minimum there, or not be convex. Bound the set, or pass radius if the solution is that far.",
}


def status_if(condition: jax.Array, status: Status) -> jax.Array:
    """`status` or OK. Of several statuses, the largest is reported."""
    return condition.astype(jnp.int32) * int(status)
