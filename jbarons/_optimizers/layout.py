"""Where each group's arrays lie in the parameters' tree and in the state."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import optax

from jbarons._optimizers.blocks import Group
from jbarons._optimizers.state import BaronsState, BlockState
from jbarons._rules.rule import Memory


class Layout(NamedTuple):
    """What is static in an update: the rule, the parameters' tree, and its groups.

    Attributes:
        groups: Those that have a solver.
        free: Those that `constrain` leaves to the optimizer that it wraps.
        keeps: For each of `groups`, whether it has an entry in the state's `blocks`.
    """

    rule: Any
    tree: Any
    groups: tuple[Group, ...]
    free: tuple[Group, ...]
    keeps: tuple[bool, ...]

    def leaves(self, tree: Any) -> list | None:
        """The leaves of one of the state's trees, with None for each that it lacks."""
        if tree is None:
            return None
        found = self.tree.flatten_up_to(tree)
        return [None if isinstance(leaf, optax.MaskedNode) else leaf for leaf in found]

    def scatter(self, arrays: Sequence[Any]) -> list:
        """Leaves like the parameters', from each group's array."""
        parts = [group.scatter(array) for group, array in zip(self.groups, arrays, strict=True)]
        found: dict = functools.reduce(dict.__or__, parts, {})
        return [found.get(number) for number in range(self.tree.num_leaves)]

    def pack(self, points: Sequence, coordinates: Sequence, states: Sequence) -> dict[str, Any]:
        """The state's fields, from each group's share of them."""

        def tree(arrays: Sequence[Any]) -> Any:
            if all(array is None for array in arrays):
                return None
            leaves = self.scatter(arrays)
            return self.tree.unflatten([optax.MaskedNode() if a is None else a for a in leaves])

        named = bool(coordinates and coordinates[0])
        return {
            "point": tree(points),
            "coordinates": coordinates[0]._make(map(tree, zip(*coordinates, strict=True)))
            if named
            else (),
            "blocks": tuple(state for state, kept in zip(states, self.keeps, strict=True) if kept),
        }

    def unpack(self, state: BaronsState) -> list[tuple[jax.Array, Memory, BlockState]]:
        """Each group's point, memory and state."""
        point, fields = self.leaves(state.point), list(map(self.leaves, state.coordinates))
        blocks, found = iter(state.blocks), []
        for group, kept in zip(self.groups, self.keeps, strict=True):
            own = next(blocks) if kept else BlockState((), ())
            coordinates = state.coordinates._make(map(group.gather, fields)) if fields else ()
            found.append((group.gather(point), Memory(coordinates, own.learner), own))
        return found
