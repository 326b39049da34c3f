"""The everyday optimizer: follow the regularised leader, with a step size that tunes itself."""

from typing import Any

import jax
import optax

from jbarons._newton.proximal import Method
from jbarons._optimizers.step_size import Leader
from jbarons._optimizers.transformation import transformation


def barons(
    domain: Any,
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    forgetting: optax.ScalarOrSchedule = 0.0,
    radius: jax.typing.ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer whose parameters are always strictly inside `domain`.

    Each round it moves to the minimiser of Φ(w) + η⟨Σg, w⟩, with Φ the domain's barrier and η about
    learning_rate·√(ν / Σ‖g‖²) in the local dual norm. It starts from the parameters that it is
    given, and damps its steps where the losses are curved. It takes gradients, and comes last
    in an `optax.chain`. To keep another optimizer such as Adam, wrap that with `constrain`.

    Args:
        domain: One domain for all the parameters, flattened in the order of `jax.tree.leaves`
            (a dict's keys sorted), or a tree of domains in which each covers the parameters
            under its path.
        learning_rate: A number or a schedule that scales the self-tuning step.
        forgetting: The share of the past that is dropped on each round. To track an optimum that
            moves every n rounds, use about 10/n.
        radius: A rough distance from the start to the solution. It adds Theorem 3's quadratic
            term, which an unbounded set needs.

    Example:
        >>> domain = jbarons.simplex(3)
        >>> opt, params = jbarons.barons(domain), domain.center
        >>> state = opt.init(params)
        >>> for _ in range(200):
        ...     updates, state = opt.update(jnp.array([2.0, 1.0, 3.0]), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> bool(params[1] > 0.99), bool(domain.contains(params))
        (True, True)
    """
    return learner(domain, learning_rate, forgetting=forgetting, radius=radius)


def learner(
    domain: Any,
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    forgetting: optax.ScalarOrSchedule = 0.0,
    radius: jax.typing.ArrayLike | None = None,
    eta: optax.ScalarOrSchedule | None = None,
    fresh: bool = False,
    tolerance: float | None = None,
    damped: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """`barons` with a given η, a `fresh` Hessian each round, another decrement, or no damping."""
    return transformation(
        domain,
        Leader(Method(fresh, tolerance), damped and eta is None),
        learning_rate=learning_rate,
        forgetting=forgetting,
        radius=radius,
        eta=eta,
    )
