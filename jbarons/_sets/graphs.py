"""Network flows and doubly stochastic matrices."""

from typing import Any

import numpy as np
from scipy import sparse

from jbarons._sets.assemble import assemble
from jbarons._sets.domain import Domain
from jbarons._setup import host
from jbarons._setup.host import EmptySetError, Precision
from jbarons._setup.system import LinearSystem, unconstrained


def flows(edges: Any, supply: Any, capacity: Any = np.inf) -> Domain:
    """The flows along directed edges that meet `supply`. A large network is kept sparse.

    Args:
        edges: Each edge's tail and head, numbered from 0. Shape (m, 2).
        supply: Each node's outflow less its inflow. It sums to 0, to its dtype's rounding.
        capacity: A limit for all edges, or one for each. A cycle without one is unbounded.

    Example:
        >>> routes = jbarons.flows([(0, 1), (0, 1)], supply=[1, -1])
        >>> routes.center.tolist()
        [0.5, 0.5]
    """
    given = supply, capacity
    ends, supply = host.real_array(edges, "edges"), host.real_array(supply, "supply")
    capacity = host.real_array(capacity, "capacity", infinite=True)
    if ends.ndim != 2 or ends.shape[1] != 2 or not ends.size or supply.ndim != 1:
        raise ValueError(
            f"edges has shape {ends.shape} and supply has shape {supply.shape}: "
            "they must be (m, 2) and (nodes,)"
        )
    if np.any((ends % 1 != 0) | (ends < 0) | (ends >= len(supply))):
        raise ValueError(
            f"edges must hold node numbers from 0 to {len(supply) - 1}, as supply does"
        )
    if capacity.shape not in ((), ends.shape[:1]) or np.any(capacity < 0):
        raise ValueError(f"capacity must be one number or {len(ends)}, and none negative")
    precision = Precision(sides=host.rounding_error(*given))
    system = _network(ends[:, 0].astype(np.int32), ends[:, 1].astype(np.int32), supply, capacity)
    try:
        return assemble(system, (), ends.shape[:1], "flows", precision=precision)
    except EmptySetError:
        raise EmptySetError(
            f"The set of flows is empty: supply sums to {supply.sum():g} and must sum to 0, and "
            "the edges and capacities must be able to carry it"
        ) from None


def doubly_stochastic(n: int) -> Domain:
    """The non-negative n×n matrices whose rows and columns each sum to 1, at O(n²) a step.

    Example:
        >>> jbarons.doubly_stochastic(2).center.tolist()
        [[0.5, 0.5], [0.5, 0.5]]
    """
    n = host.positive_integer(n, "n")
    host.check_entries(4 * n * n, "The Hessian")
    rows, columns = np.indices((n, n), np.int32).reshape(2, -1)
    system = _network(rows, n + columns, np.repeat([1.0, -1.0], n), np.inf)
    center = np.full(n * n, 1 / n)
    return assemble(system, (), (n, n), "doubly_stochastic", guess=center, unit=center, diameter=1)


def _network(
    tails: np.ndarray, heads: np.ndarray, supply: np.ndarray, capacity: Any
) -> LinearSystem:
    """Each node's outflow less its inflow is its supply."""
    count = len(tails)
    index = np.concatenate([tails, heads]), np.tile(np.arange(count), 2)
    matrix = sparse.csr_array((np.repeat([1.0, -1.0], count), index), (len(supply), count))
    matrix.eliminate_zeros()
    zeros = np.zeros(count)
    return unconstrained(count)._replace(
        A_eq=matrix, b_eq=supply, lower=zeros, upper=capacity + zeros
    )
