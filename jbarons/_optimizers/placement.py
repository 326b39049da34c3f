"""Keeps the state and the updates where the parameters are: on a mesh, or under `shard_map`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from jbarons._compat import vary_like
from jbarons._optimizers.state import BaronsState
from jbarons._optimizers.update import Given


def like(state: BaronsState, params: Any) -> BaronsState:
    """A new state, with its trees sharded as `params` is and the rest on every device."""
    leaves = jax.tree.leaves(params)
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    if mesh := _explicit_mesh(arrays):
        specs = _specs(state, arrays)
        with jax.sharding.use_abstract_mesh(mesh):
            if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arrays, state))):
                return jax.sharding.reshard(state, specs)
    concrete = [leaf.sharding for leaf in arrays if not isinstance(leaf, jax.core.Tracer)]
    named = [sharding for sharding in concrete if isinstance(sharding, NamedSharding)]
    if named and len(named) == len(leaves):
        everywhere = NamedSharding(named[0].mesh, PartitionSpec())
        return jax.device_put(state, _spread(state, named, everywhere))
    return vary_like(state, arrays)._replace(format=state.format)


def run(
    update: Callable, barriers: Any, hyper: Any, state: BaronsState, given: Given
) -> tuple[list, BaronsState]:
    """Calls `update`. On a mesh with explicit axes, the compiler shards what lies between."""
    arguments = vary_like((barriers, hyper, state, given), (barriers, hyper, state, given))
    mesh = _explicit_mesh(jax.tree.leaves(arguments))
    if not mesh:
        steps, state = vary_like(update(*arguments), arguments)
        fields = [_alike(tree, given.params) for tree in state.coordinates]
        return _alike(steps, given.params), state._replace(
            point=_alike(state.point, given.params),
            coordinates=state.coordinates._make(fields) if fields else (),
        )
    specs = [_spec(leaf) for leaf in given.params], _specs(state, given.params)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(update, out_sharding=specs)(*arguments)


def _alike(tree: Any, params: list) -> Any:
    """On a mesh with automatic axes, restores the sharding that flattening has hidden."""

    def tie(leaf: jax.Array, param: Any) -> jax.Array:
        mesh = jax.typeof(param).sharding.mesh
        if mesh.size <= 1 or not mesh.auto_axes or not leaf.ndim:
            return leaf
        if isinstance(param, jax.core.Tracer):
            return leaf + 0 * jnp.isnan(param).astype(leaf.dtype)  # A sum is sharded as its terms.
        return jax.device_put(leaf, param.sharding)

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(tie, leaves, params))


def _explicit_mesh(leaves: list) -> Any:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves if isinstance(leaf, jax.Array))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _spec(leaf: Any) -> PartitionSpec:
    return jax.typeof(leaf).sharding.spec


def _specs(state: BaronsState, params: list) -> BaronsState:
    return _spread(state, list(map(_spec, params)), PartitionSpec())


def _spread(state: BaronsState, own: list, rest: Any) -> BaronsState:
    """A tree like the state, with `own` for each tree like the parameters and `rest` elsewhere."""
    tree, fields = jax.tree.unflatten(jax.tree.structure(state.point), own), state.coordinates
    trees = fields._make([tree] * len(fields)) if fields else ()
    return jax.tree.map(lambda _: rest, state)._replace(point=tree, coordinates=trees)
