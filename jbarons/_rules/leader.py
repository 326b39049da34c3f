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

`scales.py` tunes r and μ, `forgetting.py` chooses γ, and `history.py` clips g. While
`certificate.py` finds the regret too high, nothing is forgotten, and r shrinks only as far as
successive gradients disagree. docs/online.md has the argument for the regret.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import Data, between, epsilon, power, ratio, select
from jbarons._numerics.reductions import largest, reduce_all, together
from jbarons._numerics.sums import Sum, unbiased_add
from jbarons._rules import certificate, forgetting, hints, history, scales
from jbarons._rules.history import Entry, History
from jbarons._rules.hyperparameters import Hyper, ridge_of
from jbarons._rules.rule import ROUNDINGS, TINY, Memory, Proposal, Report, Round, headroom, report
from jbarons._rules.scales import FAINT, SPREAD, Plan, Scales
from jbarons._solvers.potential import Potential, Separable
from jbarons._solvers.solver import Outcome, Solver
from jbarons._solvers.status import Status, status_if

# The hypergradient takes e as far as D held it back, and this share of it besides. In full, noise
# that the barrier holds back would shrink r. With none, a facet could hide steps that are too long.
_BEYOND_DAMPING = 0.1
# The potential, its D, and which coordinates may move.
Choice = tuple[Potential | Separable, jax.Array, jax.Array | bool]


class Sums(NamedTuple):
    """The arrays like the point. The first four are in the history's unit.

    Attributes:
        linear: q.
        root: √Σe².
        across: What q lacks of the gradients: their parts across the equalities. A box has none.
        pulled: D's part of q. Where the barrier does most of the work it fades, which brings q near
            to G for the certificate. A solver that knows its `reach` needs none.
        path: The recent moves, which fade about as their effect on the point does.
        total: The certificate's G = Σg, or in a run with hints the last of those.
    """

    linear: jax.Array
    root: jax.Array
    across: jax.Array | None
    pulled: jax.Array | None
    path: jax.Array
    total: jax.Array


class Learner(NamedTuple):
    """All that is not like the point. `width` is the largest that the set has had."""

    history: History
    predictors: forgetting.Predictors
    scales: Scales
    account: certificate.Account
    width: jax.Array
    trust: hints.Trust


class Notes(NamedTuple):
    """What `propose` tells `observe`. `before` is the old G, and `plain` is e without a hint."""

    entry: Entry
    plan: Plan
    surprise: jax.Array
    quadratic: jax.Array
    before: jax.Array
    plain: jax.Array


class Leader(NamedTuple):
    """The rule behind `barons`. Unless it is `damped`, D is only the term that `radius` adds."""

    damped: bool

    def init(self, solver: Solver, hyper: Hyper) -> Memory:
        zeros, zero = jnp.zeros_like(solver.center), jnp.zeros_like(solver.center, shape=())
        pulled = zeros if solver.reach(zeros, zeros) is None else None
        sums = Sums(zeros, zeros, None if solver.separable else zeros, pulled, zeros, zeros)
        past, own = History(zero, zero, zero), scales.blank(solver, hyper, zero)
        account = certificate.Account(Sum.like(zero), zero, zero, zero)
        return Memory(
            sums,
            Learner(past, forgetting.blank(zeros), own, account, zero, hints.Trust(zero, zero)),
        )

    def propose(self, round: Round, memory: Memory) -> tuple[Memory, Proposal, Notes]:
        solver, hyper, (sums, old) = round.solver, round.hyper, self._on_this_set(round, memory)
        # Without a quadratic term, an unbounded set's potential has no minimiser.
        damps = self.damped or not (solver.bounded or "radius" in hyper)
        hinted = round.hint is not None
        past, entry = history.record(old.history, round, clip=damps)
        along, across = _split(round, entry, sums)
        g, pace = entry.kept * along, entry.pace
        seen = forgetting.sketch(g)
        predictors, gamma, rates = forgetting.choose(old.predictors, seen, entry, old.scales.span)
        # With hints no certificate could tell that forgetting is being exploited.
        gamma = hyper.get("forgetting", jnp.where(old.account.exploited | hinted, 0, gamma))
        gamma = jnp.where(pace > 0, gamma, 0)
        own, plan = scales.plan(old.scales, sums.root, round, entry, gamma, damps)
        own, plan, predictors, rates = together((own, plan, predictors, rates))
        means = forgetting.follow(predictors.means, seen, [*rates, plan.newest])
        predictors = predictors._replace(means=means)

        linear, moving = plan.keep * sums.linear + pace * g, (pace > 0) & (hyper.get("eta", 1) > 0)
        if (pulled := sums.pulled) is not None:
            linear, pulled = linear - plan.release * pulled, (plan.keep - plan.release) * pulled
        mean, trust, account = plan.foreseen * sums.linear, old.trust, old.account
        surprise, tilt = g - mean, linear
        total = unbiased_add(sums.total, entry.own_unit * along, entry.rounds)
        if hinted:
            trust, surprise, guess = hints.take(round, entry, trust, sums.total, g, mean)
            tilt, total = linear + pace * guess, jnp.where(pace > 0, round.hint, sums.total)
            account = account._replace(worst=account.worst + jnp.inf, crude=account.crude + jnp.inf)
        squares = plan.keep_squares * sums.root**2 + pace * surprise**2
        root = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
        regularise = _undamped if not damps else _in_a_box if solver.separable else _damped
        potential, quadratic, awake = regularise(round, plan, tilt, root, sums.path)

        notes = Notes(entry, plan, pace * surprise, quadratic, sums.total, pace * (g - mean))
        across = None if across is None else plan.keep * sums.across + pace * entry.kept * across
        sums = Sums(linear, root, across, pulled, sums.path, total)
        learner = Learner(past, predictors, own, account, old.width, trust)
        return Memory(sums, learner), Proposal(potential, moving & awake), notes

    def observe(
        self, round: Round, memory: Memory, notes: Notes, outcome: Outcome
    ) -> tuple[Memory, Report]:
        (sums, learner), (entry, plan, surprise, quadratic, before, plain) = memory, notes
        old, move = learner.scales, outcome.move
        linear = sums.linear + quadratic * move
        terms = certificate.terms(round, outcome, before, sums.total, plan.multiple * linear)
        surprise = surprise if round.hint is None else learner.trust.on_gains * surprise
        damping = jnp.abs(quadratic * move)
        resisted = between(plain, -damping, damping) + _BEYOND_DAMPING * plain
        own = [-surprise * move, quadratic * move * move, -resisted * sums.path]
        found = reduce_all([*own, jnp.abs(sums.path + move), *terms])
        correlation, exploited = learner.predictors.odds.correlation, learner.account.exploited
        new, keep = scales.adapt(old, round.solver, entry, correlation, exploited, found[:4])
        if round.hint is not None:
            new = new._replace(distance=hints.hold(learner.trust, old.distance, new.distance))
        new = new._replace(floor=old.floor / headroom(outcome))
        new = select((entry.pace > 0) & ~outcome.entered, new, old)
        gap = 0 if sums.pulled is None else plan.multiple * old.floor * outcome.gap
        account, bound = certificate.certify(learner.account, found[4:], outcome, entry, gap)
        new, account, bound, keep = together((new, account, bound, (1 - plan.forgetting) * keep))
        pulled = None if sums.pulled is None else sums.pulled + quadratic * move
        sums = sums._replace(linear=linear, pulled=pulled, path=keep * sums.path + move)
        told = report(outcome, bound)._replace(
            forgetting=jax.lax.stop_gradient(plan.forgetting), clipped=entry.clipped
        )
        if not round.solver.bounded:  # So far out, the set's own scale is lost in rounding.
            known = jnp.max(round.solver.scale) + round.hyper.get("radius", 1)
            far = float(jnp.finfo("float32").eps) * largest(jnp.abs(outcome.x)) > known
            told = told._replace(status=jnp.maximum(told.status, status_if(far, Status.RAN_AWAY)))
        return Memory(sums, learner._replace(scales=new, account=account)), told

    def dual(self, solver: Solver, memory: Memory) -> tuple[jax.Array, jax.Array]:
        sums, learner = memory
        share = ratio(learner.history.unit, learner.scales.span)
        whole = sums.linear if sums.across is None else sums.linear + sums.across
        return share * whole, share * learner.scales.floor

    def _on_this_set(self, round: Round, memory: Memory) -> Memory:
        """The memory, or a blank one if the set has doubled beyond any width that it has had.

        q is the force that the old boundary held, and would throw the point across the new set.
        A blank history has no unit, so the next gradient scales the sums down to nothing.
        """
        old, width = memory.learner.width, jax.lax.stop_gradient(round.solver.width)
        moved = (old > 0) & (jnp.abs(width - old) > ROUNDINGS * epsilon(old) * old)
        anew, blank = moved & (width > 2 * old), self.init(round.solver, round.hyper)
        sums, learner = memory.coordinates, select(anew, blank.learner, memory.learner)
        account = learner.account._replace(
            worst=jnp.where(moved, jnp.inf, learner.account.worst),
            crude=jnp.where(anew, jnp.inf, learner.account.crude),
        )
        return Memory(sums, learner._replace(account=account, width=jnp.fmax(old, width)))


def _split(round: Round, entry: Entry, sums: Sums) -> tuple[jax.Array, jax.Array | None]:
    """The gradient in its own unit: its parts along the set and, if that is kept, across it."""
    whole = round.gradient * entry.per_own_unit
    if sums.across is None:
        return whole, None
    along = round.solver.tangent(round.state, whole)
    noise = ROUNDINGS * epsilon(whole) * jnp.abs(whole - along)
    return jnp.where(jnp.abs(along) < noise, 0, along), whole - along


def _in_a_box(round: Round, plan: Plan, q: jax.Array, root: jax.Array, path: jax.Array) -> Choice:
    """Each coordinate's μ follows its √Σe², and one that has had no gradient waits."""
    quadratic = (root + FAINT) * _per_distance(plan, root, path, 1)
    potential = Separable(plan.per_root * (root + FAINT), q, round.x, quadratic)
    return potential, quadratic, (root > 0) | (q != 0)


def _damped(round: Round, plan: Plan, q: jax.Array, root: jax.Array, path: jax.Array) -> Choice:
    # Fainter gradients and a wider range together mark a variable in smaller units. Either sign
    # alone is only an idle feature or a loose bound.
    scale, fainter = round.solver.scale, jnp.where(root > 0, ratio(plan.mean, root + FAINT), 1)
    wider = scale / jnp.min(jnp.where(scale > 0, scale, jnp.inf))
    units = jnp.maximum(jnp.minimum(wider, fainter), 1)
    quadratic = (root + SPREAD * plan.mean / units) * _per_distance(plan, root, path, units)
    return _shared(round, plan, q, jnp.mean(quadratic) if round.solver.isotropic else quadratic)


def _undamped(round: Round, plan: Plan, q: jax.Array, root: jax.Array, path: jax.Array) -> Choice:
    ridge = ridge_of(round.solver, round.hyper) + TINY**2
    return _shared(round, plan, q, ridge / plan.per_weight)


def _shared(round: Round, plan: Plan, q: jax.Array, quadratic: jax.Array) -> Choice:
    """All the coordinates have one μ."""
    curvature = between(quadratic * plan.per_weight, TINY**2, TINY**-2)
    return Potential(q * plan.per_weight, round.x, jnp.sqrt(curvature)), quadratic, True


def _per_distance(plan: Plan, root: jax.Array, path: jax.Array, units: Data) -> jax.Array:
    """1/r for each coordinate: less where its own path is long, and more for a large feature."""
    # This takes a geometric mean with r, since its own path alone would let a coordinate run off.
    farther = (jnp.abs(path) * plan.per_step) * (2 * plan.per_path)
    return plan.per_step * (1 + SPREAD * plan.per_mean * root) * power(units**2 + farther, -0.5)
