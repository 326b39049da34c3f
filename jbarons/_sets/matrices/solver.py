"""What the matrix sets' solvers share: coming inside, staying put, and landing the update."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.term import Term
from jbarons._compat import while_loop
from jbarons._numerics.arrays import Data, dot, epsilon, namespace, select
from jbarons._numerics.reductions import pairwise_sum
from jbarons._sets.matrices.barrier import Entrywise
from jbarons._sets.matrices.functions import length, loop, norm_bound, rounding, symmetric
from jbarons._sets.matrices.rows import LinearRows, Problem, meet
from jbarons._sets.matrices.spectrum import Limits, factors
from jbarons._solvers.landing import Segments, apply
from jbarons._solvers.potential import Potential
from jbarons._solvers.solver import Nearest, Outcome, Solver
from jbarons._solvers.status import Status, status_if

# A step may be this many times the point's size for each eigenvalue, which costs about two digits.
_LONGEST = 16.0
_MAX_LANDINGS = 24  # Each doubles the room for an update's rounding. bfloat16 usually takes two.
# Eigenvalues keep this many epsilons of the point's Frobenius norm from a limit. In float32 that is
# 2e-6, twice the error at which a TPU's eigensolver stops.
MARGIN = 16


class Answer(NamedTuple):
    """A point, and how it was found.

    Attributes:
        z: The point, as a matrix.
        room: A lower bound on its distance from the spectrum's limits, in the spectral norm.
        multipliers: Those of the linear rows, if there are any.
        weight: The barrier's weight beside a quadratic term of 1, which is the multipliers' unit.
        settled: Whether they were found.
        steps: The decompositions that it took.
        products: The matrix products that it took, if it needed no decomposition.
    """

    z: jax.Array
    room: jax.Array
    multipliers: jax.Array
    weight: jax.Array
    settled: jax.Array
    steps: jax.Array
    products: jax.Array


class MatrixState(NamedTuple):
    """Unless `room` is 0, the point has that much in the set that has these `numbers`."""

    numbers: jax.Array
    room: jax.Array
    multipliers: jax.Array
    weight: jax.Array
    products: jax.Array


class MatrixSolver(Solver):
    """A solver whose answer is a function of the spectrum of Y = origin − tilt/stiffness².

    Attributes:
        hermitian: Whether points are symmetric.
        limits: On the eigenvalues, or ∓radius. The upper may be None.
        depth: The centre's distance from them. It is positive if the set is sound.
        offset: The limits are on the spectrum of the point less this matrix.
        sides: A point's shape as a matrix, whose columns are its last axis.
    """

    hermitian: Any
    limits: Any
    depth: Any

    isotropic = True
    offset: Any = 0.0
    multiplier_count: Any = 0
    sides = property(lambda self: (math.prod(self.shape[:-1]), self.shape[-1]))

    def terms(self) -> tuple[Term, ...]:
        """The barrier's terms."""
        raise NotImplementedError

    def least(self, cost: jax.Array) -> jax.Array:
        """At most the least ⟨cost, X − offset⟩ over a bounded set, for a `shaped` cost."""
        raise NotImplementedError

    def answer(self, old: Answer, tilt: jax.Array, curvature: jax.Array) -> Answer:
        """The round's point from the old one, where `curvature` is the stiffness squared.

        If the old one has no room it may be anywhere. The answer is then a point inside near it:
        itself, to rounding, if it is well inside.
        """
        raise NotImplementedError

    def inward(self, z: jax.Array, room: jax.Array, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
        """z moved so as to have about `gain` more room, and the room that it then has."""
        share = jnp.minimum(gain / self.depth, 1)
        return self.toward_center(z, share), room + share * (self.depth - room)

    def toward_center(self, z: jax.Array, share: Data) -> jax.Array:
        """The point this share of the way from z to the centre."""
        raise NotImplementedError

    def numbers(self) -> jax.Array:
        """A vector that changes if the set does."""
        return jnp.stack([limit for limit in self.limits if limit is not None])

    def shaped(self, array: jax.Array) -> jax.Array:
        """As a matrix, which is symmetric if points are."""
        return symmetric(array.reshape(self.sides)) if self.hermitian else array.reshape(self.sides)

    def form(self) -> Entrywise:
        """The barrier's equalities, and how it factors a Hessian."""
        return Entrywise(self.sides[1] * self.hermitian)

    def barrier(self) -> Barrier:
        # Rounding errors add up along a row, so each entry may have only its share.
        return self._barrier_of(self.terms(), self.form(), self.scale / max(self.shape) ** 0.5)

    def tangent(self, state: Any, covector: jax.Array) -> jax.Array:
        return self.shaped(covector).reshape(covector.shape)

    def reach(self, direction: jax.Array, x: jax.Array) -> jax.Array | None:
        cost = self.shaped(direction)
        return (
            jnp.sum(cost * (self.shaped(x) - self.offset)) - self.least(cost)
            if self.bounded
            else None
        )

    def empty(self) -> jax.Array:
        return ~((self.depth > 0) & jnp.all(jnp.isfinite(self.numbers())))

    def nearest(self, y: jax.Array, width: jax.Array, segments: Segments) -> Nearest:
        found = self.exact_answer(self.shaped(y), width**2)
        stored, _, landed = _land(*jax.lax.stop_gradient((self, found, 0 * y)), segments)
        return Nearest(found.z.reshape(y.shape), stored, landed & found.settled & ~self.empty())

    def exact_answer(self, y: jax.Array, weight: jax.Array) -> Answer:
        """The minimiser of weight·Φ(z) + ½‖z − y‖², by decomposition."""
        (lower, upper), none = self.limits, jnp.zeros_like(y, shape=0)
        rows = LinearRows(none.reshape(0, *self.sides), none, none, 0, "free", self.hermitian)
        found = meet(
            rows, Problem(y - self.offset, Limits(lower, upper, weight), none, none), none, weight
        )
        z, values = found.z + self.offset, found.values
        room = jnp.min(
            values - lower if upper is None else jnp.minimum(values - lower, upper - values)
        )
        margin = jnp.max(jnp.stack(self.margins(found.z))) + epsilon(z) * length(z)
        gain = jax.lax.stop_gradient(jnp.maximum(2 * margin - room, 0))
        return plain(*self.inward(z, room - margin, gain), found.steps)

    def margins(self, z: jax.Array) -> list[jax.Array]:
        """How far from each limit the computed eigenvalues of z must be."""
        own = MARGIN * epsilon(z) * length(z)
        return [own + rounding(z) * jnp.abs(v) for v in self.limits if v is not None]

    def lowest(self, cost: jax.Array, x: jax.Array) -> tuple[jax.Array, Data]:
        if not self.bounded:
            return x, jnp.inf
        (lower, upper), (left, values, right) = (
            self.limits,
            factors(self.shaped(cost), self.hermitian),
        )
        ends = jnp.where(values > 0, lower, upper)
        u = self.shaped(dot(left * ends, right)) + self.offset
        # The least is known from the values, far better than the vectors are.
        excess = pairwise_sum((self.shaped(cost) * (u - self.offset)).ravel()) - dot(values, ends)
        error = rounding(u) * jnp.sum(jnp.abs(values)) * jnp.maximum(abs(lower), abs(upper))
        return u.reshape(self.shape), excess + error

    def keeps_rows(self, point: jax.Array) -> jax.Array:
        """Whether the point is surely inside any linear inequalities."""
        return jnp.array(True)

    def gap(self, potential: Potential, answer: Answer) -> jax.Array:
        """`Outcome.gap`, which a set that has `reach` does not need."""
        return jnp.full_like(answer.room, jnp.inf)

    def init(self) -> MatrixState:
        numbers = jnp.zeros_like(self.numbers())
        zero, multipliers = numbers[0], jnp.zeros_like(numbers, shape=self.multiplier_count)
        return MatrixState(numbers, zero, multipliers, zero + 1, zero.astype(jnp.int32))

    def solve(
        self,
        state: MatrixState,
        potential: Potential,
        moving: jax.Array,
        params: jax.Array,
        segments: Segments,
    ) -> tuple[MatrixState, Outcome]:
        numbers, origin = jax.lax.stop_gradient(self.numbers()), potential.origin
        sound = ~self.empty()
        changed = (state.room > 0) & jnp.any(numbers != state.numbers)
        zero = jnp.zeros((), jnp.int32)
        room = jnp.where(changed, 0, state.room)
        kept = state.multipliers, state.weight, zero == 0, zero, zero
        still = Answer(origin.reshape(self.sides), room, *kept)
        tilt = jnp.where(moving, potential.tilt, 0).reshape(self.sides)
        curvature = jnp.where(moving, jnp.max(potential.stiffness) ** 2, 1)
        start = still, jnp.zeros_like(still.z), sound & (moving | (room == 0))
        found, move, _ = loop(_due, _pass, 2, start, (self, tilt, curvature, moving))

        update, miss, landed = _land(*jax.lax.stop_gradient((self, found, params)), segments)
        x, good = found.z.reshape(origin.shape), sound & (found.room > 0)
        status = jnp.maximum(
            status_if(~found.settled, Status.NOT_CENTERED),
            status_if(~(landed & good), Status.UNRESOLVED),
        )
        outcome = Outcome(
            x=jnp.where(good, x, origin),
            move=jnp.where(good, move.reshape(origin.shape), 0),
            update=jnp.where(good, update, 0),
            miss=jnp.where(good, miss, jnp.max(jnp.abs(params - origin))),
            gap=self.gap(*jax.lax.stop_gradient((potential, found))),
            rounding=jnp.zeros_like(miss),
            centered=found.settled,
            changed=changed & sound,
            entered=jnp.array(False),  # The way in is no part of the move.
            empty=~sound,
            steps=jnp.maximum(found.steps, jnp.asarray(moving, jnp.int32)),
            refreshed=found.steps > 0,
            status=jnp.where(sound, status, int(Status.EMPTY_SET)),
        )
        new = MatrixState(numbers, found.room, found.multipliers, found.weight, found.products)
        return jax.lax.stop_gradient(select(good, new, state)), outcome


def _due(carry: tuple, context: tuple) -> jax.Array:
    return carry[2]


def _pass(carry: tuple, context: tuple) -> tuple:
    """One pass brings a point inside, and one moves it. They share their compiled code."""
    old, (solver, tilt, curvature, moving) = carry[0], context
    new, entering = solver.answer(old, tilt, curvature), old.room == 0
    return new, jnp.where(entering, 0, new.z - old.z), entering & moving & (new.room > 0)


def _land(solver: MatrixSolver, found: Answer, params: jax.Array, segments: Segments) -> tuple:
    """The update, moved inward until the norm of its rounding error is less than the room."""

    def attempt(aim: jax.Array, room: jax.Array, norm: Callable) -> tuple:
        update, point = apply(params, aim.reshape(params.shape), segments)
        point = point.reshape(aim.shape)
        size, miss = norm(point - aim), jnp.max(jnp.abs(point - found.z))
        return update, miss, solver.keeps_rows(point) & (size < room), size

    def again(carry: tuple) -> tuple:
        *landing, size = attempt(*solver.inward(found.z, found.room, carry[3]), norm_bound)
        return *landing, jnp.maximum(2 * carry[3], 1.25 * size), carry[4] + 1

    *landing, size = attempt(found.z, found.room, length)
    start = *landing, jnp.zeros_like(size), jnp.zeros_like(size)
    return while_loop(lambda c: ~c[2] & (c[4] < _MAX_LANDINGS), again, start)[:3]


def plain(z: jax.Array, room: jax.Array, products: jax.Array) -> Answer:
    """The answer of a set without rows."""
    none = jnp.zeros_like(products)
    empty = jnp.zeros_like(room, shape=0)
    return Answer(z, room, empty, jnp.ones_like(room), none == 0, none, products)


def shortened(curvature: Any, pull: jax.Array, x: jax.Array, diameter: Data) -> jax.Array:
    """1/curvature, or less if the step to Y would be so long that its rounding hid the point x.

    The step is then that of a stiffer potential, with the same fixed point.
    """
    weight = 1 / jnp.maximum(curvature, jnp.finfo(x.dtype).max ** -0.5)
    size = jnp.minimum(diameter, length(x) + jnp.sqrt(weight + jnp.finfo(x.dtype).tiny))
    most, pulled = _LONGEST * min(x.shape) ** 0.5 * size, length(pull)
    long = weight * pulled > most
    return jnp.where(long, most / jnp.where(long, pulled, 1), weight)


def identity(n: int, multiple: Data) -> Data:
    """multiple·I, on the host unless the number is traced."""
    xp = namespace(multiple)
    return xp.asarray(multiple)[..., None, None] * xp.eye(n, dtype=multiple.dtype)
