"""Opens a checkpoint of any release."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._checkpoints.learners import from_format_3
from jbarons._checkpoints.upgrade import resume_solvers, upgrade
from jbarons._optimizers.matching import path_keys
from jbarons._optimizers.state import FORMAT, BaronsState
from jbarons._solvers.newton.state import NewtonState

Path = tuple[str, ...]
_REMEDY = "make the template with the optimizer, parameters and domain of the stored run"


def migrate(stored: Any, template: Any, domain: Any) -> Any:
    """A stored state, in the format of this release. A current one comes back unchanged.

    The run goes on from the same point, with its sums and counters. Factored Hessians are
    computed anew.

    Args:
        stored: The plain nested dict that Flax's `msgpack_restore` returns, or Orbax with no
            target. Our states may sit anywhere in it: in a chain, a partition or a whole run.
        template: What was stored, as this release makes it: usually ``opt.init(params)``.
        domain: The domain, or tree of domains, that the optimizer was given. For several of our
            optimizers, a dict of their domains by their labels in `optax.partition`.

    Raises:
        ValueError: The checkpoint does not fit the template, or is from a newer release.

    Example:
        >>> import flax.serialization as flax
        >>> domain = jbarons.simplex(2)
        >>> opt, params = jbarons.barons(domain), domain.center
        >>> _, state = opt.update(jnp.array([1.0, 0.0]), opt.init(params), params)
        >>> stored = flax.msgpack_restore(flax.to_bytes(state))
        >>> int(jbarons.diagnostics(jbarons.migrate(stored, opt.init(params), domain)).rounds)
        1
    """
    if isinstance(stored, bytes | str):
        raise ValueError("stored must be a checkpoint's contents: use Flax's msgpack_restore first")
    left = {_path(path): leaf for path, leaf in jax.tree.leaves_with_path(stored)}

    def restore(keys: Any, node: Any) -> Any:
        path = _path(keys)
        if not isinstance(node, BaronsState):
            return _take(left, path, node)
        version = int(np.max(_take(dict(left), (*path, "format"), node.format)))
        if version == FORMAT:
            return jax.tree.map_with_path(lambda at, a: _take(left, path + _path(at), a), node)
        if not 1 <= version < FORMAT:
            raise ValueError(
                f"{_name(path)} has format {version}, and this release opens 1 to {FORMAT}: "
                "install a newer release of jbarons"
            )
        own = {at[len(path) :]: left.pop(at) for at in list(left) if at[: len(path)] == path}
        return jax.tree.map(_placed, _upgrade(own, version, node, domain, path), node)

    state = jax.tree.map_with_path(restore, template, is_leaf=lambda n: isinstance(n, BaronsState))
    if left:
        raise ValueError(f"The template has no place for {_name(next(iter(left)))}: {_REMEDY}")
    return state


def _upgrade(
    old: dict[Path, Any], version: int, template: BaronsState, domain: Any, path: Path
) -> BaronsState:
    labelled = domain if isinstance(domain, Mapping) else {}
    failure = None
    for own in [domain, *(value for key, value in labelled.items() if str(key) in path)]:
        try:
            if version < 3:
                return upgrade(old, version, template, own)
            return resume_solvers(_without_solvers(from_format_3(old), template), own)
        except ValueError as error:
            failure = failure or error
    raise ValueError(f"{_name(path)} cannot be opened. {failure}. To open it, {_REMEDY}")


def _without_solvers(old: dict[Path, Any], template: BaronsState) -> BaronsState:
    """A state of format 3, in which the template's variables of Newton's method replace the old."""

    def take(at: Any, node: Any) -> Any:
        return node if isinstance(node, NewtonState) else _take(dict(old), _path(at), node)

    state = jax.tree.map_with_path(take, template, is_leaf=lambda n: isinstance(n, NewtonState))
    return state._replace(format=template.format)


def _take(left: dict[Path, Any], path: Path, like: Any) -> Any:
    if path not in left:
        raise ValueError(f"The checkpoint has no {_name(path)}: {_REMEDY}")
    leaf = left.pop(path)
    if not hasattr(like, "dtype") or jnp.issubdtype(like.dtype, jax.dtypes.extended):
        return leaf
    wider = hasattr(leaf, "dtype") and leaf.dtype.itemsize > like.dtype.itemsize
    if jnp.shape(leaf) != like.shape or (wider and jnp.issubdtype(like.dtype, jnp.floating)):
        raise ValueError(
            f"{_name(path)} is {np.result_type(leaf)}{list(jnp.shape(leaf))}, and the template has "
            f"{like.dtype}{list(like.shape)}: {_REMEDY}, and switch x64 on if it had that"
        )
    return _placed(leaf, like)


def _placed(leaf: Any, like: Any) -> jax.Array:
    """The leaf with the template's dtype, and its sharding if that spans a mesh."""
    sharding, leaf = getattr(like, "sharding", None), jnp.asarray(leaf, like.dtype)
    named = isinstance(sharding, jax.sharding.NamedSharding) and sharding.mesh.size > 1
    return jax.device_put(leaf, sharding) if named else leaf


def _path(keys: Any) -> Path:
    """Flax stores a tuple as a dict by "0", "1", …, and Orbax as a list."""
    return tuple(map(str, path_keys(keys)))


def _name(path: Path) -> str:
    return "stored" + "".join(f"[{key!r}]" for key in path)
