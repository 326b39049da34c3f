"""What an optimizer must supply: a rule that chooses each round's potential, for one point."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jbarons._rules.hyperparameters import Hyper
from jbarons._solvers.solver import Outcome, Solver

TARGET_ROUNDING = 0.5  # The share of a slack that rounding may take. At 1 a point may be outside.
SMOOTHING = 0.1  # A running mean moves this share of the way in a round, as Adam's momentum does.
WILD = 3.0  # Noise alone seldom takes a size to so many times its recent peak.
ROUNDINGS = 16  # A result under so many epsilons of its inputs is mostly their rounding.
TINY = 1e-18  # This stands in for 0, and float32 can still hold its square.


class Round(NamedTuple):
    """What a rule is told. Its arrays have the solver's shape.

    Attributes:
        state: The solver's.
        gradient: The incoming update, which is 0 unless the round is `active`.
        signal: For `constrain`, what the wrapped optimizer was given.
        size: The largest absolute entry of `gradient`.
        x: The last point, in the solver's dtype. At first it is the start, which may be outside.
        params: The user's parameters: x as they hold it, unless they have moved it.
        hint: For `barons`, a guess at the next gradient, if there is one.
    """

    solver: Solver
    state: Any
    hyper: Hyper
    active: jax.Array
    gradient: jax.Array
    signal: Any
    size: jax.Array
    x: jax.Array
    params: jax.Array
    hint: Any = None


class Memory(NamedTuple):
    """What a rule keeps.

    Attributes:
        coordinates: A NamedTuple of arrays like x, or of None where this solver needs no such
            array. Each field is stored as a tree like the parameters.
        learner: All the rest.
    """

    coordinates: Any
    learner: Any


class Proposal(NamedTuple):
    """The potential to minimise, and whether to move: in a box, for each coordinate if need be."""

    potential: Any  # A `Potential`, or for a `separable` solver also a `Separable`.
    moving: jax.Array


class Report(NamedTuple):
    """One point's share of the round's diagnostics."""

    steps: jax.Array
    refreshed: jax.Array
    regret_bound: jax.Array
    status: jax.Array
    forgetting: jax.Array
    clipped: jax.Array


class Rule(Protocol):
    """It is hashable, being a static argument of the compiled update."""

    def init(self, solver: Solver, hyper: Hyper) -> Memory: ...

    def propose(self, round: Round, memory: Memory) -> tuple[Memory, Proposal, Any]:
        """The memory with the gradient in it, the proposal, and any notes for `observe`."""

    def observe(
        self, round: Round, memory: Memory, notes: Any, outcome: Outcome
    ) -> tuple[Memory, Report]:
        """The memory with the outcome in it, and a report."""

    def dual(self, solver: Solver, memory: Memory) -> tuple[jax.Array, jax.Array]:
        """The loss's recent mean gradient, and the barrier's weight that balances it."""


def report(outcome: Outcome, regret_bound: jax.Array | None = None) -> Report:
    """The solver's own figures, and a bound on the regret if there is one."""
    bound = jnp.full_like(outcome.miss, jnp.inf) if regret_bound is None else regret_bound
    zero, no = jnp.zeros_like(outcome.miss), jnp.zeros_like(outcome.refreshed)
    return Report(outcome.steps, outcome.refreshed, bound, outcome.status, zero, no)


def headroom(outcome: Outcome) -> jax.Array:
    """The most by which the barrier's weight may be divided next round.

    Slacks shrink with the weight, so it stops falling before rounding would reach them. Near that
    limit it changes slowly, since each change also moves the coordinates far from any facet. It
    at most halves or doubles, which Newton's method follows in a step or two.
    """
    room = TARGET_ROUNDING / jax.lax.stop_gradient(outcome.rounding)
    return jnp.clip(room**SMOOTHING, 1 / 2, 2)
