"""One primal-dual Newton step with the landmark's Hessian, and its derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.term import Reading, Step
from jbarons._numerics.arrays import Data, epsilon, reciprocal
from jbarons._numerics.reductions import largest, reduce_all, together
from jbarons._solvers.newton.derivative import constant
from jbarons._solvers.newton.state import Search, Task, recall

_TO_BOUNDARY = 0.9  # The share of the way to the boundary that a step may go.
# On a large set a round ends once the squared decrement that its step left undone is this share of
# ν. A few facets cut nearly every step there, and the next round catches up.
_LEFT_UNDONE = 0.15
_CUT_STEPS = 16.0  # A step cut to half counts as so many: it leaves the landmark far behind.
_MAX_OVERSHOOT = 1.5  # A step that is kept goes at most this many times the way to the minimum.
_SECANT_RANGE = (0.25, 1.25)  # How far one step may rescale the length. Too long is dearer.
_MAX_LENGTH = 4.0  # A landmark that is so much too stiff should be refreshed instead.
_PATIENCE = 3  # Steps after which rounding noise excuses a point from being centred.
_NOISE = 1 / 16  # A slack's usual rounding error, as a share of its margin.
# Margins that were scaled up by this much, and now take this share of a slack, are computed anew.
# Until then the least gap that float32 can reach is larger by the same factor.
_MAX_GROWTH, _NOTABLE_ROUNDING = 1.02, 0.25


def step(
    search: Search, task: Task, damped: bool, moving: Data = True, usable: Data = True
) -> tuple[Search, Search, jax.Array]:
    """The search after one step, the search that stays and shortens the next, and which to keep.

    A damped step stops short of the boundary, which takes one more product with the rows. Slacks
    are computed afresh either way, so that no error is carried from point to point. Unless
    `moving`, the step only checks that the point is inside. One that is not `usable` is not kept.
    """
    (x, changed), verdict = _trial(damped, search, task, jnp.asarray(moving), jnp.asarray(usable))
    (length, extra_steps, kept, steps, *seen), misses = jax.lax.stop_gradient(verdict)
    state, no = search.state._replace(length=length, extra_steps=extra_steps), jnp.zeros((), bool)
    pairs = zip(state.iterates, changed, strict=True)
    iterates = tuple(own._replace(**new) for own, new in pairs)
    moved = Search._make((x, state._replace(iterates=iterates, misses=misses), steps, *seen, no))
    return moved, search._replace(state=state, steps=steps, centered=no), kept


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _trial(damped: bool, search: Search, task: Task, moving: Data, usable: Data) -> tuple:
    return _take(damped, search, task, moving, usable)[:2]


def _take(damped: bool, search: Search, task: Task, moving: Data, usable: Data) -> tuple:
    """The step's end with the terms' new variables, the verdict on it, and the `Step`."""
    barrier, state, x, length = task.barrier, search.state, search.x, search.state.length
    direction, whitened = barrier.form.solve(state.landmark, _force(search, task), state.misses)
    direction = direction if damped else jnp.where(moving, direction, 0)
    pairs = list(zip(barrier.terms, state.iterates, strict=True))
    if damped:
        changes = [term.change(x, own, length, direction) for term, own in pairs]
        reaches = (-t.reach(own, change) for (t, own), change in zip(pairs, changes, strict=True))
        share = _coarse(jnp.minimum(1, -_TO_BOUNDARY * largest(*reaches)))
        end = barrier.settle(x + share * direction, state.landmark)
    else:
        share = jnp.ones_like(length)
        end = jnp.where(moving, barrier.settle(x + direction, state.landmark), x)
        changes = [term.change_to(x, own, length, direction, end) for term, own in pairs]

    # Only primal terms need the decrement, and rounding excuses only them from making it small.
    square, quadratic = reduce_all([whitened**2, (state.stiffness * direction) ** 2])
    curved = jnp.maximum(square - quadratic, 0) + 4 * epsilon(square) * square
    excuse = jnp.where(search.steps >= _PATIENCE, _noise(task, search.rounding), 0)
    taken = Step(x, end, direction, share, length, jnp.sqrt(curved) / length, excuse)
    iterates, readings = _advance(pairs, changes, taken)
    return (end, iterates), _judge(damped, search, task, taken, readings, moving, usable), taken


def _force(search: Search, task: Task, direction: Data = None) -> jax.Array:
    """The Newton system's residual at a direction, but for the quadratic term's change along it."""
    x, length = search.x, search.state.length
    pairs = zip(task.barrier.terms, search.state.iterates, strict=True)
    forces = (term.force(x, own, length, direction) for term, own in pairs)
    return sum(forces, length * task.potential.pull(x))


def _advance(pairs: list, changes: list, taken: Step) -> tuple[tuple, list]:
    both = [t.advance(own, change, taken) for (t, own), change in zip(pairs, changes, strict=True)]
    names = "slack", "excess", "dual", "weights"
    return tuple({n: getattr(own, n) for n in names} for own, _ in both), [r for _, r in both]


def _judge(
    damped: bool, search: Search, task: Task, taken: Step, readings: Any, moving: Data, usable: Data
) -> tuple:
    """Is the step's end inside, is it centred, what does that prove, and how long is the next?"""
    (barrier, potential, tolerance), state = task, search.state
    x, end, direction, share, length = taken[:5]
    loose = barrier.form.large and tolerance is None
    then, now = state.stiffness * direction, potential.stiffness * direction
    # The multipliers balance the landmark's quadratic term. The diameter bounds what that leaves.
    residue = potential.stiffness * (potential.stiffness * (end - x))
    residue -= state.stiffness * then / length + sum(own.residue for own in readings if loose)
    residue = jnp.where(residue == 0, 0, jnp.abs(residue) * barrier.diameter)
    each = Reading(*zip(*readings, strict=True))
    sums = [then**2], [now**2], [jnp.abs(then**2 / length - share * now**2)], [residue]
    quadratic, stiff, undone, residue, gap, bend, curved, growth, *maxima = _totals(
        [*sums, each.gap, each.bend, each.model],
        [[jnp.abs(end) / state.size], each.rounding, each.excess, each.deviation, each.lag * loose],
    )
    rounding, excess, deviation, *lag = maxima
    curved = curved if barrier.primal_dual else (taken.decrement * length) ** 2
    square, bend = quadratic + curved, stiff + bend

    misses = barrier.misses(end) if barrier.form.inexact else None
    drift = barrier.drift(end, misses) if misses else jnp.zeros_like(growth)
    sound = jnp.isfinite(square + bend + rounding) & usable
    rounding *= jnp.maximum(growth, 1)
    outgrown = (rounding > _NOTABLE_ROUNDING) & (growth > _MAX_GROWTH) & (rounding < jnp.inf)
    inside, noise = (rounding < 1) & (excess == 0) & (drift < 1), _noise(task, rounding)
    if tolerance is None:
        # A change of the quadratic term leaves part of the step undone. That may be a decrement of
        # a tenth for each facet that can be close, and at least ½ in all.
        usual = jnp.maximum(0.5, jnp.sqrt(jnp.minimum(barrier.nu, x.size)) / 10)
        precise = undone <= (usual + noise) * jnp.sqrt(curved + stiff)
    else:
        precise = jnp.sqrt(square) <= (tolerance + noise) * length
    near = ((deviation <= 1) & precise) | ~moving
    if loose:
        enough = (1 - share) ** 2 * square <= _LEFT_UNDONE * barrier.nu
        near |= (lag[0] <= 1) & enough & (precise | search.fresh)
    centered = inside & near & ~(outgrown & moving)

    best = jnp.where(bend > 0, square * reciprocal(bend), jnp.inf)
    modest = share * length <= _MAX_OVERSHOOT * best
    if barrier.primal_dual:
        modest |= search.fresh
    else:
        modest = jnp.where(search.inside, modest & (inside | outgrown), modest | search.fresh)
    kept = sound & (centered | (modest & (inside | damped)))

    shortest, longest = (factor * share * length for factor in _SECANT_RANGE)
    secant = jnp.clip(best, shortest, longest)
    # The secant rule is trusted as far as the step stood out from rounding.
    trust = jnp.where(centered, 0.5, 1) * square / (square + ((0.01 + noise) * length) ** 2)
    calibrated = jnp.where(share < 1, length, length + trust * (secant - length))
    if damped:
        retry = jnp.where(sound & (secant < share * length), secant, shortest)
    else:
        retry = jnp.where(sound & inside, secant, length)
    extra = state.extra_steps + jnp.where(kept, _CUT_STEPS * (1 / share - 1), 0)
    length = _coarse(jnp.minimum(jnp.where(kept, calibrated, retry), _MAX_LENGTH))
    gap, products = (gap + residue) * (1 + rounding), gap / barrier.nu
    numbers = jnp.where(centered & moving, gap, jnp.inf), products, jnp.maximum(rounding, drift)
    extra, steps = jnp.where(outgrown, jnp.inf, extra), search.steps + usable.astype(jnp.int32)
    verdict = length, extra, kept, steps, *numbers, inside, centered
    return together(verdict) if damped else verdict, misses


def _totals(sums: list, maxima: list) -> list[jax.Array]:
    """The sum or the largest entry of each group of arrays. An empty group gives nothing."""
    maxima = [[array.ravel() for array in group] for group in maxima if group]
    found = iter(reduce_all([array.ravel() for group in sums for array in group], maxima))
    return [functools.reduce(jnp.add, [next(found) for _ in group]) for group in sums] + [*found]


def _noise(task: Task, rounding: jax.Array) -> jax.Array:
    """The decrement that rounding alone would give."""
    return _NOISE * jnp.minimum(rounding, 1) * jnp.sqrt(task.barrier.nu)


def _coarse(number: jax.Array) -> jax.Array:
    """To three bits. Such a choice cannot amplify rounding errors, and its derivative is 0."""
    return jax.lax.reduce_precision(number.astype(jnp.float32), 8, 3).astype(number.dtype)


@_trial.defjvp
def _trial_jvp(damped: bool, primals: tuple, tangents: tuple) -> tuple:
    """The derivative of the very step that was taken, with the landmark that it had.

    The marks stand for the landmark's Hessian, so the direction changes by one more solve with the
    same factor.
    """
    search, task, moving, usable = constant(primals, "A first derivative of an update")
    result, verdict, taken = _take(damped, search, task, moving, usable)
    fixed, landmark, length = task.barrier, search.state.landmark, taken.length

    def change_of(value: jax.Array) -> jax.Array:
        return value - jax.lax.stop_gradient(value)

    def replay(search: Search, task: Task) -> tuple:
        kept, stay = verdict[0][2], jax.lax.stop_gradient
        # Whatever a step that is not kept computes may be NaN, and must not flow back.
        search, task = jax.tree.map(lambda a: jnp.where(kept, a, stay(a)), (search, task))
        barrier, direction = task.barrier, taken.direction
        x = taken.start + change_of(barrier.settle(search.x, landmark))
        state = recall(search.state, barrier, x, exact=True)._replace(length=length)
        force = _force(search._replace(x=x, state=state), task, direction)
        force += state.stiffness * (state.stiffness * direction)
        change = -fixed.unwhiten(landmark, fixed.whiten(landmark, change_of(force)))
        if barrier.form.inexact:
            change += change_of(barrier.restore(x + direction, landmark) - x)
        direction += jnp.where(moving, change, 0)
        end = taken.end + change_of(x + taken.share * direction)
        pairs = list(zip(barrier.terms, state.iterates, strict=True))
        changes = [term.change(x, own, length, direction) for term, own in pairs]
        return (end, _advance(pairs, changes, Step(x, end, direction, *taken[3:]))[0]), verdict

    return (result, verdict), jax.jvp(replay, (search, task), tangents[:2])[1]
