"""Ctrl-C waits for the end of a chunk: inside a call to the host, JAX takes it for a crash."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Handles SIGINT and SIGTERM after the block. A second one of a kind is handled at once."""
    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        handlers = {number: handler for number, handler in handlers.items() if callable(handler)}
    heard = []

    def hear(number: int, frame: Any) -> None:
        heard.append(number)
        signal.signal(number, handlers[number])

    try:
        for number in handlers:
            signal.signal(number, hear)
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in heard:
            handlers[number](number, None)
