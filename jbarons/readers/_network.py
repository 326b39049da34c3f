"""Road networks in the TNTP format."""

import re
from collections import namedtuple
from typing import Any

import numpy as np

from jbarons.readers import _files
from jbarons.readers._text import listed


class Network(namedtuple("Network", "edges free_flow_time capacity b power")):
    """Directed links with travel time ``free_flow_time * (1 + b * (flow / capacity)**power)``.

    It unpacks as its five arrays. The last two attributes are given and read by name.

    Attributes:
        edges: Each link's tail and head, numbered from 0. Integers of shape (m, 2).
        free_flow_time, capacity, b, power: Each of shape (m,).
        first_thru_node: Nodes below this one, numbered from 0, are zones: a route may start or
            end at one, but not pass through it.
        notes: Each way in which this differs from the file.

    Example:
        >>> one = np.ones(1)
        >>> Network(np.array([[0, 1]]), 6 * one, 900 * one, 0.15 * one, 4 * one).first_thru_node
        0
    """

    first_thru_node: int = 0
    notes: tuple[str, ...] = ()

    def __new__(
        cls, *arrays: Any, first_thru_node: int = 0, notes: tuple[str, ...] = (), **named: Any
    ) -> "Network":
        network = super().__new__(cls, *arrays, **named)
        network.first_thru_node, network.notes = first_thru_node, notes
        return network

    def _replace(self, **changes: Any) -> "Network":
        return Network(**{**self._asdict(), **vars(self), **changes})


def read_network(path: _files.FilePath) -> Network:
    """Reads the links of a TNTP ``_net.tntp`` file.

    Args:
        path: The file, of at most 256 MiB. Its tolls are not read.

    Returns:
        The links, in the file's order. One whose time is ``inf`` is closed, and is left out.

    Raises:
        ValueError: The file is malformed, cut short or not a file of links.
        FileNotFoundError: There is no such file.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savetxt(f"{folder}/road_net.tntp", [[1, 2, 900, 5, 6, 0.15, 4]])
        ...     read_network(f"{folder}/road_net.tntp").edges.tolist()
        [[0, 1]]
    """
    with _files.naming(path):
        text, _ = _files.decode(_files.read_bytes(path))
        lines = (re.split("[~;]", line)[0].strip() for line in text.split("\n"))
        links = [_link(line, k) for k, line in enumerate(lines, 1) if line and line[0] != "<"]
        stated = dict(re.findall(r"(?m)^[ \t]*<([^>\n]*)>[ \t]*([^\s~;]*)", text.upper()))
        count, thru = stated.get("NUMBER OF LINKS", ""), stated.get("FIRST THRU NODE", "1")
        if count.isdecimal() and int(count) != len(links):
            raise ValueError(f"the file states {count} links but has {len(links)}; is it whole?")
        if not thru.isdecimal():
            raise ValueError(f"<FIRST THRU NODE> is {thru.lower()!r}; write a node's number")
        table = np.reshape(links, (-1, 7))
        if (closed := table[:, 4] == np.inf).all():
            raise ValueError("the file has no links that are open; pass the _net.tntp file")
    ends = [f"{tail:.0f} to {head:.0f}" for tail, head in table[closed, :2]]
    notes = (f"closed links (time inf) left out: {listed(ends)}",) if ends else ()
    capacity, _, free_flow_time, b, power = table[~closed, 2:].T.copy()
    edges, zones = table[~closed, :2].astype(int) - 1, max(int(thru) - 1, 0)
    return Network(edges, free_flow_time, capacity, b, power, first_thru_node=zones, notes=notes)


def _link(line: str, number: int) -> list[float]:
    try:
        tail, head, _, _, time, _, _ = values = [float(word) for word in line.split()[:7]]
    except ValueError:
        fields = "tail, head, capacity, length, free-flow time, b, power"
        raise ValueError(f"line {number} is not a link ({fields}); pass a _net.tntp file") from None
    if time != np.inf and not all(0 <= value < np.inf for value in values):
        raise ValueError(f"line {number} has a value that is negative or not finite; correct it")
    if not all(1 <= node < 2**31 and node.is_integer() for node in (tail, head)):
        raise ValueError(f"line {number}: nodes must be whole numbers from 1")
    return values
