"""Network flows and doubly stochastic matrices."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from jbarons._barriers.laplacian import Laplacian, incidence
from jbarons._barriers.linear import Bounds
from jbarons._domains import host
from jbarons._domains.assemble import assemble
from jbarons._domains.domain import Domain
from jbarons._domains.host import EmptySetError, constant
from jbarons._domains.simple import closed_form
from jbarons._domains.system import unconstrained


def flows(edges: Any, supply: Any, capacity: Any = np.inf) -> Domain:
    """The flows along directed edges that meet `supply`, at O(edges + nodes²) a step.

    Args:
        edges: Each edge's tail and head, numbered from 0. Shape (m, 2).
        supply: Each node's outflow less its inflow. It sums to 0.
        capacity: A limit for all edges, or one for each. A cycle without one is unbounded.

    Example:
        >>> routes = jbarons.flows([(0, 1), (0, 1)], supply=[1, -1])
        >>> routes.center.tolist()
        [0.5, 0.5]
    """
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
    host.check_entries(len(supply) ** 2, "The graph's Laplacian")
    tails, heads = ends.T.astype(np.int32)
    matrix = incidence(tails, heads, len(supply))
    matrix.eliminate_zeros()
    system = unconstrained(len(ends))._replace(
        A_eq=matrix, b_eq=supply, lower=np.zeros(len(ends)), upper=capacity + np.zeros(len(ends))
    )
    try:
        domain = assemble(system, (), ends.shape[:1], "flows", dense=False)
    except EmptySetError:
        raise EmptySetError(
            f"The set of flows is empty: supply sums to {supply.sum():g} and must sum to 0, and "
            "the edges and capacities must be able to carry it"
        ) from None
    form = _laplacian(tails, heads, supply, domain._barrier.scale)
    return dataclasses.replace(domain, _barrier=dataclasses.replace(domain._barrier, form=form))


def doubly_stochastic(n: int) -> Domain:
    """The non-negative n×n matrices whose rows and columns each sum to 1, at O(n²) a step.

    Example:
        >>> jbarons.doubly_stochastic(2).center.tolist()
        [[0.5, 0.5], [0.5, 0.5]]
    """
    n = host.positive_integer(n, "n")
    host.check_entries(4 * n * n, "The Hessian")
    rows, columns = np.indices((n, n), np.int32).reshape(2, -1)
    center = constant(1 / n, n * n)
    form = _laplacian(rows, n + columns, np.repeat([1.0, -1.0], n), center)
    term = Bounds(constant(0, n * n), constant(np.inf, n * n))
    barrier = closed_form(term, form, center, center, constant(1, n * n), constant(3 / n, n * n))
    return Domain(barrier, (n, n), (n - 1) ** 2, "doubly_stochastic")


def _laplacian(
    tails: np.ndarray, heads: np.ndarray, supply: np.ndarray, scale: np.ndarray
) -> Laplacian:
    conductance = (scale / (scale.max() or 1)) ** 2
    matrix = incidence(tails, heads, len(supply))
    laplacian = (matrix @ sparse.diags_array(conductance) @ matrix.T).toarray()
    resistance = np.linalg.pinv(laplacian, rtol=1e-13, hermitian=True)
    return Laplacian(tails, heads, supply, conductance, resistance)
