"""Keeps the state and the updates where the parameters are: on a mesh, or under `shard_map`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from jbarons._compat import vary_like
from jbarons._numerics.arrays import traced
from jbarons._optimizers.state import BaronsState


def on_a_mesh(params: list) -> bool:
    """Whether the compiler may spread any of these arrays over devices."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in params if isinstance(leaf, jax.Array))
    return any(mesh.size > 1 and (mesh.auto_axes or mesh.explicit_axes) for mesh in meshes)


def like(state: BaronsState, params: Any) -> BaronsState:
    """A new state, with its trees sharded as `params` is and the rest on every device."""
    leaves = jax.tree.leaves(params)
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    if (mesh := _explicit_mesh(arrays)) and traced(arrays, state):
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.reshard(state, _specs(state, params))
    concrete = [leaf.sharding for leaf in arrays if not traced(leaf)]
    named = [sharding for sharding in concrete if isinstance(sharding, NamedSharding)]
    if named and len(named) == len(leaves):
        everywhere = NamedSharding(named[0].mesh, PartitionSpec())
        places = jax.tree.map(lambda _: everywhere, state)
        return jax.device_put(state, _each(lambda _, param: param.sharding, places, params))
    return vary_like(state, arrays)._replace(format=state.format)


def run(update: Callable, arguments: tuple, state: BaronsState, params: Any) -> tuple[list, Any]:
    """Calls `update`. On a mesh with explicit axes, the compiler shards what lies between."""
    arguments, leaves = vary_like(arguments, arguments), jax.tree.leaves(params)
    if not _explicit_mesh(jax.tree.leaves(arguments)):
        steps, state = vary_like(update(*arguments), arguments)
        return list(map(_tie, steps, leaves)), _each(_tie, state, params)
    return compiler_sharded(update, (list(map(_spec, leaves)), _specs(state, params)), *arguments)


def run_like(fn: Callable, params: Any, *arguments: Any) -> list:
    """As `run`, for a function that gives leaves like the parameters'."""
    return compiler_sharded(fn, list(map(_spec, jax.tree.leaves(params))), *arguments)


def compiler_sharded(fn: Callable, specs: Any, *arguments: Any) -> Any:
    """Calls `fn` with any explicit axes of the mesh made automatic, and shards its results so."""
    if not (mesh := _explicit_mesh(jax.tree.leaves(arguments))):
        return fn(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(fn, out_sharding=specs)(*arguments)


def _tie(leaf: jax.Array, param: Any) -> jax.Array:
    """On a mesh with automatic axes, restores the sharding that stacking has hidden."""
    mesh = jax.typeof(param).sharding.mesh
    if mesh.size <= 1 or not mesh.auto_axes or not leaf.ndim:
        return leaf
    if traced(param):
        return leaf + 0 * jnp.isnan(param).astype(leaf.dtype)  # A sum is sharded as its terms.
    return jax.device_put(leaf, param.sharding)


def _explicit_mesh(leaves: list) -> Any:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves if isinstance(leaf, jax.Array))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _spec(leaf: Any) -> PartitionSpec:
    return jax.typeof(leaf).sharding.spec


def _specs(state: BaronsState, params: Any) -> BaronsState:
    return _each(
        lambda _, param: _spec(param), jax.tree.map(lambda _: PartitionSpec(), state), params
    )


def _each(fn: Callable, state: BaronsState, params: Any) -> BaronsState:
    """The state with `fn(leaf, parameter)` in each of its trees like the parameters."""

    def over(tree: Any) -> Any:
        def one(param: Any, own: Any) -> Any:
            return jax.tree.map(lambda leaf: fn(leaf, param), own)

        return None if tree is None else jax.tree.map(one, params, tree)

    fields = state.coordinates
    return state._replace(
        point=over(state.point), coordinates=fields._make(map(over, fields)) if fields else ()
    )
