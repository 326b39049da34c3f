"""The ``jbarons`` command: it picks a subcommand, and turns any failure into one line."""

import argparse
import contextlib
import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from importlib import metadata
from typing import Any, NoReturn

from jbarons._cli.status import working

# Each is a module beside this one, with `add_arguments(parser)` and `run(args)`.
_COMMANDS = {
    "regret": "play a problem over many seeds, and measure regret against the best fixed point",
    "portfolio": "select a portfolio online from a file of prices",
    "speed": "time both optimizers beside a projection on this device, as a table to share",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say(f"error: {message}; see '{self.prog} --help'")
        self.exit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A name from a file may not fit the terminal's code.
            stream.reconfigure(errors="backslashreplace")
    try:
        with _termination_as_interrupt(), _one_blas_thread(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *where, **more: _say(f"warning: {message}")
            args = _parser(words).parse_args(words)
            args.run(args)
            sys.stdout.flush()
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt as interrupt:
        _say("; ".join(["interrupted", *getattr(interrupt, "__notes__", ())]))
        return 128 + (signal.SIGTERM if interrupt.args == (signal.SIGTERM,) else signal.SIGINT)
    except BrokenPipeError:  # The reader has left, as `head` does. Python flushes again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("JBARONS_TRACEBACK"):
            raise
        _say(f"error: {_explain(error)}")
        return 1
    return 0


def _parser(words: list[str]) -> argparse.ArgumentParser:
    parser = _Parser(prog="jbarons", description="Online learning under hard convex constraints.")
    parser.add_argument("--version", action="version", version=_version())
    commands = parser.add_subparsers(required=True, metavar="{" + ",".join(_COMMANDS) + "}")
    for name, summary in _COMMANDS.items():
        sentence = summary.capitalize() + "."
        command = commands.add_parser(name, help=summary, description=sentence, allow_abbrev=False)
        if words[:1] == [name]:
            with working("loading", quiet=not sys.stderr.isatty()):
                module = importlib.import_module(f"jbarons._cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _version() -> str:
    try:
        return metadata.version("jbarons")
    except metadata.PackageNotFoundError:
        return "not installed"


@contextlib.contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Lets a run save itself when a scheduler or `kill` asks it to stop."""

    def interrupt(number: int, frame: Any) -> None:
        raise KeyboardInterrupt(number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _one_blas_thread() -> contextlib.AbstractContextManager:
    """On a busy machine, OpenBLAS's threads can wait milliseconds on each small solve."""
    if "numpy" not in sys.modules:  # OpenBLAS reads this as it loads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "OPENBLAS_NUM_THREADS" not in os.environ:
        with contextlib.suppress(ImportError):
            return importlib.import_module("threadpoolctl").threadpool_limits(1, "blas")
    return contextlib.nullcontext()


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory; use fewer seeds or a smaller problem"
    if isinstance(error, ValueError | OSError | ImportError):
        own = [note for note in getattr(error, "__notes__", ()) if "JAX_TRACEBACK" not in note]
        return "; ".join([str(error), *own])
    first_line = str(error).strip().partition("\n")[0]
    return f"unexpected {type(error).__name__}: {first_line}; JBARONS_TRACEBACK=1 shows where"


def _say(message: str) -> None:
    line = " ".join(message.split())
    if not line.isprintable():  # The readers are slow to import, and seldom needed here.
        line = importlib.import_module("jbarons.readers._text").printable(line)
    print("jbarons:", line, file=sys.stderr)
