"""The everyday optimizer: follow the regularised leader, with a step size that tunes itself."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jbarons._barriers.arrays import dot, epsilon, reciprocal
from jbarons._barriers.barrier import Barrier
from jbarons._newton import centering
from jbarons._newton.centering import NewtonState, Potential
from jbarons._newton.lanes import lazy_cond
from jbarons._optimizers import curvature, start
from jbarons._optimizers.certificate import central_gap, spread
from jbarons._optimizers.diagnostics import Status, status_if
from jbarons._optimizers.sums import Sum, power_of_two
from jbarons._optimizers.transformation import Hyper, Report, transformation

_WARM = float(os.environ.get("WARM", 20))
_WP = float(os.environ.get("WP", 1))
_BASE = float(os.environ.get("BASE", 1))
_MAX_RATE = 1e6
_TARGET_BLUR = 0.5


def barons(
    domain: Any,
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    forgetting: optax.ScalarOrSchedule = 0.0,
    radius: jax.typing.ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer whose parameters are always strictly inside `domain`.

    Each round it moves to the minimiser of Φ(w) + η⟨Σg, w⟩, with Φ the domain's barrier and
    η = learning_rate·√(ν / Σ‖g‖²) in the local dual norm. It must be the last in an `optax.chain`.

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
    tolerance: float = 0.5,
) -> optax.GradientTransformationExtraArgs:
    """`barons` with a given η, a `fresh` Hessian on each round, or another decrement to reach."""
    return transformation(
        domain,
        Leader(fresh, tolerance),
        learning_rate=learning_rate,
        forgetting=forgetting,
        radius=radius,
        eta=eta,
    )


class History(NamedTuple):
    """The gradients so far, divided by `unit` and weighted by the schedule.

    Attributes:
        unit: A power of two near the largest gradient's size.
        total: Σg.
        squares: Σ‖g‖², in the local dual norms.
        count: The number of rounds, less what has been forgotten.
        top_rate: The largest learning rate.
        plain: Whether every gradient has had the same weight.
    """

    unit: jax.Array
    total: Sum
    squares: Sum
    count: jax.Array
    top_rate: jax.Array
    plain: jax.Array


class LeaderState(NamedTuple):
    """One learner.

    Attributes:
        ceiling: The largest η for the next round, or 0 before there has been one.
        regret: Σ⟨g, played − current point⟩, in the history's unit.
    """

    started: jax.Array
    newton: NewtonState
    anchor: start.Anchor
    history: History
    curvature: curvature.Curvature
    ceiling: jax.Array
    regret: Sum


class Leader(NamedTuple):
    """The rule behind `barons`."""

    fresh: bool
    tolerance: float

    def init(self, barrier: Barrier, hyper: Hyper) -> LeaderState:
        point = barrier.evaluate(barrier.center, barrier.weights)
        zero, yes = jnp.zeros_like(barrier.nu), jnp.ones((), bool)
        potential = Potential(point.x, point.x, _ridge(barrier, hyper), zero)
        return LeaderState(
            started=~yes,
            newton=centering.start(barrier, point, potential),
            anchor=start.at_center(barrier, point),
            history=History(power_of_two(zero), Sum.like(point.x), Sum.like(zero), zero, zero, yes),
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
        elsewhere = ~state.started & jnp.any(params != barrier.center)
        newton, anchor = lazy_cond(
            elsewhere, start.relocate, (state.newton, state.anchor), (barrier, params)
        )
        x = newton.point.x
        # A start that had to be brought inside takes no step as well, so that it stays near.
        carried = elsewhere & ~jnp.all(jnp.abs(x - params) <= 1e-3 * (jnp.abs(x) + barrier.grain))

        old = state.history
        unit = jnp.maximum(old.unit, power_of_two(jnp.max(jnp.abs(gradient) * barrier.scale)))
        raw, rescale = gradient / unit, old.unit / unit
        rate = jnp.where(active, jnp.minimum(hyper["learning_rate"], _MAX_RATE), 0)
        weight = jnp.where(rate < old.top_rate, rate * reciprocal(old.top_rate), 1)
        keep = jnp.where(active, 1 - hyper["forgetting"], 1)
        g = weight * barrier.tangent(raw)
        # Below this floor, a gradient's part along the set may be rounding error.
        square = jnp.sum(barrier.whiten(newton.landmark, g) ** 2)
        square += jnp.sum((100 * epsilon(g) * weight * raw * barrier.scale) ** 2)
        pace = jnp.where((square > 0) & (rate > 0), weight, 0)
        history = History(
            unit=unit,
            total=old.total.add(g, keep * rescale),
            squares=old.squares.add(square, keep * rescale**2),
            count=keep * old.count + pace,
            top_rate=jnp.maximum(old.top_rate, rate),
            plain=old.plain & (keep == 1) & ((weight == 1) | ~active),
        )

        bend = state.curvature
        natural = jnp.sqrt(barrier.nu * reciprocal(history.squares.value))
        if "eta" in hyper:
            eta = history.top_rate * hyper["eta"] * unit
        else:
            eta = (
                _BASE
                * history.top_rate
                * natural
                * (history.count / (history.count + _WARM)) ** _WP
            )
            bend = curvature.observe(bend, x, g, barrier.scale, history.count, pace, keep * rescale)
        ceiling = jnp.where(
            (state.ceiling > 0) & (rescale > 0), state.ceiling / rescale, 10 * natural
        )
        eta = jnp.where(carried, 0, jnp.minimum(eta, ceiling))

        anchor = anchor._replace(excess=jnp.where(carried, 1, 1 - pace / 2) * anchor.excess)
        ridge = _ridge(barrier, hyper)
        tilt = eta * (history.total.value + bend.force) + ridge * (x - anchor.start)
        potential = Potential(tilt + anchor.tilt + anchor.excess, x, ridge, eta * bend.weight)
        search = centering.recenter(
            barrier, newton, potential, active & ~carried, self.tolerance, self.fresh
        )
        newton, new = search.state, search.state.point.x
        bend = curvature.moved(bend, new - x, barrier.scale)

        # Slacks shrink like 1/η, so η stops growing before rounding would reach them.
        growth = jnp.where(search.centered, jnp.clip(_TARGET_BLUR / newton.blur, 0.5, 2), 0.5)
        rounding = 2 * epsilon(x) * jnp.abs(raw) * (jnp.abs(x) + barrier.grain)
        terms = history.total.value * (x - new) + raw * (params - x) + rounding
        regret = state.regret.add(jnp.where(active, jnp.sum(terms), 0), rescale)
        others = eta * bend.force + ridge * (new - anchor.start) + anchor.excess
        gap = central_gap(barrier, newton) + spread(barrier, others)
        gap += anchor.reach + dot(anchor.tilt, barrier.center - new)
        gap = jnp.fmin(jnp.where(eta > 0, gap / eta, jnp.inf), spread(barrier, history.total.value))
        bound = unit * (regret.value + gap)
        vouched = history.plain & barrier.bounded & ~jnp.isnan(bound)

        state = LeaderState(
            jnp.ones((), bool),
            newton,
            anchor,
            history,
            bend,
            jnp.where(active, eta * growth, state.ceiling),
            regret,
        )
        status = status_if(~search.centered, Status.NOT_CENTERED)
        return state, Report(
            search.steps, search.refreshed, jnp.where(vouched, bound, jnp.inf), status
        )


def _ridge(barrier: Barrier, hyper: Hyper) -> jax.Array:
    return barrier.nu / hyper["radius"] ** 2 if "radius" in hyper else jnp.zeros_like(barrier.nu)
