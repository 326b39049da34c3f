"""The everyday optimizer: follow the regularised leader, with a step size that tunes itself."""

from typing import Any

import jax
import optax

from jbarons._optimizers.transformation import transformation
from jbarons._rules.leader import Leader
from jbarons._solvers.newton.solver import Method, Newton


def barons(
    domain: Any,
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    forgetting: optax.ScalarOrSchedule | None = None,
    radius: jax.typing.ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer whose parameters are always strictly inside `domain`.

    It needs no tuning, and the set's width does not decide its step. Away from the boundary it
    is AdaGrad, with a length that it learns from its own path. Near the boundary, and on linear
    losses, it follows the leader with the domain's barrier as the regulariser. It forgets when the
    stream changes. A lone wild gradient is scaled down, and one that recurs is taken whole. It
    starts from the parameters that it is given.

    It takes gradients, and comes last in an `optax.chain`. To keep another optimizer such as
    Adam, wrap that with `constrain`: do not chain it before this one.

    ``update`` also takes ``hint=``, a guess at the next gradient such as this one, to be given on
    every round or on none. Regret then grows with the hints' errors, and bad hints are soon
    ignored. With hints it forgets only if `forgetting` says so, and ``regret_bound`` is inf.

    Args:
        domain: One domain for all the parameters, flattened in the order of `jax.tree.leaves`
            (a dict's keys sorted), or a tree of domains in which each covers the parameters
            under its path. None in a set's place leaves those parameters free.
        learning_rate: A number or a schedule that scales the self-tuning step. On curved
            losses the tuning makes up for a constant factor in time, but not for a decay.
        forgetting: The share of the past that is dropped on each round. By default it is chosen as
            the run goes, and `diagnostics` shows it. 0.0 never forgets.
        radius: A rough distance from the start to the solution, which sets the first steps.
            No set needs it. It saves the rounds spent on finding a distance far from 1.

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
    forgetting: optax.ScalarOrSchedule | None = 0.0,
    radius: jax.typing.ArrayLike | None = None,
    eta: optax.ScalarOrSchedule | None = None,
    fresh: bool = False,
    tolerance: float | None = None,
    damped: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """`barons` with a given η, a `fresh` Hessian each round, another decrement, or no damping."""
    method = Method(fresh, tolerance)
    return transformation(
        domain,
        Leader(damped and eta is None),
        None if method == Method() else lambda solver: Newton(solver.barrier(), method),
        learning_rate=learning_rate,
        forgetting=forgetting,
        radius=radius,
        eta=eta,
    )
