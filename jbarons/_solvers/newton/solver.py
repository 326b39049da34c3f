"""The solver of every set that has no closed form: Newton's method with a lazy Hessian."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._numerics.arrays import Data, pytree, select, static
from jbarons._numerics.lanes import lazy_cond
from jbarons._numerics.reductions import together
from jbarons._solvers import landing
from jbarons._solvers.landing import Landing, Segments
from jbarons._solvers.newton import derivative, proximal
from jbarons._solvers.newton.proximal import Attempt, Method, SolverState
from jbarons._solvers.potential import Potential
from jbarons._solvers.solver import Outcome, Solver
from jbarons._solvers.status import Status, status_if

# The least is as good as a projection. A softer barrier keeps the point further from the facets,
# where a landmark lasts longer, so the softness grows with the cost of a refresh.
_SOFTNESS, _SOFTNESS_PER_COST = (0.1, 50.0), 1.5


@pytree
class Newton(Solver):
    """It takes flat vectors."""

    whole: Barrier
    method: Method = static(default=Method())

    shape = property(lambda self: self.whole.center.shape[-1:])
    center = property(lambda self: self.whole.center)
    scale = property(lambda self: self.whole.scale)
    diameter = property(lambda self: self.whole.diameter)
    nu = property(lambda self: self.whole.nu)
    bounded = property(lambda self: self.whole.bounded)
    isotropic = property(lambda self: self.whole.isotropic)
    refresh_cost = property(lambda self: self.whole.refresh_cost)
    wary = property(lambda self: self.whole.form.wary)

    @property
    def softness(self) -> float:
        cost = self.refresh_cost
        return _SOFTNESS[0] if cost <= 1 else min(_SOFTNESS_PER_COST * cost, _SOFTNESS[1])

    def barrier(self) -> Barrier:
        return self.whole

    def resolves(self, segments: Segments) -> bool:
        if not self.whole.form.holds(self.center.dtype):
            raise ValueError(
                "float32 cannot hold this set: its equalities tie some variables to differences of "
                "others that are over 1e5 times larger. Use float64 parameters, with "
                "jax.config.update('jax_enable_x64', True), or tighten the loosest bounds"
            )
        return bool(_center_blur(self.whole, segments) < 1)

    def init(self) -> Any:
        return proximal.init(self.whole)

    def resume(self, x: jax.Array) -> Any:
        return proximal.resume(self.whole, x)

    def tangent(self, state: SolverState, covector: jax.Array) -> jax.Array:
        return self.whole.tangent(covector, jax.lax.stop_gradient(state.newton.landmark))

    def solve(
        self, state: Any, potential: Potential, moving: Data, params: Data, segments: Segments
    ) -> tuple[Any, Outcome]:
        barrier, x = derivative.constant(self.whole, "A domain"), potential.origin
        potential = potential._replace(stiffness=jnp.broadcast_to(potential.stiffness, x.shape))
        state, fixed, held = jax.lax.stop_gradient((state, potential, params))
        work = proximal.attempt(barrier, state, fixed, moving, self.method)
        landed = _land(barrier, work, held, segments)
        needed = (work.unfinished | ~landed.inside).astype(jnp.int32)
        needed, first = together((needed, (work, landed)))
        rest = functools.partial(_complete, self.method, segments)
        work, landed = lazy_cond(needed > 0, rest, first, (barrier, fixed, moving, held))

        search, newton = work.search, work.search.state
        solved = select(work.entered, Potential(jnp.zeros_like(x), x, newton.stiffness), potential)
        new = derivative.minimizer(barrier, solved, newton.point, newton.landmark)
        origin, centered = derivative.borrow(work.origin, x), search.centered | work.entered
        new = jnp.where(moving | work.entered, new, origin)
        status = status_if(~centered, Status.NOT_CENTERED)
        return SolverState(proximal.with_x(newton, None), work.signature), Outcome(
            x=new,
            move=jnp.where(work.entered, 0, new - origin),
            update=landed.update,
            miss=landed.miss,
            gap=jnp.where(work.entered, jnp.inf, search.gap),
            rounding=jnp.where(work.entered, 0, search.rounding),
            centered=centered,
            changed=work.changed,
            entered=work.entered,
            steps=search.steps,
            refreshed=work.refreshed,
            status=jnp.maximum(status, status_if(~landed.inside, Status.UNRESOLVED)),
        )


@functools.partial(jax.jit, static_argnums=1)
@jax.numpy_rank_promotion("allow")
def _center_blur(barrier: Barrier, segments: Segments) -> jax.Array:
    return barrier.blur(landing.rounded(barrier.center, segments))


def _land(barrier: Barrier, work: Attempt, params: jax.Array, segments: Segments) -> Landing:
    state = work.search.state
    return landing.land(barrier, params, state.point.x, state.margins.size, segments)


def _complete(method: Method, segments: Segments, first: tuple, context: tuple) -> tuple:
    """All that is rare: centres the point, and searches for an update that lands inside."""
    barrier, potential, moving, params = context
    work = proximal.complete(barrier, first[0], potential, moving, method)
    landed, target = _land(barrier, work, params, segments), work.search.state.point.x
    search = functools.partial(landing.search, segments=segments)
    return work, lazy_cond(~landed.inside, search, landed, (barrier, params, target))
