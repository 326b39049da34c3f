"""Progress reports: to a bar on standard error, to the user's function, or nowhere."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jbarons._extras import require
from jbarons.readers._text import printable

Report = Callable[[str, int, int], None]

_BAR = "{desc:<28}{percentage:4.0f}%|{bar:24}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"


@contextlib.contextmanager
def reporting(progress: bool | Report, name: str) -> Iterator[Report]:
    """Yields ``report(stage, done, total)``."""
    if callable(progress):
        yield progress
        return
    if not progress or jax.process_index() > 0:
        yield lambda stage, done, total: None
        return
    tqdm = require("tqdm", "The progress bar").tqdm
    bars: dict[str, Any] = {}
    name = printable(name)

    def report(stage: str, done: int, total: int) -> None:
        if stage not in bars:
            for bar in bars.values():
                bar.close()
            bars[stage] = tqdm(
                desc={"compile": f"{name}: compiling", "comparator": "best fixed points"}.get(
                    stage, name
                ),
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
