"""Checks the sides of the limits, and lays them and the function's values out as vectors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._numerics.arrays import namespace, traced

MOST_LIMITS = 128  # Each costs a reverse pass and a copy of the parameters.


class Sides(NamedTuple):
    """The sides as vectors, and the tree and the shapes that the user gave them."""

    lower: Any
    upper: Any
    tree: Any
    shapes: list[tuple[int, ...]]

    def flat(self, values: Any, dtype: Any) -> jax.Array:
        """A tree like the sides as one vector."""
        leaves, tree = jax.tree.flatten(_arrays(values))
        if tree != self.tree or list(map(jnp.shape, leaves)) != self.shapes:
            raise ValueError(
                f"constraint_fn returned the shapes {jax.tree.map(jnp.shape, _arrays(values))}, "
                f"and the sides have {self.tree.unflatten(self.shapes)}: give upper one entry for "
                "each value, in a tree like the function's"
            )
        if not all(jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in leaves):
            raise ValueError(
                "constraint_fn must return real floating-point values that have a gradient: "
                "replace a count or a comparison by a smooth one, such as a sum of sigmoids"
            )
        return jnp.concatenate([jnp.ravel(leaf).astype(dtype) for leaf in leaves])

    def shaped(self, vector: jax.Array) -> Any:
        """The inverse of `flat`."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])
        return self.tree.unflatten(map(jnp.reshape, jnp.split(vector, ends[:-1]), self.shapes))

    def sound(self, strict: bool) -> Any:
        """Whether some value lies between each pair of sides, with room if `strict`."""
        ordered = self.lower < self.upper if strict else self.lower <= self.upper
        return (ordered & (self.lower < np.inf) & (self.upper > -np.inf)).all()


def parse(upper: Any, lower: Any, strict: bool) -> Sides:
    """The sides. Those that are not traced are checked at once."""
    upper, lower = _arrays(upper), _arrays(lower)
    tree: Any
    leaves, tree = jax.tree.flatten(lower if upper is None else upper)
    given = jax.tree.leaves((upper, lower))
    if not all(traced(a) or np.can_cast(np.asarray(a).dtype, float, "same_kind") for a in given):
        raise ValueError(
            "The sides must be real numbers: the call is subject_to(optimizer, upper, lower), and "
            "the function goes to update(grads, state, params, constraint_fn=...)"
        )
    count, shapes = sum(map(np.size, leaves)), list(map(np.shape, leaves))
    if not 0 < count <= MOST_LIMITS:
        raise ValueError(
            f"subject_to takes 1 to {MOST_LIMITS} limits, and got {count}. Each costs a reverse "
            "pass: combine many into one, as by logsumexp, or give linear ones to jbarons.polytope"
        )
    xp = jnp if traced(given) else np

    def vector(side: Any, absent: float) -> Any:
        try:
            whole = side is None or jax.tree_util.all_leaves([side])
            parts = [side] * len(shapes) if whole else tree.flatten_up_to(side)
            parts = [xp.asarray(absent if part is None else part, float) for part in parts]
            return xp.concatenate([*map(xp.ravel, map(xp.broadcast_to, parts, shapes))])
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"lower does not fit upper's shapes {tree.unflatten(shapes)}: give one number, or "
                "a tree like upper, with -inf where a limit has no lower side"
            ) from error

    sides = Sides(vector(lower, -np.inf), vector(upper, np.inf), tree, shapes)
    if not traced(given) and not sides.sound(strict):
        raise ValueError(
            f"No value lies between lower={sides.lower} and upper={sides.upper}: each pair must be "
            "in order and free of NaN, and an equality needs strict=False"
        )
    return sides


def _arrays(tree: Any) -> Any:
    """The tree, with each plain list or tuple of numbers as an array."""

    def numbers(node: Any) -> bool:
        plain = type(node) in (list, tuple) and len(node) > 0
        return plain and all(np.isscalar(a) or getattr(a, "shape", None) == () for a in node)

    return jax.tree.map(
        lambda a: namespace(a).asarray(a) if numbers(a) else a, tree, is_leaf=numbers
    )
