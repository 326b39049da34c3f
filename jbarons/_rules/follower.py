"""The rule behind `constrain`: follow another optimizer's steps, and tell it of the barrier.

Projecting an adaptive optimizer's step does not lead to the constrained optimum: the optimizer
scales each coordinate and the projection does not. So the barrier's force f is fed back through
it, as in an augmented Lagrangian. With x the point and g the gradient, a round is

    u  = optimizer.update(g + f)
    x' = argmin μΦ(z) − ⟨f, z⟩ + ½ρ‖z − x − u‖²
    f' = f + ρ(x + u − x')

Where nothing changes any more, u = 0 and so g + μ∇Φ = 0, however the optimizer scales. The penalty
ρ follows the ratio of g + f to u, and μ/ρ the square of u, so μ falls to 0 with the steps. In a box
each coordinate has its own ρ and μ. In any other set they share one of each, and ρ is a ratio of
running means: one that swung with the noise would move the point that the run converges to.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon, lesser, power, ratio, select
from jbarons._numerics.reductions import reduce_all, together
from jbarons._numerics.sums import rough_reciprocal
from jbarons._rules.hyperparameters import Hyper
from jbarons._rules.rule import Memory, Proposal, Report, Round, headroom, report
from jbarons._solvers.potential import Potential, Separable
from jbarons._solvers.solver import Outcome, Solver

_GAIN = 0.3  # The share of a blocked step's gradient that the force takes up in a round.
_TRACKING = 0.2  # The most by which the usual step, or a box's ρ, grows in a round.
_SURPRISE = 10.0  # Noise alone seldom moves the ratio of signal to step by this factor.
_ROUNDINGS = 4  # A step must change the force by so many of its epsilons, or it would be lost.
_LEAST_STEP = 64  # In the point's epsilons. Below it, a growing ρ would turn rounding into force.
_MEMORY = 0.9  # The running means': Adam's weight for its momentum, which the force must outlast.
_FAINT = 0.33  # A force under this share of a usual step's, or 0.1 of the signal, is not fed back.
_PROJECTION = 0.1  # A softness as good as a projection's, which any step may have, however long.
_LEAST = 0.68  # This power of the dtype's least number is the least μ/ρ: 1e-26 in float32.


class Forces(NamedTuple):
    """f, and in a box ρ."""

    force: jax.Array
    penalty: jax.Array | None


class Scales(NamedTuple):
    """Outside a box: ρ, the running mean of u's entries, μ, and the least μ for next round.

    `usual` is that mean too, but an outlier does not move it.
    """

    penalty: jax.Array
    stride: jax.Array
    usual: jax.Array
    weight: jax.Array
    floor: jax.Array


class Sizes(NamedTuple):
    """The absolute entries of u, g + f, f and x: in a box each one's, and elsewhere their means."""

    step: jax.Array
    signal: jax.Array
    force: jax.Array
    point: jax.Array


class Follower(NamedTuple):
    """A `Rule` whose incoming updates are the steps u."""

    def init(self, solver: Solver, hyper: Hyper) -> Memory:
        zeros = jnp.zeros_like(solver.center)
        if solver.separable:
            return Memory(Forces(zeros, zeros), ())
        return Memory(Forces(zeros, None), Scales(*[jnp.zeros_like(zeros, shape=())] * 5))

    def feedback(self, memory: Memory) -> jax.Array:
        """The part of f that the optimizer is told of.

        Adam would blow up a far facet's faint force on a coordinate that has no gradient. In a box
        such a coordinate has no force.
        """
        force, scales = memory.coordinates.force, memory.learner
        if not scales:
            return force
        faint = jnp.minimum(
            _FAINT * scales.penalty * scales.usual, ratio(scales.weight, scales.usual)
        )
        return force - jnp.clip(force, -faint, faint)

    def propose(self, round: Round, memory: Memory) -> tuple[Memory, Proposal, Any]:
        solver, (forces, scales), step = round.solver, memory, round.gradient
        sizes = Sizes(*map(jnp.abs, (step, round.signal, forces.force, round.params)))
        least = float(jnp.finfo(step.dtype).tiny) ** _LEAST
        potential: Potential | Separable
        if solver.separable:
            forces = _track(forces, sizes)
            penalty: Any = forces.penalty
            square = solver.softness * sizes.step * lesser(sizes.step, solver.scale) + least
            rho = jnp.where(penalty > 0, penalty, 1)
            unit = rough_reciprocal(rho)  # ρ may be so small that its products would underflow.
            rho, force = rho * unit, forces.force * unit
            potential = Separable(rho * square, -(rho * step + force), round.x, rho)
        else:
            sizes = Sizes(*(total / solver.size for total in reduce_all(list(sizes))))
            scales, square = together(_rescale(solver, scales, sizes))
            penalty = scales.penalty
            # Divided by μ, the potential is Φ(z) + ½‖z − x − wanted‖²/square.
            wanted, stiffness = step + ratio(forces.force, penalty), power(square + least, -0.5)
            potential = Potential(-(wanted * stiffness) * stiffness, round.x, stiffness)
        moving = sizes.step > 0
        return Memory(forces, scales), Proposal(potential, moving), (penalty, moving)

    def observe(
        self, round: Round, memory: Memory, notes: Any, outcome: Outcome
    ) -> tuple[Memory, Report]:
        (forces, scales), (penalty, moving) = memory, notes
        blocked = jnp.where(moving & ~outcome.entered, round.gradient - outcome.move, 0)
        if scales:
            floor = scales.weight / jax.lax.stop_gradient(headroom(outcome))
            scales = scales._replace(floor=jnp.where(moving, floor, scales.floor))
        forces = forces._replace(force=forces.force + penalty * blocked)
        return Memory(forces, scales), report(outcome)

    def dual(self, solver: Solver, memory: Memory) -> tuple[jax.Array, jax.Array]:
        force, scales = memory.coordinates.force, memory.learner
        return -force, scales.weight if scales else jnp.zeros_like(force, shape=())


def _wanted(sizes: Sizes) -> tuple[jax.Array, jax.Array]:
    """The ρ·u that this signal calls for, and whether the step tells anything.

    One near the point's rounding does not, as when a line search has converged.
    """
    eps, least = epsilon(sizes.step), float(jnp.finfo(sizes.step.dtype).tiny) ** (_LEAST / 2)
    # A signal that has cancelled is still as large as the force's rounding.
    wanted = _GAIN * sizes.signal + _ROUNDINGS * eps * sizes.force
    return wanted, sizes.step > _LEAST_STEP * eps * sizes.point + least


def _track(old: Any, sizes: Sizes) -> Forces:
    """In a box, each ρ a little nearer to the one that is wanted. That takes no further state.

    If the force would change by far more than the gradient, as when the rate has jumped, ρ starts
    anew. So does the force, or f/ρ would be a step of its own.
    """
    (wanted, seen), found = _wanted(sizes), old.penalty * sizes.step
    seen, most = seen & (wanted > 0), _GAIN * (sizes.signal + sizes.force)
    anew = ((old.penalty == 0) | (found > _SURPRISE * most)) & (sizes.step > 0) & (most > 0)
    top = jnp.where(seen, (1 + _TRACKING) * wanted + (1 - _TRACKING) * found, 1)
    bottom = jnp.where(anew, sizes.step, jnp.where(seen, wanted + found, 1))
    penalty = jnp.where(anew, 1, old.penalty) * ratio(jnp.where(anew, most, top), bottom)
    # Only a new start changes ρ so much. Later passes then need not read the signal again.
    tracked = (old.penalty < 2 * penalty) & (penalty < 2 * old.penalty)
    return Forces(jnp.where(tracked, old.force, 0), penalty)


def _rescale(solver: Solver, old: Scales, sizes: Sizes) -> tuple[Scales, jax.Array]:
    """The scales after a step, and μ/ρ."""
    (wanted, seen), step, known = _wanted(sizes), sizes.step, old.penalty > 0
    stride = jnp.where(known, _MEMORY * old.stride + (1 - _MEMORY) * step, step)
    # An outlier that the optimizer clips says nothing of its usual ratio.
    own = jnp.minimum(ratio(wanted, stride), _SURPRISE * old.penalty * (1 + ratio(step, stride)))
    penalty = ratio(_MEMORY * old.stride, stride) * old.penalty + (1 - _MEMORY) * own
    penalty = jnp.where(known, jnp.where(seen, penalty, old.penalty), ratio(wanted, step))

    usual = jnp.minimum(_MEMORY * old.usual + (1 - _MEMORY) * step, (1 + _TRACKING) * old.usual)
    usual = jnp.where(old.usual > 0, usual, step)
    usual = jnp.minimum(usual, jnp.max(solver.scale)) if solver.bounded else usual
    square = usual * jnp.maximum(solver.softness * usual, min(solver.softness, _PROJECTION) * step)
    # Where there are few facets, each stops many entries.
    square *= solver.size / jnp.clip(solver.nu, 1, solver.size)
    square = jnp.maximum(square, ratio(old.floor, penalty))
    new = Scales(penalty, stride, usual, penalty * square, old.floor)
    return select(step > 0, new, old), square
