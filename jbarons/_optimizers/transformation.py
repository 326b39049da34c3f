"""Makes an optax transformation of a learner that knows only one flat vector."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jbarons._barriers.arrays import cast, expand_constants
from jbarons._barriers.barrier import Barrier
from jbarons._barriers.reductions import largest
from jbarons._optimizers.blocks import Block, domain_leaves, match
from jbarons._optimizers.diagnostics import Diagnostics, Status, status_if
from jbarons._optimizers.hyperparameters import Hyper, guard, refuse_bad
from jbarons._optimizers.landing import distance, land, rounded

FORMAT = 1


class Report(NamedTuple):
    """One learner's round."""

    steps: jax.Array
    refreshed: jax.Array
    regret_bound: jax.Array
    status: jax.Array


class Rule(Protocol):
    """A learner on one vector. It is hashable, being a static argument of the compiled update."""

    def init(self, barrier: Barrier, hyper: Hyper) -> Any: ...

    def point(self, state: Any) -> jax.Array: ...

    def step(
        self,
        barrier: Barrier,
        hyper: Hyper,
        state: Any,
        gradient: jax.Array,
        params: jax.Array,
        active: jax.Array,
    ) -> tuple[Any, Report]: ...


class BlockState(NamedTuple):
    """A learner, and how far from its point the last update landed."""

    learner: Any
    miss: jax.Array


class BaronsState(NamedTuple):
    """The state of both optimizers. Its layout is a stored format: see docs/architecture.md."""

    format: jax.Array
    diagnostics: Diagnostics
    blocks: tuple[BlockState, ...]


def transformation(domains: Any, rule: Rule, **hyper: Any) -> optax.GradientTransformationExtraArgs:
    """Runs `rule` on each block of parameters. A hyperparameter may be None or a schedule."""
    for _, domain in domain_leaves(domains):
        if not domain.bounded and hyper["radius"] is None:
            raise ValueError(
                f"{domain!r} is unbounded: pass radius=, a rough distance to the solution, or add "
                "constraints that bound the set"
            )
    hyper = {name: value for name, value in hyper.items() if value is not None}
    refuse_bad(hyper)
    converted: dict[tuple[Block, ...], list[Barrier]] = {}

    def prepare(params: Any) -> tuple[list[Barrier], tuple[Block, ...]]:
        matched = match(domains, params)
        blocks = tuple(block for _, block in matched)
        barriers = converted.get(blocks) or [cast(barrier, b.dtype) for barrier, b in matched]
        if not _traced(barriers):
            converted[blocks] = barriers
        return barriers, blocks

    def current(rounds: Any) -> Hyper:
        return {name: value(rounds) if callable(value) else value for name, value in hyper.items()}

    def init(params: optax.Params) -> BaronsState:
        barriers, blocks = prepare(params)
        for barrier, block in zip(barriers, blocks, strict=True):
            _check_resolution(barrier, block)
        return _init(rule, blocks, expand_constants(barriers), current(jnp.zeros((), jnp.int32)))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, BaronsState]:
        del extra_args
        if params is None:
            raise ValueError("This optimizer needs params: call update(grads, state, params)")
        leaves, tree = jax.tree.flatten(params)
        if not leaves:  # As from a label of optax.partition that nothing has.
            return updates, state
        gradients = jax.tree.leaves(jax.tree.map(lambda _, gradient: gradient, params, updates))
        for gradient, leaf in zip(gradients, leaves, strict=True):
            if jnp.shape(gradient) != jnp.shape(leaf) or jnp.iscomplexobj(gradient):
                raise ValueError(
                    f"A gradient of shape {jnp.shape(gradient)} does not fit its parameter of "
                    f"shape {jnp.shape(leaf)}: gradients must be real and shaped like params"
                )
        barriers, blocks = prepare(params)
        now = current(state.diagnostics.rounds)
        steps, state = _update(
            rule, blocks, expand_constants(barriers), now, state, gradients, leaves
        )
        return jax.tree.unflatten(tree, steps), state

    return optax.GradientTransformationExtraArgs(init, update)


def _traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _check_resolution(barrier: Barrier, block: Block) -> None:
    if _traced(barrier) or not block.leaves:
        return
    with jax.core.eval_context():
        resolved = bool(_center_blur(barrier, block) < 1)
    if not resolved:
        raise ValueError(
            f"The set is too thin for {' and '.join(sorted({d.name for d in block.dtypes}))} "
            "parameters, where rounding takes even its centre to the boundary: use a wider dtype, "
            "shift the set towards 0, or state its thin directions as equalities"
        )


@functools.partial(jax.jit, static_argnums=1)
@jax.numpy_rank_promotion("allow")
def _center_blur(barrier: Barrier, block: Block) -> jax.Array:
    return barrier.blur(rounded(barrier.center, block.segments))


@functools.partial(jax.jit, static_argnums=(0, 1))
@jax.numpy_rank_promotion("allow")
def _init(
    rule: Rule, blocks: tuple[Block, ...], barriers: list[Barrier], hyper: Hyper
) -> BaronsState:
    def init_block(barrier: Barrier, block: Block) -> BlockState:
        learner = rule.init(barrier, guard(hyper, block.dtype)[0])
        state = BlockState(learner, jnp.full((), jnp.inf, block.dtype))
        rows = () if block.axis is None else (block.size // barrier.center.size,)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, rows + leaf.shape), state)

    zero = jnp.zeros((), jnp.int32)
    bound = jnp.zeros((), np.result_type(*(block.dtype for block in blocks)))
    counts = Diagnostics(zero, zero, zero, zero, bound, zero)
    return BaronsState(zero + FORMAT, counts, tuple(map(init_block, barriers, blocks)))


@functools.partial(jax.jit, static_argnums=(0, 1))
@jax.numpy_rank_promotion("allow")
def _update(
    rule: Rule,
    blocks: tuple[Block, ...],
    barriers: list[Barrier],
    hyper: Hyper,
    state: BaronsState,
    gradients: list,
    params: list,
) -> tuple[list[jax.Array], BaronsState]:
    flat = [block.gather(gradients) for block in blocks]
    finite = functools.reduce(jnp.logical_and, (largest(jnp.abs(g)) < jnp.inf for g in flat))
    valid = guard(hyper, blocks[0].dtype)[1]
    active = finite & valid

    updates: dict[int, jax.Array] = {}
    states, reports = [], []
    for block, barrier, old, gradient in zip(blocks, barriers, state.blocks, flat, strict=True):
        own = guard(hyper, block.dtype)[0]
        step = functools.partial(_step_block, rule, block, barrier, own, active)
        update, new, report = (step if block.axis is None else jax.vmap(step))(
            old, jnp.where(active, gradient, 0), block.gather(params)
        )
        updates |= block.scatter(update)
        states.append(new)
        reports.append(report)

    def top(values: list[jax.Array]) -> jax.Array:
        return functools.reduce(jnp.maximum, map(jnp.max, values))

    counts = state.diagnostics
    bounds = [report.regret_bound.astype(counts.regret_bound.dtype).sum() for report in reports]
    statuses = [report.status for report in reports]
    statuses.append(status_if(~finite, Status.NONFINITE_GRADIENT))
    statuses.append(status_if(~valid, Status.BAD_HYPERPARAMETER))
    counts = Diagnostics(
        rounds=_add(counts.rounds, jnp.ones_like(active)),
        refreshes=_add(counts.refreshes, active & top([r.refreshed for r in reports])),
        newton_steps=_add(
            counts.newton_steps, jnp.where(active, top([r.steps for r in reports]), 0)
        ),
        skipped=_add(counts.skipped, ~active),
        regret_bound=jnp.where(active, functools.reduce(jnp.add, bounds), counts.regret_bound),
        status=top(statuses),
    )
    state = BaronsState(state.format, counts, tuple(states))
    return [updates[i] for i in range(len(params))], state


def _add(count: jax.Array, more: jax.Array) -> jax.Array:
    """A sum that stops at the largest int32."""
    return count + jnp.minimum(more.astype(jnp.int32), np.iinfo(np.int32).max - count)


def _step_block(
    rule: Rule,
    block: Block,
    barrier: Barrier,
    hyper: Hyper,
    active: jax.Array,
    state: BlockState,
    gradient: jax.Array,
    params: jax.Array,
) -> tuple[jax.Array, BlockState, Report]:
    moved = distance(barrier, params, rule.point(state.learner)) > 2 * state.miss + 4
    learner, report = rule.step(barrier, hyper, state.learner, gradient, params, active)
    target = rule.point(learner)
    stay = ~active & ~moved & (state.miss <= 1)
    landing = land(barrier, params, jnp.where(stay, params, target), block.segments)
    status = jnp.maximum(report.status, status_if(moved, Status.PARAMS_MOVED))
    status = jnp.maximum(status, status_if(~landing.inside, Status.UNRESOLVED))
    return landing.update, BlockState(learner, landing.miss), report._replace(status=status)
