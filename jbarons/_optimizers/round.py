"""One round for one point: the rule proposes, the set's solver solves, and the rule observes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon, select
from jbarons._numerics.reductions import reduce_all
from jbarons._optimizers.state import BlockState
from jbarons._optimizers.trend import Loss
from jbarons._rules.hyperparameters import Hyper
from jbarons._rules.rule import TARGET_ROUNDING, Memory, Report, Round, Rule
from jbarons._solvers.landing import Segments, rounded
from jbarons._solvers.newton.derivative import borrow
from jbarons._solvers.solver import Outcome, Solver


class Arrays(NamedTuple):
    """One point's share of `update`'s arguments, and of the trees in the state."""

    gradient: Any
    signal: Any
    params: Any
    point: Any
    coordinates: Any
    hint: Any = None


class Played(NamedTuple):
    """One point's share of `update`'s results."""

    update: jax.Array
    point: jax.Array
    coordinates: Any
    state: BlockState
    miss: jax.Array
    empty: jax.Array
    report: Report
    loss: Loss | None


def inspect(arrays: Arrays) -> list[jax.Array]:
    """The gradient's largest entry, or inf if unusable; and how far the parameters are off."""
    size = jnp.abs(arrays.gradient)
    if arrays.signal is not None:  # Adam would never recover from a square that overflows.
        size = jnp.where(arrays.signal * arrays.signal < jnp.inf, size, jnp.inf)
    if arrays.hint is not None:
        size = jnp.where(jnp.isfinite(arrays.hint), size, jnp.inf)
    if arrays.point is None:
        return reduce_all(maxima=[[size]])
    apart = jnp.abs(arrays.params - arrays.point) - 4 * epsilon(size) * jnp.abs(arrays.point)
    return reduce_all(maxima=[[size], [apart]])


def play(
    rule: Rule,
    segments: Segments,
    hyper: Hyper,
    active: jax.Array,
    started: jax.Array,
    solver: Solver,
    state: BlockState,
    arrays: Arrays,
    size: jax.Array,
) -> Played:
    """Unless the round is `active`, the gradient is ignored and the point only comes inside."""
    params, old = arrays.params, Memory(arrays.coordinates, state.learner)
    x = jnp.where(started, arrays.point, jnp.where(jnp.isfinite(params), params, solver.center))
    given = arrays.gradient, arrays.signal, size, arrays.hint
    gradient, signal, size, hint = jax.tree.map(lambda a: jnp.where(active, a, 0), given)
    round = Round(solver, state.solver, hyper, active, gradient, signal, size, x, params, hint)

    memory, proposal, notes = rule.propose(round, old)
    # A point that lags behind its minimiser would undo a hint's look ahead.
    solver = solver if hint is None else solver.centering()
    solver_state, outcome = solver.solve(state.solver, *proposal, params, segments)
    memory, report = rule.observe(round, memory, notes, outcome)

    memory = select(outcome.empty, old, memory)
    bound = jnp.where(outcome.empty, jnp.inf, report.regret_bound)
    # A formula keeps no state, and in its own dtype comes within rounding of the boundary.
    # Algorithm 1 keeps nothing for a coordinate, and so has no mean gradient to judge by.
    inexact = jax.tree.leaves(solver_state) or any(dtype != x.dtype for _, dtype in segments)
    return Played(
        update=borrow(outcome.update, outcome.x - params),
        point=outcome.x,
        coordinates=memory.coordinates,
        state=BlockState(memory.learner, solver_state),
        miss=jax.lax.stop_gradient(outcome.miss),
        empty=outcome.empty,
        report=report._replace(regret_bound=jax.lax.stop_gradient(bound)),
        loss=_loss(round, outcome, segments, *rule.dual(solver, memory))
        if inexact and memory.coordinates
        else None,
    )


def _loss(
    round: Round, outcome: Outcome, segments: Segments, slope: jax.Array, weight: jax.Array
) -> Loss:
    """Rounding moves the parameters off the point, and may keep the barrier's weight up."""
    solver, x = round.solver, outcome.x
    landed = rounded(round.params + outcome.update, segments)
    gains = jnp.abs(round.gradient if round.signal is None else round.signal) * solver.scale
    size = jnp.abs(slope) * jnp.minimum(jnp.abs(x), jnp.abs(x - solver.center))
    sums = [slope * (landed - x), size]
    off, size, least = reduce_all(sums, [[jnp.where(gains > 0, -gains, -jnp.inf)]])
    gap = jnp.where(outcome.rounding > TARGET_ROUNDING / 2, weight * solver.nu, 0)
    stake = jnp.where(least > -jnp.inf, -least * solver.nu, 0)
    return jax.lax.stop_gradient(Loss(off + gap, size, stake))
