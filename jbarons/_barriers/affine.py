"""A term of an affine image of the point."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.term import Iterate, Root, Step, Term, image_error
from jbarons._numerics.arrays import Data, dot, pytree


def _at_image(name: str) -> Any:
    return lambda self, x, *rest, **more: getattr(self.base, name)(self.image(x), *rest, **more)


def _along_image(name: str) -> Any:
    def method(self: "Affine", own: Iterate, change: jax.Array, step: Step) -> Any:
        start, direction = self.image(step.start), dot(self.matrix, step.direction)
        end = None if step.end is None else self.image(step.end)
        step = step._replace(start=start, direction=direction, end=end)
        return getattr(self.base, name)(own, change, step)

    return method


def _of_base(name: str) -> Any:
    return property(lambda self: getattr(self.base, name))


@pytree
class Affine(Term):
    """The term `base` applied to matrix·x + offset. Its iterate is the base's."""

    base: Term
    matrix: Data
    offset: Data

    nu, side, primal_dual = _of_base("nu"), _of_base("side"), _of_base("primal_dual")
    rescale, multipliers, reach = _of_base("rescale"), _of_base("multipliers"), _of_base("reach")
    value, slack, rounding = _at_image("value"), _at_image("slack"), _at_image("rounding")
    priced, recall, mark = _at_image("priced"), _at_image("recall"), _at_image("mark")
    model, bend, advance = _along_image("model"), _along_image("bend"), _along_image("advance")
    shift = _of_base("shift")

    def image(self, x: jax.Array) -> jax.Array:
        return dot(self.matrix, x) + self.offset

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        return dot(self.base.gradient(self.image(x), weights), self.matrix)

    def root(self, x: jax.Array, weights: Any) -> Root:
        return self._pulled_back(self.base.root(self.image(x), weights))

    def gram(self, x: jax.Array, weights: Any, basis: jax.Array) -> jax.Array:
        return self.base.gram(self.image(x), weights, dot(self.matrix, basis))

    def margin(self, error: jax.Array) -> jax.Array:
        return self.base.margin(self._error(error))

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        return self.base.longest_step(self.image(x), dot(self.matrix, direction))

    def moved(self, side: Data, lower: Data, upper: Data) -> "Affine":
        return dataclasses.replace(self, base=self.base.moved(side, None, None))

    def start(self, x: jax.Array, weights: Any, error: Data = None) -> Iterate:
        return self.base.start(self.image(x), weights, self._error(error))

    def errors(self, error: jax.Array) -> jax.Array:
        return self.base.errors(self._error(error))

    def curvature(self, x: jax.Array, own: Iterate) -> Root:
        return self._pulled_back(self.base.curvature(self.image(x), own))

    def curvature_gram(self, x: jax.Array, own: Iterate, basis: jax.Array) -> jax.Array:
        return self.base.curvature_gram(self.image(x), own, dot(self.matrix, basis))

    def force(self, x: jax.Array, own: Iterate, direction: Data = None) -> jax.Array:
        along = None if direction is None else dot(self.matrix, direction)
        return dot(self.base.force(self.image(x), own, along), self.matrix)

    def change(self, x: jax.Array, own: Iterate, direction: Data) -> jax.Array:
        along = None if direction is None else dot(self.matrix, direction)
        return self.base.change(self.image(x), own, along)

    def _error(self, error: Data) -> Data:
        return None if error is None else image_error(self.matrix, self.offset, error)

    def _pulled_back(self, root: Root) -> Root:
        parts = [] if root.diagonal is None else [root.diagonal[:, None] * self.matrix]
        parts += [] if root.rows is None else [dot(root.rows, self.matrix)]
        return Root(rows=jnp.concatenate(parts))
