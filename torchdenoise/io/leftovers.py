"""Temporary files carry their process in their name, so that those of a killed job can be told and removed."""

import os
import re
import shutil
import socket
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

_MARK = re.compile(r"\.?torchdenoise-([0-9a-f]{8})-(\d{1,9})-")


@cache
def _machine() -> str:
    """Return a tag for the place where a process number is unique. Containers on one host count their own."""
    place = socket.gethostname()
    with suppress(OSError):
        place += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(place.encode()):08x}"


def temporary_prefix(folder: Path) -> str:
    """Return how the name of a temporary file in this folder must start, after removing what killed jobs left there."""
    _remove_leftovers(folder.absolute())
    return f"torchdenoise-{_machine()}-{os.getpid()}-"


@cache
def _remove_leftovers(folder: Path) -> None:
    """This is done once for each folder, since listing a full one is slow."""
    with suppress(OSError):
        for path in folder.glob("*torchdenoise-*"):
            mark = _MARK.match(path.name)
            if mark is None or mark[1] != _machine() or not _has_ended(int(mark[2])):
                continue
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)


def _has_ended(process: int) -> bool:
    # On Windows, the signal that only asks would end the process.
    if os.name != "posix":
        return False
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
