"""Text files that may be compressed."""

import bz2
import gzip
import lzma
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
MAX_LINE = 2**22


def unpacked_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path


def open_unpacked(path: Path, encoding: str | None = None) -> IO[Any]:
    """As text if there is an ``encoding``."""
    with path.open("rb") as file:
        head = file.read(8)
    opener = next((opener for magic, opener in OPENERS.items() if head.startswith(magic)), open)
    return opener(path, "rt", encoding=encoding, errors="replace") if encoding else opener(path, "rb")


class Lines:
    """The lines of a file. After them, ``is_cut`` says whether its compression ended too soon."""

    def __init__(self, path: Path, encoding: str) -> None:
        self.path, self.encoding, self.is_cut = path, encoding, False

    def __iter__(self) -> Iterator[str]:
        with open_unpacked(self.path, self.encoding) as file:
            try:
                yield from iter(lambda: file.readline(MAX_LINE), "")
            except EOFError:
                self.is_cut = True
