"""The rule behind `constrain`: follow another optimizer's steps, and tell it of the barrier.

Projecting an adaptive optimizer's step does not lead to the constrained optimum: the optimizer
scales each coordinate and the projection does not. So the barrier's force f is fed back through
it, as in an augmented Lagrangian. With x the point and g the gradient, a round is

    u  = optimizer.update(g + f)
    x' = argmin μΦ(z) − ⟨f, z⟩ + ½ρ‖z − x − u‖²
    f' = f + ρ(x + u − x')

Where nothing changes any more, u = 0 and so g + μ∇Φ = 0, however the optimizer scales. Both ρ and
μ follow the sizes of g + f and u, so μ falls to 0 with the steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._numerics.reductions import together
from jbarons._rules.hyperparameters import Hyper
from jbarons._rules.rule import Memory, Proposal, Round, headroom
from jbarons._solvers.newton.proximal import Method, Outcome, potential_of
from jbarons._solvers.status import Status

_MEMORY = 0.9  # The running means' weight: Adam's for its momentum, which the force must outlast.
_GAIN = 0.3  # The share of a blocked step's gradient that the force takes up in a round.
_FAINT = 0.03  # A force under this share of the usual gradient is not fed back: the facet is far.
# μ/ρ, in squared steps. The least is as good as a projection. A softer barrier keeps the point
# further from the facets, where a landmark lasts longer, so it grows with the cost of a refresh.
_SOFTNESS, _SOFTNESS_PER_COST = (0.1, 50.0), 1.5
_LEAST_SIZE = 0.45  # A power of the dtype's least number, so that a product of two stays normal.


class Forces(NamedTuple):
    """f, and the part of it that the optimizer is told of."""

    force: jax.Array
    feedback: jax.Array


class Sizes(NamedTuple):
    """Running means of |g + f| and of |u| over the coordinates, and the least μ for next round."""

    signal: jax.Array
    stride: jax.Array
    floor: jax.Array


class Follower(NamedTuple):
    """A `Rule` whose incoming updates are the steps u."""

    method: Method = Method()

    def init(self, barrier: Barrier, hyper: Hyper) -> Memory:
        zeros = jnp.zeros_like(barrier.center)
        return Memory(Forces(zeros, zeros), Sizes(zeros[0], zeros[0], zeros[0]))

    def propose(self, round: Round, memory: Memory) -> tuple[Memory, Proposal, tuple]:
        barrier, (forces, old), step = round.barrier, memory, round.gradient
        stride, signal = (round.pool(total) / step.size for total in round.sizes)
        moving = round.active & (stride > 0)
        share = jnp.where(moving, jnp.where(old.stride > 0, 1 - _MEMORY, 1), 0)
        signal = old.signal + share * (signal - old.signal)
        stride = old.stride + share * (stride - old.stride)

        least = float(jnp.finfo(step.dtype).tiny) ** _LEAST_SIZE
        gradient, length = (jnp.where(v > 0, jnp.maximum(v, least), 1) for v in (signal, stride))
        per_facet = step.size / jnp.clip(barrier.nu, 1, step.size)
        weight = _softness(barrier) * per_facet * _GAIN * gradient * length
        penalty, weight, moving, signal, stride = together(
            (_GAIN * gradient / length, jnp.maximum(weight, old.floor), moving, signal, stride)
        )
        potential = potential_of(barrier, weight, -forces.force - penalty * step, penalty, round.x)
        memory = Memory(forces, Sizes(signal, stride, old.floor))
        return memory, Proposal(potential, moving), (weight, penalty, moving)

    def observe(
        self, round: Round, memory: Memory, notes: tuple, outcome: Outcome
    ) -> tuple[Memory, jax.Array, jax.Array]:
        (forces, sizes), (weight, penalty, moving) = memory, notes
        blocked = jnp.where(moving & ~outcome.entered, round.gradient - outcome.move, 0)
        force, faint = forces.force + penalty * blocked, _FAINT * sizes.signal
        feedback = force - jnp.clip(force, -faint, faint)
        floor = jnp.where(moving, weight / headroom(outcome), sizes.floor)
        memory = Memory(Forces(force, feedback), sizes._replace(floor=floor))
        return memory, jnp.full_like(weight, jnp.inf), jnp.asarray(Status.OK, jnp.int32)


def _softness(barrier: Barrier) -> float:
    cost = barrier.refresh_cost
    return _SOFTNESS[0] if cost <= 1 else min(_SOFTNESS_PER_COST * cost, _SOFTNESS[1])
