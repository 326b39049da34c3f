"""The total loss of fixed points, and its derivatives, by replaying the stream of examples."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._numerics.sums import Sum
from jbarons.experiments import _devices
from jbarons.experiments._problems.problem import Problem, Stream

# How many numbers one batch of seeds may hold. This bounds the comparator's memory.
_BUDGET = 2**23
_BLOCK = 32
_CHUNK = 128  # Blocks between two chances to hear Ctrl-C.
_MAX_HESSIAN_SIZE = 2000  # Variables. With more, a diagonal matrix stands in for the Hessian.
_PROBES = 8  # Products with the Hessian, which give each entry of that matrix to about 25%.


class Totals(NamedTuple):
    """Sums over rounds for each seed, in float64. Points are flat.

    Attributes:
        loss: Shape (seeds,).
        gradient: Shape (seeds, d).
        hessian: Shape (seeds, d, d), or None for linear losses. With many variables it has shape
            (seeds, d), and holds estimates of its rows' lengths in the set's own units. They are
            the diagonal itself if the loss is a sum over the variables.
    """

    loss: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray | None = None


# From points and marks to the totals up to each mark. The first mark is where the sums begin.
Replay = Callable[[np.ndarray, Sequence[int]], Iterator[Totals]]


def prepare(
    problem: Problem, streams: Stream, devices: Sequence[jax.Device] | None
) -> Iterator[tuple[range, Replay]]:
    """Splits the streams into batches that fit in memory, and yields the replay of each."""
    seeds = len(streams.seed)
    size, dtype = math.prod(problem.domain.shape), problem.domain.center.dtype
    probes = None if problem.linear or size <= _MAX_HESSIAN_SIZE else _probes(problem)
    shapes: list[tuple] = [(), (size,)]
    shapes += [] if problem.linear else [(size, size) if probes is None else probes.shape]
    width = math.prod(shapes[-1])
    block = max(1, min(_BLOCK, _BUDGET // width))
    batches = math.ceil(seeds / max(1, _BUDGET // (block * width)))
    batch = math.ceil(seeds / batches)
    mesh = _devices.make_mesh(devices, batch)

    zeros: list[Any] = [np.zeros((batch, *shape), dtype) for shape in shapes]
    empty = _devices.put(mesh, [Sum(zero, zero) for zero in zeros])

    def place(some: range) -> tuple[np.ndarray, Stream]:
        rows = np.minimum(np.arange(batch), len(some) - 1)  # The last batch may be short.
        return rows, _devices.put(mesh, jax.tree.map(lambda a: a[some.start + rows], streams))

    like = place(range(batch))[1], _devices.put(mesh, zeros[1])
    step = functools.partial(_accumulate, problem, block, probes)
    compiled = _devices.compile_lanes(mesh, step, (like, empty), np.int32(0), np.int32(0))

    def replay(
        rows: np.ndarray, placed: Stream, points: np.ndarray, marks: Sequence[int]
    ) -> Iterator[Totals]:
        lanes, sums = (placed, _devices.put(mesh, points[rows].astype(dtype))), empty
        for begin, end in itertools.pairwise(marks):
            for first in range(begin, end, _CHUNK * block):
                last = min(first + _CHUNK * block, end)
                sums = compiled((lanes, sums), np.int32(first), np.int32(last))
                jax.block_until_ready(sums)
            found = Totals(*map(_devices.total, _devices.fetch(sums, len(points))))
            if probes is not None:
                lengths = np.sqrt(np.mean(np.square(found.hessian / probes), axis=1))
                found = found._replace(hessian=lengths)
            yield found

    for first in range(0, seeds, batch):
        some = range(first, min(first + batch, seeds))
        yield some, functools.partial(replay, *place(some))


def _probes(problem: Problem) -> np.ndarray:
    """Random signs, each as large as its variable's range."""
    scale = np.asarray(problem.domain._barrier.scale, np.float64)
    signs = np.random.RandomState(0).choice([-1, 1], (_PROBES, scale.size))
    return signs * np.where(scale > 0, scale, np.min(scale, where=scale > 0, initial=1))


def _accumulate(
    problem: Problem,
    block: int,
    probes: np.ndarray | None,
    lane: tuple,
    first: jax.Array,
    last: jax.Array,
) -> list[Sum]:
    """Adds rounds `first` to `last` − 1 to one seed's sums, a block of them at a time."""
    (stream, x), sums = lane

    def add_block(k: jax.Array, sums: list[Sum]) -> list[Sum]:
        rounds = first + k * block + jnp.arange(block, dtype=first.dtype)
        examples = jax.vmap(lambda t: stream.example(problem, t))(jnp.minimum(rounds, last - 1))

        def total(x: jax.Array) -> jax.Array:
            point = x.reshape(problem.domain.shape)
            losses = jax.vmap(problem.loss, (None, 0), axis_size=block)(point, examples)
            return jnp.sum(jnp.where(rounds < last, losses, 0)).astype(x.dtype)

        terms = [*jax.value_and_grad(total)(x)]
        if probes is not None:
            terms.append(jax.vmap(jax.linearize(jax.grad(total), x)[1])(probes.astype(x.dtype)))
        elif not problem.linear:
            terms.append(jax.hessian(total)(x))
        return [so_far.add(term) for so_far, term in zip(sums, terms, strict=True)]

    return jax.lax.fori_loop(0, (last - first + block - 1) // block, add_block, sums)
