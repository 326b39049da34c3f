"""Online routing: a mix of paths through a road network whose travel times change."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csgraph, csr_array

from jbarons import flows
from jbarons.experiments._problems.linear import digest, inner_product
from jbarons.experiments._problems.options import whole
from jbarons.experiments._problems.problem import Problem, label
from jbarons.readers import Network


def routing(network: Network | None = None, *, source: int = 0, sink: int | None = None) -> Problem:
    """Sends one unit of flow from ``source`` to ``sink``, and pays its travel time.

    On each round, other traffic loads each link to a share of its capacity drawn evenly from
    0 to 2. The link then takes ``free_flow_time * (1 + b * load**power)``. The best fixed point
    is the path that was quickest in total. No route passes through a zone, which is a node below
    the network's ``first_thru_node``.

    Args:
        network: From `jbarons.readers.read_network`. By default, a grid of 4×5 crossings.
        source: The node to start at, numbered from 0.
        sink: The node to reach. By default, the one that is farthest on empty roads.

    Example:
        >>> routing().domain.shape
        (62,)
    """
    return route(network, source, sink, first_node=0)


def route(network: Network | None, source: int, sink: int | None, first_node: int) -> Problem:
    """`routing`, for a caller who numbers the nodes from `first_node`."""
    network = _grid(4, 5) if network is None else network
    edges, nodes = network.edges, int(network.edges.max()) + 1
    for name, node in (("source", source), ("sink", source if sink is None else sink)):
        if not first_node <= whole(name, node, 0) < first_node + nodes:
            last = first_node + nodes - 1
            raise ValueError(f"{name} must be a node from {first_node} to {last}, not {node}")
    zones = network.first_thru_node
    tails, heads = edges.T
    start = source - first_node
    # Only the source's links lead out of a zone, and none leads back to it if it is one.
    usable = np.where(tails < zones, tails == start, True) & ~((heads < zones) & (heads == start))
    times = network.free_flow_time[usable] + 1e-12  # To SciPy, a time of 0 is no link.
    order = np.argsort(times)  # Of parallel links the quickest counts. SciPy would add them.
    ends, quickest = np.unique(edges[usable][order], axis=0, return_index=True)
    graph = csr_array((times[order][quickest], tuple(ends.T)), shape=(nodes, nodes))
    distance = csgraph.dijkstra(graph, indices=start)
    if sink is None:
        sink = first_node + int(np.argmax(np.where(np.isfinite(distance), distance, -1)))
    if sink == source or np.isinf(distance[sink - first_node]):
        goal = "another node" if sink == source else f"node {sink}"
        raise ValueError(f"no road leads from node {source} to {goal}; choose other ends")
    supply = np.zeros(nodes)
    supply[[start, sink - first_node]] = 1, -1
    roads = network.free_flow_time, network.b, network.power

    def sample(key: jax.Array, t: jax.Array) -> jax.Array:
        time, b, power = map(jnp.asarray, roads)
        return time * (1 + b * jax.random.uniform(key, time.shape, maxval=2.0) ** power)

    options = {"network": digest(edges, *roads), "source": source, "sink": sink}
    name = label("routing", **options, **({"zones": zones} if zones else {}))
    # No path uses a link twice, and the capacity keeps flow from circling without limit.
    domain = flows(edges, supply, capacity=usable.astype(float))
    return Problem(domain, sample, inner_product, True, name)


def _grid(height: int, width: int) -> Network:
    """Two-way streets of uneven lengths."""
    node = np.arange(height * width).reshape(height, width)
    across = np.column_stack([node[:, :-1].ravel(), node[:, 1:].ravel()])
    down = np.column_stack([node[:-1].ravel(), node[1:].ravel()])
    streets = np.vstack([across, down])
    time = np.tile(np.random.RandomState(0).uniform(2, 6, len(streets)), 2)
    one = np.ones_like(time)
    return Network(np.vstack([streets, streets[:, ::-1]]), time, one, 0.15 * one, 4 * one)
