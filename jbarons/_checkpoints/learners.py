"""Each rule's memory for one point, from what a release of format 1 or 2 kept for it.

`read` finds a stored array by its dotted path under "learner", or as "coordinates.<name>". It gives
None for one that is not there. ``read("share")`` is the share of the old domain's entries that this
point has: under 1 where a box is now cut into several blocks.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Point
from jbarons._numerics.arrays import dot, ratio, reciprocal
from jbarons._numerics.sums import Sum
from jbarons._optimizers.matching import path_keys
from jbarons._paper.algorithm1 import Algorithm1State
from jbarons._rules import leader
from jbarons._rules.follower import Forces, Scales
from jbarons._rules.rule import Memory
from jbarons._solvers.solver import Solver

Read = Callable[[str], Any]


def _barons(version: int, solver: Solver, x: jax.Array, read: Read) -> Memory:
    if version == 1:
        return leader.resume(solver, x, read)
    blank = leader.Leader(True).init(solver, {})
    learner = jax.tree.map_with_path(lambda at, _: read(_dotted(at)), blank.learner)
    sums = blank.coordinates._make(read(f"coordinates.{n}") for n in blank.coordinates._fields)
    return Memory(sums, learner._replace(regret=read("share") * learner.regret))


def _constrain(version: int, solver: Solver, x: jax.Array, read: Read) -> Memory:
    """Format 2 had running means of the signal and of the step, and ρ was 0.3 times their ratio."""
    force, penalty = read("coordinates.force"), 0.3 * ratio(read("signal"), read("stride"))
    if solver.separable:
        return Memory(Forces(force, jnp.full_like(force, penalty)), ())
    return Memory(
        Forces(force, None), Scales(penalty, read("stride"), read("floor"), read("floor"))
    )


def _algorithm1(version: int, solver: Solver, x: jax.Array, read: Read) -> Memory:
    barrier, gradient = solver.barrier(), read("point.gradient")
    point = Point(x, gradient, barrier.evaluate(x, jnp.asarray(barrier.weights)).weights)
    tilt = Sum(read("tilt.value"), read("tilt.error"))
    # The radius was not stored, but the point balances its term against the others.
    along = barrier.tangent(x)
    ridge = -dot(barrier.tangent(gradient + tilt.value), along) * reciprocal(dot(along, along))
    landmark = barrier.exact_landmark(point, jnp.full_like(x, jnp.sqrt(jnp.maximum(ridge, 0))))
    travel = jnp.zeros_like(barrier.whiten(landmark, gradient))

    # The old factor is kept if it has today's shapes. In format 1 only a single array had today's
    # meaning, a root of the inverse Hessian.
    old = jax.tree.map_with_path(lambda at, _: read(f"landmark.factor.{_dotted(at)}"), landmark)
    shapes = [[a.shape for a in jax.tree.leaves(factor)] for factor in (old, landmark)]
    single = len(shapes[1]) == 1 and read("landmark.factor.1") is None
    if shapes[0] == shapes[1] and (version > 1 or single):
        landmark, travel = old, read("travel")
    return Memory((), Algorithm1State(point, landmark, travel, tilt, read("cut")))


def _dotted(path: Any) -> str:
    return ".".join(map(str, path_keys(path)))


RESUME = {"barons": _barons, "constrain": _constrain, "algorithm1": _algorithm1}
