"""Progress reports: to a bar on standard error, to the user's function, or nowhere."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jbarons._extras import require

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
                bar_format="{desc}" if stage == "compile" else _BAR,
                mininterval=0.1 if sys.stderr.isatty() else 2.0,
                miniters=0,
            )
        bars[stage].update(done - bars[stage].n)

    try:
        yield report
    finally:
        for bar in bars.values():
            bar.close()
