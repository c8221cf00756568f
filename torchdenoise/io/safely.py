"""Writing so that nothing is lost, and reading so that a bad file gives one clear message."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torchdenoise.errors import DataWarning, InputError, warn
from torchdenoise.io.leftovers import temporary_prefix

PathLike = str | os.PathLike[str]
# These outputs did not exist when this job checked them, and it has not written them. If one appears, it is another's.
_found_free: set[Path] = set()


def check_output(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = (), folder: bool = False) -> Path:
    """Refuse, before any work is done, an output that would destroy something."""
    path = Path(path)
    if not path.exists():
        parent = next(parent for parent in path.absolute().parents if parent.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise InputError(f"Cannot write {path}: {parent} is not a writable folder. Choose another output.")
        _found_free.add(path.absolute())
        return path
    if any(Path(source).exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is also an input. Choose another output.")
    if path.is_dir() != folder:
        raise InputError(f"{path} is {'not ' if folder else ''}a folder. Choose another output.")
    if not overwrite and (not folder or any(not own.name.startswith(".torchdenoise-") for own in path.iterdir())):
        raise InputError(f"{path} exists. Choose another output, or replace it with overwrite=true.")
    return path


def _hidden_path(folder: Path, suffix: str = "") -> Path:
    return folder / f".{temporary_prefix(folder)}{uuid.uuid4().hex[:8]}.partial{suffix}"


def _moved(source: Path, path: Path, overwrite: bool) -> bool:
    """Rename a file, and return whether that was done. Of two jobs that want the same new name, only one gets it."""
    if not overwrite:
        try:
            os.link(source, path)
            source.unlink()
            return True
        except FileExistsError:
            return False
        except OSError:
            # Some disks have no hard links. There the name is first claimed with an empty file.
            try:
                path.touch(exist_ok=False)
            except FileExistsError:
                return False
    os.replace(source, path)
    return True


def _taken_meanwhile(path: Path, kept: Path) -> InputError:
    return InputError(
        f"Another job wrote {path} while this one was running, and that file was left as it is. This job's result "
        f"is in {kept}. Give each job its own output."
    )


def _folder_for_second_result(folder: Path) -> Path:
    return folder / f"second-job-{uuid.uuid4().hex[:8]}"


@contextmanager
def written_aside(path: PathLike, overwrite: bool = False, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a hidden path to write to. It becomes ``path`` only if the block finishes."""
    with written_together([path], overwrite, inputs) as (aside,):
        yield aside


@contextmanager
def written_together(
    paths: Sequence[PathLike], overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> Iterator[list[Path]]:
    """Yield a hidden path for each of the files of one result. If the block finishes, they are renamed in order."""
    inputs = list(inputs)
    # An output that another job took during the work is no reason to throw this job's result away.
    # It is left as it is: only ``_moved`` replaces files, and only with ``overwrite``.
    finals = [check_output(path, overwrite or Path(path).absolute() in _found_free, inputs) for path in paths]
    asides = [_hidden_path(path.parent, path.suffix) for path in finals]
    try:
        for path in finals:
            path.parent.mkdir(parents=True, exist_ok=True)
        yield asides
        for aside in asides:
            with aside.open("rb+") as file:
                os.fsync(file.fileno())
        for index, (aside, path) in enumerate(zip(asides, finals, strict=True)):
            if not _moved(aside, path, overwrite):
                kept = _folder_for_second_result(path.parent)
                for left, final in zip(asides[index:], finals[index:], strict=True):
                    kept.mkdir(exist_ok=True)
                    os.replace(left, kept / final.name)
                raise _taken_meanwhile(path, kept)
    except OSError as error:
        raise InputError(
            f"Cannot write {finals[-1]}: {error.strerror or error}. Free some space or choose another output."
        ) from error
    finally:
        for aside, path in zip(asides, finals, strict=True):
            aside.unlink(missing_ok=True)
            _found_free.discard(path.absolute())


@contextmanager
def folder_written_aside(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a hidden folder whose entries move into ``path`` at the end. Other entries there stay."""
    path, inputs = Path(path), [Path(source).resolve() for source in inputs]
    aside = _hidden_path(path)
    try:
        aside.mkdir(parents=True)
        before = {entry.name for entry in path.iterdir() if entry.absolute() not in _found_free}
        yield aside
        files = [file for file in sorted(aside.rglob("*")) if file.is_file()]
        finals = [path / file.relative_to(aside) for file in files]
        for final in finals:
            if not overwrite and final.exists() and final.relative_to(path).parts[0] not in before:
                raise _taken_meanwhile(final, aside.rename(_folder_for_second_result(path)))
        for final in finals:
            check_output(final, overwrite, inputs)
        for file, final in zip(files, finals, strict=True):
            final.parent.mkdir(parents=True, exist_ok=True)
            if not _moved(file, final, overwrite):
                raise _taken_meanwhile(final, aside.rename(_folder_for_second_result(path)))
    except OSError as error:
        raise InputError(
            f"Cannot write into {path}: {error.strerror or error}. Free some space or choose another output."
        ) from error
    finally:
        shutil.rmtree(aside, ignore_errors=True)
        _found_free.difference_update([own for own in list(_found_free) if own.is_relative_to(path.absolute())])
        if path.is_dir() and not any(path.iterdir()):
            path.rmdir()


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into an error that names the file."""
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
