"""The optimizers' state. Its layout is a stored format: see docs/architecture.md."""

from typing import Any, NamedTuple

import chex
import jax

from jbarons._optimizers.diagnostics import Diagnostics
from jbarons._optimizers.trend import Trend

FORMAT = 4


class BlockState(NamedTuple):
    """What the rule and the solver keep for a group of blocks, with the group's leading axes."""

    learner: Any
    solver: Any


class BaronsState(NamedTuple):
    """The state of all our optimizers.

    Attributes:
        miss: How far from the point the last update landed; inf before the first.
        point: The iterate in the solver's dtype, as a tree like the parameters.
        coordinates: The rule's numbers for each coordinate, each such a tree too. In all these
            trees, `optax.MaskedNode` stands for a leaf that needs nothing.
        blocks: One for each group that keeps anything more.
        inner: The state of the optimizer that `constrain` wraps.
    """

    format: jax.Array
    diagnostics: Diagnostics
    trend: Trend
    miss: jax.Array
    point: chex.ArrayTree
    coordinates: Any
    blocks: tuple[BlockState, ...]
    inner: Any = ()
