"""From a path to bytes or text: the size limit, gzip and encodings."""

import gzip
import io
import json
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from jbarons._extras import require
from jbarons.readers._text import printable

MAX_BYTES = 256 * 2**20
MAX_UNZIPPED_BYTES = 2**30
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]

FilePath = str | os.PathLike[str]


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Puts the file's name in front of any ValueError, and keeps its message to one line."""
    try:
        yield
    except ValueError as error:
        raise ValueError(printable(f"{os.fspath(path)}: {' '.join(str(error).split())}")) from None


def read_bytes(path: FilePath) -> bytes:
    """Returns a file's content, decompressed if it is gzipped."""
    path = os.path.expanduser(path)
    if os.path.isdir(path):
        raise ValueError("this is a folder; name a file")
    _check_size(os.path.getsize(path), MAX_BYTES)
    with open(path, "rb") as file:
        content = file.read(MAX_BYTES + 1)  # A pipe reports no size.
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise ValueError("the gzip file is damaged or cut short; fetch it again") from None
    _check_size(len(content), MAX_BYTES)
    if not content.strip():
        raise ValueError("the file is empty")
    return content


def check_zip(content: bytes, expected: str) -> None:
    """Refuses a zip archive (xlsx, npz) that is damaged or would unpack to too much."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, NotImplementedError):
        raise ValueError(f"this is not {expected}, or it is cut short; save it again") from None
    _check_size(size, MAX_UNZIPPED_BYTES, " unzipped")


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    r"""Returns the text with ``\n`` line ends, and the code page if one had to be guessed."""
    found = encoding or _encoding(content)
    guess = None if encoding or found.startswith("utf") else found
    try:
        text = content.decode(found, "replace" if guess else "strict").rstrip("\x1a\0")
    except (LookupError, UnicodeError):
        raise ValueError(f"not a text file in {found!r}; use UTF-8, or check --encoding") from None
    if "\0" in text:
        raise ValueError("this is not a text file; save it as UTF-8, or name its --encoding")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n"), guess


def _check_size(size: int, limit: int, state: str = "") -> None:
    if size > limit:
        raise ValueError(f"the file is over the limit of {limit >> 20} MiB{state}; use part of it")


def _encoding(content: bytes) -> str:
    head = content[:65536]
    if (marked := json.detect_encoding(head)) != "utf-8":  # By a byte-order mark or zero bytes.
        return marked
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    with suppress(UnicodeDecodeError):
        content.decode("utf-8")
        return "utf-8"
    if not re.search(rb"[\x80-\xff]{4}", head):  # Latin accents are too few for statistics.
        return "cp1252"
    words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", head))
    detector = require("charset_normalizer", "Reading a file that is not Unicode")
    best = detector.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
