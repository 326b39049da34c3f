"""A run's folder, in format 1: ``settings.json``, then ``state.npz``, then ``result.npz``."""

import contextlib
import io
import json
import os
import platform
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from jbarons.experiments._result import Comparator, Intervals, Result

FORMAT = 1
SETTINGS, STATE, RESULT = "settings.json", "state.npz", "result.npz"
_PLAIN = ("rounds", "loss", "seconds", "compile_seconds", "point", "violation", "residual")

Folder = str | os.PathLike[str]
Arrays = dict[str, np.ndarray]


def header(settings: Mapping[str, Any]) -> dict[str, Any]:
    """What every stored file starts with."""
    versions = {"python": platform.python_version()}
    for package in ("jbarons", "jax", "jaxlib", "optax", "numpy", "scipy"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {"format": FORMAT, "settings": dict(settings), "versions": versions}


def write(path: Path, content: bytes, replace: bool = True) -> None:
    """Writes a file whole or not at all. Without `replace`, one that exists is left as it is."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if not replace:
            # Of two runs that start at once, only one can link. Some file systems have no links.
            with contextlib.suppress(OSError):
                os.link(draft, path)
        if replace or not path.exists():
            os.replace(draft, path)
    except OSError as error:  # It names the draft, or no file at all.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def claim(
    folder: Path, settings: Mapping[str, Any], files: Iterable[str], **more: Any
) -> dict[str, Any]:
    """Reserves `files` in a folder for a run, or checks that they are this run's already.

    Returns:
        The content of the folder's settings file, which has `more` from the first claim.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / SETTINGS
    if not path.exists():
        if taken := [name for name in files if (folder / name).exists()]:
            raise ValueError(f"{folder} holds another run's {taken[0]}; choose another folder")
        content = json.dumps(header(settings) | more, indent=1, allow_nan=False) + "\n"
        write(path, content.encode(), replace=False)
    stored = parse_header(path.read_bytes(), path)
    for key in {**settings, **stored["settings"]}:
        if (old := stored["settings"].get(key)) != (new := settings.get(key)):
            raise ValueError(
                f"{folder} holds another run, whose {key} is {_brief(old)} and not {_brief(new)}; "
                "choose another folder, or repeat that run's settings to resume it"
            )
    return stored


def pack(settings: Mapping[str, Any], arrays: Arrays) -> bytes:
    """An .npz archive of the arrays, with the header as JSON text."""
    buffer = io.BytesIO()
    entries: dict[str, Any] = {"header": np.array(json.dumps(header(settings))), **arrays}
    np.savez(buffer, **entries)
    return buffer.getvalue()


def unpack(content: bytes, path: Path) -> tuple[dict[str, Any], Arrays]:
    """The inverse of `pack`. Nothing is unpickled."""
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        text = str(arrays.pop("header"))
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error):
        raise ValueError(f"{path} is damaged or not a run's file; delete it to run again") from None
    return parse_header(text.encode(), path)["settings"], arrays


def group(prefix: str, arrays: Mapping[str, Any]) -> Arrays:
    """Files arrays under ``prefix.name``."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def ungroup(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `group`."""
    pairs = ((name.partition("."), array) for name, array in arrays.items())
    return {name: array for (head, _, name), array in pairs if head == prefix}


def pack_result(result: Result) -> bytes:
    """The content of ``result.npz``."""
    arrays = {name: np.asarray(getattr(result, name)) for name in _PLAIN}
    arrays |= group("comparator", result.comparator._asdict())
    arrays |= group("intervals", result.intervals._asdict() if result.intervals else {})
    return pack(result.settings, arrays | group("diagnostics", result.diagnostics))


def unpack_result(content: bytes, path: Path) -> Result:
    """The inverse of `pack_result`."""
    settings, arrays = unpack(content, path)
    try:
        plain: dict[str, Any] = {name: arrays[name] for name in _PLAIN}
        comparator = Comparator(*(arrays[f"comparator.{name}"] for name in Comparator._fields))
    except KeyError as error:
        raise ValueError(f"{path} is not a finished result: it lacks {error}") from None
    plain["compile_seconds"] = float(plain["compile_seconds"])
    if intervals := ungroup("intervals", arrays):
        plain["intervals"] = Intervals(**intervals)
    diagnostics = ungroup("diagnostics", arrays)
    return Result(settings, comparator=comparator, diagnostics=diagnostics, **plain)


def load(folder: Folder) -> Result:
    """Reads the result that `run` stored.

    Args:
        folder: The ``out`` of a finished run, or the ``result.npz`` in it.

    Raises:
        FileNotFoundError: No run has finished there.
        ValueError: The file is damaged, or in the format of a later release.

    Example:
        >>> import tempfile, optax
        >>> from jbarons.experiments import run, stochastic_linear
        >>> with tempfile.TemporaryDirectory() as out:
        ...     _ = run(stochastic_linear(dim=2), optax.sgd(0.1), rounds=5, out=out)
        ...     load(out).settings["rounds"]
        5
    """
    path = Path(folder).expanduser()
    path = path if path.is_file() else path / RESULT
    if not path.exists():
        remedy = "name the folder of a finished run"
        if path.with_name(STATE).exists():
            remedy = "the run is unfinished, so repeat it to resume"
        elif inner := sorted(path.parent.glob(f"*/{RESULT}")):
            remedy = f"name one algorithm's folder, such as {inner[0].parent}"
        raise FileNotFoundError(f"there is no {path}; {remedy}")
    return unpack_result(path.read_bytes(), path)


def parse_header(text: bytes, path: Path) -> dict[str, Any]:
    """The content of a JSON file that starts with a `header`."""
    try:
        stored = json.loads(text)
        known = stored["format"] != FORMAT or isinstance(stored["settings"], dict)
    except (ValueError, KeyError, TypeError):
        known = False
    if not known:
        raise ValueError(f"{path} is damaged or not a run's file; choose another folder")
    if stored["format"] != FORMAT:
        raise ValueError(
            f"{path} is in format {stored['format']} and this release reads format {FORMAT}; "
            "upgrade jbarons"
        )
    return stored


def _brief(value: Any) -> str:
    if isinstance(value, list) and len(value) > 6:
        return f"[{value[0]}, ..., {value[-1]}]"
    return str(value)
