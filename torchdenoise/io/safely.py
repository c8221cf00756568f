"""Writing so that nothing is lost, and reading so that a bad file gives one clear message."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchdenoise.errors import InputError, warn

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = (), folder: bool = False) -> Path:
    """Refuse, before any work is done, an output that would destroy something."""
    path = Path(path)
    if not path.exists():
        parent = next(parent for parent in path.absolute().parents if parent.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise InputError(f"Cannot write {path}: {parent} is not a writable folder. Choose another output.")
        return path
    if any(Path(source).exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is also an input. Choose another output.")
    if path.is_dir() != folder:
        raise InputError(f"{path} is {'not ' if folder else ''}a folder. Choose another output.")
    if not overwrite and (not folder or any(path.iterdir())):
        raise InputError(f"{path} exists. Choose another output, or replace it with overwrite=true.")
    return path


@contextmanager
def written_aside(path: PathLike, overwrite: bool = False, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a hidden path to write to. It becomes ``path`` only if the block finishes."""
    path = check_output(path, overwrite, inputs)
    aside = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield aside
        with aside.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(aside, path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another output."
        ) from error
    finally:
        aside.unlink(missing_ok=True)


@contextmanager
def folder_written_aside(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a hidden folder whose entries move into ``path`` at the end. Other entries there stay."""
    path, inputs = Path(path), [Path(source).resolve() for source in inputs]
    aside = path / f".{uuid.uuid4().hex[:12]}.partial"
    try:
        aside.mkdir(parents=True)
        yield aside
        files = [file for file in sorted(aside.rglob("*")) if file.is_file()]
        for file in files:
            check_output(path / file.relative_to(aside), overwrite, inputs)
        for file in files:
            (path / file.relative_to(aside)).parent.mkdir(parents=True, exist_ok=True)
            os.replace(file, path / file.relative_to(aside))
    except OSError as error:
        raise InputError(
            f"Cannot write into {path}: {error.strerror or error}. Free some space or choose another output."
        ) from error
    finally:
        shutil.rmtree(aside, ignore_errors=True)
        if path.is_dir() and not any(path.iterdir()):
            path.rmdir()


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into an error that names the file."""
    try:
        yield
    except InputError:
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
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} cannot be read as {kind}: it is truncated, damaged or of another format ({cause}). "
            "Check the file, or copy it again."
        ) from error


def warn_of_cut(path: PathLike, part: str) -> None:
    warn(
        f"{path} ends in the middle of a {part}, as when an acquisition is interrupted. What comes before was read. "
        "If the file should be longer, copy it again."
    )
