"""An order of elimination with little fill and few levels.

A device eliminates a whole level at once, so the number of levels matters as much as the fill.
Minimum degree, which is all that SciPy offers, eats a chain from its ends: a plan over T periods
gets T/2 levels or more. Here each level is an independent set of rows of low degree, which
shortens every chain by a constant share. The fill shows as it arises, so too much is refused early.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jbarons._setup.host import MAX_ENTRIES

MAX_TOP = int(MAX_ENTRIES**0.5)
MAX_PRODUCTS = MAX_ENTRIES
# Rough times on a CPU, in nanoseconds. Only their ratios matter.
PRODUCT_TIME = 8.0
LEVEL_TIME = 1e4
TOP_TIME = 0.04  # Times the cube of its size.
_CANDIDATES = 0.25  # The share of the rows, by degree, from which a level is drawn.


class FillError(ValueError):
    """The factor would be past the size limit."""

    def __init__(self, rows: int, products: float) -> None:
        super().__init__(
            f"Factoring these {rows} constraints would take {products:.2g} products or more, "
            f"past the size limit of {MAX_PRODUCTS:.0e} and a dense block of {MAX_TOP} rows: drop "
            "or aggregate constraints that tie distant variables together, or split the set into "
            "a tree of domains"
        )


class Elimination(NamedTuple):
    """Rows in levels, and then a top that is left to a dense factorisation.

    Attributes:
        position: Each row's place in the order.
        starts: Where each level starts, and last where the top does.
        below: The pattern of the factor under its diagonal, in that order, without the top's
            columns.
    """

    position: np.ndarray
    starts: np.ndarray
    below: sparse.csc_array


def eliminate(pattern: sparse.csc_array) -> Elimination:
    """Orders the rows of pattern·patternᵀ. The result depends on the pattern alone."""
    size = pattern.shape[0]
    products = _pairs(np.diff(pattern.indptr))
    if products > MAX_PRODUCTS:
        raise FillError(size, products)
    graph = sparse.csr_array(pattern @ pattern.T + sparse.eye_array(size, dtype=bool))
    left, ties = np.arange(size), np.random.default_rng(0).permutation(size)
    levels, counts, neighbours = [], [], []
    while len(left) > 1:
        degrees = np.diff(graph.indptr) - 1
        usual = np.quantile(degrees, _CANDIDATES, method="lower")
        chosen = _independent(graph, np.flatnonzero(degrees <= usual), ties[left])
        chosen = chosen[: len(left) - 1]
        work, surplus = _pairs(degrees[chosen]), len(left) - MAX_TOP
        saving = TOP_TIME * (len(left) ** 3 - (len(left) - len(chosen)) ** 3)
        affordable = products + work <= MAX_PRODUCTS
        if surplus <= 0 and (saving < PRODUCT_TIME * work + LEVEL_TIME or not affordable):
            break
        # Degrees seldom fall, so the rows that must yet go will cost at least what they would now.
        ahead = _pairs(np.partition(degrees, surplus - 1)[:surplus]) if surplus > 0 else 0
        if products + max(work, ahead) > MAX_PRODUCTS:
            raise FillError(size, products + max(work, ahead))
        products += work
        rest = np.ones(len(left), bool)
        rest[chosen] = False
        border = graph[chosen][:, rest]
        graph = graph[rest][:, rest] + sparse.csr_array(border.T) @ border
        levels.append(left[chosen])
        left = left[rest]
        counts.append(np.diff(border.indptr))
        neighbours.append(left[border.indices])

    position = np.argsort(np.concatenate([*levels, left])).astype(np.int32)
    starts = np.cumsum([0, *map(len, levels)])
    rows = position[np.concatenate([left[:0], *neighbours])]
    ends = np.cumsum(np.concatenate([[0], *counts]))
    below = sparse.csc_array((np.ones(len(rows), bool), rows, ends), (size, starts[-1]))
    below.sort_indices()
    return Elimination(position, starts, below)


def _pairs(counts: np.ndarray) -> float:
    return float(counts @ (counts + 1.0)) / 2


def _independent(graph: sparse.csr_array, candidates: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """A maximal set of candidates of which no two are neighbours, lower degrees first."""
    candidates = candidates[np.lexsort((ties[candidates], np.diff(graph.indptr)[candidates]))]
    among, chosen = graph[candidates][:, candidates], []
    while len(candidates):
        first = np.minimum.reduceat(among.indices, among.indptr[:-1]) == np.arange(len(candidates))
        chosen.append(candidates[first])
        apart = ~(among @ first)
        among, candidates = among[apart][:, apart], candidates[apart]
    return np.sort(np.concatenate(chosen))
