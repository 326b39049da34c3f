"""The everyday optimizer: follow the regularised leader, with a step size that tunes itself."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jbarons._barriers.barrier import Barrier
from jbarons._newton import centering
from jbarons._newton.lanes import lazy_cond
from jbarons._newton.potential import Potential
from jbarons._newton.step import NewtonState, Search
from jbarons._optimizers import curvature, history, start
from jbarons._optimizers.certificate import certify
from jbarons._optimizers.diagnostics import Status, status_if
from jbarons._optimizers.hyperparameters import Hyper, ridge_of
from jbarons._optimizers.sums import Sum
from jbarons._optimizers.transformation import Report, transformation

_TARGET_BLUR = 0.5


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
    given, and damps its steps where the losses are curved. It must come last in an `optax.chain`.

    Args:
        domain: One domain for all the parameters, flattened, or a tree of domains in which each
            covers the parameters under its path.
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
        Leader(fresh, tolerance, damped and eta is None),
        learning_rate=learning_rate,
        forgetting=forgetting,
        radius=radius,
        eta=eta,
    )


class LeaderState(NamedTuple):
    """One learner.

    Attributes:
        ceiling: The largest η for the next round, or 0 before there has been one.
        regret: The certificate's running sum, in the history's unit.
    """

    started: jax.Array
    newton: NewtonState
    anchor: start.Anchor
    history: history.History
    curvature: curvature.Curvature
    ceiling: jax.Array
    regret: Sum


class Leader(NamedTuple):
    """The rule behind `barons`."""

    fresh: bool
    tolerance: float | None
    damped: bool

    def init(self, barrier: Barrier, hyper: Hyper) -> LeaderState:
        point = barrier.evaluate(barrier.center, barrier.weights)
        zero = jnp.zeros_like(barrier.nu)
        potential = Potential(point.x, point.x, ridge_of(barrier, hyper), zero)
        return LeaderState(
            started=jnp.zeros((), bool),
            newton=centering.start(barrier, point, potential),
            anchor=start.at_center(point.x),
            history=history.empty(point.x),
            curvature=curvature.flat(point.x),
            ceiling=zero,
            regret=Sum.like(zero),
        )

    def point(self, state: LeaderState) -> jax.Array:
        return state.newton.point.x

    def step(
        self,
        barrier: Barrier,
        hyper: Hyper,
        state: LeaderState,
        gradient: jax.Array,
        params: jax.Array,
        active: jax.Array,
    ) -> tuple[LeaderState, Report]:
        ridge = ridge_of(barrier, hyper)
        # A gradient from outside the set says little of the inside: that round learns nothing.
        home = state.newton, state.anchor, jnp.zeros((), bool)
        newton, anchor, carried = lazy_cond(
            ~state.started, start.relocate, home, (barrier, params, gradient, ridge)
        )
        x, bend, forgetting = newton.point.x, state.curvature, hyper["forgetting"]

        rate = hyper["learning_rate"]
        learning = active & ~carried
        past, entry = history.record(
            state.history, barrier, newton.landmark, gradient, rate, forgetting, learning
        )
        if "eta" in hyper:
            eta = past.top_rate * hyper["eta"] * past.unit
        else:
            eta = history.tuned_step(past, barrier)
        if self.damped:
            span = past.rounds / (1 + forgetting * past.rounds)
            bend = curvature.observe(bend, x, entry, state.history.total.value, barrier.scale, span)
        known = (state.ceiling > 0) & (entry.rescale > 0)
        first = 10 * history.natural_step(past, barrier)
        eta = jnp.minimum(eta, jnp.where(known, state.ceiling / entry.rescale, first))

        anchor = anchor._replace(excess=(1 - 0.75 * entry.pace) * anchor.excess)

        def others(force: jax.Array, x: jax.Array) -> jax.Array:
            return eta * force + ridge * (x - anchor.start) + anchor.excess

        tilt = eta * past.total.value + anchor.tilt + others(bend.force, x)
        potential = Potential(tilt, x, ridge, eta * bend.weight)
        search = centering.recenter(
            barrier, newton, potential, learning, self.tolerance, self.fresh
        )
        newton = search.state
        bend = curvature.moved(bend, newton.point.x - x, barrier.scale)

        ceiling = jnp.where(learning, eta * _headroom(search), state.ceiling)
        regret, bound = certify(
            state.regret,
            barrier,
            past,
            entry,
            played=params,
            before=x,
            after=newton,
            eta=eta,
            anchor=anchor,
            others=others(bend.force, newton.point.x),
        )
        status = status_if(~search.centered, Status.NOT_CENTERED)
        state = LeaderState(jnp.ones((), bool), newton, anchor, past, bend, ceiling, regret)
        return state, Report(search.steps, search.refreshed, bound, status)


def _headroom(search: Search) -> jax.Array:
    """The most by which η may be multiplied next round.

    Slacks shrink like 1/η, so η stops growing before rounding would reach them. Near that limit it
    changes slowly, since each change also moves the coordinates that are far from any facet.
    """
    room = _TARGET_BLUR / search.state.blur
    factor = jnp.where(room < 0.6, 0.9, 1 + 0.02 * (room - 1) * jnp.maximum(1, room / 2))
    return jnp.where(search.centered, jnp.minimum(factor, 2), 0.5)
