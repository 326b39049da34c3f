"""The solver of every set that has no closed form: Newton's method with a lazy Hessian."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._compat import while_loop
from jbarons._numerics.arrays import Data, dot, epsilon, norm, pytree, reciprocal, select, static
from jbarons._solvers import landing
from jbarons._solvers.landing import Segments
from jbarons._solvers.newton import derivative
from jbarons._solvers.newton.state import NewtonState, Task, blank, start
from jbarons._solvers.potential import Potential
from jbarons._solvers.solver import TIGHTNESS, Nearest, Outcome, Prices, Solver
from jbarons._solvers.status import Status, status_if

_SAME_SET = 1e-5  # The change of a set's signature that rounding can explain.
_BALANCINGS = 3  # Each pass mends what rounding left of the slope in the one before.
# A nearest point comes no closer once rounding may take this share of a slack. Its derivative rests
# on the slacks, whose usual error is then a per cent or less.
_PATH_END = 0.03
_GROWTH = 10.0  # A linear program's weight grows tenfold in a stage, which one step can follow.
_CENTRED = 0.5  # The Newton decrement of a centred point. Under 1, its multipliers are positive.
# A duality gap is multiplied by this, because its multipliers balance the cost only as accurately
# as the factor allows.
_SAFETY = 1.5
_MAX_IDLE = 2  # Stages in a row that may fail to halve the bound. The first may only come inside.


class Method(NamedTuple):
    """Whether every round has a `fresh` Hessian, and a decrement to reach, if any."""

    fresh: bool = False
    tolerance: float | None = None


@pytree
class Newton(Solver):
    """It takes flat vectors.

    `replace`, `slack` and `prices` go by the barrier's own rows. Those of ``b_ub`` are
    `Barrier.sides`: each term's rows or radius in turn. Those of ``b_eq`` are the form's `side`.
    """

    whole: Barrier
    method: Method = static(default=Method())

    shape = property(lambda self: self.whole.center.shape[-1:])
    center = property(lambda self: self.whole.center)
    scale = property(lambda self: self.whole.scale)
    diameter = property(lambda self: self.whole.diameter)
    nu = property(lambda self: self.whole.nu)
    bounded = property(lambda self: self.whole.bounded)
    isotropic = property(lambda self: self.whole.isotropic)
    lazy = property(lambda self: self.whole.refresh_cost > 1)

    @property
    def width(self) -> Data:
        """`scale` stays as the set was built, so the sides show what `replace` has done."""
        sides = jnp.abs(jnp.concatenate([self.whole.sides, jnp.asarray(self.whole.form.side)]))
        return self.scale.mean() + jnp.sum(jnp.where(sides < jnp.inf, sides, 0))

    def barrier(self) -> Barrier:
        return self.whole

    def resolves(self, segments: Segments) -> bool:
        if not self.whole.form.holds(self.center.dtype):
            raise ValueError(
                "float32 cannot hold this set: its equalities tie some variables to differences of "
                "others that are over 1e5 times larger. Use float64 parameters, with "
                "jax.config.update('jax_enable_x64', True), or tighten the loosest bounds"
            )
        return bool(_center_rounding(self.whole, segments) < 1)

    def init(self) -> NewtonState:
        return blank(self.whole)

    def centering(self) -> "Newton":
        tolerance = self.method.tolerance or _CENTRED
        return dataclasses.replace(self, method=self.method._replace(tolerance=tolerance))

    def resume(self, x: jax.Array) -> NewtonState:
        barrier, new = self.whole, self.init()
        state = start(barrier, x, new.landmark)
        landmark = barrier.factor(x, state.iterates, reciprocal(self.scale), new.landmark)
        inside = jnp.maximum(barrier.rounding(x), barrier.drift(x)) < 1
        return select(inside, state._replace(landmark=landmark), new)

    def tangent(self, state: NewtonState, covector: jax.Array) -> jax.Array:
        barrier, landmark = jax.lax.stop_gradient((self.whole, state.landmark))
        return barrier.tangent(covector, landmark if barrier.form.inexact else None)

    def nearest(self, y: jax.Array, width: jax.Array, segments: Segments) -> Nearest:
        return from_center(self._differentiable().logarithmic(), y, width, segments)

    def lowest(self, cost: jax.Array, x: jax.Array) -> tuple[jax.Array, Data]:
        """Each stage centres a point for a greater weight on the cost, and so proves a bound."""
        if not self.bounded:
            return x, jnp.inf
        solver, zeros = Newton(self.whole.logarithmic(), Method(True, _CENTRED)), jnp.zeros_like(x)
        slope, segments = self.whole.tangent(cost), ((x.size, x.dtype),)

        def stage(carry: tuple) -> tuple:
            state, old, weight, best, excess, idle = carry
            potential = Potential(weight * cost, old, zeros)
            state, found = solver.solve(state, potential, jnp.ones((), bool), old, segments)
            proved = jnp.where(found.centered & ~found.empty, _SAFETY * found.gap / weight, jnp.inf)
            better = proved < excess
            idle = jnp.where(proved < excess / 2, 0, idle + 1)
            best, excess = select(better, (found.x, proved), (best, excess))
            return state, found.x, _GROWTH * weight, best, excess, idle

        def loose(carry: tuple) -> jax.Array:
            *_, weight, best, excess, idle = carry
            floor = epsilon(x) * dot(jnp.abs(cost), jnp.abs(x) + jnp.abs(best))
            wanted = jnp.fmax(TIGHTNESS * dot(cost, x - best), floor)
            return (excess > wanted) & (idle < _MAX_IDLE) & (weight * epsilon(x) ** 2 < first)

        # The cost changes by about 1/first over the Dikin ellipsoid at the centre.
        first = 1 / jnp.maximum(norm(slope * self.scale), epsilon(x) * norm(cost * self.scale))
        first = jnp.where(first < jnp.inf, first, 1)
        center, far = jnp.asarray(self.center), jnp.full_like(first, jnp.inf)
        start = solver.init(), center, first, center, far, jnp.zeros((), jnp.int32)
        best, excess = while_loop(loose, stage, start, (self, cost, x))[3:5]
        return best, jnp.where(jnp.any(cost * self.scale) | (excess == jnp.inf), excess, 0)

    def _differentiable(self) -> Barrier:
        """Sides may have derivatives. What also changes the scale, such as a matrix, may not."""
        return dataclasses.replace(self.whole, scale=derivative.constant(self.scale, "A domain"))

    def replace(self, b_ub: Any, b_eq: Any, bounds: Any) -> "Newton":
        """The arguments are vectors of the set's dtype, and `bounds` is a pair of them."""
        return dataclasses.replace(
            self, whole=self.whole.moved(b_ub, b_eq, *bounds or (None, None))
        )

    def slack(self, x: jax.Array) -> jax.Array:
        terms = [term for term in self.whole.terms if term.side is not None]
        return jnp.hstack([x[:0], *(t.slack(x) if t.linear else t.slack(x).max() for t in terms)])

    def prices(self, state: NewtonState, x: jax.Array, slope: Data, weight: Data) -> Prices:
        """The multipliers that balance the slope at the least cost in the barrier's metric at x.

        This is Dikin's estimate. It leaves out the barrier's own pull, so a limit that does not
        bind gets a price of the order of weight². A fixed coordinate's price is its bounds'.
        """
        barrier, zeros = self.whole, jnp.zeros_like(x)
        iterates = tuple(
            term.marked(x, own._replace(excess=jnp.zeros_like(own.excess)), epsilon(x) * state.size)
            for term, own in zip(barrier.terms, state.iterates, strict=True)
        )
        # With no weight on the barrier, a term's force is only its answer to a move.
        pairs = [
            (t, own._replace(weights=0 * x[0], dual=0 * own.dual))
            for t, own in zip(barrier.terms, iterates, strict=True)
        ]
        widths = jnp.where(self.scale > 0, self.scale + jnp.abs(x), 0)
        landmark = barrier.factor(x, iterates, reciprocal(widths), state.landmark)

        def balance(left: jax.Array, _: None) -> tuple[jax.Array, list]:
            way = -barrier.unwhiten(landmark, barrier.whiten(landmark, left))
            parts = [t.multipliers(own, t.change(x, own, way)) for t, own in pairs]
            return sum((t.force(x, own, way) for t, own in pairs), left), parts

        left, passes = jax.lax.scan(balance, slope, length=_BALANCINGS)
        found: dict[str, list] = {
            "ineqlin": [x[:0]],
            "lower": [zeros],
            "upper": [zeros],
            "cones": [],
        }
        for term, parts in zip(barrier.terms, passes, strict=True):
            duals = parts.sum(axis=0).clip(0 if term.primal_dual else -jnp.inf)
            for name, own in term.priced(x, duals).items():
                found[name].append(own)

        def restored(side: jax.Array, fixed: jax.Array) -> jax.Array:
            return barrier.form.moved(side).restore(jnp.where(self.scale > 0, x, fixed))

        side = jnp.asarray(barrier.form.side, x.dtype)
        eqlin, fixed = jax.vjp(restored, side, x)[1](left)
        lower, upper = sum(found["lower"], fixed.clip(0)), sum(found["upper"], fixed.clip(max=0))
        return Prices(jnp.concatenate(found["ineqlin"]), eqlin, lower, upper).with_cones(
            found["cones"]
        )

    def solve(
        self, state: Any, potential: Potential, moving: Data, params: Data, segments: Segments
    ) -> tuple[NewtonState, Outcome]:
        x, tolerance = potential.origin, self.method.tolerance
        potential = potential._replace(stiffness=jnp.broadcast_to(potential.stiffness, x.shape))
        barrier = self._differentiable()
        task = Task(
            barrier=barrier,
            potential=potential,
            moving=moving,
            params=jax.lax.stop_gradient(params),
            lost=~(jnp.abs(barrier.signature - state.signature) <= _SAME_SET),
            tolerance=None if tolerance is None else jnp.asarray(tolerance, x.dtype),
            segments=segments,
            fresh=self.method.fresh or not self.lazy,
        )
        search = derivative.play(state, task)

        empty, entered = ~search.inside, search.entered
        centered = (search.centered & (search.strength == 1)) | entered | ~moving
        # A round that has given up asks for more weight on the barrier, as rounding would.
        rounding = jnp.where(short := search.patient & ~centered, jnp.inf, search.rounding)
        status = jnp.maximum(
            status_if(short, Status.NOT_CENTERED),
            status_if(~search.landed.inside, Status.UNRESOLVED),
        )
        signature = jnp.where(empty, state.signature, search.state.signature)
        return search.state._replace(signature=signature), Outcome(
            x=search.x,
            move=jnp.where(entered | empty, 0, search.x - search.potential.origin),
            update=search.landed.update,
            miss=search.landed.miss,
            gap=jnp.where(entered, jnp.inf, search.gap / search.strength),
            rounding=jnp.where(entered | empty, 0, rounding),
            centered=centered | empty,
            changed=task.lost & (state.signature > 0) & ~empty,
            entered=entered & ~empty,
            empty=empty,
            steps=search.steps,
            refreshed=search.refreshed,
            status=jnp.where(empty, int(Status.EMPTY_SET), status),
        )


def from_center(barrier: Barrier, y: jax.Array, width: Data, segments: Segments) -> Nearest:
    """`Geometry.nearest`, by one round along the central path. Each coordinate may have a width."""
    zeros, yes = jnp.zeros_like(y), jnp.ones((), bool)
    potential = Potential(zeros, y, reciprocal(zeros + width))
    # The last step squares the decrement, and what that leaves counts in units of the width.
    tolerance = jnp.asarray(epsilon(y) ** 0.25, y.dtype)
    task = Task(barrier, potential, yes, zeros, ~yes, tolerance, segments, True, _PATH_END)
    search = derivative.play(blank(barrier), task)
    return Nearest(search.x, search.landed.update, search.centered & search.landed.inside)


@functools.partial(jax.jit, static_argnums=1)
@jax.numpy_rank_promotion("allow")
def _center_rounding(barrier: Barrier, segments: Segments) -> jax.Array:
    return barrier.rounding(landing.rounded(barrier.center, segments))
