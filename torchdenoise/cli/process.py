"""Settings for a process that is ours alone, which a library must not make for its user."""

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# From glibc's malloc.h.
TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3
_is_ours = False


def take_over() -> None:
    global _is_ours
    _is_ours = True


def keep_freed_memory() -> None:
    """Having it mapped afresh costs as much as a training step itself. The peak rises by about a tenth."""
    if _is_ours and platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(MMAP_THRESHOLD, 2**25)
        libc.mallopt(TRIM_THRESHOLD, 2**28)


@contextmanager
def importing() -> Iterator[None]:
    """Modules live as long as the process, and searching them for garbage slows their import and the exit."""
    if not _is_ours:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
