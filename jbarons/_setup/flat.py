"""Tells inequalities that are always tight from those that only leave little room.

Some inequalities are always tight exactly if a positive combination of them, with any combination
of the equalities, reads 0 ≤ 0. That depends on the matrix, where a small bound hides nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import csgraph

from jbarons._setup.scaling import matrix_sizes, row_factors, times_rows


class Proof(NamedTuple):
    """A multiplier for each row; positive for the inequalities that it shows to be always tight.

    Attributes:
        groups: Numbers the sets of rows whose multipliers are a proof by themselves.
    """

    multipliers: np.ndarray
    groups: np.ndarray


def prove_tight(
    matrix: sparse.csr_array, side: np.ndarray, count: int, rounding: np.ndarray
) -> Proof:
    """The first `count` rows are inequalities. Each side may be wrong by its `rounding`."""
    matrix = matrix[:, np.unique(matrix.indices)]
    unit = matrix_sizes(matrix)
    factors = row_factors(matrix, unit)
    scaled = sparse.csr_array(times_rows(factors, matrix).multiply(unit))
    # Each inequality's multiplier has a part up to 1, which is rewarded, and a part beyond.
    result = optimize.linprog(
        np.append(-np.ones(count), np.zeros(len(side))),
        A_eq=sparse.vstack([scaled[:count], scaled]).T,
        b_eq=np.zeros(len(unit)),
        bounds=[(0, 1)] * count + [(0, None)] * count + [(None, None)] * (len(side) - count),
        options={"primal_feasibility_tolerance": 1e-10},  # The least that HiGHS takes.
    )
    multipliers = np.zeros(len(side))
    if result.success:
        rewarded, multipliers = np.split(result.x, [count])
        multipliers[:count] = np.where(rewarded > 0.5, multipliers[:count] + rewarded, 0)
    multipliers *= factors
    used = times_rows(multipliers, matrix) != 0
    graph = sparse.block_array([[None, used], [used.T, None]])
    groups = csgraph.connected_components(graph, directed=False)[1][: len(side)]
    room = np.bincount(groups, multipliers * side - np.abs(multipliers) * rounding) > 0
    return Proof(np.where(room[groups], 0, multipliers), groups)
