"""The rule of `barons`: follow the proximally regularised leader (McMahan), with discounting.

With x the point, g the gradient and γ the forgetting, a round is

    x' = argmin μΦ(z) + ⟨(1 − γ)q + g, z⟩ + ½‖z − x‖²_D
    q' = (1 − γ)q + g + D(x' − x)

Let e be the surprise: g less the mean gradient that q holds, which is 0 far from the facets.

- D is √Σe² / r for each coordinate, as in optimistic AdaGrad.
- The distance r follows its hypergradient: it grows while −e points along the recent path, and
  shrinks while it points back. As in DoG, it is also at least about that path's length.
- μ sums what the moves gain on e, over ν, as in AdaFTRL.
- `forgetting.py` chooses γ, and `history.py` clips g. docs/online.md argues for the regret.

The constants were fitted on other draws than the benchmarks report.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon, ratio, select
from jbarons._numerics.reductions import reduce_all, together
from jbarons._rules import certificate, forgetting, history
from jbarons._rules.history import FADE, Entry, History, fade
from jbarons._rules.hyperparameters import Hyper, ridge_of
from jbarons._rules.rule import Memory, Proposal, Report, Round, headroom, report
from jbarons._solvers.potential import Potential
from jbarons._solvers.solver import Outcome, Solver

_GAIN, _DAMPING = 1.6, 10.0  # Of AdaGrad on log r. A round changes r by at most e^(1.6/√10) = 1.7.
_LENGTH = 0.65  # Of the first steps, for a solution at a distance of 1 or `radius`.
_PROBE = 0.2  # The very first step is this much shorter, having one gradient to go by.
# Under this share of the mean √Σe², D falls no more, so that the barrier cannot push an idle
# coordinate far. Over its inverse D grows like Σe², as a large feature's curvature does.
_SPREAD = 0.06
_TINY = 1e-18  # As good as 0, with a square that float32 holds.
_FAINT = _TINY**0.75  # Likewise for √Σe², which divides.


class Sums(NamedTuple):
    """The arrays like the point. The first four are in the history's unit.

    Attributes:
        linear: q.
        root: √Σe².
        across: What q lacks of the gradients: their parts across the equalities. A box has none.
        pulled: D's part of q. Where the barrier does most of the work it fades, which brings q near
            to G for the certificate. A solver that knows its `reach` needs none.
        path: The recent moves. Move s weighs s/t, as it does in the point at the best step size.
        total: The certificate's G = Σg.
    """

    linear: jax.Array
    root: jax.Array
    across: jax.Array | None
    pulled: jax.Array | None
    path: jax.Array
    total: jax.Array


class Scales(NamedTuple):
    """The rule's numbers. The first four are in the history's unit.

    Attributes:
        weight: The μ that the moves call for.
        floor: The least μ that the solver can follow. Within a round, it is the round's μ.
        root: The mean of √Σe² over the coordinates.
        travel: The sum of the moves' squared lengths in D's norm: the hypergradient's scale.
        noise: The sum of the hypergradients' squares, over the square of `travel`.
        distance: r, at a learning rate of 1.
        path: The path's mean absolute entry.
        span: The rounds that are remembered.
    """

    weight: jax.Array
    floor: jax.Array
    root: jax.Array
    travel: jax.Array
    noise: jax.Array
    distance: jax.Array
    path: jax.Array
    span: jax.Array


class Learner(NamedTuple):
    """All that is not like the point. `regret` is the certificate's running sum."""

    history: History
    predictors: forgetting.Predictors
    scales: Scales
    regret: jax.Array


class Plan(NamedTuple):
    """The round's factors on vectors, worked out together so that they take one kernel.

    Attributes:
        keep: On q: what is not forgotten, in the new unit.
        release: On `pulled`, to give what q loses of it.
        foreseen: On the old q, to give its mean gradient.
        newest: On the gradient, in that mean.
        per_weight: 1/μ.
        per_step: 1/r.
        per_path: The path's mean entry, over r.
        mean: The mean √Σe², and `per_mean` one over it.
        multiple: On q, to give about G.
    """

    forgetting: jax.Array
    keep: jax.Array
    keep_squares: jax.Array
    release: jax.Array
    foreseen: jax.Array
    newest: jax.Array
    per_weight: jax.Array
    per_step: jax.Array
    per_path: jax.Array
    mean: jax.Array
    per_mean: jax.Array
    multiple: jax.Array
    root_t: jax.Array


class Notes(NamedTuple):
    """What `propose` tells `observe`. `before` is the old G."""

    entry: Entry
    plan: Plan
    surprise: jax.Array
    quadratic: jax.Array
    before: jax.Array


class Leader(NamedTuple):
    """The rule behind `barons`. Unless it is `damped`, D is only the term that `radius` adds."""

    damped: bool

    def init(self, solver: Solver, hyper: Hyper) -> Memory:
        zeros, zero = jnp.zeros_like(solver.center), jnp.zeros_like(solver.center, shape=())
        distance = zero + _LENGTH * hyper.get("radius", 1) / solver.size**0.5
        scales = Scales(*[zero] * len(Scales._fields))._replace(distance=distance)
        pulled = zeros if solver.reach(zeros, zeros) is None else None
        sums = Sums(zeros, zeros, None if solver.separable else zeros, pulled, zeros, zeros)
        return Memory(sums, Learner(History(*[zero] * 3), forgetting.blank(zeros), scales, zero))

    def propose(self, round: Round, memory: Memory) -> tuple[Memory, Proposal, Notes]:
        solver, hyper, (sums, old) = round.solver, round.hyper, memory
        # Without a quadratic term, an unbounded set's potential has no minimiser.
        damps = self.damped or not (solver.bounded or "radius" in hyper)
        past, entry = history.record(old.history, round, clip=damps)
        along, across = history.split(round, entry)
        g, pace, rates = entry.kept * along, entry.pace, []
        if "forgetting" in hyper:
            predictors, gamma = old.predictors, jnp.where(pace > 0, hyper["forgetting"], 0)
        else:
            seen = forgetting.sketch(g)
            predictors, gamma, rates = forgetting.choose(old.predictors, seen, entry)
        scales, plan = _plan(old.scales, round, past, entry, gamma, damps)
        scales, plan, predictors, rates = together((scales, plan, predictors, rates))
        if rates:
            means = forgetting.follow(predictors.means, seen, [*rates, plan.newest])
            predictors = predictors._replace(means=means)

        linear, moving = plan.keep * sums.linear + pace * g, (pace > 0) & (hyper.get("eta", 1) > 0)
        if (pulled := sums.pulled) is not None:
            linear, pulled = linear - plan.release * pulled, (plan.keep - plan.release) * pulled
        surprise = g - plan.foreseen * sums.linear
        squares = plan.keep_squares * sums.root**2 + pace * surprise**2
        root = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
        if damps:
            quadratic, share = _quadratic(solver, root, sums.path, plan)
        else:
            quadratic, share = (ridge_of(solver, hyper) + _TINY**2) / plan.per_weight, 1.0
        if damps and solver.separable:
            moving &= (root > 0) | (linear != 0)  # A coordinate that has had no gradient waits.
        curvature = jnp.clip(quadratic * share * plan.per_weight, _TINY**2, _TINY**-2)
        potential = Potential(linear * share * plan.per_weight, round.x, jnp.sqrt(curvature))

        notes = Notes(entry, plan, pace * surprise, quadratic, sums.total)
        across = None if across is None else plan.keep * sums.across + pace * entry.kept * across
        sums = Sums(linear, root, across, pulled, sums.path, sums.total + entry.own_unit * along)
        learner = Learner(past, predictors, scales, old.regret)
        return Memory(sums, learner), Proposal(potential, moving), notes

    def observe(
        self, round: Round, memory: Memory, notes: Notes, outcome: Outcome
    ) -> tuple[Memory, Report]:
        (sums, learner), (entry, plan, surprise, quadratic, before) = memory, notes
        old, move = learner.scales, outcome.move
        linear, multiple = sums.linear + quadratic * move, plan.multiple
        # Moves below the point's rounding are lost, so none counts as shorter than that.
        lost = entry.pace * quadratic * (epsilon(move) * round.x) ** 2
        terms = certificate.terms(
            round, outcome, before, sums.total, multiple * linear, plan.root_t
        )
        found = reduce_all(
            [
                lost - surprise * move,
                lost + quadratic * move * move,
                -surprise * sums.path,
                sums.root,
                jnp.abs(sums.path + move),
                *terms,
            ]
        )
        new, keep = _adapt(old, round.solver, learner.history, entry, *found[:5])
        new = new._replace(floor=old.floor / headroom(outcome))
        new = select((entry.pace > 0) & ~outcome.entered, new, old)
        regret, bound = certificate.certify(
            learner.regret, found[5:], outcome, multiple * old.floor
        )
        new, regret, bound, keep = together((new, regret, bound, (1 - plan.forgetting) * keep))
        pulled = None if sums.pulled is None else sums.pulled + quadratic * move
        sums = sums._replace(linear=linear, pulled=pulled, path=keep * sums.path + move)
        told = report(outcome, bound)._replace(
            forgetting=jax.lax.stop_gradient(plan.forgetting), clipped=entry.clipped
        )
        return Memory(sums, learner._replace(scales=new, regret=regret)), told

    def dual(self, solver: Solver, memory: Memory) -> tuple[jax.Array, jax.Array]:
        sums, learner = memory
        share = ratio(learner.history.unit, learner.scales.span)
        whole = sums.linear if sums.across is None else sums.linear + sums.across
        return share * whole, share * learner.scales.floor


def _plan(
    old: Scales, round: Round, past: History, entry: Entry, gamma: jax.Array, damps: bool
) -> tuple[Scales, Plan]:
    """The scales in the new unit and after forgetting, and the round's factors."""
    solver, x, first = round.solver, round.x, entry.first
    rate, keep = jnp.where(entry.pace > 0, past.top_rate, 1), (1 - gamma) * entry.rescale
    span, size = (1 - gamma) * old.span + entry.pace, entry.size
    # The start suggests a distance too. Only from a centre away from 0 does the set's width decide.
    central = jnp.abs(x - solver.center) < jnp.abs(solver.center) / 2
    start = jnp.where(central, 1 / _PROBE, _PROBE) * jnp.minimum(jnp.abs(x), solver.scale)
    start = reduce_all([start])[0] / solver.size
    distance = jnp.maximum(old.distance, jnp.where(first, start, 0))
    # Forgetting shrinks Σe² with the span. It must not lengthen steps that are only just stable.
    step = jnp.where(first, _PROBE, jnp.sqrt(span / entry.rounds + _TINY))
    step = jnp.clip(rate * distance * step, _TINY, 1 / _TINY)

    reach = jnp.minimum(jnp.mean(solver.scale) / rate, _PROBE**2 * step if damps else jnp.inf)
    # Slacks are about μ/q, and q grows with the span, so the floor does too.
    floor = entry.rescale * old.floor * ratio(span, old.span)
    floor = jnp.where(first, size * reach * solver.size / _facets(solver), floor)
    wanted = keep * old.weight
    if "eta" in round.hyper:
        wanted = ratio(1 / entry.unit, rate * round.hyper["eta"])
        floor *= jnp.where(first, _PROBE**4, 1)
    weight = jnp.clip(jnp.maximum(wanted, floor), _TINY, 1 / _TINY)
    root = jnp.where(first, size, entry.rescale * old.root)
    gains = old.weight * _facets(solver)
    share = ratio(
        jnp.maximum(gains - old.travel, 0), gains
    )  # The barrier's, in holding moves back.
    new = Scales(
        keep * old.weight, weight, root, keep * old.travel, old.noise, distance, old.path, span
    )
    return select(entry.pace > 0, new, old), Plan(
        forgetting=gamma,
        keep=keep,
        keep_squares=keep * entry.rescale * fade(FADE, span, entry.pace),
        release=keep * share**3 * (1 - fade(FADE, span, entry.pace)),
        foreseen=ratio(entry.rescale, old.span),
        newest=ratio(entry.pace, span),
        per_weight=ratio(jnp.ones_like(span), weight),
        per_step=ratio(jnp.ones_like(span), step),
        per_path=ratio(old.path, step),
        mean=jnp.maximum(root, _FAINT),
        per_mean=ratio(jnp.ones_like(span), jnp.maximum(root, _FAINT)),
        multiple=entry.unit * ratio(entry.rounds, span),
        root_t=jnp.sqrt(entry.rounds),
    )


def _quadratic(
    solver: Solver, root: jax.Array, path: jax.Array, plan: Plan
) -> tuple[jax.Array, jax.Array | float]:
    """D, and μ over each coordinate's own weight. In a box that weight follows its √Σe²."""
    seen, root, mean = root > 0, root + _FAINT, plan.mean
    # A geometric mean: a coordinate's own path would let it run off exponentially on its own.
    farther = (jnp.abs(path) * plan.per_step) * (2 * plan.per_path)
    per_step = plan.per_step * (1 + _SPREAD * plan.per_mean * root)
    if solver.separable:
        return root * per_step * jax.lax.rsqrt(1 + farther), ratio(mean, root)
    # Fainter gradients and a wider range together mark a variable in smaller units. Either sign
    # alone is only an idle feature or a loose bound.
    wider = solver.scale / jnp.min(jnp.where(solver.scale > 0, solver.scale, jnp.inf))
    units = jnp.maximum(jnp.minimum(wider, jnp.where(seen, ratio(mean, root), 1)), 1)
    quadratic = (root + _SPREAD * mean / units) * per_step * jax.lax.rsqrt(units**2 + farther)
    return jnp.mean(quadratic) if solver.isotropic else quadratic, 1.0


def _adapt(
    old: Scales, solver: Solver, past: History, entry: Entry, *sums: jax.Array
) -> tuple[Scales, jax.Array]:
    """Next round's μ and r, and the share of the path that is kept.

    The sums are the move's gain on the surprise, its squared length in D's norm, minus the
    hypergradient, Σ√Σe², and the path's length.
    """
    (gain, travel, slope, root, length), t, pace = sums, entry.rounds, entry.pace
    # What the barrier holds back grows as μ falls, so this makes μ inverse to the learning rate.
    gain, rate = jnp.maximum(gain, 0), jnp.where(pace > 0, past.top_rate, 1)
    gain += jnp.maximum(gain - travel, 0) * (rate**-2 - 1)
    weight = fade(FADE, old.span, pace) * old.weight + gain / _facets(solver)

    # Moves that are slight beside μ are within the solver's tolerance, and say nothing of r. Moves
    # that were far longer than today's fade sooner, or they would hide these for ages.
    travel += pace * old.floor / t + _TINY**2
    stale = -jnp.log(ratio(t * travel, t * travel + old.travel) + _TINY**2)
    before = fade(FADE + stale, t, pace) * old.travel
    travel += before
    slope = jnp.clip(ratio(slope, travel), -(_TINY**-0.5), _TINY**-0.5)
    noise = ratio(before, travel) ** 2 * old.noise + slope**2
    change = _GAIN * slope * jax.lax.rsqrt(1 + _DAMPING * noise)
    root, length = root / solver.size, length / solver.size
    least = _SPREAD * length / rate + _TINY  # Far below the path, r would have no say.
    distance = jnp.clip(old.distance * jnp.exp(pace * change), least, 1 / _TINY)
    new = Scales(weight, old.floor, root, travel, noise, distance, length, old.span)
    return new, fade(1, old.span, pace) * fade(stale / 2, t, pace)


def _facets(solver: Solver) -> jax.Array:
    """About ν, but only d facets can be close at once. It is less where refreshes are dear."""
    return (solver.nu / 4 + 2 * jnp.minimum(solver.nu, solver.size) + _TINY) / solver.caution
