"""Readers for price tables, linear programs and road networks. They return NumPy arrays."""

from jbarons.readers._market import Market, read_market
from jbarons.readers._network import Network, read_network
from jbarons.readers._program import LinearProgram, read_program

__all__ = ["LinearProgram", "Market", "Network", "read_market", "read_network", "read_program"]
