"""One primal-dual Newton step with the landmark's Hessian, and the refresh of that Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Factor
from jbarons._barriers.term import Iterate, Reading, Step
from jbarons._numerics.arrays import Data, epsilon, reciprocal, select
from jbarons._numerics.reductions import largest, reduce_all
from jbarons._solvers.potential import Potential

_TO_BOUNDARY = 0.9  # The share of the way to the boundary that a step may go.
_ENOUGH = 0.5  # On a large set, the share of a step that ends a round. The next one catches up.
_CUT_STEPS = 4.0  # A step that is cut to half counts as so many: it leaves the landmark far behind.
_MAX_OVERSHOOT = 1.5  # A step that is kept goes at most this many times the way to the minimum.
_SECANT_RANGE = (0.25, 1.25)  # How far one step may rescale the length. Too long is dearer.
_MAX_LENGTH = 4.0  # A landmark that is so much too stiff should be refreshed instead.
_PATIENCE = 3  # Steps after which rounding noise excuses a point from being centred.
_NOISE = 1 / 16  # A slack's usual rounding error, as a share of its margin.
# Margins that were scaled up by this much, and now take this share of a slack, are computed anew.
_MAX_GROWTH, _NOTABLE_ROUNDING = 1.1, 0.25


class NewtonState(NamedTuple):
    """What is kept from step to step and from round to round, apart from the point.

    Attributes:
        iterates: Each term's own variables.
        size: Of the points that their margins hold for. Larger points scale the margins up.
        stiffness: The potential's, as the landmark's Hessian holds it.
        length: The step length that suits the landmark's Hessian; 1 when it is fresh.
        extra_steps: Those beyond one a round since the last refresh, or inf if one is due.
        side: The equalities', which the point meets.
        signature: The set's, or 0 before the first round.
    """

    iterates: tuple[Iterate, ...]
    landmark: Factor
    size: jax.Array
    stiffness: jax.Array
    length: jax.Array
    extra_steps: jax.Array
    side: jax.Array
    signature: jax.Array


class Task(NamedTuple):
    """What to minimise, and a decrement to reach beyond what it takes to be centred, if any."""

    barrier: Barrier
    potential: Potential
    tolerance: jax.Array | None = None


class Search(NamedTuple):
    """A round's work so far.

    Attributes:
        gap: If the point is centred, at least ⟨potential.pull(x), x − u⟩ for every u in the set.
        products: The mean product of a slack and its multiplier, which is 1 on the central path.
        rounding: The largest share of a slack variable that rounding error could be.
        inside: Whether x is surely inside.
        centered: Whether it is also near the minimiser.
        fresh: Whether the landmark is at this very point.
    """

    x: jax.Array
    state: NewtonState
    steps: jax.Array
    gap: jax.Array
    products: jax.Array
    rounding: jax.Array
    inside: jax.Array
    centered: jax.Array
    fresh: jax.Array

    @classmethod
    def at(cls, x: jax.Array, state: NewtonState, inside: jax.Array) -> "Search":
        """One that has taken no step."""
        no, zero = jnp.zeros((), bool), jnp.zeros_like(state.length)
        return cls(x, state, jnp.zeros((), "int32"), zero + jnp.inf, zero + 1, zero, inside, no, no)


def refresh(search: Search, task: Task) -> Search:
    """Makes the current point the landmark."""
    barrier, x, old, stiffness = task.barrier, search.x, search.state, task.potential.stiffness
    size = barrier.size(x, 1 / stiffness)
    pairs = zip(barrier.terms, old.iterates, strict=True)
    state = old._replace(
        iterates=tuple(term.marked(x, own, epsilon(x) * size) for term, own in pairs),
        landmark=barrier.factor(x, old.iterates, stiffness, old.landmark),
        size=size,
        stiffness=stiffness,
        # The calibrated length still applies where the factored matrix only bounds the Hessian.
        length=old.length if barrier.weighted else jnp.ones_like(old.length),
        extra_steps=jnp.zeros_like(old.extra_steps),
    )
    return search._replace(state=state, fresh=jnp.ones((), bool))


def step(search: Search, task: Task, damped: bool, usable: Data = True) -> Search:
    """Takes one step, or stays and shortens the next.

    A damped step stops short of the boundary, which takes one more product with the rows. Slacks
    are computed afresh either way, so that no error is carried from point to point.
    """
    (barrier, potential, tolerance), state = task, search.state
    x, length, size = search.x, state.length, state.size
    pairs = list(zip(barrier.terms, state.iterates, strict=True))

    force = sum((t.force(x, own, length, None) for t, own in pairs), length * potential.pull(x))
    direction, whitened = barrier.form.solve(state.landmark, force, x, size)
    if damped:
        changes = [term.change(x, own, length, direction) for term, own in pairs]
        reaches = (-t.reach(own, change) for (t, own), change in zip(pairs, changes, strict=True))
        share = jnp.minimum(1, -_TO_BOUNDARY * largest(*reaches))
        end = barrier.settle(x + share * direction, state.landmark)
    else:
        share, end = jnp.ones_like(length), barrier.settle(x + direction, state.landmark)
        changes = [term.change_to(x, own, length, direction, end) for term, own in pairs]

    # What the quadratic term's change since the landmark leaves undone.
    then, now = state.stiffness * direction, potential.stiffness * direction
    undone = jnp.abs(then * then / length - share * now * now)
    square, quadratic, bend, undone, growth = reduce_all(
        [whitened**2, then**2, now**2, undone], [[jnp.abs(end) / size]]
    )
    curved = jnp.maximum(square - quadratic, 0) + 4 * epsilon(square) * square
    noise = _NOISE * jnp.minimum(search.rounding, 1) * jnp.sqrt(barrier.nu)
    excuse = jnp.where(search.steps >= _PATIENCE, noise, 0)
    taken = Step(x, end, direction, share, length, jnp.sqrt(curved) / length, excuse)
    iterates, readings = zip(
        *(t.advance(own, change, taken) for (t, own), change in zip(pairs, changes, strict=True)),
        strict=True,
    )
    loose = barrier.form.large and tolerance is None
    residue = (
        potential.stiffness * (potential.stiffness * (end - x)) - state.stiffness * then / length
    )
    if loose:
        residue -= sum(reading.residue for reading in readings)
    seen = _total(readings, jnp.where(residue == 0, 0, jnp.abs(residue) * barrier.diameter), loose)
    if barrier.primal_dual:
        square, curved = quadratic + seen.model, seen.model

    drift = barrier.drift(end) if barrier.form.inexact else 0 * growth
    rounding = seen.rounding * jnp.maximum(growth, 1)
    outgrown = (rounding > _NOTABLE_ROUNDING) & (growth > _MAX_GROWTH) & (rounding < jnp.inf)
    inside = (rounding < 1) & (seen.excess == 0) & (drift < 1)
    noise = _NOISE * jnp.minimum(rounding, 1) * jnp.sqrt(barrier.nu)
    if tolerance is None:
        # A decrement of a tenth for each facet that can be close, and at least ½ in all.
        usual = jnp.maximum(0.5, jnp.sqrt(jnp.minimum(barrier.nu, x.size)) / 10)
        precise = undone <= (usual + noise) * jnp.sqrt(curved + bend)
    else:
        precise = jnp.sqrt(square) <= (tolerance + noise) * length
    near = (seen.deviation <= 1) & precise
    if loose:
        near |= (seen.lag <= 1) & (share >= _ENOUGH) & (precise | search.fresh)
    centered = inside & ~outgrown & near

    bend += seen.bend
    best = jnp.where(bend > 0, square * reciprocal(bend), jnp.inf)
    sound = jnp.isfinite(square + bend + seen.rounding) & usable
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
    extra = _CUT_STEPS * (1 / share - 1)
    state = state._replace(
        length=coarse(jnp.minimum(jnp.where(kept, calibrated, retry), _MAX_LENGTH)),
        extra_steps=jnp.where(outgrown, jnp.inf, state.extra_steps + jnp.where(kept, extra, 0)),
    )
    steps, no = search.steps + jnp.asarray(usable, "int32"), jnp.zeros((), bool)
    gap = jnp.where(centered, (seen.gap + seen.residue) * (1 + rounding), jnp.inf)
    onward, rounding = state._replace(iterates=iterates), jnp.maximum(rounding, drift)
    moved = Search(end, onward, steps, gap, seen.gap / barrier.nu, rounding, inside, centered, no)
    return select(kept, moved, search._replace(state=state, steps=steps, centered=no))


def _total(readings: tuple[Reading, ...], residue: jax.Array, loose: bool) -> Reading:
    gaps, bends, models, deviations, lags, roundings, excesses, _ = zip(*readings, strict=True)
    maxima = deviations, lags if loose else deviations[:1], roundings, excesses
    residue, *found = reduce_all([residue, *gaps, *bends, *models], maxima)
    count = len(readings)
    sums = (sum(found[i * count : (i + 1) * count]) for i in range(3))
    return Reading(*sums, *found[3 * count :], residue)


def coarse(number: jax.Array) -> jax.Array:
    """A choice to three bits, on which it cannot amplify rounding errors, and has no derivative."""
    rough = jax.lax.reduce_precision(jax.lax.stop_gradient(number).astype(jnp.float32), 8, 3)
    return rough.astype(number.dtype)
