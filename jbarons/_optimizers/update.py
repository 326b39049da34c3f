"""The compiled `init` and `update`: a round for every block of parameters, with one branch."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._numerics.lanes import lazy_cond
from jbarons._numerics.reductions import together
from jbarons._optimizers import climbing, round
from jbarons._optimizers.blocks import Block
from jbarons._optimizers.diagnostics import Diagnostics
from jbarons._optimizers.state import FORMAT, BaronsState, BlockState
from jbarons._rules.hyperparameters import Hyper, guard
from jbarons._solvers.newton import proximal
from jbarons._solvers.status import Status, status_if

_ROWS = "jbarons_rows"


class Layout(NamedTuple):
    """What is static: the rule, and the parameters' tree and its blocks."""

    rule: Any
    blocks: tuple[Block, ...]
    tree: Any

    def trees(self, vectors: Sequence[jax.Array]) -> Any:
        """A tree like the parameters, from each block's vector or rows."""
        leaves: dict[int, jax.Array] = {}
        for block, vector in zip(self.blocks, vectors, strict=True):
            leaves |= block.scatter(vector) if block.leaves else {}
        return jax.tree.unflatten(self.tree, [leaves[i] for i in sorted(leaves)])

    def coordinates(self, found: Sequence[Any]) -> Any:
        """A rule's tuple of trees, from each block's tuple of vectors."""
        return jax.tree.map(lambda *vectors: self.trees(vectors), *found)


class Given(NamedTuple):
    """The leaves of `update`'s arguments. `grads` and `value` are optax's extra arguments."""

    updates: list
    params: list
    signals: list | None = None
    grads: list | None = None
    value: Any = None


@functools.partial(jax.jit, static_argnums=0)
@jax.numpy_rank_promotion("allow")
def init(layout: Layout, barriers: list[Barrier], hyper: Hyper) -> BaronsState:
    """The state before the first round. The start is taken from the first update's parameters."""

    def init_block(barrier: Barrier, block: Block) -> tuple:
        memory = layout.rule.init(barrier, guard(hyper, block.dtype)[0])
        solver = None if layout.rule.method is None else proximal.init(barrier)
        state = BlockState(memory.learner, solver, jnp.full((), jnp.inf, block.dtype))
        rows = () if block.axis is None else (block.size // barrier.center.size,)
        parts = jnp.zeros_like(barrier.center), memory.coordinates, state
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, rows + leaf.shape), parts)

    points, coordinates, states = zip(*map(init_block, barriers, layout.blocks), strict=True)
    zero = jnp.zeros((), jnp.int32)
    bound = jnp.zeros((), np.result_type(*(block.dtype for block in layout.blocks)))
    counts = Diagnostics(zero, zero, zero, zero, bound, zero)
    trees = layout.trees(points), layout.coordinates(coordinates)
    return BaronsState(zero + FORMAT, counts, climbing.blank(), *trees, states)


@functools.partial(jax.jit, static_argnums=0)
@jax.numpy_rank_promotion("allow")
def update(
    layout: Layout, barriers: list[Barrier], hyper: Hyper, state: BaronsState, given: Given
) -> tuple[list[jax.Array], BaronsState]:
    """The updates' leaves and the new state."""
    blocks, numbers = layout.blocks, range(len(layout.blocks))
    vectors = [_gather(block, state, given) for block in blocks]
    checks = [_rowwise(blocks[i], round.inspect)(state.blocks[i], vectors[i]) for i in numbers]
    vectors = [own._replace(sizes=check.sizes) for own, check in zip(vectors, checks, strict=True)]
    finite, moved = ~_most([~c.finite for c in checks]), _most([c.moved for c in checks])
    valid, known = guard(hyper, blocks[0].dtype)[1], state.format == FORMAT
    active = finite & valid & known

    def each(stage: Callable, *more: Sequence) -> list:
        def one(i: int) -> Any:
            shared = _setting(layout, i), barriers[i], guard(hyper, blocks[i].dtype)[0], active
            run = _rowwise(blocks[i], functools.partial(stage, *shared))
            return run(state.blocks[i], vectors[i], *(extra[i] for extra in more))

        return list(map(one, numbers))

    begun = _complete(layout, barriers, each(round.begin), vectors)
    steps, points, coordinates, states, reports = zip(*each(round.end, begun), strict=True)

    trend, climbs = climbing.climbing(state.trend, given.updates, given.grads, given.value)
    status = _most(
        [
            *(report.status for report in reports),
            status_if(moved, Status.PARAMS_MOVED),
            status_if(~finite, Status.NONFINITE_GRADIENT),
            status_if(~valid, Status.BAD_HYPERPARAMETER),
            status_if(~known, Status.UNKNOWN_FORMAT),
        ]
    )
    status = jnp.where(climbs & (status <= Status.NOT_CENTERED), int(Status.NOT_A_GRADIENT), status)
    counts, states = together((_count(state.diagnostics, reports, active, status), states))
    trees = layout.trees(points), layout.coordinates(coordinates)
    state = BaronsState(state.format, counts, trend, *trees, states)
    pairs = zip(jax.tree.leaves(layout.trees(steps)), given.params, strict=True)
    return [step.astype(jnp.result_type(param)) for step, param in pairs], state


def _complete(
    layout: Layout, barriers: list[Barrier], begun: list[round.Begun], vectors: list[round.Vectors]
) -> list[round.Begun]:
    """Finishes what one step did not, behind the round's only branch."""
    waiting = {i: work.pending for i, work in enumerate(begun) if work.pending is not None}
    if not waiting:
        return begun

    def branch(waiting: dict, context: dict) -> dict:
        def one(i: int) -> round.Pending:
            alone = len(waiting) == 1 and layout.blocks[i].axis is None
            finish = round.complete if alone else round.complete_if_needed
            run = functools.partial(finish, _setting(layout, i), context[i][0])
            run = run if layout.blocks[i].axis is None else jax.vmap(run)
            return run(waiting[i], *context[i][1:])

        return {i: one(i) for i in waiting}

    held = {i: jax.lax.stop_gradient((begun[i].plan, vectors[i].params)) for i in waiting}
    context = {i: (barriers[i], *held[i]) for i in waiting}
    needed = _most([pending.unfinished for pending in waiting.values()]).astype(jnp.int32)
    needed, waiting = together((needed, waiting))
    done = lazy_cond(needed > 0, branch, waiting, context)
    return [work._replace(pending=done.get(i)) for i, work in enumerate(begun)]


def _gather(block: Block, state: BaronsState, given: Given) -> round.Vectors:
    def gather(tree: Any) -> jax.Array:
        return block.gather(jax.tree.leaves(tree))

    fields = state.coordinates
    return round.Vectors(
        gradient=gather(given.updates),
        signal=None if given.signals is None else gather(given.signals),
        params=gather(given.params),
        point=gather(state.point),
        coordinates=fields._make(map(gather, fields)) if fields else (),
    )


def _setting(layout: Layout, number: int) -> round.Setting:
    block = layout.blocks[number]

    def pool(value: jax.Array) -> jax.Array:
        return value if block.axis is None else jax.lax.pmean(value, _ROWS)

    return round.Setting(layout.rule, block.segments, pool)


def _rowwise(block: Block, fn: Callable) -> Callable:
    return fn if block.axis is None else jax.vmap(fn, axis_name=_ROWS)


def _most(values: Sequence[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.maximum, [v.max() if v.ndim else v for v in values])


def _count(
    old: Diagnostics, reports: Sequence[round.Report], active: jax.Array, status: jax.Array
) -> Diagnostics:
    def add(count: jax.Array, more: jax.Array) -> jax.Array:
        """A sum that stops at the largest int32."""
        return count + jnp.minimum(more.astype(jnp.int32), np.iinfo(np.int32).max - count)

    bounds = [report.regret_bound.astype(old.regret_bound.dtype).sum() for report in reports]
    return Diagnostics(
        rounds=add(old.rounds, jnp.ones_like(active)),
        refreshes=add(old.refreshes, active & _most([r.refreshed for r in reports])),
        newton_steps=add(old.newton_steps, jnp.where(active, _most([r.steps for r in reports]), 0)),
        skipped=add(old.skipped, ~active),
        regret_bound=jnp.where(active, functools.reduce(jnp.add, bounds), old.regret_bound),
        status=status,
    )
