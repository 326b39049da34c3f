"""What a set must supply: its geometry, and the solver of each round's problem on it."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.forms import Form
from jbarons._barriers.term import Term
from jbarons._numerics.arrays import Data, namespace
from jbarons._solvers.landing import Segments
from jbarons._solvers.potential import Potential

TIGHTNESS = 0.02  # The share by which `gap` aims to be over the truth, at most.


class Outcome(NamedTuple):
    """The result of a round.

    Attributes:
        x: The new point, in the solver's dtype.
        move: The part of the way to x that the potential accounts for.
        update: Added to the parameters and rounded to their dtype, it gives a point inside.
        miss: The largest distance of that point from x.
        gap: At least ⟨potential.pull(x), x − u⟩ for every u in the set, or inf.
        rounding: The largest share of a slack that rounding could be; 0 where that sets no limit
            on the barrier's weight.
        centered: Whether x is close to the potential's minimiser.
        changed: Whether the solver saw that the set differs from the last round's.
        entered: Whether the round only brought the point inside.
        empty: Whether the set has no interior. The status says so too, but only after the round's
            last pass, and XLA can often tell this beforehand.
    """

    x: jax.Array
    move: jax.Array
    update: jax.Array
    miss: jax.Array
    gap: jax.Array
    rounding: jax.Array
    centered: jax.Array
    changed: jax.Array
    entered: jax.Array
    empty: jax.Array
    steps: jax.Array
    refreshed: jax.Array
    status: jax.Array


class Nearest(NamedTuple):
    """A minimiser with its derivative, the same as stored strictly inside, and whether it is so."""

    x: jax.Array
    stored: jax.Array
    found: jax.Array


class LinearPrices(NamedTuple):
    """How the least loss changes as each limit rises, with the signs of `linprog`'s marginals.

    Attributes:
        ineqlin: For each entry of ``b_ub``, or for a ball's radius. At most 0.
        eqlin: For each entry of ``b_eq``.
        lower: For each lower bound, shaped like the point. At least 0.
        upper: For each upper bound. At most 0.
    """

    ineqlin: jax.Array
    eqlin: jax.Array
    lower: jax.Array
    upper: jax.Array


class Prices(LinearPrices):
    """It unpacks as those four. `cones` has an array for each cone and matrix inequality."""

    cones: tuple[jax.Array, ...] = ()

    def with_cones(self, cones: Iterable[jax.Array]) -> "Prices":
        new = Prices(*self)
        new.cones = tuple(cones)
        return new


jax.tree_util.register_pytree_node(
    Prices, lambda own: ((*own, own.cones), None), lambda _, a: Prices(*a[:4]).with_cones(a[4])
)


class Geometry:
    """A set's numbers, as a pytree, and the answers to what `Domain` asks of it.

    Attributes:
        shape: Of the arrays that it takes and gives.
        center: A point well inside, of that shape.
        scale: How far each coordinate can range at the centre; 0 if it is fixed.
        diameter: At least how far each ranges over the set. Both need only broadcast to `shape`.
        nu: The barrier parameter ν.
    """

    if TYPE_CHECKING:  # Each may be a field or a property.

        @property
        def shape(self) -> tuple[int, ...]: ...
        @property
        def center(self) -> Data: ...
        @property
        def scale(self) -> Data: ...
        @property
        def diameter(self) -> Data: ...
        @property
        def nu(self) -> Data: ...
        @property
        def bounded(self) -> bool: ...

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> Data:
        """A number that grows with the set, so that a rule can tell when that has changed."""
        return self.scale.mean()

    def barrier(self) -> Barrier:
        """The set's barrier, on flat vectors."""
        raise NotImplementedError

    def find_center(self) -> Data:
        """`center`, unless sides that moved have left that behind."""
        return self.center

    def empty(self) -> jax.Array:
        """Whether the numbers plainly leave no interior, or hold NaN. A search may find more."""
        return jnp.zeros((), bool)

    def nearest(self, y: jax.Array, width: jax.Array, segments: Segments) -> Nearest:
        """The minimiser of Φ(z) + ½‖(z − y)/width‖², found from nothing and to the last digits."""
        raise NotImplementedError

    def lowest(self, cost: jax.Array, x: jax.Array) -> tuple[jax.Array, Data]:
        """A point u of the closed set, and at least how far ⟨cost, u⟩ is above the least.

        A search may stop once that is `TIGHTNESS` of ⟨cost, x − u⟩. The cost's largest entry is
        about 1, or it is 0.
        """
        raise NotImplementedError

    def prices(self, state: Any, x: jax.Array, slope: jax.Array, weight: jax.Array) -> Prices:
        """The multipliers at x, where the loss's gradient `slope` balances weight·∇Φ."""
        raise NotImplementedError

    def slack(self, x: jax.Array) -> jax.Array:
        """b_ub − A_ub·x, or a radius less the norm."""
        return jnp.zeros(0, x.dtype)

    def replace(self, b_ub: Any, b_eq: Any, bounds: Any) -> "Solver":
        """The same kind of set with other sides. None leaves a side as it is."""
        raise ValueError("This set has no sides to replace: call its constructor again")

    def intersect(self, other: "Solver") -> "Solver | None":
        """The solver of the intersection, if this set knows a closed form for it."""
        return None

    def resized(self, shape: tuple[int, ...]) -> "Solver":
        """For a set that fits points of any shape, the one for this shape."""
        raise NotImplementedError

    def _barrier_of(self, terms: tuple[Term, ...], form: Form, resolution: Data) -> Barrier:
        """The barrier of these flat terms, with this set's geometry."""
        center, xp = self._flat(self.center), namespace(self)
        scale, resolution, diameter = map(self._flat, (self.scale, resolution, self.diameter))
        weights, nu = xp.ones(1, center.dtype), xp.asarray(self.nu, center.dtype)[()]
        return Barrier(terms, form, center, scale, resolution, diameter, weights, nu, self.bounded)

    def _flat(self, numbers: Data) -> Data:
        xp = namespace(numbers)
        return xp.broadcast_to(xp.ravel(numbers), (self.size,))


class Solver(Geometry):
    """What a round needs: the method that minimises a `Potential` on the set.

    Attributes:
        separable: Whether the coordinates are independent, so that each may have its own weight
            on the barrier, and move or not.
        isotropic: Whether it takes only one stiffness for all the coordinates.
        lazy: Whether it keeps a landmark from round to round.
    """

    separable: Any = False
    isotropic: Any = False
    lazy: Any = False

    def resolves(self, segments: Segments) -> bool:
        """Whether parameters of these dtypes can hold the centre. The set is not traced."""
        return True

    def init(self) -> Any:
        """The state before the first round."""
        return ()

    def centering(self) -> "Solver":
        """The solver that ends every round near the minimiser. It has the same state."""
        return self

    def resume(self, x: jax.Array) -> Any:
        """A state that goes on from x."""
        return self.init()

    def tangent(self, state: Any, covector: jax.Array) -> jax.Array:
        """The covector, less what is constant on the set."""
        return covector

    def solve(
        self,
        state: Any,
        potential: Potential,
        moving: jax.Array,
        params: jax.Array,
        segments: Segments,
    ) -> tuple[Any, Outcome]:
        """Goes from the potential's origin to its minimiser, or stays unless `moving`.

        An origin that is outside is brought in either way.
        """
        raise NotImplementedError

    def reach(self, direction: jax.Array, x: jax.Array) -> jax.Array | None:
        """Terms whose sum is at least ⟨direction, x − u⟩ for every u in the set, if known."""
        return None
