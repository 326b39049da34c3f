"""Turns a state of an earlier format into one of today's.

Formats 1 and 2 had one entry of `blocks` for each domain, with flat vectors, or with the rows of
all its leaves under `per_row`. Format 1 kept the point and the sums there too, and format 2 in
trees like the parameters. Here they are cut to today's blocks, and each point is then resumed.
Format 3 has today's blocks, but other variables of Newton's method.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._checkpoints import learners
from jbarons._numerics.arrays import expand_constants
from jbarons._optimizers import trend
from jbarons._optimizers.blocks import Block, Group
from jbarons._optimizers.layout import Layout
from jbarons._optimizers.matching import Cover, match, path_keys
from jbarons._optimizers.state import FORMAT, BaronsState, BlockState
from jbarons._optimizers.transformation import Optimizer
from jbarons._paper.algorithm1 import Algorithm1State, Landing
from jbarons._rules.follower import Forces
from jbarons._solvers.newton.solver import Newton
from jbarons._solvers.newton.state import NewtonState
from jbarons._solvers.solver import Solver

# A stored state's arrays, by their paths.
Stored = dict[tuple[str, ...], Any]
# The baselines run Newton's method even on a set that has a closed form.
_CHOICES: list = [None, lambda solver: Newton(solver.barrier())]


def upgrade(old: Stored, version: int, template: BaronsState, domain: Any) -> BaronsState:
    """The new state, with any leading axes that `vmap` gave it. Raises ValueError."""
    batch = jnp.ndim(template.format)
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[batch:], a.dtype), template)
    paper = any(isinstance(block.learner, Algorithm1State) for block in one.blocks)
    wraps = isinstance(one.coordinates, Forces)
    stored = ("blocks", "0", "learner", "cut") in old, ("blocks", "0", "learner", "stride") in old
    if stored != (paper, wraps):
        raise ValueError("It is the state of another of our optimizers")
    covers = match(domain, one.point)
    if (count := len({path[1] for path in old if path[0] == "blocks"})) != len(covers):
        raise ValueError(f"It has {count} sets, and the template {len(covers)}")
    sources = [_source(old, version, i, cover, one, batch) for i, cover in enumerate(covers)]

    resume: Callable = learners.RESUME[
        "algorithm1" if paper else "constrain" if wraps else "barons"
    ]
    for choose in [lambda solver: Landing(solver.barrier())] if paper else _CHOICES:
        layout, solvers = Optimizer(domain, None, {}, choose, wraps).prepare(one.point)  # type: ignore[arg-type]
        arrays = [_arrays(group, sources, batch) for group in layout.groups]
        convert: Any = functools.partial(_convert, layout, functools.partial(resume, version))
        for _ in range(batch):
            convert = jax.vmap(convert, (None, 0))
        with jax.numpy_rank_promotion("allow"):
            fields = jax.jit(convert)(expand_constants(solvers), arrays)
        new = _shared(old, template)._replace(**fields)
        if jax.tree.map(jnp.shape, new) == jax.tree.map(jnp.shape, template):
            return new
    raise ValueError("Its arrays have other shapes than the template's")


def resume_solvers(state: BaronsState, domain: Any) -> BaronsState:
    """The state with the variables of Newton's method found anew at its points."""
    if not any(isinstance(block.solver, NewtonState) for block in state.blocks):
        return state
    batch, wraps = jnp.ndim(state.format), isinstance(state.coordinates, Forces)
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[batch:], a.dtype), state.point)

    def one(solver: Solver, x: jax.Array, old: Any) -> Any:
        return solver.resume(x) if isinstance(old, NewtonState) else old

    def convert(layout: Layout, solvers: list, state: BaronsState) -> BaronsState:
        parts = zip(layout.groups, solvers, layout.unpack(state), layout.keeps, strict=True)
        blocks = [
            block._replace(solver=group.map(one, solver, x, block.solver))
            for group, solver, (x, _, block), kept in parts
            if kept
        ]
        return state._replace(blocks=tuple(blocks))

    for choose in _CHOICES:
        layout, solvers = Optimizer(domain, None, {}, choose, wraps).prepare(like)  # type: ignore[arg-type]
        if sum(layout.keeps) != len(state.blocks):
            continue
        resume: Any = functools.partial(convert, layout)
        for _ in range(batch):
            resume = jax.vmap(resume, (None, 0))
        with jax.numpy_rank_promotion("allow"):
            new = jax.jit(resume)(expand_constants(solvers), state)
        if jax.tree.map(jnp.shape, new) == jax.tree.map(jnp.shape, state):
            return new
    raise ValueError("Its arrays have other shapes than the template's")


def _shared(old: Stored, template: BaronsState) -> BaronsState:
    """The fields that all the blocks share. Those that the old format lacks start anew."""

    def field(name: str, blank: Any) -> Any:
        def take(path: Any, like: Any, default: Any) -> Any:
            found = old.get((name, *map(str, path_keys(path))), default)
            return np.broadcast_to(found, like.shape)

        return jax.tree.map_with_path(take, getattr(template, name), blank)

    def inner(path: Any, like: Any) -> Any:
        found = old.get(at := ("inner", *map(str, path_keys(path))))
        if found is None or np.shape(found) != like.shape:
            raise ValueError(f"It has no {'.'.join(at)} of shape {like.shape}")
        return found

    # Format 1 kept the miss in other units, so any parameters pass for one round.
    landed = np.isfinite(old["blocks", "0", "miss"]).reshape(*template.format.shape, -1).any(-1)
    return template._replace(
        format=jnp.full(template.format.shape, FORMAT),
        diagnostics=field("diagnostics", jax.tree.map(lambda _: 0, template.diagnostics)),
        trend=field("trend", trend.blank()),
        miss=jnp.where(
            landed | (old["diagnostics", "rounds"] > 0), np.finfo(np.float32).max / 4, np.inf
        ),
        inner=jax.tree.map_with_path(inner, template.inner),
    )


def _source(
    old: Stored, version: int, number: int, cover: Cover, one: BaronsState, batch: int
) -> tuple[Cover, dict[str, np.ndarray]]:
    """A domain's arrays by their dotted paths, laid out as format 1 had them."""
    above = "blocks", str(number), "learner"
    own = {".".join(path[3:]): np.asarray(a) for path, a in old.items() if path[:3] == above}
    axis: Any = cover.domain and cover.domain._axis
    like = jax.tree.leaves_with_path(one.point)

    def flat(*tree: str) -> np.ndarray:
        arrays = []
        for leaf in cover.leaves:
            found = old.get(at := (*tree, *map(str, path_keys(like[leaf.number][0]))))
            if found is None or np.shape(found)[batch:] != leaf.shape:
                raise ValueError(f"It has no {'.'.join(at)} of shape {leaf.shape}")
            lead, array = np.shape(found)[:batch], np.asarray(found)
            if axis is None:
                arrays.append(array.reshape(*lead, -1))
            else:
                array = np.moveaxis(array, axis % len(leaf.shape) + batch, -1)
                arrays.append(array.reshape(*lead, -1, array.shape[-1]))
        return np.concatenate(arrays, axis=batch)

    if version == 1:
        own["x"] = own.get("point.x", own.get("newton.point.x", np.zeros(0)))
    else:
        names = {path[1] for path in old if path[0] == "coordinates"}
        own |= {"x": flat("point")} | {f"coordinates.{n}": flat("coordinates", n) for n in names}
    size, dtype = sum(leaf.size for leaf in cover.leaves), cover.leaves[0].dtype
    if own["x"].dtype != dtype or np.prod(own["x"].shape[batch:]) != size:
        raise ValueError(
            f"Its set {number} holds {own['x'].dtype}{list(own['x'].shape[batch:])}, and the "
            f"template's {size} numbers of {dtype}"
        )
    return cover, own


def _arrays(group: Group, sources: list[tuple[Cover, dict]], batch: int) -> dict[str, np.ndarray]:
    """The old arrays with the group's leading axes, and each block's "share" of its old domain."""

    def cut(block: Block) -> dict[str, np.ndarray]:
        cover, own = next(source for source in sources if block[0] in source[0].leaves)
        inside = np.repeat([leaf in block for leaf in cover.leaves], [a.size for a in cover.leaves])
        lead = own["x"].shape[:batch]
        if group.axes is not None:
            rows, shape = inside[:: own["x"].shape[-1]], lead + group.rows
            own = {name: a.compress(rows, batch) for name, a in own.items()}
            own = {name: a.reshape(shape + a.shape[batch + 1 :]) for name, a in own.items()}
            return own | {"share": np.ones(shape, group.dtype)}
        own = {n: a[..., inside] if a.shape[batch:] == inside.shape else a for n, a in own.items()}
        return own | {"share": np.full(lead, inside.mean(), group.dtype)}

    parts = list(map(cut, group.blocks))
    return jax.tree.map(lambda *a: np.stack(a, batch), *parts) if parts[1:] else parts[0]


def _convert(layout: Layout, resume: Callable, solvers: list, arrays: list) -> dict[str, Any]:
    def one(solver: Solver, own: dict[str, jax.Array]) -> tuple:
        def read(name: str) -> Any:
            found = own.get(name)
            vector = found is not None and found.shape == (solver.size,)
            return found.reshape(solver.shape) if vector else found  # type: ignore[union-attr]

        x = read("x")
        memory = resume(solver, x, read)
        return x, memory.coordinates, BlockState(memory.learner, solver.resume(x))

    parts = [g.map(one, *own) for g, *own in zip(layout.groups, solvers, arrays, strict=True)]
    return layout.pack(*zip(*parts, strict=True))
