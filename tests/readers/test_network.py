import pickle

import numpy as np
import pytest
from scipy import sparse

from jbarons.experiments import routing
from jbarons.readers import Network, read_network

ROADS = """\
<NUMBER OF NODES> 3
<NUMBER OF LINKS> 2
<END OF METADATA>

~ tail head capacity length time b power speed toll type ;
\t1\t2\t900\t5\t6\t0.15\t4\t0\t0\t1\t;
\t3\t1\t450.5\t8\t7\t0.5\t2\t0\t0\t1\t;
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_links(save, encoding):
    network = read_network(save(ROADS.encode(encoding)))
    assert {key: value.tolist() for key, value in network._asdict().items()} == {
        "edges": [[0, 1], [2, 0]],
        "free_flow_time": [6, 7],
        "capacity": [900, 450.5],
        "b": [0.15, 0.5],
        "power": [4, 2],
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("LINKS> 2", "LINKS> 3", "states 3 links but has 2"),
        ("450.5", "450,5", "line 7 is not a link"),
        ("900", "-900", "line 6 .*negative"),
        ("900", "nan", "line 6 .*not finite"),
        ("\t3\t1", "\t0\t1", "line 7: nodes"),
        ("<END", "<FIRST THRU NODE> two\n<END", "<FIRST THRU NODE> is 'two'"),
        (ROADS, "<END OF METADATA>", "no links"),
    ],
)
def test_faults_are_named(save, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_network(save(ROADS.replace(old, new)))


def test_sioux_falls(data):
    network = read_network(data / "networks" / "SiouxFalls_net.tntp")
    graph = sparse.csr_array((network.free_flow_time, tuple(network.edges.T.astype("int32"))))
    assert (graph.shape, graph.nnz) == ((24, 24), 76)
    assert sparse.csgraph.dijkstra(graph, indices=0)[19] == 22
    for other in ("flow", "trips"):
        with pytest.raises(ValueError, match=r"_net\.tntp"):
            read_network(data / "networks" / f"SiouxFalls_{other}.tntp")


@pytest.mark.parametrize(("line", "first"), [("", 0), ("<FIRST THRU NODE>\t3\t\n", 2)])
def test_zones_travel_with_a_network_that_unpacks_as_five_arrays(save, line, first):
    network = read_network(save(line + ROADS))
    edges, time, capacity, b, power = network
    assert Network(edges, time, capacity, b, power=power).first_thru_node == 0
    for copy in (network, network._replace(b=2 * b), pickle.loads(pickle.dumps(network))):
        assert copy.first_thru_node == first


@pytest.mark.parametrize("link", ["900\t5\tinf", "0\tInf\tInfinity"])
def test_a_link_that_takes_for_ever_is_closed(save, link):
    network = read_network(save(ROADS.replace("900\t5\t6", link)))
    assert (network.edges.tolist(), network.free_flow_time.tolist()) == ([[2, 0]], [7])
    assert network.notes == ("closed links (time inf) left out: 1 to 2",)


def test_parallel_links_do_not_add_up_to_a_distance():
    edges, one = np.array([[0, 1], [0, 1], [0, 2]]), np.ones(3)
    problem = routing(Network(edges, np.array([3.0, 3, 5]), one, one, one))
    assert problem.domain.center.tolist() == [0, 0, 1]
