"""Independent lanes of work, spread over devices and hosts.

Every process holds the same host arrays. Only `fetch`, `slowest`, `from_first_host` and
`across_hosts` communicate, so all processes must call them in the same order.
"""

import builtins
import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jbarons._numerics.sums import Sum

T = TypeVar("T")

_SPLIT, _SHARED = PartitionSpec("lanes"), PartitionSpec()


def make_mesh(devices: Sequence[jax.Device] | None, lanes: int) -> Mesh:
    """A mesh over the devices. On one host it leaves out those that would have no lane."""
    chosen = list(jax.devices() if devices is None else devices)
    if {device.process_index for device in chosen} != set(range(jax.process_count())):
        raise ValueError("devices must hold at least one device of each process")
    return Mesh(np.array(chosen if jax.process_count() > 1 else chosen[:lanes]), ("lanes",))


def default(mesh: Mesh) -> contextlib.AbstractContextManager:
    """Sends work that names no device, such as making a set's centre, to one of the mesh's."""
    return jax.default_device(mesh.local_devices[0])


def put(mesh: Mesh, tree: T) -> T:
    """Splits host arrays over the devices by their first axis, repeating the last lane to fit."""

    def split(array: np.ndarray) -> jax.Array:
        padding = np.repeat(array[-1:], -len(array) % mesh.size, axis=0)
        return _place(np.concatenate([array, padding]), NamedSharding(mesh, _SPLIT))

    return jax.tree.map(split, tree)


def fetch(tree: T, lanes: int) -> T:
    """The inverse of `put`."""
    if jax.process_count() > 1:
        tree = multihost_utils.process_allgather(tree, tiled=True)
    return jax.tree.map(lambda array: np.asarray(array)[:lanes], tree)


def total(fetched: Sum) -> np.ndarray:
    """A compensated sum in float64, with the digits that its own dtype could not hold."""
    with np.errstate(invalid="ignore"):
        return np.asarray(fetched.value, np.float64) - np.asarray(fetched.error, np.float64)


def map_lanes(mesh: Mesh, fn: Callable, shared: int) -> Callable:
    """`fn` over the lanes of its first argument. It has `shared` more, the same for all lanes."""
    specs, batched = (_SPLIT, *[_SHARED] * shared), jax.vmap(fn, (0, *[None] * shared))
    return jax.shard_map(batched, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)


def compile_lanes(mesh: Mesh, fn: Callable, lanes: Any, *shared: Any) -> Callable:
    """Compiles ``fn(lane, *shared)`` for every lane, with no communication between devices.

    All its products are at full precision. Arrays that it closes over, such as a domain's
    matrices, become arguments: as constants they would slow the compiler.
    """
    mapped = map_lanes(mesh, fn, len(shared))
    with jax.default_matmul_precision("highest"):
        traced, shapes = jax.make_jaxpr(mapped, return_shape=True)(lanes, *shared)
    constants = [_place(array, NamedSharding(mesh, _SHARED)) for array in traced.consts]

    def evaluate(constants: list, *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    jitted = jax.jit(evaluate, out_shardings=NamedSharding(mesh, _SPLIT))
    compiled = jitted.lower(constants, lanes, *shared).compile()
    return lambda *arguments: compiled(constants, *arguments)


def _place(array: Any, sharding: NamedSharding) -> jax.Array:
    if sharding.is_fully_addressable:
        return jax.device_put(array, sharding)
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def slowest(seconds: float) -> float:
    """The longest of the processes' times. Decisions taken on it are the same on all."""
    if jax.process_count() == 1:
        return seconds
    return float(multihost_utils.process_allgather(np.float32(seconds)).max())


def from_first_host(fn: Callable[[], bytes | None]) -> bytes:
    """Calls `fn` on process 0. Every process gets its result, or its ValueError or OSError."""
    if jax.process_count() == 1:
        return fn() or b""
    return _gather(fn if jax.process_index() == 0 else bytes)[0]


def across_hosts(fn: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """``fn(*arrays)``, a float64 row for each of their rows, with the rows shared among hosts."""
    if jax.process_count() == 1:
        return fn(*arrays)
    own = [np.array_split(array, jax.process_count())[jax.process_index()] for array in arrays]
    parts = _gather(lambda: fn(*own).tobytes() if len(own[0]) else b"")
    return np.frombuffer(b"".join(parts)).reshape(len(arrays[0]), -1).copy()


def _gather(fn: Callable[[], bytes | None]) -> list[bytes]:
    """Each process's bytes. An error on one is raised on all, so that none is left waiting."""
    try:
        message = b"=" + (fn() or b"")
    except (ValueError, OSError) as error:
        message = f"{'OSError' if isinstance(error, OSError) else 'ValueError'} {error}".encode()
    sizes = multihost_utils.process_allgather(np.uint32(len(message)))
    padded = np.frombuffer(message.ljust(int(sizes.max())), np.uint8)
    rows = multihost_utils.process_allgather(padded)
    messages = [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]
    for message in messages:
        if not message.startswith(b"="):
            kind, _, text = message.decode().partition(" ")
            raise getattr(builtins, kind)(text)
    return [message[1:] for message in messages]
