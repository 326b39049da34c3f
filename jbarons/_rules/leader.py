"""The rule of `barons`: follow the proximally regularised leader (McMahan), with discounting.

With x the point, g the gradient and γ the forgetting, a round is

    x' = argmin μΦ(z) + ⟨(1 − γ)q + g, z⟩ + ½‖z − x‖²_D
    q' = (1 − γ)q + g + D(x' − x)

Let e be the surprise: g less the mean gradient that q holds, which is 0 far from the facets.

- D is √Σe² / r for each coordinate, as in optimistic AdaGrad.
- The distance r follows its hypergradient: it grows while −e points along the recent path, and
  shrinks while it points back. As in DoG, it is also at least about that path's length. As in
  Kesten's rule, it shrinks while successive gradients swing to and fro.
- μ sums what the moves gain on e, over ν, as in AdaFTRL.

`scales.py` tunes r and μ, `forgetting.py` chooses γ, and `history.py` clips g. docs/online.md has
the argument for the regret.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import between, epsilon, power, ratio, select
from jbarons._numerics.reductions import reduce_all, together
from jbarons._numerics.sums import Sum, unbiased_add
from jbarons._rules import certificate, forgetting, history, scales
from jbarons._rules.history import Entry, History
from jbarons._rules.hyperparameters import Hyper, ridge_of
from jbarons._rules.rule import Memory, Proposal, Report, Round, headroom, report
from jbarons._rules.scales import FAINT, SPREAD, TINY, Plan, Scales
from jbarons._solvers.potential import Potential, Separable
from jbarons._solvers.solver import Outcome, Solver

# The hypergradient takes e as far as D held it back, and this share of it besides. In full, noise
# that the barrier holds back would shrink r. With none, a facet could hide steps that are too long.
_FELT = 0.1


class Sums(NamedTuple):
    """The arrays like the point. The first four are in the history's unit.

    Attributes:
        linear: q.
        root: √Σe².
        across: What q lacks of the gradients: their parts across the equalities. A box has none.
        pulled: D's part of q. Where the barrier does most of the work it fades, which brings q near
            to G for the certificate. A solver that knows its `reach` needs none.
        path: The recent moves, which fade about as their effect on the point does.
        total: The certificate's G = Σg.
    """

    linear: jax.Array
    root: jax.Array
    across: jax.Array | None
    pulled: jax.Array | None
    path: jax.Array
    total: jax.Array


class Learner(NamedTuple):
    """All that is not like the point. `regret` is the certificate's running sum."""

    history: History
    predictors: forgetting.Predictors
    scales: Scales
    regret: Sum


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
        pulled = zeros if solver.reach(zeros, zeros) is None else None
        sums = Sums(zeros, zeros, None if solver.separable else zeros, pulled, zeros, zeros)
        past, own = History(zero, zero, zero), scales.blank(solver, hyper, zero)
        return Memory(sums, Learner(past, forgetting.blank(zeros), own, Sum.like(zero)))

    def propose(self, round: Round, memory: Memory) -> tuple[Memory, Proposal, Notes]:
        solver, hyper, (sums, old) = round.solver, round.hyper, memory
        # Without a quadratic term, an unbounded set's potential has no minimiser.
        damps = self.damped or not (solver.bounded or "radius" in hyper)
        past, entry = history.record(old.history, round, clip=damps)
        along, across = history.split(round, entry)
        g, pace = entry.kept * along, entry.pace
        seen = forgetting.sketch(g)
        predictors, gamma, rates = forgetting.choose(old.predictors, seen, entry, old.scales.span)
        gamma = jnp.where(pace > 0, hyper.get("forgetting", gamma), 0)
        own, plan = scales.plan(old.scales, sums.root, round, entry, gamma, damps)
        own, plan, predictors, rates = together((own, plan, predictors, rates))
        means = forgetting.follow(predictors.means, seen, [*rates, plan.newest])
        predictors = predictors._replace(means=means)

        linear, moving = plan.keep * sums.linear + pace * g, (pace > 0) & (hyper.get("eta", 1) > 0)
        if (pulled := sums.pulled) is not None:
            linear, pulled = linear - plan.release * pulled, (plan.keep - plan.release) * pulled
        surprise = g - plan.foreseen * sums.linear
        squares = plan.keep_squares * sums.root**2 + pace * surprise**2
        root = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
        if damps:
            quadratic = _quadratic(solver, root, sums.path, plan)
        else:
            quadratic = (ridge_of(solver, hyper) + TINY**2) / plan.per_weight
        potential: Potential | Separable
        if damps and solver.separable:  # Each coordinate's weight follows its √Σe².
            moving &= (root > 0) | (linear != 0)  # A coordinate that has had no gradient waits.
            weight = plan.per_root * (root + FAINT)
            potential = Separable(weight, linear, round.x, quadratic)
        else:
            curvature = between(quadratic * plan.per_weight, TINY**2, TINY**-2)
            potential = Potential(linear * plan.per_weight, round.x, jnp.sqrt(curvature))

        notes = Notes(entry, plan, pace * surprise, quadratic, sums.total)
        across = None if across is None else plan.keep * sums.across + pace * entry.kept * across
        total = unbiased_add(sums.total, entry.own_unit * along, entry.rounds)
        sums = Sums(linear, root, across, pulled, sums.path, total)
        learner = Learner(past, predictors, own, old.regret)
        return Memory(sums, learner), Proposal(potential, moving), notes

    def observe(
        self, round: Round, memory: Memory, notes: Notes, outcome: Outcome
    ) -> tuple[Memory, Report]:
        (sums, learner), (entry, plan, surprise, quadratic, before) = memory, notes
        old, move = learner.scales, outcome.move
        linear = sums.linear + quadratic * move
        near, weight = plan.multiple * linear, plan.multiple * old.floor
        # Moves below the point's rounding are lost, so none counts as shorter than that.
        lost = entry.pace * quadratic * (epsilon(move) * round.x) ** 2
        damping = jnp.abs(quadratic * move)
        terms = certificate.terms(round, outcome, before, sums.total, near, plan.root_t)
        found = reduce_all(
            [
                lost - surprise * move,
                lost + quadratic * move * move,
                -(between(surprise, -damping, damping) + _FELT * surprise) * sums.path,
                jnp.abs(sums.path + move),
                *terms,
            ]
        )
        correlation = learner.predictors.odds.correlation
        new, keep = scales.adapt(old, round.solver, entry, correlation, *found[:4])
        new = new._replace(floor=old.floor / headroom(outcome))
        new = select((entry.pace > 0) & ~outcome.entered, new, old)
        regret, bound = certificate.certify(learner.regret, found[4:], outcome, weight)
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


def _quadratic(solver: Solver, root: jax.Array, path: jax.Array, plan: Plan) -> jax.Array:
    """D."""
    seen, root, mean = root > 0, root + FAINT, plan.mean
    # A geometric mean: a coordinate's own path would let it run off exponentially on its own.
    farther = (jnp.abs(path) * plan.per_step) * (2 * plan.per_path)
    per_step = plan.per_step * (1 + SPREAD * plan.per_mean * root)
    if solver.separable:
        return root * per_step * power(1 + farther, -0.5)
    # Fainter gradients and a wider range together mark a variable in smaller units. Either sign
    # alone is only an idle feature or a loose bound.
    wider = solver.scale / jnp.min(jnp.where(solver.scale > 0, solver.scale, jnp.inf))
    units = jnp.maximum(jnp.minimum(wider, jnp.where(seen, ratio(mean, root), 1)), 1)
    quadratic = (root + SPREAD * mean / units) * per_step * power(units**2 + farther, -0.5)
    return jnp.mean(quadratic) if solver.isotropic else quadratic
