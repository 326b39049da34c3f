"""Turns a state of format 1 into one of today's.

Format 1 was (format, diagnostics, blocks). Each block held one learner, with its point and its
sums as flat vectors, or as rows under `per_row`.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jbarons._barriers.barrier import Barrier, Point
from jbarons._numerics.arrays import dot, reciprocal
from jbarons._numerics.sums import Sum
from jbarons._optimizers.blocks import Block
from jbarons._optimizers.climbing import blank
from jbarons._optimizers.diagnostics import Diagnostics
from jbarons._optimizers.state import FORMAT, BaronsState, BlockState
from jbarons._optimizers.update import Layout
from jbarons._paper.algorithm1 import Algorithm1State
from jbarons._rules import leader
from jbarons._rules.follower import Forces
from jbarons._rules.rule import Memory
from jbarons._solvers.newton import proximal

# A stored state's arrays, by their paths.
Stored = dict[tuple[str, ...], Any]


def check(old: Stored, template: BaronsState, blocks: Sequence[Block], batch: int) -> None:
    """Raises ValueError unless `old` is of the template's optimizer and parameters."""
    count = len({path[1] for path in old if path[0] == "blocks"})
    if not count == len(template.blocks) == len(blocks):
        raise ValueError(f"It has {count} sets, and the template {len(template.blocks)}")
    for i, (block, state) in enumerate(zip(blocks, template.blocks, strict=True)):
        paper = isinstance(state.learner, Algorithm1State)
        x = _reader(old, "blocks", str(i), "learner")("point.x" if paper else "newton.point.x")
        if x is None or isinstance(template.coordinates, Forces):
            raise ValueError("It is the state of another of our optimizers")
        shape = x.shape[batch:]
        if x.dtype != block.dtype or shape[:-1] != state.miss.shape or _size(shape) != block.size:
            raise ValueError(
                f"Its set {i} holds {x.dtype}{list(shape)}, and the template's {block.size} "
                f"numbers of {block.dtype}"
            )


def upgrade(layout: Layout, template: BaronsState, barriers: list, old: Stored) -> BaronsState:
    """The new state. Only the template's shapes are used."""
    points, coordinates, states = [], [], []
    for i, (block, barrier) in enumerate(zip(layout.blocks, barriers, strict=True)):
        own = {path[2:]: leaf for path, leaf in old.items() if path[:2] == ("blocks", str(i))}

        def convert(own: Stored, barrier: Barrier = barrier, i: int = i) -> tuple:
            return _block(barrier, own, template.blocks[i].learner)

        point, memory, state = (convert if block.axis is None else jax.vmap(convert))(own)
        points.append(point)
        coordinates.append(memory)
        states.append(state)
    counts = Diagnostics(*map(_reader(old, "diagnostics"), Diagnostics._fields))
    trees = layout.trees(points), layout.coordinates(coordinates)
    return BaronsState(jnp.int32(FORMAT), counts, blank(), *trees, tuple(states))


def _block(barrier: Barrier, old: Stored, like: Any) -> tuple[jax.Array, Any, BlockState]:
    read, solver = _reader(old, "learner"), None
    if isinstance(like, Algorithm1State):
        x, memory = read("point.x"), Memory((), _algorithm1(barrier, read, like))
    else:
        x = read("newton.point.x")
        memory, solver = _barons(barrier, read, x), proximal.resume(barrier, x)
    # Format 1 kept the miss in other units. Any parameters pass for one round.
    miss = old["miss",]
    miss = jnp.where(miss < jnp.inf, float(jnp.finfo(miss.dtype).max) / 4, miss)
    return x, memory.coordinates, BlockState(memory.learner, solver, miss)


def _barons(barrier: Barrier, read: Any, x: jax.Array) -> Memory:
    return leader.resume(barrier, x, read)


def _algorithm1(barrier: Barrier, read: Any, like: Algorithm1State) -> Algorithm1State:
    x, gradient = read("point.x"), read("point.gradient")
    point = Point(x, gradient, barrier.evaluate(x, jnp.asarray(barrier.weights)).weights)
    tilt = Sum(read("tilt.value"), read("tilt.error"))
    # The radius was not stored, but the point balances its term against the others.
    along = barrier.tangent(x)
    ridge = -dot(barrier.tangent(gradient + tilt.value), along) * reciprocal(dot(along, along))
    landmark = barrier.exact_landmark(point, jnp.full_like(x, jnp.sqrt(jnp.maximum(ridge, 0))))
    first, rows = read("landmark.factor.0"), like.cut.ndim
    shapes = [leaf.shape[rows:] for leaf in jax.tree.leaves(like.landmark.factor)]
    if read("landmark.factor.1") is None and shapes == [first.shape]:
        # A single array is a root of the inverse Hessian, in both formats.
        landmark, travel = landmark._replace(factor=(first,)), read("travel")
    else:
        travel = jnp.zeros(like.travel.shape[rows:], x.dtype)
    return Algorithm1State(point, landmark, travel, tilt, read("cut"))


def _reader(old: Stored, *above: str) -> Any:
    """Looks an array up by its dotted path; None if there is none."""
    return lambda name: old.get((*above, *name.split(".")))


def _size(shape: tuple[int, ...]) -> int:
    return shape[-1] * (shape[0] if len(shape) > 1 else 1)
