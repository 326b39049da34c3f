"""The box, whose potential is minimised coordinate by coordinate.

The logarithm of the nearer bound is kept. The farther bound's is replaced by its parabola at the
middle, which leaves a quadratic equation. That is a self-concordant barrier in its own right, with
the log barrier's centre and its Hessian there.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import LowRank
from jbarons._barriers.linear import Bounds
from jbarons._numerics.arrays import Data, between, lesser, namespace, pytree, static, traced
from jbarons._numerics.sums import rough_reciprocal
from jbarons._sets.domain import Domain, is_tree
from jbarons._setup import host
from jbarons._setup.host import EmptySetError
from jbarons._setup.parse import new_bounds
from jbarons._solvers.closed_form import ClosedForm
from jbarons._solvers.potential import Potential, Separable
from jbarons._solvers.solver import Prices, Solver

_FAR = 0.49  # The dtype's largest number to this power stands in for inf, and can still be squared.


def box(lower: Any, upper: Any) -> Domain:
    """The arrays with lower ≤ x ≤ upper, at O(d) a round. The bounds may be traced.

    Args:
        lower: A number, an array, or a tree of them like the parameters, in which a number
            covers all that lies under its path. None or −inf means no bound. An array over a tree
            of parameters follows the order of `jax.tree.leaves`, which sorts a dict's keys.
        upper: Likewise. If both are numbers, the box fits parameters of any shape.

    Example:
        >>> jbarons.box(0, [2, 4]).center.tolist()
        [1.0, 2.0]
        >>> bounds = jbarons.box({"w": 0, "b": None}, 1)
        >>> bool(bounds.contains({"w": jnp.array([0.5, 0.25]), "b": -3.0}))
        True
    """
    if is_tree(lower) or is_tree(upper):
        return _tree_box(lower, upper)
    solver = Box.between(lower, upper)
    return Domain(solver, solver.shape, solver.dim, "box")


def _tree_box(lower: Any, upper: Any) -> Domain:
    """A box for each branch, and as the whole all their bounds in a row."""
    lead = lower if is_tree(lower) else upper
    tree: Any
    branches, tree = jax.tree.flatten(lead, is_leaf=lambda node: node is not lead)
    try:
        sides = [
            tree.flatten_up_to(s) if is_tree(s) else [s] * len(branches) for s in (lower, upper)
        ]
    except ValueError as error:
        raise ValueError(f"lower and upper must be trees of one structure: {error}") from None
    parts: list[Any] = list(map(box, *sides))
    rows = [[own._flat(own.lower), own._flat(own.upper)] for own in (p._solver for p in parts)]
    xp = namespace(rows)
    whole = box(*xp.concatenate([np.empty((2, 0)), *map(xp.stack, rows)], axis=1))
    return dataclasses.replace(whole, _parts=tree.unflatten(parts))


@pytree
class Box(ClosedForm):
    """Each side is one number or an array of `shape`. Equal sides fix a coordinate."""

    lower: Data
    upper: Data
    shape: tuple[int, ...] = static()
    bounded: bool = static()

    separable = True

    @classmethod
    def between(cls, lower: Any, upper: Any, shape: tuple[int, ...] = ()) -> "Box":
        """The box of the user's bounds, broadcast together and with `shape`."""
        lower = host.traceable(-np.inf if lower is None else lower, "lower", infinite=True)
        upper = host.traceable(np.inf if upper is None else upper, "upper", infinite=True)
        try:
            shape = host.point_shape(np.broadcast_shapes(lower.shape, upper.shape, shape))
        except ValueError as error:
            if "broadcast" not in str(error):
                raise
            raise ValueError(
                f"lower has shape {lower.shape} and upper has shape {upper.shape}: they must "
                f"broadcast{f' to {shape}' if shape else ''}"
            ) from None
        sides = [namespace(s).broadcast_to(s, shape) if s.ndim else s for s in (lower, upper)]
        if not traced(sides) and (empty := _crossed(*sides)).any():
            i = int(np.argmax(empty))
            low, high = (np.broadcast_to(side, shape).flat[i] for side in sides)
            raise EmptySetError(
                f"The box is empty: entry {i} has lower bound {low} and upper bound {high}. "
                "Swap or correct them"
            )
        return cls(
            sides[0], sides[1], shape, all(traced(s) or bool(np.isfinite(s).all()) for s in sides)
        )

    @property
    def dim(self) -> int:
        return self.size - (0 if traced(self) else int(self._count(self.lower == self.upper)))

    @property
    def diameter(self) -> Data:
        return self.upper - self.lower

    @property
    def center(self) -> Data:
        xp, (edge, inset) = namespace(self), self._inset()
        below, above = self.lower > -np.inf, self.upper < np.inf
        return xp.broadcast_to(
            edge + xp.where(below, inset, xp.where(above, -inset, 0)), self.shape
        )

    @property
    def scale(self) -> Data:
        return self._inset()[1] / 2**0.5

    @property
    def nu(self) -> Data:
        free = self.lower < self.upper
        sides = self._count(free & (self.lower > -np.inf)) + self._count(
            free & (self.upper < np.inf)
        )
        return namespace(self).maximum(sides, 1)

    def _count(self, mask: Data) -> Data:
        return mask.astype(self.lower.dtype).sum() * (self.size / math.prod(mask.shape))

    def _inset(self) -> tuple[Data, Data]:
        """A finite bound, and the centre's distance from it."""
        xp, width = namespace(self), self.diameter
        edge = xp.where(
            self.lower > -np.inf, self.lower, xp.where(self.upper < np.inf, self.upper, 0)
        )
        return edge, xp.where(width < np.inf, width / 2, xp.maximum(1, xp.abs(edge)))

    def term(self) -> Bounds:
        """The barrier of the coordinates that are not fixed."""
        xp, fixed = namespace(self), self.lower == self.upper
        sides = xp.where(fixed, -np.inf, self.lower), xp.where(fixed, np.inf, self.upper)
        return Bounds(*map(self._flat, sides))

    def barrier(self) -> Barrier:
        resolution = namespace(self).maximum(self.scale, 1e-30)
        return self._barrier_of((self.term(),), LowRank(None, 0), resolution)

    def resized(self, shape: tuple[int, ...]) -> "Box":
        lower, upper = (s.reshape(shape) if s.ndim else s for s in (self.lower, self.upper))
        return Box(lower, upper, shape, self.bounded)

    def intersect(self, other: Solver) -> "Box | None":
        if not isinstance(other, Box):
            return None
        xp, other = namespace(self, other), other.resized(self.shape)
        sides = xp.maximum(self.lower, other.lower), xp.minimum(self.upper, other.upper)
        return Box.between(*sides, self.shape)

    def replace(self, b_ub: Any, b_eq: Any, bounds: Any) -> "Box":
        if b_ub is not None or b_eq is not None:
            raise ValueError("A box has no rows: pass only bounds=(lower, upper)")
        if bounds is None:
            return self
        if not isinstance(bounds, tuple) or len(bounds) != 2:
            bounds = [side.reshape(self.shape) for side in new_bounds(bounds, self.size)]
        new = Box.between(bounds[0], bounds[1], self.shape)
        if new.shape != self.shape:
            raise ValueError(f"The bounds have shape {new.shape}, and a point has {self.shape}")
        return new

    def tangent(self, state: Any, covector: jax.Array) -> jax.Array:
        return jnp.where(self.lower < self.upper, covector, 0)

    def empty(self) -> jax.Array:
        return jnp.any(_crossed(self.lower, self.upper))

    def enter(self, x: jax.Array) -> jax.Array:
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def move(self, potential: Potential | Separable, refinements: int = 0) -> jax.Array:
        """Each refinement moves the parabola to the last result, and doubles the digits of Φ's."""
        (weight, tilt, x, curvature), lower, upper = potential.separated(), self.lower, self.upper
        far = float(jnp.finfo(x.dtype).max) ** _FAR
        curvature = between(curvature, weight * far**-1.6 + far**-1.95, far**1.95)
        two_sided = (lower > -jnp.inf) & (upper < jnp.inf) & (lower < upper)
        middle = jnp.where(two_sided, self.center, x)
        from_below = jnp.where(two_sided, tilt + curvature * (middle - x) > 0, lower > -jnp.inf)
        slack = lesser(jnp.where(from_below, x - lower, upper - x), far)

        def solve(site: jax.Array, far_slack: jax.Array) -> jax.Array:
            """The m with (force + bend·m)·(slack + m) = soft, for the parabola at `site`."""
            push = jnp.where(two_sided, 1 / jnp.where(two_sided, far_slack, 1), 0)
            bend = lesser(curvature + weight * push * push, far**1.95)
            unit = rough_reciprocal(bend)
            force = tilt + weight * push * push * (x - site)
            force = (jnp.where(from_below, force, -force) + weight * push) * unit
            force, bend = between(force, -far, far), bend * unit
            soft, held = weight * unit + far**-1.6, bend * slack
            total = jnp.abs(force + held) + jnp.sqrt((force - held) ** 2 + 4 * bend * soft)
            # Of the two forms of the root, the one that does not cancel. XLA keeps the result of a
            # division, so with that last it computes all the rest in the same pass.
            top = jnp.where(force + held > 0, 2 * (soft - force * slack), total)
            top = jnp.where(lower < upper, jnp.where(from_below, top, -top), 0)
            return top / jnp.where(force + held > 0, total, 2 * bend)

        def refine(_: int, move: jax.Array) -> jax.Array:
            return solve(x + move, jnp.where(from_below, upper - x - move, x + move - lower))

        move = solve(middle, upper / 2 - lower / 2)
        return jax.lax.fori_loop(0, refinements, refine, move) if refinements else move

    def retreat(self, x: jax.Array, error: jax.Array) -> jax.Array:
        lower, upper = self.lower + error, self.upper - error
        return jnp.where(lower < upper, between(x, lower, upper), self.center)

    def holds(self, x: jax.Array) -> jax.Array:
        return ((self.lower < x) & (x < self.upper)) | (self.lower == self.upper)

    def reach(self, direction: jax.Array, x: jax.Array) -> jax.Array:
        corner = jnp.where(direction > 0, self.lower, self.upper)
        return direction * jnp.where(direction == 0, 0, x - corner)

    def lowest(self, cost: jax.Array, x: jax.Array) -> tuple[jax.Array, Data]:
        return jnp.where(cost == 0, self.center, jnp.where(cost > 0, self.lower, self.upper)), 0

    def prices(self, state: Any, x: jax.Array, slope: jax.Array, weight: jax.Array) -> Prices:
        below = (self.lower > -np.inf) & (x - self.lower <= self.upper - x)
        above = (self.upper < np.inf) & (x - self.lower >= self.upper - x)
        lower, upper = jnp.where(below, slope, 0), jnp.where(above, slope, 0)
        return Prices(self.slack(x), self.slack(x), jnp.maximum(lower, 0), jnp.minimum(upper, 0))


def _crossed(lower: Data, upper: Data) -> Data:
    return ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
