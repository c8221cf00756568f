"""Settings for a process that is ours alone, which a library must not make for its user."""

import ctypes
import gc
import os
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

# From glibc's malloc.h.
TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3
SECONDS_BETWEEN_RELEASES = 0.5


@dataclass
class _Process:
    is_ours: bool = False
    glibc: ctypes.CDLL | None = None
    next_release: float = 0.0


_process = _Process()


def take_over() -> None:
    _process.is_ours = True
    # NumPy's matrices here are small, and its idle threads would spin on the cores that ours need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if platform.libc_ver()[0] == "glibc":
        _process.glibc = ctypes.CDLL(None)


def keep_freed_memory() -> None:
    """For training, where having it mapped afresh costs as much as a step itself."""
    _process.next_release = float("inf")
    if _process.glibc is not None:
        _process.glibc.mallopt(MMAP_THRESHOLD, 2**25)
        _process.glibc.mallopt(TRIM_THRESHOLD, 2**28)


def release_freed_memory() -> None:
    """Each thread's heap otherwise keeps its own peak, which adds hundreds of MB over a long recording."""
    if _process.glibc is not None and time.monotonic() > _process.next_release:
        _process.glibc.malloc_trim(0)
        _process.next_release = time.monotonic() + SECONDS_BETWEEN_RELEASES


@contextmanager
def importing() -> Iterator[None]:
    """Modules live as long as the process, and searching them for garbage slows their import and the exit."""
    if not _process.is_ours:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
