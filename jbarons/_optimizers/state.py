"""The optimizers' state. Its layout is a stored format: see docs/architecture.md."""

from typing import Any, NamedTuple

import jax

from jbarons._optimizers.climbing import Trend
from jbarons._optimizers.diagnostics import Diagnostics
from jbarons._solvers.newton.proximal import SolverState

FORMAT = 2


class BlockState(NamedTuple):
    """What one domain keeps, with a leading axis for the rows of `per_row`.

    Attributes:
        miss: How far from the point the last update landed; inf before the first.
    """

    learner: Any
    solver: SolverState | None
    miss: jax.Array


class BaronsState(NamedTuple):
    """The state of all our optimizers.

    Attributes:
        point: The iterate in the solver's dtype, as a tree like the parameters.
        coordinates: The rule's sums for each coordinate, each such a tree too.
        inner: The state of the optimizer that `constrain` wraps.
    """

    format: jax.Array
    diagnostics: Diagnostics
    trend: Trend
    point: Any
    coordinates: Any
    blocks: tuple[BlockState, ...]
    inner: Any = ()
