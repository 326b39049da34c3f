"""The rule behind `constrain`: follow another optimizer's steps, and tell it of the barrier.

Projecting an adaptive optimizer's step does not lead to the constrained optimum: the optimizer
scales each coordinate and the projection does not. So the barrier's force f is fed back through
it, as in an augmented Lagrangian. With x the point and g the gradient, a round is

    u  = optimizer.update(g + f)
    x' = argmin μΦ(z) − ⟨f, z⟩ + ½ρ‖z − x − u‖²
    f' = f + ρ(x + u − x')

Where nothing changes any more, u = 0 and so g + μ∇Φ = 0, however the optimizer scales. The penalty
ρ is a gain times the ratio of g + f to u, and μ/ρ follows u², so μ falls to 0 with the steps. The
ratio is one of running means: one that swung with the noise would move the point that the run
converges to. As in Rprop, the gain falls when the force turns back, and otherwise grows. So the
force takes up a steady gradient fast, and averages a noisy one.

A box keeps nothing but f and a ρ for each coordinate, and so has a rule of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon, power, ratio, select
from jbarons._numerics.reductions import reduce_all, together
from jbarons._numerics.sums import power_of_two, rough_reciprocal
from jbarons._rules.hyperparameters import Hyper
from jbarons._rules.rule import (
    ROUNDINGS,
    SMOOTHING,
    WILD,
    Memory,
    Proposal,
    Report,
    Round,
    headroom,
    report,
)
from jbarons._solvers.potential import Potential, Separable
from jbarons._solvers.solver import Outcome, Solver

# The most and the least share of a blocked step's gradient that the force takes up in a round.
# More is unstable under momentum, and less would take too long to recover.
GAIN, _LEAST_GAIN = 0.3, 0.003
# The gain is multiplied by this when the force turns back. The cut is deep because under momentum
# noise turns the force only about every seventh round.
_TURN = 0.25
_SOFTNESS = 0.03  # μ/ρ is this times a step's square, which leaves a slack far under one step.


class Forces(NamedTuple):
    """f, and in a box ρ."""

    force: jax.Array
    penalty: jax.Array | None


class Scales(NamedTuple):
    """What the coordinates share outside a box.

    Attributes:
        signal: The running mean of the absolute entries of g + f, and `stride` that of u's.
        weight: μ, and `floor` the least μ for next round.
        gain: Its sign tells whether the force last grew.
    """

    signal: jax.Array
    stride: jax.Array
    weight: jax.Array
    floor: jax.Array
    gain: jax.Array


class Follower(NamedTuple):
    """A `Rule` whose incoming updates are the steps u."""

    def init(self, solver: Solver, hyper: Hyper) -> Memory:
        zeros, zero = jnp.zeros_like(solver.center), jnp.zeros_like(solver.center, shape=())
        if solver.separable:
            return Memory(Forces(zeros, zeros), ())
        return Memory(Forces(zeros, None), Scales(zero, zero, zero, zero, zero + GAIN))

    def feedback(self, memory: Memory) -> jax.Array:
        """The part of f that the optimizer is told of: what exceeds that of a facet a step away.

        Adam would blow up a far facet's faint force on a coordinate that has no gradient. In a box
        such a coordinate has no force.
        """
        force, scales = memory.coordinates.force, memory.learner
        if not scales:
            return force
        faint = _SOFTNESS * jnp.abs(scales.gain) * scales.signal
        return force - jnp.clip(force, -faint, faint)

    def propose(self, round: Round, memory: Memory) -> tuple[Memory, Proposal, Any]:
        memory, proposal, penalty = (_shared if memory.learner else _in_a_box)(round, *memory)
        return memory, proposal, (penalty, proposal.moving)

    def observe(
        self, round: Round, memory: Memory, notes: Any, outcome: Outcome
    ) -> tuple[Memory, Report]:
        (forces, scales), (penalty, moving) = memory, notes
        change = penalty * jnp.where(moving & ~outcome.entered, round.gradient - outcome.move, 0)
        force = forces.force + change
        if scales:
            # A still set cannot push back harder than it is pulled, so any excess is its own move.
            pull = forces.force + penalty * round.gradient
            per_unit = 1 / power_of_two(jax.lax.stop_gradient(scales.signal))
            new, old, most = (per_unit * a for a in (force, forces.force, pull))
            found, most, grew = reduce_all([new * new, most * most, old * (per_unit * change)])
            force *= jnp.where(found > most, power(ratio(most, found), 0.5), 1)
            gain = jnp.abs(scales.gain) * jnp.where(grew * scales.gain < 0, _TURN, 1 + SMOOTHING)
            gain = jnp.clip(gain, _LEAST_GAIN, GAIN) * jnp.where(grew < 0, -1, 1)
            room = headroom(outcome)  # Far from rounding, μ may fall as fast as the gain.
            after = scales._replace(floor=jnp.where(room < 2, scales.weight / room, 0), gain=gain)
            scales = together(select(moving, after, scales))
        return Memory(forces._replace(force=force), scales), report(outcome)

    def dual(self, solver: Solver, memory: Memory) -> tuple[jax.Array, jax.Array]:
        force, scales = memory.coordinates.force, memory.learner
        return -force, scales.weight if scales else jnp.zeros_like(force, shape=())


def _shared(round: Round, forces: Forces, old: Scales) -> tuple[Memory, Proposal, jax.Array]:
    """A round's potential with one ρ and one μ."""
    totals = reduce_all([*map(jnp.abs, (round.gradient, round.signal, forces.force, round.params))])
    step, signal, force, point = (total / round.solver.size for total in totals)

    def follow(mean: jax.Array, size: jax.Array) -> jax.Array:
        moved = mean + SMOOTHING * (jnp.minimum(size, WILD**2 * mean) - mean)
        return jnp.where(mean > 0, jnp.where(_tells(step, point) & (size > 0), moved, mean), size)

    signal, stride = follow(old.signal, signal), follow(old.stride, step)
    # A force that stands well above the signal is not noise, whatever its turns.
    gain = jnp.maximum(jnp.abs(old.gain), GAIN * jnp.minimum(ratio(force, WILD * signal), 1) ** 2)
    # A wild step, as when the rate has jumped, changes the force no more than a long usual one.
    length = jnp.maximum(stride, step / WILD)
    penalty = gain * ratio(signal, length)
    square = jnp.maximum(_SOFTNESS * stride * length, ratio(old.floor, penalty))
    new = select(step > 0, Scales(signal, stride, penalty * square, old.floor, old.gain), old)
    new, penalty, square = together((new, penalty, square))
    # Divided by μ, the potential is Φ(z) + ½‖z − x − wanted‖²/square.
    wanted = round.gradient + ratio(forces.force, penalty)
    stiffness = power(square + _least(step) ** 2, -0.5)
    potential = Potential(-(wanted * stiffness) * stiffness, round.x, stiffness)
    return Memory(forces, new), Proposal(potential, step > 0), penalty


def _in_a_box(round: Round, old: Any, _: tuple) -> tuple[Memory, Proposal, jax.Array]:
    """A round's potential in which each ρ has come a little nearer to the one that is wanted."""
    step, signal = jnp.abs(round.gradient), jnp.abs(round.signal)
    wanted, found = GAIN * signal, old.penalty * step
    tells, most = _tells(step, jnp.abs(round.params)) & (wanted > 0), signal + jnp.abs(old.force)
    # If the force would change by far more than the gradient, as when the rate has jumped, ρ
    # starts anew. So does the force, or f/ρ would be a step of its own.
    anew = ((old.penalty == 0) | (found > WILD * most)) & (step > 0) & (most > 0)
    top = jnp.where(tells, wanted + found + 2 * SMOOTHING * (wanted - found), 1)
    bottom = jnp.where(anew, step, jnp.where(tells, wanted + found, 1))
    penalty = jnp.where(anew, 1, old.penalty) * ratio(jnp.where(anew, GAIN * most, top), bottom)

    square = _SOFTNESS * step**2 + _least(step) ** 2
    rho = jnp.where(penalty > 0, penalty, 1)
    unit = rough_reciprocal(rho)  # ρ may be so small that its products would underflow.
    # Only a new start changes ρ so much. Later passes then need not read the signal again.
    force = jnp.where((old.penalty < 2 * penalty) & (penalty < 2 * old.penalty), old.force, 0)
    rho, pull = rho * unit, force * unit
    potential = Separable(rho * square, -(rho * round.gradient + pull), round.x, rho)
    return Memory(Forces(force, penalty), ()), Proposal(potential, step > 0), penalty


def _tells(step: jax.Array, point: jax.Array) -> jax.Array:
    """Whether a step is above the point's rounding, which a growing ρ would turn into force."""
    return GAIN * step > ROUNDINGS * epsilon(step) * point + _least(step)


def _least(step: jax.Array) -> float:
    """The shortest step that counts: the dtype still holds its cube."""
    return float(jnp.finfo(step.dtype).tiny) ** (1 / 3)
