"""One round for one vector: the rule proposes, Newton's method solves, and the update lands.

`begin` and `end` have no branch. Between them `complete` runs only if `begin` left it work.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._numerics.arrays import epsilon
from jbarons._numerics.lanes import lazy_cond
from jbarons._numerics.reductions import reduce_all
from jbarons._optimizers.state import BlockState
from jbarons._rules.hyperparameters import Hyper
from jbarons._rules.rule import Memory, Proposal, Round, Rule
from jbarons._solvers import landing
from jbarons._solvers.landing import Landing, Segments
from jbarons._solvers.newton import proximal
from jbarons._solvers.newton.derivative import borrow
from jbarons._solvers.newton.proximal import Attempt, Outcome
from jbarons._solvers.status import Status, status_if


class Setting(NamedTuple):
    """What is fixed when a round is compiled."""

    rule: Rule
    segments: Segments
    pool: Callable[[jax.Array], jax.Array]


class Vectors(NamedTuple):
    """One vector's share of the arguments, and of the trees in the state."""

    gradient: jax.Array
    signal: jax.Array | None
    params: jax.Array
    point: jax.Array
    coordinates: Any
    sizes: tuple[jax.Array, ...] = ()


class Inspection(NamedTuple):
    """`Round.sizes`, whether they are finite, and whether the parameters have been moved."""

    sizes: tuple[jax.Array, ...]
    finite: jax.Array
    moved: jax.Array


class Pending(NamedTuple):
    """What `complete` may change. No derivative passes through it."""

    attempt: Attempt | None
    landing: Landing

    @property
    def unfinished(self) -> jax.Array:
        return ~self.landing.inside | (self.attempt is not None and self.attempt.unfinished)


class Begun(NamedTuple):
    """What `begin` leaves for `end`. A box leaves nothing pending."""

    memory: Memory
    plan: Proposal | Outcome
    notes: Any
    pending: Pending | None


class Report(NamedTuple):
    """One vector's round."""

    steps: jax.Array
    refreshed: jax.Array
    regret_bound: jax.Array
    status: jax.Array


def inspect(state: BlockState, vectors: Vectors) -> Inspection:
    """The one pass over what `update` was given that comes before anything else."""
    sizes = [jnp.abs(v) for v in (vectors.gradient, vectors.signal) if v is not None]
    apart = jnp.abs(vectors.params - vectors.point)
    apart -= 4 * epsilon(apart) * jnp.abs(vectors.point)
    if vectors.signal is None:
        *sizes, apart = reduce_all(maxima=[sizes, [apart]])
    else:
        *sizes, apart = reduce_all(sizes, [[apart]])
    return Inspection(tuple(sizes), jnp.isfinite(sum(sizes)), apart > 2 * state.miss)


def begin(
    setting: Setting,
    barrier: Barrier,
    hyper: Hyper,
    active: jax.Array,
    state: BlockState,
    vectors: Vectors,
) -> Begun:
    """The rule's proposal, and one step towards its minimiser."""
    rule, params = setting.rule, jax.lax.stop_gradient(vectors.params)
    round = _round(setting, barrier, hyper, active, state, vectors)
    memory, plan, notes = rule.propose(round, Memory(vectors.coordinates, state.learner))
    if isinstance(plan, Proposal) and rule.method is not None:
        if state.solver is not None:
            solver = jax.lax.stop_gradient(state.solver)
            attempt = proximal.attempt(barrier, solver, *plan, rule.method)
            return Begun(memory, plan, notes, _landed(setting, barrier, attempt, params))
        plan = proximal.solve_separable(barrier, *plan, rule.method)
    assert isinstance(plan, Outcome)
    if barrier.separable:
        return Begun(memory, plan, notes, None)
    landed = landing.land(barrier, params, plan.x, None, setting.segments)
    return Begun(memory, plan, notes, Pending(None, landed))


def complete(
    setting: Setting, barrier: Barrier, pending: Pending, plan: Any, params: jax.Array
) -> Pending:
    """Centres the point, and searches for an update that lands inside."""
    attempt, method = pending.attempt, setting.rule.method
    if attempt is None or method is None:
        target = plan.x
    else:
        attempt = proximal.complete(barrier, attempt, plan.potential, plan.moving, method)
        pending, target = _landed(setting, barrier, attempt, params), attempt.search.state.point.x
    search = functools.partial(landing.search, segments=setting.segments)
    first, context = pending.landing, (barrier, params, target)
    return Pending(attempt, lazy_cond(~first.inside, search, first, context))


def _landed(setting: Setting, barrier: Barrier, attempt: Attempt, params: jax.Array) -> Pending:
    state = attempt.search.state
    landed = landing.land(barrier, params, state.point.x, state.margins.size, setting.segments)
    return Pending(attempt, landed)


def complete_if_needed(
    setting: Setting, barrier: Barrier, pending: Pending, plan: Any, params: jax.Array
) -> Pending:
    """`complete` behind a branch of its own, for one vector of several."""

    def branch(pending: Pending, context: tuple) -> Pending:
        return complete(setting, context[0], pending, *context[1:])

    return lazy_cond(pending.unfinished, branch, pending, (barrier, plan, params))


def end(
    setting: Setting,
    barrier: Barrier,
    hyper: Hyper,
    active: jax.Array,
    state: BlockState,
    vectors: Vectors,
    begun: Begun,
) -> tuple[jax.Array, jax.Array, Any, BlockState, Report]:
    """The update, the new point, the rule's coordinates, the rest of the state, and a report."""
    round = _round(setting, barrier, hyper, active, state, vectors)
    solver, outcome, pending = None, begun.plan, begun.pending
    if pending is not None and pending.attempt is not None:
        solver, outcome = proximal.conclude(barrier, pending.attempt, *begun.plan)
    assert isinstance(outcome, Outcome)
    if pending is None:
        ends = jax.lax.stop_gradient((vectors.params, outcome.x))
        landed = landing.land_in_box(barrier, *ends, setting.segments)
    else:
        landed = pending.landing

    memory, bound, status = setting.rule.observe(round, begun.memory, begun.notes, outcome)
    status = jnp.maximum(status, status_if(~outcome.centered, Status.NOT_CENTERED))
    status = jnp.maximum(status, status_if(~landed.inside, Status.UNRESOLVED))
    return (
        borrow(landed.update, outcome.x - vectors.params),
        outcome.x,
        memory.coordinates,
        BlockState(memory.learner, solver, landed.miss),
        Report(outcome.steps, outcome.refreshed, jax.lax.stop_gradient(bound), status),
    )


def _round(
    setting: Setting,
    barrier: Barrier,
    hyper: Hyper,
    active: jax.Array,
    state: BlockState,
    vectors: Vectors,
) -> Round:
    gradient = jnp.where(active, vectors.gradient, 0)
    # Until an update has landed, the point is the user's.
    start = jnp.where(jnp.isfinite(vectors.params), vectors.params, barrier.center)
    x = jnp.where(state.miss < jnp.inf, vectors.point, start)
    landmark = jax.lax.stop_gradient(proximal.landmark_of(state.solver))
    sizes = tuple(jnp.where(active, size, 0) for size in vectors.sizes)
    return Round(barrier, landmark, hyper, active, gradient, sizes, x, vectors.params, setting.pool)
