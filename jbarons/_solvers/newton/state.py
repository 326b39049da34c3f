"""The variables of Newton's method, and the refresh that makes the current point the landmark."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Factor, Misses
from jbarons._barriers.term import Iterate
from jbarons._numerics.arrays import epsilon
from jbarons._solvers.potential import Potential


class NewtonState(NamedTuple):
    """What is kept from step to step and from round to round, apart from the point.

    Attributes:
        iterates: Each term's own variables.
        size: Of the points that their margins hold for. Larger points scale the margins up.
        stiffness: The potential's, as the landmark's Hessian holds it.
        inner: The centre, or once the set has left that behind, another point well inside.
        side: The equalities', which the point meets.
        misses: By how little it misses them, if the form is inexact.
        length: The step length that suits the landmark's Hessian; 1 when it is fresh.
        extra_steps: Those beyond one a round since the last refresh, or inf if one is due.
        signature: The set's, or 0 before the first round.
    """

    iterates: tuple[Iterate, ...]
    landmark: Factor
    size: jax.Array
    stiffness: jax.Array
    inner: jax.Array
    side: jax.Array
    misses: Misses | None
    length: jax.Array
    extra_steps: jax.Array
    signature: jax.Array


class Task(NamedTuple):
    """What to minimise, and a decrement to reach beyond what it takes to be centred, if any."""

    barrier: Barrier
    potential: Potential
    tolerance: jax.Array | None = None


class Search(NamedTuple):
    """A point and its state, with what the last step showed.

    Attributes:
        gap: If the point is centred, at least ⟨potential.pull(x), x − u⟩ for every u in the set.
        products: The mean product of a slack and its multiplier, which is 1 on the central path.
        rounding: The largest share of a slack variable that rounding error could be.
        inside: Whether x is surely inside.
        centered: Whether it is also near the minimiser.
        fresh: Whether the landmark is at this very point.
    """

    x: jax.Array
    state: NewtonState
    steps: jax.Array
    gap: jax.Array
    products: jax.Array
    rounding: jax.Array
    inside: jax.Array
    centered: jax.Array
    fresh: jax.Array

    @classmethod
    def at(cls, x: jax.Array, state: NewtonState, inside: jax.Array) -> "Search":
        """One that has taken no step."""
        no, zero = jnp.zeros((), bool), jnp.zeros_like(x, shape=())
        return cls(x, state, jnp.zeros((), "int32"), zero + jnp.inf, zero + 1, zero, inside, no, no)


def start(barrier: Barrier, x: jax.Array, landmark: Factor) -> Search:
    """A search from x, which may be outside the inequalities. The landmark's refresh is due."""
    fixed, still = jax.lax.stop_gradient((barrier, x))
    misses, size = fixed.misses(still), fixed.size(still)
    rounding = jnp.maximum(fixed.rounding(still), fixed.drift(still, misses))
    x, error = jnp.where(rounding < jnp.inf, x, still), epsilon(x) * size
    weights, zero = jnp.asarray(barrier.weights), jnp.zeros_like(x, shape=())
    iterates = tuple(t.marked(x, t.start(x, weights, error), error) for t in barrier.terms)
    vectors = size, jnp.zeros_like(x), jnp.asarray(fixed.center), jnp.asarray(barrier.form.side)
    numbers = zero + 1, zero + jnp.inf, zero + fixed.signature
    state = NewtonState(
        iterates, landmark, *vectors, misses if barrier.form.inexact else None, *numbers
    )
    return Search.at(x, state, rounding < 1)._replace(rounding=rounding)


def recall(state: NewtonState, barrier: Barrier, x: jax.Array, exact: bool) -> NewtonState:
    """The state with the excesses that x has in this set. Unless `exact`, x has not moved."""
    pairs = zip(barrier.terms, state.iterates, strict=True)
    iterates = tuple(term.recall(x, own, exact) for term, own in pairs)
    side, misses = jnp.asarray(barrier.form.side), state.misses
    if misses is not None:
        misses = barrier.misses(x) if exact else (misses[0] + (state.side - side), misses[1])
    return state._replace(iterates=iterates, side=side, misses=jax.lax.stop_gradient(misses))


def refresh(search: Search, task: Task) -> Search:
    """Makes the current point the landmark. Derivatives go through its marks, not its factor."""
    old, stiffness = search.state, task.potential.stiffness
    barrier, x, iterates, fixed, landmark = jax.lax.stop_gradient(
        (task.barrier, search.x, old.iterates, stiffness, old.landmark)
    )
    size, pairs = barrier.size(x, 1 / fixed), zip(task.barrier.terms, old.iterates, strict=True)
    state = old._replace(
        iterates=tuple(term.marked(search.x, own, epsilon(x) * size) for term, own in pairs),
        landmark=barrier.factor(x, iterates, fixed, landmark),
        size=size,
        stiffness=stiffness,
        # The calibrated length still applies where the factored matrix only bounds the Hessian.
        length=old.length if barrier.weighted else jnp.ones_like(old.length),
        extra_steps=jnp.zeros_like(old.extra_steps),
    )
    return search._replace(state=state, fresh=jnp.ones((), bool))


@jax.custom_jvp
def tangent(state: NewtonState, barrier: Barrier, covector: jax.Array) -> jax.Array:
    """For an inexact form, the covector less its part across the equalities, by the landmark."""
    return barrier.tangent(covector, state.landmark)


@tangent.defjvp
def _tangent_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """The result is the landmark's Hessian times a direction, and that Hessian changes too."""
    state, barrier, covector = primals
    direction = barrier.unwhiten(state.landmark, barrier.whiten(state.landmark, covector))

    def product(marks: list, stiffness: jax.Array) -> jax.Array:
        total = stiffness * (stiffness * direction)
        for term, own, mark in zip(barrier.terms, state.iterates, marks, strict=True):
            # A new state's slacks are 0, and at a length of 0 they do not count.
            slack = jnp.where(own.slack == 0, 1, own.slack)
            own = own._replace(slack=slack, excess=jnp.zeros_like(own.excess), mark=mark)
            total += term.force(state.inner, own, jnp.zeros_like(state.length), direction)
        return total

    sites = [([own.mark for own in s.iterates], s.stiffness) for s in (state, tangents[0])]
    bent = jax.jvp(product, sites[0], sites[1])[1]
    change = barrier.tangent(tangents[2] - bent, state.landmark) + bent
    return tangent(*primals), jnp.where(barrier.scale > 0, change, 0)
