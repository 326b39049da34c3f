"""``jbarons speed``: its flags. They are read before JAX is imported, which takes seconds."""

import argparse
import importlib
import sys

from jbarons._cli.names import SETS
from jbarons._cli.status import working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the command's arguments."""
    add = parser.add_argument
    add("--sets", metavar="A,B", help=f"some of {', '.join(SETS)} (default: all)")
    add("--small", action="store_true", help="use small sets, for a first look on a CPU")


def run(args: argparse.Namespace) -> None:
    """Runs the command."""
    names = SETS if args.sets is None else [word.strip() for word in args.sets.split(",")]
    if unknown := [name for name in names if name not in SETS]:
        raise ValueError(f"unknown set {unknown[0]!r}; give some of {', '.join(SETS)}")
    with working("loading JAX", bool(sys.modules.get("jax")), at_once=True):
        stopwatch = importlib.import_module("jbarons._cli.stopwatch")
    stopwatch.run(names, args.small)
