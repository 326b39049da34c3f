"""The numbers that `barons` tunes as it goes: the distance r and the barrier's weight μ.

`leader.py` states the rule. The constants were fitted on other draws than the benchmarks report.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import Data, ratio, select
from jbarons._numerics.reductions import reduce_all
from jbarons._rules.history import FADE, Entry, fade
from jbarons._rules.hyperparameters import Hyper
from jbarons._rules.rule import SMOOTHING, TINY, Round
from jbarons._solvers.solver import Solver

# These are the rate and the damping of AdaGrad on log r. Together they let a round change r by at
# most e^(1.6/√10) = 1.7.
_GAIN, _DAMPING = 1.6, 10.0
_PATH_FADE = 0.7  # The path fades with this power, where `FADE` would favour short steps.
_LENGTH = 0.65  # The first steps have this length, which suits a solution 1 or `radius` away.
# μ is the summed gains divided by 3ν, where AdaFTRL's worst case divides by ν. A smaller μ lets the
# slacks change faster, which makes landmarks stale, so from 100 facets on a solver with a landmark
# divides by ν.
_PER_FACET, _MANY_FACETS = 3.0, 100
_PROBE = 0.2  # The very first step is this much shorter, having one gradient to go by.
# D falls no further once a coordinate's √Σe² is under this share of the mean, so that the barrier
# cannot push an idle coordinate far. Where √Σe² is over the mean divided by this share, D grows
# like Σe², as the curvature of a loss does along a large feature.
SPREAD = 0.06
FAINT = TINY**0.75  # This is added to √Σe² wherever that is a divisor.


class Scales(NamedTuple):
    """The rule's numbers. The first three are in the history's unit.

    Attributes:
        weight: The μ that the moves call for.
        floor: The least μ that the solver can follow. Within a round, it is the round's μ.
        travel: The sum of the moves' squared lengths in D's norm: the hypergradient's scale.
        noise: The sum of the hypergradients' squares, over the square of `travel`.
        distance: r, at a learning rate of 1.
        longest: The largest r so far.
        path: The path's mean absolute entry.
        span: The rounds that are remembered.
    """

    weight: jax.Array
    floor: jax.Array
    travel: jax.Array
    noise: jax.Array
    distance: jax.Array
    longest: jax.Array
    path: jax.Array
    span: jax.Array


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
        per_root: μ over that mean.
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
    per_root: jax.Array
    multiple: jax.Array


def blank(solver: Solver, hyper: Hyper, zero: jax.Array) -> Scales:
    """Before the first round."""
    distance = zero + _LENGTH * hyper.get("radius", 1) / solver.size**0.5
    return Scales(*[zero] * len(Scales._fields))._replace(distance=distance)


def plan(
    old: Scales, roots: jax.Array, round: Round, entry: Entry, gamma: jax.Array, damps: bool
) -> tuple[Scales, Plan]:
    """The scales in the new unit and after forgetting, and the round's factors."""
    solver, x, first = round.solver, round.x, entry.first
    rate, keep = entry.rate, (1 - gamma) * entry.rescale
    span, size = (1 - gamma) * old.span + entry.pace, entry.size
    # The start suggests a distance too. Only from a centre away from 0 does the set's width decide.
    central = jnp.abs(x - solver.center) < jnp.abs(solver.center) / 2
    start = jnp.where(central, 1 / _PROBE, _PROBE) * jnp.minimum(jnp.abs(x), solver.scale)
    # Times the scale, this is the most that a coordinate can gain, whatever its unit.
    gains = jnp.abs(round.gradient if jnp.ndim(solver.scale) else round.size) * entry.per_own_unit
    start, root, most = reduce_all([start, roots], [[gains * solver.scale]])
    start, root = start / solver.size, root / solver.size
    distance = jnp.maximum(old.distance, jnp.where(first, start, 0))
    step = jnp.clip(rate * distance * jnp.where(first, _PROBE, 1), TINY, 1 / TINY)

    # At first μ balances the gain of a short move, or without D that of a move across the set.
    most = jnp.minimum(entry.kept * most / rate, size * _PROBE**2 * step if damps else jnp.inf)
    floor = most * solver.size / _facets(solver)
    floor = jnp.where(first, floor, entry.rescale * old.floor)
    wanted = keep * old.weight
    if "eta" in round.hyper:
        wanted = ratio(1 / entry.unit, rate * round.hyper["eta"])
        floor *= jnp.where(first, _PROBE**4, 1)
    weight = jnp.clip(jnp.maximum(wanted, floor), TINY, 1 / TINY)
    mean, one = (
        jnp.maximum(jnp.where(first, size, entry.rescale * root), FAINT),
        jnp.ones_like(span),
    )
    # This is the barrier's share in holding back the moves. Where D matters, its cube is near 0.
    gains = old.weight * _facets(solver)
    share = ratio(jnp.maximum(gains - old.travel, 0), gains)
    new = old._replace(
        weight=keep * old.weight,
        floor=weight,
        travel=keep * old.travel,
        distance=distance,
        span=span,
    )
    return select(entry.pace > 0, new, old), Plan(
        forgetting=gamma,
        keep=keep,
        # A box's D has no floor, so it must remember a coordinate's rare gradients for longer.
        keep_squares=keep * entry.rescale * fade(1 if solver.separable else FADE, span, entry.pace),
        release=keep * share**3 * (1 - fade(FADE**2, span, entry.pace)),
        foreseen=ratio(entry.rescale, old.span),
        newest=ratio(entry.pace, span),
        per_weight=ratio(one, weight),
        per_step=ratio(one, step),
        per_path=ratio(old.path, step),
        mean=mean,
        per_mean=ratio(one, mean),
        per_root=ratio(weight, mean),
        multiple=entry.unit * ratio(entry.rounds, span),
    )


def adapt(
    old: Scales, solver: Solver, entry: Entry, correlation: Data, exploited: Data, sums: list
) -> tuple[Scales, jax.Array]:
    """Next round's μ and r, and the share of the path that is kept.

    The correlation is that of successive gradients. The sums are the move's gain on the surprise,
    its squared length in D's norm, minus the hypergradient, and the path's length.
    """
    (gain, travel, slope, length), t, pace = sums, entry.rounds, entry.pace
    # What the barrier holds back grows as μ falls, so this makes μ inverse to the learning rate.
    gain, rate = jnp.maximum(gain, 0), entry.rate
    gain += jnp.maximum(gain - travel, 0) * (rate**-2 - 1)
    weight = fade(FADE, old.span, pace) * old.weight + gain / _facets(solver)

    # Moves that are slight beside μ are within the solver's tolerance, and say nothing of r. Moves
    # that were far longer than today's fade sooner, or they would hide these for ages.
    travel += pace * old.floor / t + TINY**2
    stale = -jnp.log(ratio(t * travel, t * travel + old.travel) + TINY**2)
    before = fade(FADE + stale, t, pace) * old.travel
    travel += before
    slope = jnp.clip(ratio(slope, travel), -(TINY**-0.5), TINY**-0.5)
    noise = ratio(before, travel) ** 2 * old.noise + slope**2
    change = _GAIN * slope * jax.lax.rsqrt(1 + _DAMPING * noise)
    # Swings may be the stream's own, which no shorter step would calm. So they at most halve r.
    longest = jnp.maximum(old.longest, old.distance)
    room = jnp.maximum(2 * ratio(old.distance, longest) - 1, 0)
    change -= SMOOTHING * room * jnp.minimum(correlation, 0) ** 2
    # In a game r would rise and fall with the players' cycle, and add to the regret on every lap.
    # Gradients that agree show that the steps are not too long, so r then has no reason to fall.
    change *= jnp.where(exploited & (change < 0), 1 - jnp.clip(correlation, 0, 1), 1)
    length /= solver.size
    least = SPREAD * length / rate + TINY  # A far smaller r would not affect the steps.
    distance = jnp.clip(old.distance * jnp.exp(pace * change), least, 1 / TINY)
    new = Scales(weight, old.floor, travel, noise, distance, longest, length, old.span)
    return new, fade(_PATH_FADE, old.span, pace) * fade(_PATH_FADE * stale, t, pace)


def _facets(solver: Solver) -> jax.Array:
    """A multiple of ν, except that only d facets can be close at once."""
    close = jnp.minimum(solver.nu, solver.size) + TINY
    most = jnp.maximum(close, _MANY_FACETS) if solver.lazy else jnp.inf
    return jnp.minimum(_PER_FACET * close, most)
