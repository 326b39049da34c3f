"""The compiled `init` and `update`: a round for every group, and what they all share."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._numerics.reductions import together
from jbarons._optimizers import round, trend
from jbarons._optimizers.diagnostics import Diagnostics
from jbarons._optimizers.layout import Layout
from jbarons._optimizers.state import FORMAT, BaronsState, BlockState
from jbarons._rules.hyperparameters import Hyper, guard
from jbarons._rules.rule import Report, Rule
from jbarons._solvers.solver import Solver
from jbarons._solvers.status import Status, status_if


class Given(NamedTuple):
    """The leaves of `update`'s arguments. `grads` and `value` are optax's extra arguments."""

    updates: list
    params: list
    signals: list | None = None
    grads: list | None = None
    value: Any = None
    hints: list | None = None


def blank(rule: Rule, hyper: Hyper, solver: Solver) -> tuple[jax.Array, Any, BlockState]:
    """One point's share of a new state."""
    zeros = jnp.zeros_like(solver.center)
    memory = rule.init(solver, guard(hyper, zeros.dtype)[0])
    return zeros, memory.coordinates, BlockState(memory.learner, solver.init())


@functools.partial(jax.jit, static_argnums=0)
@jax.numpy_rank_promotion("allow")
def init(layout: Layout, solvers: list[Solver], hyper: Hyper) -> BaronsState:
    """The state before the first round. The start is taken from the first update's parameters."""
    parts = [
        group.map(lambda own, _: blank(layout.rule, hyper, own), solver, jnp.zeros(group.batch))
        for group, solver in zip(layout.groups, solvers, strict=True)
    ]
    zero = jnp.zeros((), jnp.int32)
    bound = jnp.zeros((), np.result_type(np.float32, *(group.dtype for group in layout.groups)))
    counts = Diagnostics(zero, zero, zero, zero, bound, zero, bound, zero)
    fields = layout.pack(*([part[i] for part in parts] for i in range(3)))
    return BaronsState(zero + FORMAT, counts, trend.blank(), bound + jnp.inf, **fields)


@functools.partial(jax.jit, static_argnums=0)
@jax.numpy_rank_promotion("allow")
def update(
    layout: Layout, solvers: list[Solver], hyper: Hyper, state: BaronsState, given: Given
) -> tuple[list[jax.Array], BaronsState]:
    """The updates' leaves and the new state."""
    kept, arrays = layout.unpack(state), []
    for group, (point, memory, _) in zip(layout.groups, kept, strict=True):
        gradient, signal, params = map(group.gather, (given.updates, given.signals, given.params))
        hint = group.gather(given.hints)
        arrays.append(round.Arrays(gradient, signal, params, point, memory.coordinates, hint))
    for group in layout.free:
        gradient, signal = map(group.gather, (given.updates, given.signals))
        arrays.append(round.Arrays(gradient, signal, None, None, None))
    pairs = zip(layout.groups + layout.free, arrays, strict=True)
    checks = [group.map(lambda _, own: round.inspect(own), None, own) for group, own in pairs]
    finite = _most([check[0] for check in checks]) < jnp.inf
    moved = _most([check[-1] for check in checks[: len(kept)]] or [state.miss]) > 2 * state.miss
    valid, known = guard(hyper, state.miss.dtype)[1], state.format == FORMAT
    active, started = finite & valid & known, state.miss < jnp.inf

    played = []
    for i, group in enumerate(layout.groups):
        shared = guard(hyper, group.dtype)[0], active, started

        def make(segments: Any, shared: tuple = shared) -> Any:
            return functools.partial(round.play, layout.rule, segments, *shared)

        played.append(group.map_dtypes(make, solvers[i], kept[i][2], arrays[i], checks[i][0]))
    steps, points, coordinates, states, misses, empties, reports, losses = (
        [own[i] for own in played] for i in range(len(round.Played._fields))
    )

    if given.signals is not None and given.value is not None:  # A line search under `constrain`.
        seen, astray = trend.stalling(state.trend, given.updates, given.params, given.signals)
        alarm = Status.STALLED
    else:
        seen, astray = trend.climbing(state.trend, given.updates, given.grads, given.value)
        alarm = Status.NOT_A_GRADIENT
    status = _most(
        [
            *(report.status for report in reports),
            status_if(moved, Status.PARAMS_MOVED),
            status_if(~finite, Status.NONFINITE_GRADIENT),
            status_if(~valid, Status.BAD_HYPERPARAMETER),
            status_if(~known, Status.UNKNOWN_FORMAT),
        ]
    )
    status = jnp.where(astray & (status <= Status.NOT_CENTERED), int(alarm), status)
    seen, held = trend.held(seen, [loss for loss in losses if loss])
    status = jnp.where(held & (status <= Status.NOT_CENTERED), int(Status.HELD_BY_ROUNDING), status)
    # A round in which every set was empty counts as skipped.
    counted = active if layout.free else active & _most([~empty for empty in empties])
    miss = jnp.fmin(
        _most([jnp.zeros_like(state.miss), *misses]), jnp.finfo(state.miss.dtype).max / 4
    )
    counts = _count(state.diagnostics, reports, counted, status)
    counts, miss, states = together((counts, miss, states))
    state = BaronsState(
        state.format, counts, seen, miss, **layout.pack(points, coordinates, states)
    )
    steps = [
        (jnp.where(active, own, 0) if step is None else step).astype(jnp.result_type(param))
        for step, own, param in zip(layout.scatter(steps), given.updates, given.params, strict=True)
    ]
    return steps, state


def _most(values: Sequence[jax.Array]) -> jax.Array:
    values = [v.max() if v.ndim else v for v in values]
    dtype = np.result_type(*(v.dtype for v in values))
    return functools.reduce(jnp.maximum, [v.astype(dtype) for v in values])


def _count(
    old: Diagnostics, reports: Sequence[Report], active: jax.Array, status: jax.Array
) -> Diagnostics:
    def add(count: jax.Array, more: jax.Array) -> jax.Array:
        """A sum that stops at the largest int32."""
        return count + jnp.minimum(more.astype(jnp.int32), np.iinfo(np.int32).max - count)

    def most(name: str) -> jax.Array:
        values = [getattr(report, name) for report in reports] or [0 * old.rounds]
        return jnp.where(active, _most(values).astype(jnp.int32), 0)

    bounds = [report.regret_bound.astype(old.regret_bound.dtype).sum() for report in reports]
    bound = functools.reduce(jnp.add, bounds) if bounds else jnp.inf
    rates = [report.forgetting for report in reports] or [old.forgetting]
    return Diagnostics(
        rounds=add(old.rounds, jnp.ones_like(active)),
        refreshes=add(old.refreshes, most("refreshed")),
        newton_steps=add(old.newton_steps, most("steps")),
        skipped=add(old.skipped, ~active),
        regret_bound=jnp.where(active, bound, old.regret_bound),
        status=status,
        forgetting=jnp.where(active, _most(rates).astype(old.forgetting.dtype), old.forgetting),
        clipped=add(old.clipped, most("clipped")),
    )
