"""A round of Newton's method with a Hessian from the last landmark.

A point must be inside, but it need not be the exact minimiser: the next round goes on where this
one stopped. So an ordinary round is one `step`, after a `refresh` if the landmark has grown stale.
A line search on the true potential sets the step's length, which makes the landmark's Hessian a
mere preconditioner that cannot lead outside.

All else repeats that step in the same loop. After a side has moved far, it is repeated until the
point is inside and near the minimiser. If that fails, or the state knows nothing of the set, there
is a `restart`: at the point if that is inside, and otherwise along the central path from the set's
centre. Last, `land` finds an update that rounding cannot take outside, if the plain one is not.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Factor, Site
from jbarons._barriers.term import Reading, Step, mismatch
from jbarons._numerics import lanes
from jbarons._numerics.arrays import Data, epsilon, norm, reciprocal, select
from jbarons._numerics.reductions import largest, reduce_all, together
from jbarons._numerics.sums import power_of_two
from jbarons._solvers import landing
from jbarons._solvers.landing import Landing
from jbarons._solvers.newton.state import NewtonState, Search, Task, Todo, start
from jbarons._solvers.potential import Potential

_MAX_STALENESS = 4.0  # A landmark serves until a curvature has grown by the square of this.
_MAX_RIDGE = 2.0  # The quadratic term sets the rule's step size, so it may only double or halve.
_TO_BOUNDARY = 0.9  # The share of the way to the boundary that a step may go.
_FAR = 0.5  # A side that moves by this share of its slack takes more than one step to follow.
_TOO_FAR = 1e6  # After a move of so many slacks, the old multipliers only lead astray.
# A round may take so many steps, and as many again for each doubling of the strength on the central
# path. What is left undone waits for the next round.
_MAX_STEPS = 50
# A step that ends far from the minimiser is followed by one more. Only a round that must come
# inside or reach a tolerance goes on after that, and it refreshes before each further step.
_USUAL_STEPS = 2
_RECOVERY_STEPS = 8  # If rounding has taken a step outside for so long, the point stays put.
_PATH_FACTOR = 10.0  # The strength grows by this factor, as is usual in a long-step barrier method.
# A point counts as centred if the squared decrement that its step left undone is this share of ν.
_LEFT_UNDONE = 0.15
_NOISE = 1 / 16  # A slack's usual rounding error, as a share of its margin.
# Margins that were scaled up by this much, and now take this share of a slack, are computed anew.
# Until then the least gap that float32 can reach is larger by the same factor.
_MAX_GROWTH, _NOTABLE_ROUNDING = 1.02, 0.25
_START_ROUNDING = 0.25  # A start is inside if rounding takes less than this share of every slack.
# The way in from outside ends when rounding takes this share of a slack, or when the point is
# inside by this share of the start's size. That spares digits for learning.
_ENTRY_ROUNDING, _ENTRY_DEPTH = 0.002, 1e-3
_PRESSED = 0.01  # A slack's margin is seldom more than a hundred last places of the point.


def play(state: NewtonState, task: Task) -> Search:
    """Goes from the potential's origin, which is the last round's point, towards its minimiser."""
    barrier, x = task.barrier, task.potential.origin
    iterates = tuple(t.recall(x, it) for t, it in zip(barrier.terms, state.iterates, strict=True))
    side, misses = jnp.asarray(barrier.form.side), state.misses
    misses = misses and (misses[0] + (state.side - side), misses[1])
    shifts = [term.shift(it) for term, it in zip(barrier.terms, iterates, strict=True)]
    slight = reciprocal(barrier.scale)  # Far below this, a stiffness is lost beside the barrier.
    now, then = task.potential.stiffness + slight, state.stiffness + slight
    displacements = [jnp.abs(barrier.pin(x) - x), jnp.abs(side - state.side)]
    ridges = [mismatch(jnp.maximum(now, then), jnp.minimum(now, then))]
    shift, displaced, ridge = _totals([], [shifts, displacements, ridges])
    inside = (shift <= _FAR) & (displaced == 0)

    todo = _next_step(task, (state.todo == Todo.REFRESH) | (ridge**2 > _MAX_RIDGE))
    todo = jnp.where(task.moving, todo, jnp.where(shift + displaced == 0, Todo.LAND, Todo.RESTART))
    anew = task.lost | (state.todo == Todo.RESTART) | (shift > _TOO_FAR)
    todo = jnp.where(anew, Todo.RESTART, todo).astype(jnp.int32)
    # Without multipliers, a step follows no more than a small change of the potential.
    patient = ~inside | (task.tolerance is not None or not barrier.primal_dual)
    zero, none, no = jnp.zeros_like(shift), jnp.zeros_like(todo), jnp.zeros_like(inside)
    first = Search(
        todo=todo,
        x=x,
        state=state._replace(iterates=iterates, side=side, misses=misses),
        potential=task.potential,
        strength=zero + 1,
        record=zero + 1,
        budget=none + jnp.where(patient, _MAX_STEPS, _RECOVERY_STEPS),
        steps=none,
        failures=none,
        safe=x,
        landed=Landing(jnp.zeros_like(x), zero, no),
        share=zero,
        gap=zero + jnp.inf,
        products=zero + 1,
        rounding=zero,
        inside=inside,
        centered=no,
        patient=patient,
        cold=no,
        seeking=no,
        entered=no,
        refreshed=no,
    )
    if task.path_end:
        first = restart(first._replace(todo=none + Todo.RECENTER), task)
    rare: dict = {Todo.LAND: land, Todo.RESTART: restart}
    if task.fresh:
        return lanes.run(lambda search, task: step(refresh(search, task), task), rare, first, task)
    return lanes.run(step, rare | {Todo.REFRESH: refresh}, first, task)


def _first_of(*cases: tuple[jax.Array, Data]) -> jax.Array:
    """What the first true condition calls for. If none is true, the round is done."""
    todo = jnp.int32(Todo.DONE)
    for condition, then in reversed(cases):
        todo = jnp.where(condition, jnp.int32(then), todo)
    return todo


def _next_step(task: Task, due: Data) -> Data:
    return Todo.STEP if task.fresh else jnp.where(due, Todo.REFRESH, Todo.STEP)


def center(
    barrier: Barrier, potential: Potential, x: jax.Array, landmark: Factor, tolerance: jax.Array
) -> Search:
    """Steps from x, which is inside, until the Newton decrement is within the tolerance."""
    state, yes, segments = start(barrier, x, landmark), jnp.ones((), bool), ((x.size, x.dtype),)
    potential = Potential(potential.pull(x), x, potential.stiffness)
    return play(state, Task(barrier, potential, yes, x, ~yes, tolerance, segments, True))


def step(search: Search, task: Task) -> Search:
    """One primal-dual Newton step. Its end is judged on slacks that are computed afresh."""
    barrier, x, state, potential = task.barrier, search.x, search.state, search.potential
    pairs = list(zip(barrier.terms, state.iterates, strict=True))
    force = sum((term.force(x, it) for term, it in pairs), potential.pull(x))
    direction = barrier.form.solve(state.landmark, force, state.misses)
    changes = [(term, it, term.change(x, it, direction)) for term, it in pairs]
    length, square = _line_search(search, changes, Step(x, direction))
    end = barrier.settle(x + length * direction, state.landmark)

    # After a step that overshot a curved side, the slacks' rounding is unknown and excuses nothing.
    noise = jnp.where(search.rounding < jnp.inf, jnp.minimum(search.rounding, 1), 0)
    noise *= _NOISE * jnp.sqrt(barrier.nu)
    if task.tolerance is not None:
        # Rounding can be worse than usual, so each step that misses the tolerance widens it.
        noise *= jnp.minimum(1 + _MAX_STEPS - search.budget, 1 / _NOISE).astype(x.dtype)
        # A stiff quadratic term turns the point's own rounding into a force too.
        noise += epsilon(x) * norm(potential.stiffness * (2 * state.size + abs(potential.origin)))
    taken = Step(x, direction, length, end, noise)
    iterates, readings = zip(
        *(t.advance(it, change, taken) for t, it, change in changes), strict=True
    )
    each = Reading(*zip(*readings, strict=True))
    # The multipliers balance the landmark's quadratic term. The diameter bounds what that leaves.
    residue = potential.stiffness * (potential.stiffness * (end - x))
    residue -= state.stiffness * (state.stiffness * direction)
    residue -= sum(each.residue)
    residue = jnp.where(residue == 0, 0, jnp.abs(residue) * barrier.diameter)
    gap, products, growth, rounding, staleness, deviation, lag = _totals(
        [[*each.gap, residue], each.products],
        [
            [jnp.abs(end) / state.size],
            each.rounding,
            each.staleness,
            each.deviation,
            each.lag,
        ],
    )
    misses = state.misses and barrier.misses(end)
    rounding *= jnp.maximum(growth, 1)
    outgrown = (rounding > _NOTABLE_ROUNDING) & (growth > _MAX_GROWTH) & (rounding < jnp.inf)
    rounding = jnp.maximum(rounding, barrier.drift(end, misses)) if misses else rounding
    inside = rounding < 1

    if task.tolerance is None:
        near = (lag <= 1) & ((1 - length) ** 2 * square <= _LEFT_UNDONE * barrier.nu)
        near |= deviation <= 1
    else:
        near = (deviation <= 1) & (jnp.sqrt(square) <= task.tolerance + noise)
    onward = (search.strength < 1) & (rounding < _max_rounding(search, task))
    budget, steps = search.budget - 1, search.steps + 1
    again = ~inside | onward | (~near & (search.patient | (steps < _USUAL_STEPS)))
    stale = outgrown | (staleness > _MAX_STALENESS)
    due = stale | (steps >= _USUAL_STEPS) | onward

    landed = landing.land(barrier, task.params, end, state.size, task.segments)
    todo = _first_of(
        (again & (budget > 0) & (growth < jnp.inf), _next_step(task, due)),
        (~inside, Todo.RESTART),
        (~landed.inside, Todo.LAND),
    )
    inner = jnp.where(search.seeking & inside, end, state.inner)
    later = jnp.where(stale, Todo.REFRESH, Todo.STEP).astype(jnp.int32)
    return search._replace(
        todo=todo,
        x=end,
        state=state._replace(iterates=iterates, inner=inner, misses=misses, todo=later),
        budget=budget,
        steps=steps,
        safe=jnp.where(inside, end, search.safe),
        landed=landed,
        gap=gap * (1 + rounding),
        products=products / barrier.nu,
        rounding=rounding,
        inside=inside,
        centered=inside & near,
        seeking=search.seeking & ~inside,
    )


def _line_search(search: Search, changes: list, step: Step) -> tuple[jax.Array, jax.Array]:
    """The step's length, and the squared Newton decrement λ².

    Along the direction, the potential's slope at the length t is t·B(t) − λ², where B is its mean
    second derivative so far. For log barriers 1/B is concave, so its chord gives a length that is
    just short of the minimum. A point that is not yet inside goes as far as it safely can.
    """
    then, now = (at.stiffness * step.direction for at in (search.state, search.potential))
    square, quadratic, first, fastest = _totals(
        [
            [then**2, *(term.model(it, change, step) for term, it, change in changes)],
            [now**2],
            [term.bend(it, change, step) for term, it, change in changes],
        ],
        [[term.reach(it, change) for term, it, change in changes]],
    )
    longest = _TO_BOUNDARY / jnp.maximum(fastest, _TO_BOUNDARY)
    step = step._replace(length=longest)
    (last,) = _totals([[term.bend(it, change, step) for term, it, change in changes]], [])
    first, last = square / (quadratic + first), square / (quadratic + last)
    best = first / (1 + (first - last) / longest)
    length = jnp.where(search.inside & (last > 0) & (last < longest) & (best > 0), best, longest)
    # With only three bits, the length cannot amplify the rounding errors of earlier rounds.
    coarse = jax.lax.reduce_precision(length.astype(jnp.float32), 8, 3).astype(length.dtype)
    return together((coarse, square))


def refresh(search: Search, task: Task) -> Search:
    """Makes the point the landmark. On the central path, it first moves on to another strength."""
    barrier, x, state = task.barrier, search.x, search.state
    # Multipliers show how far along the path the point is, and so when to go back along it.
    if barrier.primal_dual:
        factor = jnp.minimum(_PATH_FACTOR / search.products, jnp.where(search.seeking, 1, jnp.inf))
    else:
        factor = jnp.where(search.centered, _PATH_FACTOR, 1)
    resolved = search.rounding < _max_rounding(search, task)
    factor = jnp.where(resolved, factor, jnp.minimum(factor, 1))
    strength = power_of_two(jnp.minimum(factor * search.strength, 1))
    factor, renewed = strength / search.strength, strength > 2 * search.record
    potential, size = search.potential.scaled(factor), barrier.size(x)

    pairs = zip(barrier.terms, state.iterates, strict=True)
    iterates = tuple(t.marked(x, t.rescale(it, factor), epsilon(x) * size) for t, it in pairs)
    site = Site(barrier.terms, x, iterates, potential.stiffness, barrier.scale)
    if task.fresh:
        landmark, failed = barrier.form.factor(site, state.landmark), False
    else:
        landmark, failed = barrier.form.attempt(site, state.landmark, search.failures)
    state = state._replace(iterates=iterates, landmark=landmark, size=size)
    return search._replace(
        todo=jnp.where(failed, search.todo, Todo.STEP),
        state=state._replace(stiffness=potential.stiffness),
        potential=potential,
        strength=strength,
        record=jnp.where(renewed, strength, search.record),
        budget=jnp.where(renewed, _MAX_STEPS, search.budget),
        failures=jnp.where(failed, search.failures + 1, 0),
        products=factor * search.products,
        centered=jnp.zeros_like(search.centered),
        refreshed=jnp.ones_like(search.refreshed),
    )


def restart(search: Search, task: Task) -> Search:
    """Sets the terms' variables anew, at the last safe point or else at the set's centre.

    The centre of a set that has moved may be outside too. If the path from there has also failed,
    the set counts as empty, and the point stays where it was. The next round then starts afresh.
    """
    barrier, central, first = task.barrier, search.todo == Todo.RECENTER, search.steps == 0
    x = jnp.where(central, barrier.center, barrier.settle(search.safe))
    rounding = jnp.maximum(barrier.rounding(x), barrier.drift(x))
    inside = rounding < jnp.where(task.lost & first, _START_ROUNDING, 1)
    empty = ~inside & search.cold
    todo = _first_of(
        (central | (inside & first & task.moving), _next_step(task, True)),
        (inside, Todo.LAND),
        (~empty, Todo.RECENTER),
    )

    idle = (task.lost | ~task.moving) & first & ~central
    origin = jnp.where(idle & inside, x, search.potential.origin)
    entered = search.entered | (idle & ~inside)
    potential = aim(barrier, task.potential._replace(origin=origin), entered)
    strength = jnp.where(central, _first_strength(barrier, potential), 1)

    state = start(barrier, x, ())
    state = state._replace(inner=jnp.where(search.cold, search.state.inner, state.inner))
    state = state._replace(todo=jnp.where(empty, Todo.RESTART, state.todo))
    still = largest(jnp.abs(task.potential.origin - task.params))
    return search._replace(
        todo=todo,
        x=jnp.where(empty, task.potential.origin, x),
        state=state._replace(landmark=barrier.form.central_factor() or search.state.landmark),
        potential=potential.scaled(strength),
        strength=strength,
        record=strength,
        budget=jnp.full_like(search.budget, _MAX_STEPS),
        safe=jnp.where(inside, x, search.safe),
        landed=Landing(jnp.zeros_like(x), still, empty),
        share=jnp.zeros_like(search.share),
        gap=jnp.full_like(search.gap, jnp.inf),
        products=jnp.ones_like(search.products),
        rounding=rounding,
        inside=inside,
        centered=jnp.zeros_like(inside),
        patient=jnp.ones_like(inside),
        cold=search.cold | central,
        seeking=central,
        entered=entered,
    )


def land(search: Search, task: Task) -> Search:
    """One try at an update that lands inside. If all fail, the inner point has been left behind."""
    aims = task.params, search.x, search.state.inner, search.share
    landed, share = landing.retreat(task.barrier, *aims, task.segments)
    todo = _first_of(
        (landed.inside, Todo.DONE),
        (share < landing.EXHAUSTED, Todo.LAND),
        (~search.cold, Todo.RECENTER),
    )
    return search._replace(todo=todo, landed=landed, share=share)


def aim(barrier: Barrier, potential: Potential, entered: jax.Array) -> Potential:
    """The potential itself, or for a point that has only `entered`, the one that projects it.

    Distances then count in units of the point's own size, or of the set's where that is smaller.
    """
    size = largest(jnp.abs(jax.lax.stop_gradient(potential.origin)))
    stiffness = reciprocal(jnp.minimum(barrier.scale, jnp.where(size > 0, size, 1))) / _ENTRY_DEPTH
    return select(entered, potential._replace(tilt=0 * stiffness, stiffness=stiffness), potential)


def _first_strength(barrier: Barrier, potential: Potential) -> jax.Array:
    """A strength at which the centre nearly minimises the potential."""
    tilt, origin, stiffness = potential
    reach = stiffness * (jnp.abs(origin - barrier.center) + barrier.scale)
    strength = largest(reach, jnp.sqrt(jnp.abs(tilt) * barrier.scale)) ** -2
    return power_of_two(jnp.minimum(strength, 1))


def _max_rounding(search: Search, task: Task) -> Data:
    if task.path_end is None:
        return jnp.where(search.entered, _ENTRY_ROUNDING, jnp.inf)
    # A slack that is thin by itself, and not by the potential's force, must not end the path.
    force = jnp.sum(jnp.abs(search.potential.pull(search.x)) * search.state.size)
    return jnp.where(epsilon(force) * force > _PRESSED * task.path_end, task.path_end, jnp.inf)


def _totals(sums: list, maxima: list) -> list[Any]:
    """The sum of each of the first groups of arrays, and the largest entry of each of the rest."""
    maxima = [[array.ravel() for array in group if array.size] for group in maxima]
    found = iter(reduce_all([array.ravel() for group in sums for array in group], maxima))
    return [functools.reduce(jnp.add, [next(found) for _ in group]) for group in sums] + [*found]
