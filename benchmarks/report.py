"""What every benchmark prints."""

import os
import platform
from collections.abc import Iterable

import jax


def machine() -> str:
    """The hardware and versions that the figures belong to."""
    device = jax.devices()[0]
    return (
        f"{platform.machine()}, {os.cpu_count()} cores; JAX {jax.__version__} on "
        f"{device.device_kind}; Python {platform.python_version()}"
    )


def header(title: str, *columns: str) -> None:
    """Starts a Markdown table."""
    print(f"\n### {title}\n")
    row(columns)
    row(["---"] * len(columns))


def row(cells: Iterable[object]) -> None:
    """Prints a row at once, since the next may take minutes."""
    print("| " + " | ".join(map(figure, cells)) + " |", flush=True)


def figure(value: object) -> str:
    """Three digits of a number, or the text itself."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
