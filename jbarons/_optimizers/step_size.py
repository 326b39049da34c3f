"""The self-tuning rule of `barons`: follow the proximally regularised leader."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.arrays import reciprocal
from jbarons._barriers.barrier import Barrier
from jbarons._barriers.reductions import largest, reduce_all
from jbarons._newton.potential import Potential
from jbarons._newton.proximal import Method, Outcome, potential_of
from jbarons._optimizers.hyperparameters import Hyper
from jbarons._optimizers.rule import Memory, Proposal, Round, headroom
from jbarons._optimizers.sums import power_of_two


class Sums(NamedTuple):
    """G, q and Σg², in the learner's unit."""

    total: jax.Array
    linear: jax.Array
    squares: jax.Array


class Learner(NamedTuple):
    """The rule's numbers."""

    unit: jax.Array
    distance: jax.Array
    weight: jax.Array
    floor: jax.Array
    regret: jax.Array


class Leader(NamedTuple):
    """The rule behind `barons`."""

    method: Method
    damped: bool

    def init(self, barrier: Barrier, hyper: Hyper) -> Memory:
        zeros = jnp.zeros_like(barrier.center)
        zero = zeros[0]
        learner = Learner(power_of_two(zero), zero + 1e-3, zero, zero, zero)
        return Memory(Sums(zeros, zeros, zeros), learner)

    def propose(self, round: Round, memory: Memory) -> tuple[Memory, Proposal, Potential]:
        barrier, (sums, old) = round.barrier, memory
        size = jax.lax.stop_gradient(largest(jnp.abs(round.gradient)))
        unit = jnp.maximum(old.unit, power_of_two(size))
        g, shrink = barrier.tangent(round.gradient / unit, round.landmark), old.unit / unit
        squares = shrink**2 * sums.squares + g * g
        root = jnp.sqrt(squares + 1e-12)
        agreement, spread, mass = reduce_all([g * sums.total / root, jnp.abs(g), root])
        growth = jnp.exp(jnp.clip(0.5 * agreement * shrink * reciprocal(spread), 0, 0.5))
        distance = jnp.minimum(old.distance * growth, 1e12)
        force = shrink * (sums.linear - sums.total) / growth
        total = shrink * sums.total + g
        first = 0.3 * distance * mass / barrier.nu
        weight = jnp.where(old.weight > 0, shrink * old.weight, first)
        used = jnp.maximum(weight / round.hyper["learning_rate"], shrink * old.floor)
        potential = potential_of(barrier, used, total + force, root / distance, round.x)
        learner = Learner(
            unit, distance, jnp.where(size > 0, weight, old.weight), used, shrink * old.regret
        )
        moving = round.active & (learner.weight > 0)
        return (
            Memory(Sums(total, total + force, squares), learner),
            Proposal(potential, moving),
            (potential, g),
        )

    def observe(
        self, round: Round, memory: Memory, notes: tuple, outcome: Outcome
    ) -> tuple[Memory, jax.Array, jax.Array]:
        (sums, old), (potential, g), barrier = memory, notes, round.barrier
        linear = sums.linear + old.floor * potential.stiffness**2 * outcome.move
        stability, term, reach, crude = reduce_all(
            [
                -g * outcome.move,
                sums.total * (round.x - outcome.x),
                jnp.abs(linear - sums.total) * barrier.diameter,
                jnp.abs(sums.total) * barrier.diameter,
            ]
        )
        facets = barrier.nu / 4 + 2 * jnp.minimum(barrier.nu, barrier.center.size)
        facets /= 1 + min(barrier.refresh_cost, 50) / 40
        learner = old._replace(
            weight=old.weight + jnp.maximum(stability, 0) / facets,
            floor=jnp.where(old.weight > 0, old.floor / headroom(outcome), 0),
            regret=old.regret + term,
        )
        bound = old.unit * (learner.regret + jnp.fmin(old.floor * outcome.gap + reach, crude))
        return Memory(sums._replace(linear=linear), learner), bound, jnp.zeros((), jnp.int32)
