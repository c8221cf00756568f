"""Temporary files that hold samples, so that memory does not grow with the length of a recording."""

from __future__ import annotations

import os
import shutil
import socket
import tempfile
import threading
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.lazy import LazyArray, binary_array

# A file without a name must stay open, and macOS lets a process have only 256 open files by default.
MOST_UNNAMED = 128
_unnamed: weakref.WeakSet[Scratch] = weakref.WeakSet()


def temporary_prefix(folder: Path) -> str:
    """Return how a temporary name in this folder must start, so that a later job can remove what a killed one left."""
    return f"{_cleared_prefix(folder.absolute())}{os.getpid()}-"


@cache
def _cleared_prefix(folder: Path) -> str:
    """Return this machine's prefix, after removing from a folder what its ended processes left there."""
    place = socket.gethostname()
    with suppress(OSError):
        # Containers on one host each count their own processes.
        place += os.readlink("/proc/self/ns/pid")
    prefix = f"torchdenoise-{zlib.crc32(place.encode()):08x}-"
    if os.name != "posix":
        # On Windows, the signal that only asks would end the process.
        return prefix
    for path in folder.glob(f"*{prefix}*-*"):
        with suppress(OSError, ValueError, OverflowError):
            try:
                os.kill(int(path.name.split("-")[2]), 0)
            except ProcessLookupError:
                (shutil.rmtree if path.is_dir() else os.unlink)(path)
    return prefix


class Scratch:
    """A temporary file that goes away with the last array that reads from it.

    It has no name, so the system frees it even if the process is killed. Beyond ``MOST_UNNAMED`` files they get
    names, and the next job removes those that a killed one has left.
    """

    def __init__(self) -> None:
        self._folder = Path(tempfile.gettempdir())
        self._lock = threading.Lock()
        self._file: IO[bytes] | Path
        prefix = temporary_prefix(self._folder)
        with self._writing():
            if len(_unnamed) < MOST_UNNAMED:
                self._file = tempfile.TemporaryFile(prefix=prefix, buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                _unnamed.add(self)
            else:
                descriptor, name = tempfile.mkstemp(prefix=prefix)
                os.close(descriptor)
                self._file = Path(name)
                weakref.finalize(self, self._file.unlink, missing_ok=True)

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """Yield the file at its start, for one thread at a time."""
        with self._lock:
            place = self._file if isinstance(self._file, Path) else self._file.fileno()
            with open(place, "rb+", closefd=isinstance(place, Path)) as file:
                file.seek(0)
                yield file

    def append(self, data: Any) -> None:
        """Add an array or some bytes at the end."""
        with self._writing(), self.opened() as file:
            file.seek(0, os.SEEK_END)
            file.write(np.ascontiguousarray(data).data if isinstance(data, np.ndarray) else data)

    def array(self, dtype: Any, shape: tuple[int, ...], order: Literal["C", "F"] = "C") -> LazyArray:
        """Return what was written as an array that is read on demand."""
        return binary_array(self.opened, f"A temporary file in {self._folder}", dtype, shape, 0, order)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write to {self._folder}: {error.strerror}. Point TMPDIR at a larger disk."
            ) from error
