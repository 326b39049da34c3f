"""A line on standard error that says what the command is busy with, where no bar can."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator

# Seconds until the first and each later line. A terminal redraws one line; a log keeps them all.
_TERMINAL, _LOG = (0.1, 1.0), (2.0, 30.0)


class _Stage(logging.Handler):
    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.text = f": {record.getMessage()}"


@contextlib.contextmanager
def working(task: str, quiet: bool, at_once: bool = False) -> Iterator[None]:
    """Shows `task` and its time so far while the block runs, unless it is over in a moment.

    The latest stage that the library has logged stands beside it.
    """
    if quiet:
        yield
        return
    stream, began, done = sys.stderr, time.monotonic(), threading.Event()
    terminal, line = stream.isatty(), ""
    stage, logger = _Stage(), logging.getLogger("jbarons")
    level = logger.level
    first, later = _TERMINAL if terminal else _LOG

    def show() -> None:
        nonlocal line
        text = f"{task}{stage.text} [{time.monotonic() - began:.0f} s]"
        line = text.ljust(len(line)) if terminal else text
        print(f"\r{line}" if terminal else f"{line}\n", end="", file=stream, flush=True)

    def tick(wait: float) -> None:
        while not done.wait(wait):
            show()
            wait = later

    if at_once:
        show()
    clock = threading.Thread(target=tick, args=(later if at_once else first,), daemon=True)
    clock.start()
    logger.addHandler(stage)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(stage)
        done.set()
        clock.join()
        if terminal and line:
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)
