"""The symbolic factorisation: from a sparsity pattern to the index lists that a device follows."""

import itertools

import numpy as np
from scipy import sparse

from jbarons._barriers.sparse.cholesky import CONSTANTS, MINUS_ONE, ONE, ZERO, Schedule, Stage
from jbarons._barriers.sparse.projection import Pattern
from jbarons._setup.host import MAX_ENTRIES
from jbarons._setup.sparse.ordering import Elimination, eliminate

_MAX_DENSE_COLUMNS = 500
_CHEAP_TOP = 400  # Rows that are factored as a dense matrix in a few milliseconds.
_FREE_ENTRIES = 4000  # A stage of a solve costs as much as this many entries, however short.


def analyse(matrix: sparse.csr_array, free: np.ndarray) -> Pattern:
    """The plan for projecting on the null space of matrices like this one. Raises FillError.

    Columns that are not `free` will be zero.
    """
    size = matrix.shape[0]
    rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(matrix.indptr))
    columns = matrix.indices.astype(np.int32)
    dense = _dense_columns(np.bincount(columns, minlength=len(free)) * free, size)
    if len(np.unique(rows[np.isin(columns, dense)])) <= _CHEAP_TOP:
        dense = dense[:0]  # Without them the rest may be singular, which costs digits.
    used = free.copy()
    used[dense] = False
    slots = np.flatnonzero(used[columns]).astype(np.int32)
    index = rows[slots], columns[slots]
    order = eliminate(sparse.csc_array((np.ones(len(slots), bool), index), matrix.shape))
    placed = (CONSTANTS + slots, (order.position[index[0]], index[1]))
    schedule = _schedule(order, sparse.csc_array(placed, matrix.shape), CONSTANTS + matrix.nnz)
    back = np.argsort(order.position).astype(np.int32)
    return Pattern(order.position[rows], columns, order.position, back, dense, schedule)


def _dense_columns(counts: np.ndarray, rows: int) -> np.ndarray:
    """The columns that would fill more of the normal matrix than they cost when kept apart."""
    long = np.flatnonzero(counts > max(40, 2 * rows**0.5))
    most = min(_MAX_DENSE_COLUMNS, rows // 4, MAX_ENTRIES // 10 // rows)
    return np.sort(long[np.argsort(-counts[long], kind="stable")[:most]]).astype(np.int32)


def _schedule(order: Elimination, slots: sparse.csc_array, first: int) -> Schedule:
    """`slots` holds where the workspace has each entry of B, and the pivots start at `first`."""
    starts, below = order.starts, order.below
    size, low = below.shape
    owner = np.repeat(np.arange(low, dtype=np.int32), np.diff(below.indptr))
    cuts, inverse = _invert_groups(order)
    fill, top = below.nnz + inverse.nnz, size - low
    own = np.arange(first + low, first + low + fill, dtype=np.int32)
    factor_slots = sparse.csc_array((own[: below.nnz], below.indices, below.indptr), below.shape)
    inverse.data = own[below.nnz :]
    diagonal = sparse.diags_array(first + np.arange(low), shape=below.shape, dtype=np.int32)
    lookup = sparse.csc_array(factor_slots + diagonal)

    def slot(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        found = first + low + fill + (columns - low) * top + (rows - low)
        outside = columns < low
        found[outside] = _entries(lookup, rows[outside], columns[outside])
        return found

    def outer_products(matrix: sparse.csc_array, pivots: np.ndarray) -> np.ndarray:
        counts = np.diff(matrix.indptr)
        heads = np.repeat(matrix.indptr[:-1], counts)
        a, b = _ranges(heads, np.arange(1, matrix.nnz + 1, dtype=np.int32) - heads)
        target = slot(matrix.indices[a], matrix.indices[b])
        parts = target, matrix.data[a], matrix.data[b], np.repeat(pivots, counts)[a]
        return np.stack(parts, dtype=np.int32)

    # Row i of a group's inverse loses L[i, k] times row k, which has a one on the diagonal.
    inner = below.indices < cuts[np.searchsorted(cuts, owner, side="right")]
    whole = sparse.csr_array(inverse + ONE * sparse.eye_array(low, dtype=np.int32))

    def inversions(entries: np.ndarray) -> np.ndarray:
        pivots = owner[entries]
        a, b = _ranges(whole.indptr[pivots], np.diff(whole.indptr)[pivots])
        target = _entries(inverse, below.indices[entries][a], whole.indices[b])
        return np.stack([target, own[entries][a], whole.data[b], first + pivots[a]], dtype=np.int32)

    slots.sort_indices()
    levels = [outer_products(slots, np.full(slots.shape[1], MINUS_ONE, np.int32))]
    for start, end in itertools.pairwise(starts):
        entries = np.arange(below.indptr[start], below.indptr[end])
        products = outer_products(factor_slots[:, start:end], first + np.arange(start, end))
        levels.append(np.hstack([products, inversions(entries[inner[entries]])]))

    stages = []
    for start, end in itertools.pairwise(cuts):
        block = inverse[start:end].tocoo()
        stages.append((start + block.row, block.col, block.data, np.full(block.nnz, MINUS_ONE)))
        out = ~inner & (start <= owner) & (owner < end)
        stages.append((below.indices[out], owner[out], own[: below.nnz][out], first + owner[out]))
    kept = tuple(Stage(*np.array(stage, np.int32)) for stage in stages if len(stage[0]))
    return Schedule(_chunks(levels), kept, low, fill, top)


def _invert_groups(order: Elimination) -> tuple[np.ndarray, sparse.csr_array]:
    """Cuts the levels into groups whose diagonal blocks of L have sparse inverses.

    It returns the cuts, and the inverses' pattern under the diagonal. That has an entry for each
    row and each of its descendants in the elimination tree within the group.
    """
    below, (size, low) = order.below, order.below.shape
    parent = np.full(low, size)
    has_parent = np.diff(below.indptr) > 0
    parent[has_parent] = below.indices[below.indptr[:-1][has_parent]]
    cuts, descendants, entries = [0], np.zeros(size + 1), 0
    for start, end in itertools.pairwise(order.starts):
        entries += descendants[start:end].sum()
        if entries > _FREE_ENTRIES + below.nnz / 2:
            cuts.append(start)
            descendants[:], entries = 0, 0
        np.add.at(descendants, parent[start:end], descendants[start:end] + 1)
    ends = np.array([*cuts, low])
    node = ancestor = np.arange(low)
    limit, pairs = ends[np.searchsorted(ends, node, side="right")], [np.zeros((2, 0), int)]
    while len(node):
        within = parent[ancestor] < limit[node]
        node, ancestor = node[within], parent[ancestor][within]
        pairs.append(np.stack([ancestor, node]))
    index = np.hstack(pairs)
    return ends, sparse.csr_array((np.ones(index.shape[1], np.int32), tuple(index)), (low, low))


def _entries(matrix: sparse.sparray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.ravel(matrix[rows, columns]) if len(rows) else rows


def _ranges(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with starts[i] ≤ j < starts[i] + counts[i]."""
    which = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    offsets = (starts - np.cumsum(counts) + counts).astype(np.int32)
    return which, np.arange(len(which), dtype=np.int32) + offsets[which]


def _chunks(levels: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Pads each level's updates to whole chunks, by an eighth of all of them or so."""
    sizes = np.array([level.shape[1] for level in levels])
    length = int(np.clip(sizes.mean() / 4, 64, 4096)) // 64 * 64
    counts = -(-sizes // length)
    updates = np.empty((4, counts.sum(), length), np.int32)
    for end, count in zip(np.cumsum(counts), counts, strict=True):
        level = levels.pop(0)  # Each is freed once it is copied.
        whole, rest = divmod(level.shape[1], length)
        own = updates[:, end - count : end]
        own[:, :whole] = level[:, : whole * length].reshape(4, whole, length)
        if rest:
            own[:, -1] = [[ZERO], [ZERO], [ZERO], [ONE]]
            own[:, -1, :rest] = level[:, -rest:]
    return tuple(updates)
