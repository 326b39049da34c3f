"""The self-tuning rule of `barons`: follow the proximally regularised leader.

With x the point and g the gradient, a round is

    x' = argmin μΦ(z) + ⟨q + g, z⟩ + ½‖z − x‖²_D
    q' = q + g + D(x' − x)

Far from the facets that is AdaGrad, with D = √Σg² / r for each coordinate. As D vanishes it becomes
follow-the-leader on the barrier, with q = Σg. Two numbers tune themselves:

- The distance r grows while the moves go on along the recent path, and shrinks while they turn
  back on it. At the best step for a noisy quadratic they do neither, as a Kalman
  filter's innovations are uncorrelated with its past. Linear losses drive r beyond the set's width.
- The weight μ follows what the moves gain on the gradients' noise, −⟨g, x' − x⟩, as in AdaFTRL.
  Only the barrier's share counts in full, so a facet that is far away decides nothing.

The constants were fitted together, on the tuning draws of `benchmarks/`. A fade is the power p in
the weight (s/t)ᵖ that round s has at round t.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon, ratio, select
from jbarons._numerics.reductions import reduce_all, together
from jbarons._numerics.sums import power_of_two
from jbarons._rules import certificate, history
from jbarons._rules.history import Entry, History, fade
from jbarons._rules.hyperparameters import Hyper, ridge_of
from jbarons._rules.rule import Memory, Proposal, Report, Round, headroom, report
from jbarons._solvers.potential import Potential
from jbarons._solvers.solver import Outcome, Solver

# The quadratic term.
_SQUARES_FADE = 1.0
_LEAST_ROOT = 0.05  # Of the typical √Σg². An idle coordinate must not take huge steps.
_FAINT = 1e-3  # Of the same. Below it, gradients hint at a variable in other units.
_OUTSIZE = 0.05  # Beyond 1/this times the typical √Σg², D grows like Σg², as the curvature does.
_ANCHOR = 0.1  # D is at least this times μ/r², so that it outweighs any facet beyond a few r.
_RELEASE = 10.0  # The fade of D's past pull on q, once the barrier has taken over.
_MAX_RELEASE = 0.3  # Of the gradient, so that it cannot move a point whose gradient is 0.

# The distance.
_FIRST_LENGTH = 0.75  # Of the first steps.
_OF_RADIUS, _OF_START = 0.4, 0.2  # Or these shares of `radius`, and of the start's own size.
_PROBE = 1 / 8  # The very first step is this much shorter, for it has no sizes to go by.
_OF_TRAIL = 1.25  # r is at least this times the recent path, so that it can always be undone.
_TRAIL_FADE, _SIGNAL_FADE = 0.8, 3.0
_GAIN = 1.8  # Of log r, for a signal as large as the recent moves' gains.
_NOISE = 5.5  # The weight of the signal's own size beside them, which bounds a round's change.
_CAUTION = 0.5  # As in betting, large swings lose: they are the first sign of instability.
_OPTIMISM = 0.6  # With no signal r grows like this power of t: long steps pay off only later.
_HANDOVER = 4.0  # And like this further power where the barrier does nearly all.
_MAX_SIGNAL = 1e6  # Far beyond where it saturates.
_SETTLING = 5.0  # Rounds before those powers set in.

# Once a run has converged, steps that went on growing would pass the edge of stability unseen, and
# the error would burst. So what shrinks D runs at the pace of the moves.
_ACTIVE = 5.0  # A move counts as active down to a twentieth of the recent mean square.
_TAKEOVER = 2.0  # μ goes on fading, so r falls like this power, to make up the barrier's share.
_IDLE_PACE = 0.5  # The past must fade, or slow progress could never count beside a wild start.

# The barrier's weight.
_WEIGHT_FADE, _WEIGHT_GAIN = 2.0, 2.3  # The fade is 1 more once the moves have died out.
_WARY_GAIN = 2.9  # On large sparse sets it halves a round's time, for about a tenth more regret.
_LEAST_SHARE = 0.06  # A softer barrier than a projection keeps the landmark for longer.
_DRIFT = 0.9  # The share of the mean gradient that is not noise, and needs no regularising.
_WARM_UP = 30.0  # Rounds. Until the noise shows, a full step would throw the point at the boundary.
# A refresh that costs this many steps doubles the gain, for refreshes fall as μ grows. The most
# that is added costs about a sixth more regret.
_DEAR, _MAX_DEARNESS = 28.0, 1.75
# q and μ count for at most this many times t gradients of today's peak. Else first steps that were
# far too long would hold the point at a facet for ages.
_WINDUP = 2.0
_AFTER_CHANGE = 50.0  # The fewest rounds that are kept when the set changes.
_ETA_START = 0.01  # With a given η, μ starts from at least this share of the usual first one.
_TINY = 1e-18  # In the gradients' unit: as good as 0, with a square that float32 holds.


class Sums(NamedTuple):
    """G = Σg, q and Σg² in the history's unit, and the trail: the sum of the recent moves."""

    total: jax.Array
    linear: jax.Array
    squares: jax.Array
    trail: jax.Array


class Scales(NamedTuple):
    """The rule's numbers that are in the history's unit.

    Attributes:
        weight: The μ that the moves call for.
        floor: The least μ for the next round. Before the first, that for a gradient of size 1.
        typical: A mean of √Σg² over the coordinates, which a few large ones hardly move.
        gains: The sum of the recent moves' squared lengths in D's norm.
        mass: The sum of the sizes of the gradients in q.
    """

    weight: jax.Array
    floor: jax.Array
    typical: jax.Array
    gains: jax.Array
    mass: jax.Array


class Learner(NamedTuple):
    """All the rule's numbers.

    Attributes:
        distance: r, at a learning rate of 1.
        swings: The sum of the recent signals' squares, over the square of the gains.
        share: The barrier's share in holding back the recent moves.
        activity: 1 while the moves are about as long as of late, and 0 once they have died out.
        regret: The certificate's running sum.
    """

    history: History
    scales: Scales
    distance: jax.Array
    swings: jax.Array
    share: jax.Array
    activity: jax.Array
    regret: jax.Array


class Plan(NamedTuple):
    """The round's numbers that meet vectors, worked out together so that they take one kernel."""

    moving: jax.Array
    first: jax.Array
    per_weight: jax.Array
    per_distance: jax.Array
    outsize: jax.Array
    least_root: jax.Array
    release: jax.Array
    mean: jax.Array
    keep_linear: jax.Array
    keep_squares: jax.Array
    keep_trail: jax.Array
    lasting: jax.Array


class Notes(NamedTuple):
    """What `propose` tells `observe`. q grew by `push`, and `before` is G without the round."""

    entry: Entry
    plan: Plan
    gradient: jax.Array
    push: jax.Array
    before: jax.Array
    quadratic: jax.Array


class Leader(NamedTuple):
    """The rule behind `barons`. Unless it is `damped`, D is only the term that `radius` adds."""

    damped: bool

    def init(self, solver: Solver, hyper: Hyper) -> Memory:
        zeros = jnp.zeros_like(solver.center)
        zero = jnp.zeros_like(solver.center, shape=())
        length = _OF_RADIUS * hyper["radius"] if "radius" in hyper else zero + _FIRST_LENGTH
        distance = length / zeros.size**0.5
        step = _PROBE * distance if self._damps(solver, hyper) else jnp.inf
        reach = jnp.minimum(solver.scale, step) + zeros
        floor = jnp.sum(reach) / _facets(solver) * (_ETA_START if "eta" in hyper else 1)
        scales = Scales(zero, floor, zero, zero, zero)
        learner = Learner(history.empty(zero), scales, distance, zero, zero, zero + 1, zero)
        return Memory(Sums(zeros, zeros, zeros, zeros), learner)

    def propose(self, round: Round, memory: Memory) -> tuple[Memory, Proposal, Notes]:
        solver, hyper, (sums, old) = round.solver, round.hyper, memory
        damps = self._damps(solver, hyper)
        past, entry = history.record(old.history, round, clip=damps)
        learner, plan = together(_plan(old, past, entry, hyper, damps))

        g, shrink = history.gradient(round, entry), entry.memory * entry.rescale
        squares, g = plan.keep_squares * sums.squares + entry.pace * g * g, entry.pace * g
        if damps:
            units = _units(solver, squares, learner.scales.typical)
            root = _root(squares) * units
            quadratic = (root * (1 + plan.outsize * root) + plan.least_root) * plan.per_distance
            quadratic /= units**2
            released, most = shrink * plan.release * (sums.total - sums.linear), jnp.abs(g)
            push = g + jnp.clip(released, -_MAX_RELEASE * most, _MAX_RELEASE * most)
        else:
            ridge = learner.scales.floor * (ridge_of(solver, hyper) + _TINY**2)
            quadratic, push = ridge, g
        if solver.isotropic:
            quadratic = jnp.mean(quadratic)
        linear = plan.keep_linear * sums.linear + push
        stiffness = jnp.sqrt(jnp.minimum(quadratic * plan.per_weight, _TINY**-2))
        potential = Potential(linear * plan.per_weight, round.x, stiffness)

        before = shrink * sums.total
        memory = Memory(Sums(before + g, linear, squares, sums.trail), learner)
        notes = Notes(entry, plan, g, push, before, quadratic)
        # In a box, a coordinate that has had no gradient waits. Else it would slide as μ fades.
        moving = plan.moving & (squares > 0) if damps and solver.separable else plan.moving
        return memory, Proposal(potential, moving), notes

    def observe(
        self, round: Round, memory: Memory, notes: Notes, outcome: Outcome
    ) -> tuple[Memory, Report]:
        (sums, old), (entry, plan, g, push, before, quadratic) = memory, notes
        solver, past, move = round.solver, old.history, outcome.move
        least = jnp.where(plan.first, _start(solver, round.x), _OF_TRAIL * jnp.abs(sums.trail))
        linear = sums.linear + quadratic * move
        # Moves below the point's rounding are lost, and μ must leave room for that.
        lost = entry.pace * quadratic * (epsilon(g) * round.x) ** 2
        found = reduce_all(
            [
                -push * move,
                quadratic * move * move,
                (_DRIFT * plan.mean * sums.total - g) * move + lost,
                quadratic * move * sums.trail,
                jnp.sqrt(_root(sums.squares)),
                least / _units(solver, sums.squares, old.scales.typical),
                *certificate.terms(round, entry, outcome, before, sums.total, linear),
            ]
        )
        gain, damped, noise, signal, roots, least = found[:6]
        seen = Seen(gain, damped, noise, signal, (roots / g.size) ** 2, least / g.size)
        new = _adapt(old, entry, seen, solver, outcome)
        new = select((entry.pace > 0) & ~outcome.entered, new, old)
        regret, bound = certificate.certify(
            old.regret, found[6:], past, entry, outcome, old.scales.floor
        )
        sums = sums._replace(linear=linear, trail=plan.keep_trail * sums.trail + move)
        memory = _shorten(
            Memory(sums, new._replace(regret=regret)), jnp.where(outcome.changed, plan.lasting, 1)
        )
        return memory, report(outcome, bound)

    def dual(self, solver: Solver, memory: Memory) -> tuple[jax.Array, jax.Array]:
        sums, learner = memory
        share = ratio(learner.history.unit, learner.history.span)
        return share * sums.linear, share * learner.scales.floor

    def _damps(self, solver: Solver, hyper: Hyper) -> bool:
        """Without a quadratic term, an unbounded set's potential has no minimiser."""
        return self.damped or not (solver.bounded or "radius" in hyper)


class Seen(NamedTuple):
    """What a round showed.

    Attributes:
        gain: −⟨push, move⟩, which is the move's squared length in the potential's Hessian.
        damped: D's part of that.
        noise: The gain on the gradient's noise alone.
        signal: ⟨move, trail⟩ in D's norm. Away from the facets it is −⟨g, trail⟩, which is what
            the loss would have gained from longer steps.
        least: The least r.
    """

    gain: jax.Array
    damped: jax.Array
    noise: jax.Array
    signal: jax.Array
    typical: jax.Array
    least: jax.Array


def _plan(
    old: Learner, past: History, entry: Entry, hyper: Hyper, damps: bool
) -> tuple[Learner, Plan]:
    """The learner in the new unit, with this round's μ as its floor, and the terms' factors."""
    moving, first = entry.pace > 0, old.history.span == 0
    rate, t = jnp.where(moving, past.top_rate, 1), jnp.maximum(past.span, 1)
    scales = Scales(*(entry.rescale * scale for scale in old.scales))
    size = _TINY + jnp.minimum(past.peak * entry.per_unit, 2)
    mass, most = entry.memory * scales.mass + entry.pace * entry.size, _WINDUP * t * size
    unwound = jnp.where(moving & damps & (mass > most), ratio(most, mass), 1)
    scales = scales._replace(weight=unwound * scales.weight, mass=jnp.minimum(mass, most))
    floor = jnp.where(first, old.scales.floor * size * entry.slow / rate, scales.floor)
    if "eta" in hyper:
        wanted = ratio(entry.per_unit, rate * hyper["eta"])
    else:
        wanted = scales.weight * (1 + _WARM_UP / t)
    weight = jnp.clip(jnp.maximum(wanted, floor), _TINY, 1 / _TINY)
    typical = jnp.maximum(jnp.where(first, size, scales.typical), _TINY**0.5)
    distance, release = rate * old.distance * jnp.where(first, _PROBE, 1), _RELEASE * old.share**2
    pace = entry.pace * old.activity
    plan = Plan(
        moving=moving & (hyper.get("eta", 1) > 0),
        first=first,
        per_weight=1 / weight,
        per_distance=ratio(jnp.ones_like(t), distance),
        outsize=_OUTSIZE / typical,
        least_root=_LEAST_ROOT * typical + ratio(_ANCHOR * weight * entry.slow, distance),
        release=pace * release / (t + release),
        mean=entry.pace / t,
        keep_linear=entry.memory * entry.rescale * unwound,
        keep_squares=entry.memory * entry.rescale**2 * fade(_SQUARES_FADE, past, pace),
        keep_trail=fade(_TRAIL_FADE, past, entry.pace),
        # If the set changes, what held the point at the old facets would take as long to unlearn
        # as it took to learn. It is worth keeping only where it averages noise that D does not.
        lasting=jnp.clip(_AFTER_CHANGE / t, old.activity * old.share**2, 1),
    )
    scales = select(moving, scales._replace(floor=weight, typical=typical), old.scales)
    return old._replace(history=past, scales=scales), plan


def _adapt(old: Learner, entry: Entry, seen: Seen, solver: Solver, outcome: Outcome) -> Learner:
    """Next round's μ and r."""
    past, scales = old.history, old.scales
    rate = jnp.where(past.top_rate > 0, past.top_rate, 1)
    gain, pace = jnp.maximum(seen.gain, seen.damped), entry.pace * old.activity
    gains = fade(_SIGNAL_FADE, past, jnp.maximum(pace, _IDLE_PACE * entry.pace)) * scales.gains
    gains += seen.damped
    own, signal, newest, gains = together(
        (
            ratio(gain - seen.damped, gain),
            jnp.clip(ratio(seen.signal, gains + _TINY**2), -_MAX_SIGNAL, _MAX_SIGNAL),
            ratio(seen.damped, gains + _TINY**2),
            gains,
        )
    )
    share = own + fade(_TRAIL_FADE, past, entry.pace) * (old.share - own)

    # Moves grow as μ falls, so the square of the rate here makes μ inversely proportional to it.
    called = (_LEAST_SHARE * entry.slow + own) * jnp.maximum(seen.noise, 0)
    weight = fade(_WEIGHT_FADE + 1 - old.activity, past, entry.pace) * scales.weight
    softness = _WEIGHT_GAIN * (_WARY_GAIN if solver.wary else 1)
    weight += softness * ratio(called, _facets(solver) * rate**2)

    swings = (1 - newest) ** 2 * old.swings + signal**2
    change = _GAIN * signal * jax.lax.rsqrt(1 + _NOISE * swings)
    change -= _CAUTION * (1 - share) * change**2
    trend = old.activity * (_OPTIMISM + _HANDOVER * share**3)
    change += (trend - (1 - old.activity) * _TAKEOVER * share) / (past.span + _SETTLING)
    least = seen.least * 2 / (1 + rate)
    distance = jnp.maximum(old.distance * jnp.exp(entry.pace * change), least)
    # If the start shows the first r to be far too short, the first μ was as much too light.
    jump = jnp.maximum(_PROBE**2 * ratio(least, old.distance), 1)
    floor = scales.floor * jnp.where(past.span > 1, 1, jump)
    far = float(jnp.finfo(distance.dtype).max) ** 0.25
    typical = jnp.maximum(seen.typical, scales.typical / 2)
    return old._replace(
        scales=Scales(weight, floor / headroom(outcome), typical, gains, scales.mass),
        distance=jnp.clip(distance, 1 / far, far),
        swings=swings,
        share=share,
        activity=jnp.minimum(1, _ACTIVE * newest * past.span),
    )


def _units(solver: Solver, squares: jax.Array, typical: jax.Array) -> jax.Array | float:
    """A factor on r for a variable in tiny units, with faint gradients and as wide a range.

    Either sign alone is only an idle feature or a loose bound. A box has no other to go by.
    """
    if solver.separable:
        return 1.0
    least = jnp.min(jnp.where(solver.scale > 0, solver.scale, jnp.inf))
    faint = jnp.where(squares > 0, _FAINT * typical / _root(squares), 1)
    faint *= jnp.minimum(faint, _LEAST_ROOT / _FAINT)  # Up to where D no longer holds it back.
    return jnp.maximum(jnp.minimum(faint, solver.scale / least), 1)


def _shorten(memory: Memory, left: jax.Array) -> Memory:
    """Keeps a share of the rounds. q and μ fall together, so the point stays."""
    sums, old = memory
    weight, floor, typical, gains, mass = old.scales
    scales = Scales(left * weight, left * floor, typical, gains, left * mass)
    return Memory(
        sums._replace(total=left * sums.total, linear=left * sums.linear),
        old._replace(history=old.history._replace(span=left * old.history.span), scales=scales),
    )


def _start(solver: Solver, x: jax.Array) -> jax.Array:
    """The r that each coordinate of the start suggests. Only at the centre does the set decide."""
    central = jnp.abs(x - solver.center) < jnp.abs(solver.center) / 2
    return jnp.where(central, 1, _OF_START) * jnp.minimum(jnp.abs(x), solver.scale)


def _facets(solver: Solver) -> jax.Array:
    """About ν, but only d facets can be close at once. It is less where refreshes are dear."""
    facets = solver.nu / 4 + 2 * jnp.minimum(solver.nu, solver.size) + _TINY
    return facets / (1 + min(solver.refresh_cost / _DEAR, _MAX_DEARNESS))


def _root(squares: jax.Array) -> jax.Array:
    return jnp.sqrt(squares + _TINY**1.5)


def resume(solver: Solver, x: jax.Array, read: Callable[[str], jax.Array]) -> Memory:
    """The memory that goes on from a learner of format 1, whose arrays `read` finds by path.

    That learner had η = 1/μ, and a quadratic term in units of the set's scale. Here q is set so
    that x stays the minimiser, and r so that the steps keep their length.
    """
    blank = Leader(True).init(solver, {})
    unit, rounds, rate = (read(f"history.{name}") for name in ("unit", "rounds", "top_rate"))
    t, total, last = jnp.maximum(rounds, 1), read("history.total.value"), read("history.last")
    rounds = jnp.where(rounds > 0, t, 0)
    size = jnp.maximum(jnp.max(jnp.abs(last)), jnp.max(jnp.abs(total)) / t)
    size = jnp.where(size > 0, size, 1 / jnp.max(solver.scale))
    past = History(power_of_two(size * unit), size * unit, rounds, rate)
    rescale = unit / past.unit

    eta = rate * jnp.sqrt(ratio(_facets(solver), read("history.squares.value")))
    ceiling = read("ceiling")
    weight = ratio(rescale, jnp.where(ceiling > 0, jnp.minimum(eta, ceiling), eta))
    barrier = solver.barrier()
    push = barrier.tangent(barrier.evaluate(x.ravel(), jnp.asarray(barrier.weights)).gradient)
    linear = -weight * push.reshape(x.shape)
    squares = t * jnp.mean((rescale * last) ** 2) + (rescale * total) ** 2 / t
    root, stiffness = _root(squares), rescale * read("curvature.weight") + _ANCHOR * weight
    distance = ratio(jnp.mean(root * solver.scale**2), rate * stiffness)
    gains = weight * _facets(solver) / _SIGNAL_FADE
    scales = Scales(
        weight / (1 + _WARM_UP / t), weight, jnp.mean(root**0.5) ** 2, gains, t * size * rescale
    )
    regret = unit * read("regret.value") + read("anchor.toll")
    regret = jnp.where(read("history.plain"), regret, jnp.inf)
    learner = Learner(
        past, scales, jnp.maximum(distance, _TINY**0.5), 0 * t, 0 * t, 0 * t + 1, regret
    )
    memory = Memory(Sums(rescale * total, linear, squares, jnp.zeros_like(x)), learner)
    return jax.tree.map(lambda new, old: jnp.where(rounds > 0, new, old), memory, blank)
