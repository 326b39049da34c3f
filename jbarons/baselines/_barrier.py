"""BARONS without its savings: the same barrier and step size, at a higher price a round."""

import optax

from jbarons._optimizers.barons import learner
from jbarons._sets.domain import Domain

_EXACT_DECREMENT = 1e-4


def fresh_hessian(
    domain: Domain, learning_rate: optax.ScalarOrSchedule = 1.0, *, radius: float | None = None
) -> optax.GradientTransformationExtraArgs:
    """`jbarons.barons` with the Hessian factored anew on every round.

    Args:
        domain: Any set.
        learning_rate: A factor on the self-tuning step size, or a schedule.
        radius: As in `jbarons.barons`.

    Example:
        >>> import jbarons
        >>> domain = jbarons.simplex(3)
        >>> opt, w = fresh_hessian(domain), domain.center
        >>> _, state = opt.update(w.at[0].set(1.0), opt.init(w), w)
        >>> int(jbarons.diagnostics(state).refreshes)
        1
    """
    return learner(domain, learning_rate, forgetting=None, radius=radius, fresh=True)


def exact_ftrl(
    domain: Domain, learning_rate: optax.ScalarOrSchedule = 1.0, *, radius: float | None = None
) -> optax.GradientTransformationExtraArgs:
    """Follow the regularised leader: plays the minimiser of Φ(w) + η⟨Σg, w⟩.

    It has the self-tuning η of `jbarons.barons`, but not its damping of curved losses. Each round
    runs Newton's method until the decrement is under 1e-4, or as small as rounding allows.

    Args:
        domain: Any set.
        learning_rate: A factor on the self-tuning step size, or a schedule.
        radius: As in `jbarons.barons`.

    Example:
        >>> import jbarons
        >>> domain = jbarons.simplex(3)
        >>> opt, w = exact_ftrl(domain), domain.center
        >>> updates, _ = opt.update(w.at[0].set(1.0), opt.init(w), w)
        >>> bool(updates[0] < 0)
        True
    """
    return learner(
        domain, learning_rate, radius=radius, fresh=True, tolerance=_EXACT_DECREMENT, damped=False
    )
