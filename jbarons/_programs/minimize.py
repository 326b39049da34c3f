"""Convex programs over any set, along its central path: the minimisers of Φ + weight·objective."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Factor
from jbarons._compat import while_loop
from jbarons._numerics.arrays import dot, epsilon, norm, reciprocal, select
from jbarons._programs.objective import Objective, joined
from jbarons._solvers.newton import round
from jbarons._solvers.potential import Potential

# A share of the objective's terms that float64 reaches with digits to spare for the dual bound.
ACCURACY = 1e-11
_POLISH = 2  # Newton steps that take a decrement of ½ to rounding, with the stage's own.
# The weight grows tenfold in a stage, because a step that is cut short of the boundary leaves a
# tenth of a slack, and so does the next point of the path.
_GROWTH = 10.0
# The decrement stays reliable while rounding takes under this share of a slack.
_MAX_ROUNDING = 0.05
_POLISHED = 0.5  # The decrement from which each further step doubles the digits.
_MAX_FAILURES = 3  # Stages that may end without a centred point.
_DIGITS_TWICE = 2  # An optimum at 0 shows no rounding, so the weight grows by 1/ε² at most.
_LEAST_ACCURACY = 100  # In epsilons. Beyond it the gradient's rounding moves the point.


class Path(NamedTuple):
    """The search between two stages.

    Attributes:
        best: The last point that was centred.
        polish: Stages left, once the weight has stopped growing.
    """

    weight: jax.Array
    x: jax.Array
    landmark: Factor
    best: jax.Array
    failures: jax.Array
    polish: jax.Array


@functools.partial(jax.jit, static_argnames=("max_rounding", "polish"))
def minimize(
    barrier: Barrier,
    potential: Potential | None,
    objective: Objective | None = None,
    accuracy: jax.typing.ArrayLike = ACCURACY,
    *,
    max_rounding: float = _MAX_ROUNDING,
    polish: int = _POLISH,
) -> jax.Array:
    """A point strictly inside that nearly minimises `potential`'s own terms plus `objective`.

    Args:
        accuracy: The excess over the least that will do, as a share of the objective's terms.
        max_rounding: The path also ends before rounding may take this share of a slack.
        polish: Further Newton steps at the end, which make the gradient accurate too.
    """
    center = jnp.asarray(barrier.center)
    eps, zeros = epsilon(center), jnp.zeros_like(center)
    potential = potential or Potential(zeros, center, zeros)
    accuracy = jnp.maximum(accuracy, _LEAST_ACCURACY * eps)
    # On an unbounded set Φ has no minimiser, so a spring that the weight outgrows holds the point.
    spring = zeros if barrier.bounded else reciprocal(barrier.scale)

    def slope(x: jax.Array) -> jax.Array:
        return potential.pull(x) + (0 if objective is None else objective.gradient(x))

    def terms(x: jax.Array) -> jax.Array:
        size = jnp.abs(x)
        total = dot(jnp.abs(slope(x)), size) + norm(potential.stiffness * size) ** 2
        return total + (0 if objective is None else norm(dot(abs(objective.root(x)), size)) ** 2)

    # About how much the objective changes over the Dikin ellipsoid at the centre.
    first = reciprocal(norm(barrier.whiten(barrier.central_landmark(), slope(center))))
    plain = barrier.logarithmic()

    def weighted(weight: jax.Array) -> tuple[Barrier, Potential]:
        tilt, origin, stiffness = potential.scaled(weight)
        if not barrier.bounded:
            tilt += spring * (spring * (origin - center))
            stiffness = jnp.hypot(stiffness, spring)
        whole = plain if objective is None else joined(plain, objective, weight)
        return whole, Potential(tilt, origin, stiffness)

    def stage(path: Path) -> Path:
        whole, pulled = weighted(path.weight)
        tolerance = jnp.where(path.polish < polish, _POLISHED, jnp.inf).astype(center.dtype)
        found = round.center(whole, pulled, path.x, path.landmark, tolerance)
        x, centered, rounding = found.x, found.centered, found.rounding
        excess = (plain.nu + norm(spring * (x - center)) ** 2) / path.weight
        last = (excess <= accuracy * terms(x)) | (2 * rounding > max_rounding)
        last |= (path.weight * eps**_DIGITS_TWICE > first) | (path.polish < polish)
        growth = jnp.minimum(_GROWTH, max_rounding / rounding)
        return Path(
            weight=jnp.where(centered & ~last, growth * path.weight, path.weight),
            x=x,
            landmark=found.state.landmark,
            best=select(centered, x, path.best),
            failures=path.failures + ~centered,
            polish=path.polish - (centered & last),
        )

    def unfinished(path: Path) -> jax.Array:
        return (first > 0) & (path.failures < _MAX_FAILURES) & (path.polish >= 0)

    landmark = weighted(first)[0].central_landmark()
    path = Path(first, center, landmark, center, jnp.int32(0), jnp.int32(polish))
    return while_loop(unfinished, stage, path).best
