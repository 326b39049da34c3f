"""Progress reports: to a bar on standard error, to the user's function, or nowhere."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jbarons._extras import require
from jbarons.readers._text import printable

Report = Callable[[str, int, int], None]

_BAR = "{desc:<28}{percentage:4.0f}%|{bar:24}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"
_BETWEEN_LINES = 30.0  # Seconds. A log keeps every line.


@contextlib.contextmanager
def reporting(progress: bool | Report, name: str) -> Iterator[Report]:
    """Yields ``report(stage, done, total)``."""
    if callable(progress):
        yield progress
        return
    if not progress or jax.process_index() > 0:
        yield lambda stage, done, total: None
        return
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield _lines(printable(name))
        return
    tqdm = require("tqdm", "The progress bar").tqdm
    bars: dict[str, Any] = {}
    name = printable(name)

    def report(stage: str, done: int, total: int) -> None:
        if stage not in bars:
            for bar in bars.values():
                bar.close()
            bars[stage] = tqdm(
                desc=_title(stage, name),
                total=total,
                initial=done,
                leave=stage != "compile",
                bar_format="{desc} [{elapsed}]" if stage == "compile" else _BAR,
                mininterval=0.1 if sys.stderr.isatty() else 2.0,
                miniters=0,
            )
        bars[stage].update(done - bars[stage].n)

    def tick() -> None:
        """Keeps the clock going through a compilation, or a long solve."""
        while not finished.wait(1.0 if sys.stderr.isatty() else 5.0):
            for bar in list(bars.values())[-1:]:
                bar.refresh()

    finished = threading.Event()
    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield report
    finally:
        finished.set()
        clock.join()
        for bar in bars.values():
            bar.close()


def _title(stage: str, name: str) -> str:
    return {
        "compile": f"{name}: compiling",
        "comparator": "best fixed points",
        "intervals": "best points of intervals",
    }.get(stage, name)


def _lines(name: str) -> Report:
    """For a pipe or a file, which cannot redraw: a line as a stage ends, and seldom before."""
    last, ended = time.monotonic(), set()

    def report(stage: str, done: int, total: int) -> None:
        nonlocal last
        due = done >= total or time.monotonic() - last >= _BETWEEN_LINES
        if due and stage != "compile" and stage not in ended:
            line = f"{_title(stage, name)}: {done}/{total} ({done / max(total, 1):.0%})"
            print(line, file=sys.stderr, flush=True)
            last = time.monotonic()
            ended.update([stage] * (done >= total))

    return report
