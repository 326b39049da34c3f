"""All that differs between the versions of JAX that we support, and between their backends."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.experimental

T = TypeVar("T")

# It left jax.experimental in JAX 0.8.
enable_x64: Any = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def host_device() -> Any:
    """The CPU, or the default device where JAX_PLATFORMS leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@contextlib.contextmanager
def outside_any_trace() -> Iterator[None]:
    """Evaluates at once, even under `jit` or `shard_map`."""
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        yield


def varying_axes(tree: Any) -> frozenset:
    """The `shard_map` axes along which any array of the tree differs from shard to shard."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]
    return frozenset().union(*(t.mat.varying if hasattr(t, "mat") else t.vma for t in types))


def vary_like(tree: T, like: Any) -> T:
    """Marks the tree's arrays as varying wherever `like` does, as `shard_map` asks of a carry."""
    axes = varying_axes(like)

    def mark(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        if not missing:
            return leaf
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, missing, to="varying")
        return vars(jax.lax)["pvary"](leaf, missing)

    return jax.tree.map(mark, tree) if axes else tree


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], start: T, like: Any = ()) -> T:
    """`lax.while_loop` with a carry that varies as a whole, and wherever `like` does."""
    start = vary_like(start, (start, like))
    return jax.lax.while_loop(going, lambda carry: vary_like(body(carry), carry), start)
