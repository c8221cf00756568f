"""What a user is told about a file that cannot be read as it stands."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchdenoise.errors import DataWarning, InputError, Note, warn

PathLike = str | os.PathLike[str]


class Question(InputError):
    """A sound file can be read in two ways. The message names the option that settles it."""


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a library raises into an error that names the file."""
    try:
        yield
    except (InputError, DataWarning):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the path.") from error
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Check its permissions.") from error
    except BlockingIOError as error:
        raise InputError(f"{path} is locked by a program that is writing it. Wait for that, or read a copy.") from error
    except MemoryError as error:
        raise InputError(f"There is not enough memory to read {path}. Split the file.") from error
    except NotImplementedError as error:
        raise InputError(f"{path} uses a feature of {kind} that cannot be read ({error}). Save it without.") from error
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {kind}: it is truncated, damaged or of another format ({cause_of(error)}). "
            "Check the file, or copy it again."
        ) from error


def cause_of(error: Exception) -> str:
    """Return a library's message as a short phrase."""
    return " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__


def require(module: str, extra: str, package: str, purpose: str) -> Any:
    """Import a library that only some users need, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {package}, which is not installed. Run: pip install '{package}' "
            f"(the extra torchdenoise[{extra}])."
        ) from error


def warn_of_cut(path: PathLike, part: str) -> None:
    """Report that a file was read up to its last whole ``part``."""
    warn(
        Note(
            "file-cut-short",
            f"{path} ends in the middle of a {part}, as when an acquisition is interrupted. What comes before was "
            "read. If the file should be longer, copy it again.",
            file=str(path),
        )
    )
