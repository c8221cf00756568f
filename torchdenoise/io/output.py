"""The one writer. Files are written in a hidden folder, and get their names only once all of them are complete."""

import hashlib
import os
import re
import shutil
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from torchdenoise.errors import InputError
from torchdenoise.io.problems import PathLike
from torchdenoise.io.scratch import temporary_prefix

# A name that starts with a dot is hidden, and Windows keeps the names of its devices, with any extension.
_UNFIT_START = re.compile(r"(?i)\.|(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|$)")
# Disks allow 255 characters, of which an extension and a method's name need some.
LONGEST_NAME = 180


def check_output(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = (), folder: bool = False) -> Path:
    """Refuse an output that would destroy something. Call this before the work is done."""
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
    if not overwrite and (not folder or any(path.glob("[!.]*"))):
        raise InputError(
            f"{path} exists. Choose another output, or replace it with overwrite=true (overwrite=True in Python)."
        )
    return path


@contextmanager
def written_aside(path: PathLike, overwrite: bool = False, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a hidden path, which becomes ``path`` if the block finishes. Files written beside it come along."""
    path = Path(path)
    with folder_written_aside(path.parent, overwrite, inputs, label=str(path)) as aside:
        yield aside / path.name


@contextmanager
def folder_written_aside(
    folder: PathLike, overwrite: bool, inputs: Iterable[PathLike] = (), label: str = ""
) -> Iterator[Path]:
    """Yield a hidden folder, whose files move into ``folder`` if the block finishes. Other files there stay."""
    folder = Path(folder)
    is_new = not folder.exists()
    aside = folder / f".{temporary_prefix(folder)}{uuid.uuid4().hex[:8]}.partial"
    try:
        aside.mkdir(parents=True)
        yield aside
        _publish(aside, folder, overwrite, list(inputs))
    except OSError as error:
        raise InputError(
            f"Cannot write {label or folder}: {error.strerror or error}. Free some space or choose another output."
        ) from error
    finally:
        shutil.rmtree(aside, ignore_errors=True)
        if is_new and not label:
            # This succeeds only if nothing was written.
            with suppress(OSError):
                folder.rmdir()


def _publish(aside: Path, folder: Path, overwrite: bool, inputs: list[PathLike]) -> None:
    finals = {file: folder / file.relative_to(aside) for file in sorted(aside.rglob("*")) if file.is_file()}
    for file, final in finals.items():
        check_output(final, True, inputs)
        if final.exists() and not overwrite:
            raise _kept_apart(aside, final)
        with file.open("rb+") as written:
            os.fsync(written.fileno())
    for file, final in finals.items():
        final.parent.mkdir(parents=True, exist_ok=True)
        try:
            # Of two jobs that want a new name, only one can create it.
            final.touch(exist_ok=overwrite)
        except FileExistsError:
            raise _kept_apart(aside, final) from None
        os.replace(file, final)


def _kept_apart(aside: Path, taken: Path) -> InputError:
    kept = aside.rename(aside.with_name(f"second-job-{uuid.uuid4().hex[:8]}"))
    return InputError(
        f"Another job wrote {taken}, and that file was left as it is. This job's result is in {kept}. "
        "Give each job its own output."
    )


def file_name(channel: str, among: Iterable[str] = ()) -> str:
    """Return a channel's name as one part of a path that is valid on every system.

    Different names stay different. ``among`` these channels, that also holds on a disk that ignores case.
    """
    has_twin = any(other != channel and other.lower() == channel.lower() for other in among)
    parts = [quote(character, safe="") for character in channel]
    for index, character in enumerate(channel):
        is_unfit_start = index == 0 and _UNFIT_START.match(channel)
        is_last_dot = index == len(channel) - 1 and character == "."
        if is_unfit_start or is_last_dot or (has_twin and "A" <= character <= "Z"):
            parts[index] = f"%{ord(character):X}"
    name = "".join(parts)
    if len(name) > LONGEST_NAME:
        return f"{name[:LONGEST_NAME]}-{hashlib.sha256(channel.encode()).hexdigest()[:16]}"
    return name


def channel_files(folder: Path, channels: Iterable[str], among: Iterable[str], suffix: str) -> dict[str, Path]:
    """Return each channel's file in a folder."""
    alike = defaultdict(list)
    for name in among:
        alike[name.lower()].append(name)
    return {name: folder / (file_name(name, alike[name.lower()]) + suffix) for name in channels}
