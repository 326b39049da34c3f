"""Road networks in the TNTP format."""

import re
from typing import NamedTuple

import numpy as np

from jbarons.readers import _files


class Network(NamedTuple):
    """Directed links with travel time ``free_flow_time * (1 + b * (flow / capacity)**power)``.

    Attributes:
        edges: Each link's tail and head, numbered from 0. Integers of shape (m, 2).
        free_flow_time: Shape (m,).
        capacity: Shape (m,).
        b: Shape (m,).
        power: Shape (m,).

    Example:
        >>> one = np.ones(1)
        >>> Network(np.array([[0, 1]]), 6 * one, 900 * one, 0.15 * one, 4 * one).edges.shape
        (1, 2)
    """

    edges: np.ndarray
    free_flow_time: np.ndarray
    capacity: np.ndarray
    b: np.ndarray
    power: np.ndarray


def read_network(path: _files.FilePath) -> Network:
    """Reads the links of a TNTP ``_net.tntp`` file.

    Args:
        path: The file, of at most 256 MiB. Its ``<FIRST THRU NODE>`` and tolls are not read.

    Returns:
        The links, in the file's order.

    Raises:
        ValueError: The file is malformed, cut short or not a file of links.
        FileNotFoundError: There is no such file.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "road_net.tntp")
        ...     _ = path.write_text("1 2 900 5 6 0.15 4 0 0 1 ;")
        ...     read_network(path).edges.tolist()
        [[0, 1]]
    """
    with _files.naming(path):
        text, _ = _files.decode(_files.read_bytes(path))
        lines = (re.split("[~;]", line)[0].strip() for line in text.split("\n"))
        links = [_link(line, k) for k, line in enumerate(lines, 1) if line and line[0] != "<"]
        stated = re.search(r"<NUMBER OF LINKS>\s*(\d+)", text, re.IGNORECASE)
        if stated and int(stated[1]) != len(links):
            raise ValueError(
                f"the file states {stated[1]} links but has {len(links)}; is it whole?"
            )
        if not links:
            raise ValueError("the file has no links; pass the _net.tntp file")
    table = np.array(links)
    capacity, _, free_flow_time, b, power = table[:, 2:].T.copy()
    return Network(table[:, :2].astype(int) - 1, free_flow_time, capacity, b, power)


def _link(line: str, number: int) -> list[float]:
    try:
        values = [float(word) for word in line.split()[:7]]
    except ValueError:
        values = []
    if len(values) < 7:
        raise ValueError(
            f"line {number} is not a link (tail, head, capacity, length, free-flow time, b, "
            "power); pass the _net.tntp file"
        )
    if not all(0 <= value < np.inf for value in values):
        raise ValueError(f"line {number} has a value that is negative or not finite; correct it")
    if not all(1 <= node < 2**31 and node.is_integer() for node in values[:2]):
        raise ValueError(f"line {number}: nodes must be whole numbers from 1")
    return values
